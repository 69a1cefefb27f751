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
    """Return a fit's parameters. Parameters that are given directly are returned unchanged."""
    return params.params if isinstance(params, Estimates) else params


class DynamicChoice(Model):
    """A single agent's repeated choice among actions, with logit shocks to their utilities (Rust 1987).

    There are S states and A actions. The agent's values and choice probabilities solve the Bellman equation:

        v[s, a] = utility[s, a] + discount * sum over t of transition[a, s, t] * value[t]
        value[s] = log(sum over a of exp(v[s, a]))
        probability of action a in state s = exp(v[s, a] - value[s])

    A method whose argument is named `params` takes a fit, as in `model.solve(fit)`, or the parameters themselves. It
    is a pure JAX function of the parameters, so `fit.derive` can give its standard errors. A Series or DataFrame of
    utilities, transitions, terminal values or probabilities is matched to the states and actions by its labels.

    Args:
        panel: A DataFrame or a file's path, with a row for each observed choice.
        utility: A function of the parameters that returns one period's utilities, with shape (S, A) or
            (horizon, S, A). A utility of `-inf` rules an action out. To keep large arrays out of compiled code, bind
            them to the function with `jax.tree_util.Partial`.
        transition: The law of motion of the state. Give an (A, S, S) array; a `SparseTransition`; a DataFrame or SciPy
            sparse matrix for each action, in a list or a dict by action; or a function of the parameters that returns
            any form that `dynamic.solve` takes. `Frequencies()` estimates the transition from the panel.
        discount: The discount factor, as a number or a function of the parameters.
        horizon: The number of periods. The default is infinitely many.
        terminal: The value of each state after the last period, with shape (S,), or a function of the parameters that
            returns those values. The default is zero.
        state: The column of states, or a list of columns that together make the state. States are whole numbers from 0
            unless `states` lists their labels.
        action: The column of actions, which are whole numbers from 0 unless `actions` lists their labels.
        period: The column of periods, which rise by 1. With a horizon they start from 0.
        states: The states' labels, in the order of the utility's rows. For several columns, give a table or MultiIndex
            of the states, or a dict of each column's labels, whose combinations run with the last column fastest.
        actions: The actions' labels, in the order of the utility's columns.
        missing: `"raise"`, or `"drop"` to leave out rows that lack a state, action or period.
        unit: The column that says whose choice each row is. The default is `"unit"`, if the table has that column.
            With units and periods, the fit warns of any move in the panel that the transition rules out.
        ending: An action after which there is no future, such as exit, or a list of several. Such an action's value is
            its utility alone, and its rows of the transition are not used.
        types: The number of unobserved types. Each unit keeps its type for ever. The utility then has a first axis of
            types, and the discount and terminal value may have one too. The fit adds the parameter `"type_shares"`.
        type_shares: How a unit's type relates to the state in which the unit is first seen. By default the two are
            independent. `"stationary"` takes the first state as a draw from the type's long-run distribution. A
            function of the parameters returns the types' shares in each first state, with shape (S, types).

    Examples:
        One new machine in four is replaced, and one worn machine in two. Two parameters fit both shares exactly.

        >>> from jaxmatch.models import dynamic
        >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
        >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
        ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
        >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
        >>> fit = model.fit({"price": 1.0, "repair": 1.0})
        >>> model.solve(fit).choice_probability[:, 1].round(3).tolist()
        [0.25, 0.5]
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
        """The arrays and functions to pass to `loglik` as its second argument. Their fields are private."""
        return self._data

    @staticmethod
    def loglik(params: Any, data: DynamicData) -> Array:
        """Return the log probability of each row's action, as a pure JAX function for `jm.mle` or `jm.Joint`.

        Args:
            params: A fit, or the parameters that the model's functions take.
            data: The model's `data`.

        Returns:
            A log probability for each row of the panel. With unobserved types, there is one for each unit's whole
            history. The result is NaN if the Bellman equation cannot be solved.

        Examples:
            >>> from jaxmatch.models import dynamic
            >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
            >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
            ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
            >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
            >>> logs = model.loglik({"price": np.log(3), "repair": 0.0}, model.data)  # odds of 3 to 1 on keeping
            >>> jnp.exp(logs).round(3).tolist()
            [0.75, 0.75, 0.75, 0.25, 0.75, 0.75, 0.25, 0.25]
        """
        return row_loglik(_values(params), data)

    def problem(self, start: Any = None, *, fixed: Mapping[str, Any] | None = None) -> Likelihood:
        """Return the maximum-likelihood problem, for `jm.estimate(problem, model.data)`.

        The likelihood solves the model at every step, as `method="nfxp"` does in `fit`. A transition from
        `Frequencies` is taken as known here.

        Args:
            start: The starting parameters, or an earlier fit. It is required, since nothing else says which parameters
                the utility takes.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"cost": 10}`.

        Returns:
            A `jm.Likelihood`.

        Examples:
            >>> from jaxmatch.models import dynamic
            >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
            >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
            ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
            >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
            >>> result = jm.estimate(model.problem({"price": 1.0, "repair": 1.0}), model.data)
            >>> round(float(result.params["price"]), 3)  # log(3), the log odds of keeping a new machine
            1.099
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
        """Estimate the parameters from the panel's choices.

        Args:
            start: The starting parameters, which may be constrained as by `jm.Interval`, or an earlier fit.
            method: `"nfxp"`, the nested fixed point, maximises the likelihood and solves the model at every step.
                `"ccp"` values the future by first-stage estimates of the conditional choice probabilities (Hotz and
                Miller 1993), and maximises the resulting pseudo-likelihood. `"iterated_ccp"` repeats `"ccp"` with the
                probabilities that the last estimates imply, and ends at the estimates of `"nfxp"`.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"cost": 10}`.
            inputs: An earlier fit whose parameters are a dict, such as a fit of the transition. Its parameters join
                those that the model's functions receive and those of the result. The standard errors carry their
                sampling error.
            probabilities: The first stage of `"ccp"` and `"iterated_ccp"`, as an array in the shape of
                `model.solve(fit).choice_probability`. `"frequencies"` uses the panel's frequencies, after adding one
                observation to each state, split among the actions in their overall shares. By default `"ccp"` starts
                from those frequencies. It then replaces them by the model's own probabilities, up to ten times, until
                doing so moves no estimate by a tenth of its standard error.

        Returns:
            A `jm.Fit` with the parameters of `start` and of `inputs`. It also has `"type_shares"` if the model
            estimates those, and `"transition"` if `Frequencies` estimates any probability.

        Examples:
            >>> from jaxmatch.models import dynamic
            >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
            >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
            ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
            >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
            >>> fit = model.fit({"price": 1.0, "repair": 1.0})
            >>> round(float(fit.params["price"]), 3)  # log(3), the log odds of keeping a new machine
            1.099
        """
        parts = self._panel, self._data, self._estimated
        return estimate(*parts, start, fixed, method, probabilities, inputs=inputs, **options)

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options of `fit` that `bootstrap` changes when it fits a resample.

        Each refit is one search. It starts from the fit's estimates if the fit records its parameters' constraints,
        and otherwise from the original starting values.

        Args:
            fit: The fit that is being bootstrapped.
            arguments: The arguments with which `model.fit` made that fit.

        Returns:
            A dict with the options `start` and `starts`.

        Examples:
            >>> from jaxmatch.models import dynamic
            >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
            >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
            ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
            >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
            >>> fit = model.fit({"price": 1.0, "repair": 1.0})
            >>> options = model.refit_options(fit, {"starts": 5})
            >>> options["start"] is fit, options["starts"]
            (True, 1)
        """
        return {"start": fit if fit.records_constraints else arguments.get("start", fit), "starts": 1}

    def solve(self, params: Any) -> DynamicSolution:
        """Solve the Bellman equation for the agent's values and choice probabilities.

        Args:
            params: A fit, or the parameters that the model's functions take.

        Returns:
            A `DynamicSolution`. With unobserved types, its arrays have a first axis of types.

        Examples:
            >>> from jaxmatch.models import dynamic
            >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
            >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
            ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
            >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
            >>> solved = model.solve({"price": 0.0, "repair": 0.0})
            >>> solved.value.round(3).tolist()  # two free actions are worth log(2) / (1 - 0.9)
            [6.931, 6.931]
        """
        return self._data.primitives.checked_solution(_values(params))

    def transition_at(self, params: Any) -> Any:
        """Return the state's law of motion at given parameters.

        Args:
            params: A fit, or the parameters that the model's functions take.

        Returns:
            The transition in a form that `dynamic.solve` takes. In an (A, S, S) array, entry [a, s, t] is the
            probability of moving from state s to state t under action a.

        Examples:
            >>> from jaxmatch.models import dynamic
            >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
            >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
            ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
            >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
            >>> model.transition_at({"price": 1.0, "repair": 1.0})[0].tolist()  # if the machine is kept
            [[0.5, 0.5], [0.0, 1.0]]
        """
        return self._data.primitives.at(_values(params)).transition

    def _weights(self, params: Any) -> np.ndarray:
        """Return each row's weight in the fit behind `params`, or equal weights if no fit is behind them."""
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
        """Return the long-run share of periods that are spent in each state with each action.

        A model with a horizon or an ending action has no long run. Use `path` for such a model.

        Args:
            params: A fit, or the parameters that the model's functions take.

        Returns:
            An (S, A) array that sums to one. Unobserved types are mixed in their shares of the population.

        Examples:
            >>> from jaxmatch.models import dynamic
            >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
            >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
            ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
            >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
            >>> fit = model.fit({"price": 1.0, "repair": 1.0})
            >>> model.long_run(fit).round(3).tolist()  # machines are worn two thirds of the time
            [[0.25, 0.083], [0.333, 0.333]]
        """
        behaviour = Behaviour.of(self._data.primitives, _values(params))
        return behaviour.long_run(self._type_shares(params, self._weights(params)))

    def path(self, params: Any, periods: int | None = None, initial: Any = None) -> Array:
        """Follow a population from a given start, and return its share in each state with each action in each period.

        Args:
            params: A fit, or the parameters that the model's functions take.
            periods: The number of periods to follow. The default is the horizon.
            initial: The state in which everyone starts, or the share that starts in each state. By default the shares
                come from the panel: from period 0 if there is a horizon, or else from each unit's first row, or
                without units from all the rows. Those rows count by a fit's weights, also inside `fit.derive`. The
                starting shares are taken as known.

        Returns:
            An array of shape (periods, S, A). Agents who have taken an ending action are in no state, so a period's
            shares can sum to less than one.

        Examples:
            >>> from jaxmatch.models import dynamic
            >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
            >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
            ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
            >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
            >>> fit = model.fit({"price": 1.0, "repair": 1.0})
            >>> model.path(fit, periods=3, initial=0)[:, 1].sum(axis=1).round(3).tolist()  # the share that is worn
            [0.0, 0.5, 0.625]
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
            params: A dict of new values, by a parameter's name or an entry's label; or a function from the estimates
                to all the new parameters.
            utility: A new utility function.
            transition: A new transition. If it is a function of the parameters, it may call `model.transition_at`.
            discount: A new discount factor, as a number or a function of the parameters.
            terminal: New values for the states after the last period.
            periods: The number of periods to follow. The default is the horizon, or without one the long run alone.
            initial: The state in which everyone starts, or the share that starts in each state. The default comes from
                the panel, as in `path`.
            outcomes: Further quantities to average over the population, by name. Each has a value for each state, or
                for each state and action.
            level: The confidence level of the intervals.

        Returns:
            A table of estimates, standard errors and intervals, for the `"baseline"`, the `"counterfactual"` and the
            `"change"`. Each of the three has a row for the share that takes each action, for any `outcomes`, and for
            the `"value"` that the population expects at its start. If periods are followed, the shares and outcomes
            have a row for each period.

        Examples:
            If repairs were free, worn machines would be replaced as seldom as new ones, in a quarter of the periods.

            >>> from jaxmatch.models import dynamic
            >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
            >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
            ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
            >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
            >>> fit = model.fit({"price": 1.0, "repair": 1.0})
            >>> table = model.counterfactual(fit, params={"repair": 0.0})
            >>> table["estimate"].xs("action 1", level="outcome").round(3).to_dict()
            {'baseline': 0.417, 'counterfactual': 0.25, 'change': -0.167}
        """
        check_fit(fit)
        own, weights = self._data.primitives, self._weights(fit)
        models = own, own.with_parts(utility, transition, discount, terminal)
        first = self._first_states(fit, initial, weights)
        shares, actions = partial(self._type_shares, weights=weights), self._panel.axis(1, own.at(fit.params).shape[1])
        return counterfactuals.compare(fit, models, params, first, shares, actions, periods, outcomes, level)

    def type_probabilities(self, fit: Estimates) -> pd.DataFrame:
        """Return the probability that each unit is of each unobserved type, given its history, by Bayes' rule.

        Args:
            fit: A fit of this model, which must have `types`.

        Returns:
            A table with a row for each unit and a column for each type. Types are numbered from 0.

        Examples:
            In this model of one state, two units always take action 0, two always take action 1, and one takes each.

            >>> from jaxmatch.models import dynamic
            >>> actions = [0, 0, 0, 0, 1, 1, 1, 1, 0, 1]
            >>> panel = pd.DataFrame({"unit": np.repeat(list("abcde"), 2), "state": 0, "action": actions})
            >>> def utility(p):  # (types, states, actions): each type favours a different action
            ...     return p["taste"] * jnp.eye(2)[:, None]
            >>> model = dynamic.DynamicChoice(panel, utility, np.ones((2, 1, 1)), discount=0.9, types=2)
            >>> fit = model.fit({"taste": 1.0})
            >>> model.type_probabilities(fit)[0].round(2).to_dict()
            {'a': 0.98, 'b': 0.98, 'c': 0.02, 'd': 0.02, 'e': 0.5}
        """
        check_fit(fit)
        if self._data.histories is None:
            raise InputError("The model has no unobserved types. Give their number, as in types=2.")
        chances = posterior(fit.params, self._data.by_unit)
        return pd.DataFrame(np.asarray(chances), self._panel.units.table[0].index).rename_axis(columns="type")

    def demand_curve(self, params: Any, cost: str, multiples: Any) -> Array:
        """Return how often each action is taken in the long run, at several multiples of one cost parameter.

        Utility has no unit, so a price is best stated as a multiple of the estimated one. For a confidence band, call
        this method inside `fit.derive`, or use `plot_demand`.

        Args:
            params: A fit, or a dict of the parameters.
            cost: The name of the parameter to multiply.
            multiples: The numbers by which to multiply that parameter.

        Returns:
            An array of shape (multiples, A), with the long-run share of periods in which each action is taken.

        Examples:
            >>> from jaxmatch.models import dynamic
            >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
            >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
            ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
            >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
            >>> fit = model.fit({"price": 1.0, "repair": 1.0})
            >>> model.demand_curve(fit, "price", [0.5, 1, 2])[:, 1].round(3).tolist()  # the rate of replacement
            [0.521, 0.417, 0.24]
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
        """Compare the observed and the predicted share of each action in each state.

        Visits and observed shares use the fit's weights. A prediction's interval is built on the log odds, so it stays
        between zero and one. Unobserved types are mixed in their estimated shares of each state's visits.

        Args:
            fit: A fit of this model.
            level: The confidence level of the intervals.

        Returns:
            A table with a row for each state and action, and with a horizon for each period too. Its columns are the
            number of `visits` to the state, the action's `observed` and `predicted` shares, `ci_low` and `ci_high`.

        Examples:
            >>> from jaxmatch.models import dynamic
            >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
            >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
            ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
            >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
            >>> fit = model.fit({"price": 1.0, "repair": 1.0})
            >>> print(model.predict(fit).round(2))
                          visits  observed  predicted  ci_low  ci_high
            state action
            0     0          4.0      0.75       0.75    0.24     0.97
                  1          4.0      0.25       0.25    0.03     0.76
            1     0          4.0      0.50       0.50    0.12     0.88
                  1          4.0      0.50       0.50    0.12     0.88
        """
        check_fit(fit)
        return shares_by_state(self._panel, self._data, fit, self._weights(fit), level)
