"""Dynamic discrete choice, built from a panel and a utility function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, check_choice, listing, suggestion
from jaxmatch.frames.files import as_table
from jaxmatch.inference import (
    Estimates,
    Fit,
    Likelihood,
    Model,
    changed_start,
    check_fit,
    fitted_weights,
    with_fit_options,
)
from jaxmatch.limits import check_size
from jaxmatch.models.dynamic.data import Panel
from jaxmatch.models.dynamic.estimation import METHODS, estimate, feasible_choices
from jaxmatch.models.dynamic.kernels import bellman, transitions
from jaxmatch.models.dynamic.kernels.bellman import DynamicSolution
from jaxmatch.models.dynamic.kernels.long_run import stationary_distribution
from jaxmatch.models.dynamic.likelihood import DynamicData, Primitives, depends_on_params, row_loglik
from jaxmatch.numerics.control_flow import is_traced


def _as_pytree(part: Any) -> Any:
    """A plain function becomes a pytree without leaves, so that the model's data can pass through `jit`."""
    if not callable(part):
        return part if part is None else jnp.asarray(part, dtype=float)
    return jax.tree_util.Partial(part) if jax.tree_util.all_leaves([part]) else part


def _values(params: Any) -> Any:
    return params.params if isinstance(params, Estimates) else params


def _checked_transition(transition: Any) -> Any:
    if depends_on_params(transition):
        return _as_pytree(transition)
    transition = transitions.as_transition(transition)
    if not callable(transition) and (transition.ndim not in (3, 4) or transition.shape[-1] != transition.shape[-2]):
        raise InputError(f"transition has shape {transition.shape}. It must be (actions, states, states).")
    transitions.check_rows(transition, transition.next_state.shape[:2] if callable(transition) else (), None)
    return transition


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
        discount: A number, or a function of `params`.
        horizon: The number of periods. The default is infinitely many.
        terminal: (S,), the value after the last period, or a function of `params`. The default is zero.
        state: The column of states, which are whole numbers from 0 unless `states` is given.
        action: The column of actions. Likewise.
        period: With a horizon, the column of periods, from 0.
        states: The states' labels, in the order of the utility's rows.
        actions: The actions' labels, in the order of its columns.
        missing: `"raise"`, or `"drop"` to leave out rows that lack a state, action or period.
    """

    _data: DynamicData = eqx.field(repr=False)
    _panel: Panel = eqx.field(static=True, repr=False)

    def __init__(
        self,
        panel: Any,
        utility: Callable[[Any], Any],
        transition: Any,
        discount: Any,
        *,
        horizon: int | None = None,
        terminal: Any = None,
        state: str = "state",
        action: str = "action",
        period: str = "period",
        states: Sequence[Any] | None = None,
        actions: Sequence[Any] | None = None,
        missing: str = "raise",
    ) -> None:
        if not callable(utility):
            raise InputError("utility must be a function that takes the parameters and returns (states, actions).")
        if horizon is not None:
            check_size("horizon", horizon, bellman.MOST_PERIODS)
        if not (callable(discount) or is_traced(discount)):
            if np.ndim(discount) or np.asarray(discount).dtype.kind not in "iuf":
                raise InputError(f"discount must be a number, or a function of the parameters, not {discount!r}.")
            bellman.check_discount(discount, horizon)
        columns = [state, action] if horizon is None else [period, state, action]
        self._panel = Panel.of(as_table(panel, state, action, period), columns, states, actions, missing)
        axes = self._panel.axes()
        transition, terminal = axes.transition(transition), axes.ordered("terminal", terminal, "states")
        parts = _as_pytree(utility), _checked_transition(transition), _as_pytree(discount), _as_pytree(terminal)
        self._data = DynamicData(Primitives(*parts, horizon, axes), jax.device_put(self._panel.cells))

    def __repr__(self) -> str:
        return f"DynamicChoice({len(self._data.cells[0]):,} choices, horizon={self._data.primitives.horizon})"

    @property
    def data(self) -> DynamicData:
        """The arrays and functions that `loglik` takes. Their fields are private."""
        return self._data

    @staticmethod
    def loglik(params: Any, data: DynamicData) -> Array:
        """(rows,): the log probability of each action seen, for `jm.mle`. It is NaN if the model cannot be solved."""
        return row_loglik(_values(params), data)

    def problem(self, start: Any = None, *, fixed: Mapping[str, Any] | None = None) -> Likelihood:
        """Return the likelihood of the choices by the nested fixed point, for `jm.estimate` with `model.data`.

        The arguments are those of `fit`. `start` is needed, since only it says which parameters the utility takes.
        """
        if start is None:
            raise InputError('Give the starting parameters, as in model.problem({"cost": 1.0}).')
        return Likelihood(self.loglik, changed_start(start, fixed=fixed))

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
            probabilities: The first stage, (S, A) or (horizon, S, A). The default is the panel's frequencies, with
                one further observation in each state that is split as all the choices are.
        """
        check_choice("method", method, METHODS)
        space = changed_start(start, fixed=fixed, inputs=inputs)
        return estimate(self._panel, self._data.primitives, space, method, probabilities, inputs=inputs, **options)

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Start each refit from the fit's estimates if it records their constraints, with one search."""
        return {"start": fit if fit.records_constraints else arguments.get("start", fit), "starts": 1}

    def solve(self, params: Any) -> DynamicSolution:
        """Values and choice probabilities, at a fit or at any `params`."""
        primitives = self._data.primitives
        problem = primitives.at(_values(params))
        bellman.check_problem(problem, primitives.horizon)
        return bellman.solve_problem(problem, primitives.horizon)

    def long_run(self, params: Any) -> Array:
        """(S, A): the long-run share of periods in each state with each action, at a fit or at any `params`."""
        if self._data.primitives.horizon is not None:
            raise InputError("A model with a horizon has no long run. Use model.solve, or dynamic.simulate_panel.")
        params = _values(params)
        solved = self.solve(params)
        shares = stationary_distribution(solved.choice_probability, self._data.primitives.at(params).transition)
        return jnp.where(solved.converged, shares, jnp.nan)

    def demand_curve(self, params: Any, cost: str, multiples: Any) -> Array:
        """(multiples, A): how often each action is taken in the long run, when `params[cost]` is multiplied by each.

        Utility has no unit, so a price is best stated as a multiple of the estimated one. For a band, use `fit.derive`.
        """
        params = _values(params)
        if not isinstance(params, Mapping) or cost not in params:
            known = params if isinstance(params, Mapping) else ()
            raise InputError(f"cost must be a key of params: {listing(known)}.{suggestion(cost, known)}")

        def demand(multiple: Array) -> Array:
            return self.long_run({**params, cost: multiple * params[cost]}).sum(axis=0)

        return jax.lax.map(demand, jnp.ravel(jnp.asarray(multiples, dtype=float)))

    def predict(self, fit: Estimates, *, level: float = 0.95) -> pd.DataFrame:
        """A row per state and action (and period): the state's visits, and the action's observed and predicted share.

        Visits and shares use the fit's weights. The prediction's interval is normal in its log odds.
        """
        from scipy.special import expit

        check_fit(fit)
        feasible = feasible_choices(self._panel, self._data.primitives, fit.params)
        counts = self._panel.counts(feasible.shape, fitted_weights(fit, self._panel.table.index, self._panel.kept))
        open_choice = feasible & (feasible.sum(axis=-1, keepdims=True) > 1)
        logs = fit.derive(lambda p: jnp.where(open_choice, self.solve(p).log_choice_probability, 0.0)).tidy(level)
        predicted = np.exp(logs["estimate"].to_numpy()) * feasible.ravel()
        with np.errstate(all="ignore"):
            rest = -np.expm1(logs["estimate"].to_numpy())
            odds, reach = np.log(predicted / rest), (logs["ci_high"] - logs["estimate"]).to_numpy() / rest
            visits = np.broadcast_to(counts.sum(axis=-1, keepdims=True), counts.shape).ravel()
            columns = {"visits": visits, "observed": counts.ravel() / visits, "predicted": predicted}
            columns |= {"ci_low": expit(odds - reach), "ci_high": expit(odds + reach)}
        axes = [self._panel.axis(which, size) for which, size in enumerate(feasible.shape[-2:])]
        periods = [pd.RangeIndex(len(feasible), name=self._panel.columns[0])] if feasible.ndim == 3 else []
        return pd.DataFrame(columns, index=pd.MultiIndex.from_product(periods + axes))
