"""Dynamic discrete choice, built from a panel and a utility function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.frames.checks import require_columns
from jaxmatch.frames.files import as_table
from jaxmatch.inference import (
    Estimates,
    Fit,
    Likelihood,
    Model,
    check_fit,
    fit_behind,
    fitted_weights,
    with_fit_options,
)
from jaxmatch.limits import check_size
from jaxmatch.models.dynamic import counterfactuals, latent_types
from jaxmatch.models.dynamic.counterfactuals import Behaviour, first_states
from jaxmatch.models.dynamic.data import Panel
from jaxmatch.models.dynamic.estimation import estimate, observations
from jaxmatch.models.dynamic.frequencies import EstimatedTransition, Frequencies
from jaxmatch.models.dynamic.kernels.bellman import MOST_PERIODS, DynamicSolution
from jaxmatch.models.dynamic.likelihood import DynamicData, posterior, row_loglik
from jaxmatch.models.dynamic.prediction import shares_by_state
from jaxmatch.models.dynamic.primitives import Primitives, as_pytree
from jaxmatch.models.dynamic.starts import starting_space


def _values(params: Any) -> Any:
    return params.params if isinstance(params, Estimates) else params


class DynamicChoice(Model):
    """A single agent's repeated choice among actions, with logit shocks to their utilities (Rust 1987).

    A method that takes `params` takes a fit, as in `model.solve(fit)`. Given the parameters themselves it is a pure JAX
    function of them, for `fit.derive`. A Series or DataFrame of utilities, transitions, terminal values or
    probabilities is matched to the states and actions by its labels.

    Args:
        panel: A DataFrame or a path, with a row per observed choice.
        utility: `utility(params)` returns (S, A), or (horizon, S, A), with `-inf` for an action that is ruled out.
            To keep large arrays out of compiled code, bind them with `jax.tree_util.Partial`.
        transition: An (A, S, S) array, a `SparseTransition` or a DataFrame or SciPy sparse matrix for each action,
            in a list or a dict by action; or a function of `params` that returns any form that `solve` takes.
            `Frequencies()` estimates it from the panel.
        discount: A number, or a function of `params`.
        horizon: The number of periods. The default is infinitely many.
        terminal: (S,), the value after the last period, or a function of `params`. The default is zero.
        state: The column of states, which are whole numbers from 0 unless `states` is given; or a list of columns.
        action: The column of actions, which are whole numbers from 0 unless `actions` is given.
        period: The column of periods, which rise by 1. With a horizon they start from 0.
        states: The states' labels, in the order of the utility's rows. For several columns, give a table or MultiIndex
            of the states, or a dict of each column's labels, whose combinations run with the last column fastest.
        actions: The actions' labels, in the order of its columns.
        missing: `"raise"`, or `"drop"` to leave out rows that lack a state, action or period.
        unit: The column that says whose choice each row is. The default is `"unit"`, if the table has it. With units
            and periods, the fit warns of any move in the panel that the transition rules out.
        ending: An action after which there is no future, such as exit, or a list of several. Its utility is the whole
            of its value, and its rows of the transition are not used.
        types: The number of unobserved types, among which units never move. The utility then has a first axis of
            types, and so may the discount and terminal value. The fit adds the parameter `"type_shares"`.
        type_shares: How types relate to a unit's first state. By default they do not. `"stationary"` takes that state
            as a draw from its type's long run. A function of `params` returns the shares in each state, (S, types).
    """

    _data: DynamicData = eqx.field(repr=False)
    _panel: Panel = eqx.field(static=True, repr=False)
    _estimated: EstimatedTransition | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        panel: Any,
        utility: Callable[[Any], Any],
        transition: Any,
        discount: Any,
        *,
        horizon: int | None = None,
        terminal: Any = None,
        state: str | Sequence[str] = "state",
        action: str = "action",
        period: str = "period",
        states: Any = None,
        actions: Sequence[Any] | None = None,
        missing: str = "raise",
        unit: str | None = None,
        ending: Any = None,
        types: int | None = None,
        type_shares: Any = None,
    ) -> None:
        if any(part is None for part in (utility, transition, discount)):
            raise InputError(
                "The model needs a utility, a transition and a discount. To estimate the transition, give "
                "dynamic.Frequencies()."
            )
        if horizon is not None:
            check_size("horizon", horizon, MOST_PERIODS)
        latent_types.check_types(types, type_shares, horizon is None and ending is None)
        table, columns = as_table(panel, state, action, period, unit or "unit"), (period, state, action)
        require_columns(table, [] if unit is None else [unit] if types else [unit, period])
        has_frequencies, histories = isinstance(transition, Frequencies), (unit or "unit", period)
        labelled = table, columns[horizon is None :], states, actions
        self._panel = seen = Panel.of(*labelled, missing, *histories, has_frequencies or types is not None)
        last = horizon - 1 if horizon is not None and terminal is None else None
        self._estimated = EstimatedTransition(seen, transition.given, last) if has_frequencies else None
        axes, is_stationary = seen.axes(), isinstance(type_shares, str)
        of_types = types, None if is_stationary else as_pytree(type_shares), is_stationary
        empty = Primitives(None, None, None, None, horizon, axes, axes.positions(ending), *of_types)
        transition = transition if self._estimated is None else self._estimated.function
        primitives = empty.with_parts(utility, transition, discount, terminal)
        self._data = DynamicData(
            primitives, jax.device_put(seen.cells), latent_types.histories_of(seen) if types else None
        )

    def __repr__(self) -> str:
        return f"DynamicChoice({len(self._data.cells[0]):,} choices, horizon={self._data.primitives.horizon})"

    @property
    def data(self) -> DynamicData:
        """The arrays and functions that `loglik` takes. Their fields are private."""
        return self._data

    @staticmethod
    def loglik(params: Any, data: DynamicData) -> Array:
        """Return the log probability of each row's action, for `jm.mle`.

        With unobserved types, it is that of each unit's whole history. It is NaN if the model cannot be solved.
        """
        return row_loglik(_values(params), data)

    def problem(self, start: Any = None, *, fixed: Mapping[str, Any] | None = None) -> Likelihood:
        """Return the likelihood of the choices by the nested fixed point, for `jm.estimate` with `model.data`.

        The arguments are those of `fit`. `start` is needed, since only it says which parameters the utility takes.
        A transition from `Frequencies` is taken as known here.
        """
        if start is None:
            raise InputError('Give the starting parameters, as in model.problem({"cost": 1.0}).')
        return Likelihood(self.loglik, starting_space(start, fixed, self._data.primitives, self._estimated is not None))

    @with_fit_options("device")
    def fit(
        self,
        start: Any,
        method: str = "nfxp",
        *,
        fixed: Mapping[str, Any] | None = None,
        inputs: Estimates | None = None,
        probabilities: Any = None,
        **options: Any,
    ) -> Fit:
        """Maximise the likelihood of the choices. Options not described here are those of `jm.mle`.

        Args:
            start: The starting parameters, which may be constrained, or an earlier fit.
            method: `"nfxp"` solves the model at every step. `"ccp"` values the future by first-stage choice
                probabilities (Hotz and Miller 1993), and maximises the resulting pseudo-likelihood. `"iterated_ccp"`
                repeats that with the probabilities it implies, which ends at the estimates of `"nfxp"`.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"cost": 10}`.
            inputs: An earlier fit, such as one of the transition, whose parameters are a dict. They join `params`, in
                the model's functions and in the result, and the errors carry their uncertainty.
            probabilities: The first stage, in the shape of `model.solve(fit).choice_probability`. `"frequencies"` is
                the panel's, with one further observation in each state that is split as all the choices are. The
                default starts from those, and replaces them by the model's own until that moves no estimate by a
                tenth of its standard error.
        """
        parts = self._panel, self._data, self._estimated
        return estimate(*parts, start, fixed, method, probabilities, inputs=inputs, **options)

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Start each refit from the fit's estimates if it records their constraints, with one search."""
        return {"start": fit if fit.records_constraints else arguments.get("start", fit), "starts": 1}

    def solve(self, params: Any) -> DynamicSolution:
        """Values and choice probabilities, at a fit or at any `params`. With types, they have a first axis of those."""
        return self._data.primitives.checked_solution(_values(params))

    def transition_at(self, params: Any) -> Any:
        """Return the transition at a fit or at any `params`, in a form that `dynamic.solve` takes."""
        return self._data.primitives.at(_values(params)).transition

    def _weights(self, params: Any) -> np.ndarray:
        """Return each row's weight in a fit, or in the one whose `derive` passed `params`. Otherwise they are equal."""
        units = observations(self._panel, self._data.primitives)
        return fitted_weights(fit_behind(params), units.table[0].index, units.table[1])[units.codes]

    def _first_states(self, params: Any, initial: Any, weights: np.ndarray) -> np.ndarray:
        primitives = self._data.primitives
        return first_states(self._panel, primitives, primitives.at(_values(params)).shape[0], initial, weights)

    def _type_shares(self, params: Any, weights: np.ndarray) -> Array:
        """Return each type's share of the population that the panel samples."""
        if self._data.primitives.types is None:
            return jnp.ones(1)
        first = self._first_states(params, None, weights)
        return first @ self._data.primitives.prior(_values(params), len(first))

    def long_run(self, params: Any) -> Array:
        """(S, A): the long-run share of periods in each state with each action, at a fit or at any `params`."""
        behaviour = Behaviour.of(self._data.primitives, _values(params))
        return behaviour.long_run(self._type_shares(params, self._weights(params)))

    def path(self, params: Any, periods: int | None = None, initial: Any = None) -> Array:
        """Return the share of a population in each state with each action, with shape (periods, S, A).

        Those who have ended the problem are in no state, so the shares then sum to less than one.

        Args:
            params: A fit, or any parameters.
            periods: How many to follow. The default is the horizon.
            initial: The state in which all start, or the share that starts in each. The default is the panel's states
                in period 0 if there is a horizon, or else each unit's first, or without units those of all the rows.
                A fit's weights count, also inside `fit.derive`. The shares are taken as known.
        """
        primitives, first = self._data.primitives, self._first_states(params, initial, self._weights(params))
        return Behaviour.of(primitives, _values(params)).path(
            primitives.population(_values(params), first, _values(params)), periods
        )

    def counterfactual(
        self,
        fit: Estimates,
        *,
        params: Any = None,
        utility: Callable[[Any], Any] | None = None,
        transition: Any = None,
        discount: Any = None,
        terminal: Any = None,
        periods: int | None = None,
        initial: Any = None,
        outcomes: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the fitted model with one in which some parts are changed, with intervals by the delta method.

        Args:
            fit: A fit of this model.
            params: New values by a parameter's name or an entry's label, or a function from the estimates to all
                the new parameters.
            utility: In place of the model's own, in any form that the model takes.
            transition: In place of the model's own. A function of the parameters may call `model.transition_at`.
            discount: In place of the model's own.
            terminal: In place of the model's own.
            periods: How many to follow. The default is the horizon, or without one the long run alone.
            initial: Where the population starts, as in `path`.
            outcomes: Further amounts to average, by name. Each has a value for each state, or each state and action.
            level: The confidence level of the intervals.

        Returns:
            A table with rows for the `"baseline"`, the `"counterfactual"` and the `"change"`. Each has the share that
            takes each action, any `outcomes`, and the `"value"` that the population expects at its start.

        Example:
            `model.counterfactual(fit, params=lambda p: p | {"RC": p["RC"] / 2}).loc["change"]`
        """
        check_fit(fit)
        own, weights = self._data.primitives, self._weights(fit)
        models = own, own.with_parts(utility, transition, discount, terminal)
        first = self._first_states(fit, initial, weights)
        shares, actions = partial(self._type_shares, weights=weights), self._panel.axis(1, own.at(fit.params).shape[1])
        return counterfactuals.compare(fit, models, params, first, shares, actions, periods, outcomes, level)

    def type_probabilities(self, fit: Estimates) -> pd.DataFrame:
        """Return the probability that each unit is of each type, given its history. Types are numbered from 0."""
        check_fit(fit)
        if self._data.histories is None:
            raise InputError("The model has no unobserved types. Give their number, as in types=2.")
        chances = posterior(fit.params, self._data.by_unit)
        return pd.DataFrame(np.asarray(chances), self._panel.units.table[0].index).rename_axis(columns="type")

    def demand_curve(self, params: Any, cost: str, multiples: Any) -> Array:
        """(multiples, A): how often each action is taken in the long run, when `params[cost]` is multiplied by each.

        Utility has no unit, so a price is best stated as a multiple of the estimated one. For a band, use `fit.derive`.
        """
        shares, params = self._type_shares(params, self._weights(params)), _values(params)
        if not isinstance(params, Mapping) or cost not in params:
            known = params if isinstance(params, Mapping) else ()
            raise InputError(f"cost must be a key of params: {listing(known)}.{suggestion(cost, known)}")

        def demand(multiple: Array) -> Array:
            changed = {**params, cost: multiple * params[cost]}
            return Behaviour.of(self._data.primitives, changed).long_run(shares).sum(axis=0)

        return jax.lax.map(demand, jnp.ravel(jnp.asarray(multiples, dtype=float)))

    def predict(self, fit: Estimates, *, level: float = 0.95) -> pd.DataFrame:
        """A row per state and action (and period): the state's visits, and the action's observed and predicted share.

        Visits and shares use the fit's weights. The prediction's interval is normal in its log odds. Types are mixed
        in their estimated shares of each state's visits.
        """
        check_fit(fit)
        return shares_by_state(self._panel, self._data, fit, self._weights(fit), level)
