"""What a population does under a model, in the long run or period by period, and how a policy changes that."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.frames.identifiers import find_label
from jaxmatch.inference import Estimates, Linearization, linearize
from jaxmatch.limits import check_entries, check_size
from jaxmatch.models.dynamic.data import Panel
from jaxmatch.models.dynamic.kernels import bellman, paths
from jaxmatch.models.dynamic.kernels.long_run import stationary_distribution
from jaxmatch.models.dynamic.primitives import Primitives

SCENARIOS = "baseline", "counterfactual", "change"


def first_states(panel: Panel, primitives: Primitives, count: int, given: Any, weights: np.ndarray | None) -> Any:
    """Return the share that starts in each of `count` states. `given` is a state, shares, or None for the panel's."""
    if given is None:
        rows: Any = slice(None)
        if primitives.horizon is not None:
            rows = panel.cells[0] == 0
        elif primitives.types is not None or (panel.has_histories and panel.table[panel.unit].notna().all()):
            rows = panel.first_rows
        shares = np.bincount(panel.cells[-2][rows], None if weights is None else weights[rows], count)
        if not shares.any():
            raise InputError("The panel has no rows in period 0. Say where the population starts, with initial=.")
        return shares / shares.sum()
    if np.ndim(given) == 0 or (isinstance(given, tuple) and primitives.axes.state_columns):
        states = panel.axis(0, count)
        at = states.get_indexer([given])[0] if isinstance(states, pd.MultiIndex) else find_label(states, given)
        if at < 0:
            raise InputError(f"initial={given!r} is not among the states, {listing(states)}.")
        return 1.0 * (np.arange(count) == at)
    shares = np.asarray(primitives.axes.ordered("initial", given, "states"), dtype=float)
    if shares.shape != (count,) or not (np.all(shares >= 0) and 0 < shares.sum() < np.inf):
        raise InputError(f"initial must be a state, or a share of zero or more for each of the {count:,} states.")
    return shares / shares.sum()


@dataclass(frozen=True)
class Behaviour:
    """A model solved at some parameters. Its arrays always have a first axis of types, of length one without types."""

    problem: bellman.BellmanProblem  # the first type's, for its transition
    solved: bellman.DynamicSolution
    horizon: int | None

    @classmethod
    def of(cls, primitives: Primitives, params: Any) -> Behaviour:
        solved = primitives.checked_solution(params)
        solved = solved if primitives.types else jax.tree.map(lambda x: x[None], solved)
        return cls(primitives.at(params), solved, primitives.horizon)

    def _if_solved(self, values: Array) -> Array:
        return values * jnp.where(self.solved.converged.all(), 1.0, jnp.nan)

    def long_run(self, shares: Array) -> Array:
        """Return the long-run share of periods in each state with each action, given each type's share of the units."""
        if self.horizon is not None or self.problem.ending is not None:
            raise InputError(
                "A model with a horizon or an ending action has no long run. Use model.path, or give periods=."
            )
        own = [stationary_distribution(x, self.problem.transition) for x in self.solved.choice_probability]
        return self._if_solved(jnp.tensordot(shares, jnp.stack(own), 1))

    def path(self, population: Array, periods: int | None) -> Array:
        """Return each period's share in each state with each action, given the (types, states) shares at the start."""
        if (periods := self.horizon if periods is None else periods) is None:
            raise InputError("The model has no horizon, so say how many periods to follow, with periods=.")
        check_size("periods", periods, self.horizon or bellman.MOST_PERIODS)
        check_entries(
            dict(zip(("periods", "states", "actions"), (periods, *self.problem.shape), strict=True)), "Ask for fewer."
        )
        follow = jax.vmap(lambda policy, first: paths.path(self.problem, policy, first, periods))
        return self._if_solved(follow(self.solved.choice_probability, population).sum(axis=0))

    def value(self, population: Array) -> Array:
        """Return the population's mean value at its start, given its (types, states) shares."""
        values = self.solved.value if self.horizon is None else self.solved.value[:, 0]
        return self._if_solved(jnp.vdot(values, population))


def _new_values(fit: Estimates, key: str, value: Any) -> tuple[str, Any, Any]:
    """Return a parameter's name, the positions that `key` sets (None for a whole pytree), and their values."""
    name = key if key in fit.params else str(key).partition("[")[0]
    if key not in (*fit.params, *fit.labels) or name not in fit.params:
        raise InputError(
            f"There is no parameter {key!r}.{suggestion(key, fit.labels)} There are {listing(fit.params)}."
        )
    if not jax.tree_util.all_leaves([fit.params[name]]):
        return name, None, value
    own, shape = pd.Index([x for x in fit.labels if x == name or x.startswith(f"{name}[")]), np.shape(fit.params[name])
    if isinstance(value, pd.Series | pd.DataFrame) or key != name:
        labels = [key] if key != name else Linearization.of({name: value}, np.zeros(0)).labels
        if (at := own.get_indexer(labels)).min() < 0 or len(at) != np.size(value):
            raise InputError(f"params[{key!r}] must have one value for some of the entries {listing(own)}.")
        return name, at, np.asarray(value, float).ravel()
    if np.shape(value) not in ((), shape):
        raise InputError(f"params[{key!r}] has shape {np.shape(value)}, but that parameter has {shape}.")
    return name, np.arange(len(own)), np.asarray(value, float).ravel()


def _as_function(fit: Estimates, change: Any) -> Callable[[Any], Any]:
    """Return the function from the estimates to the new parameters."""
    if change is None or callable(change):
        return change or (lambda params: params)
    if not (isinstance(change, Mapping) and isinstance(fit.params, Mapping)):
        raise InputError("params must be a dict of new values, or a function from the estimates to new parameters.")
    settings = [_new_values(fit, *item) for item in change.items()]

    def changed(params: Any) -> Any:
        params = dict(params)
        for name, at, new in settings:
            old = params[name]
            params[name] = new if at is None else jnp.ravel(old).at[at].set(new).reshape(jnp.shape(old))
        return params

    return changed


def _measures(primitives: Primitives, actions: pd.Index, states: int, outcomes: Any) -> dict[str, np.ndarray]:
    """Return each outcome's (S, A) amounts, by name. An indicator of each action comes before the user's outcomes."""
    shape = states, len(actions)
    found = {
        f"{actions.name} {x}": np.broadcast_to(row, shape) for x, row in zip(actions, np.eye(shape[1]), strict=True)
    }
    if not isinstance(outcomes := {} if outcomes is None else outcomes, Mapping):
        raise InputError('outcomes must be a dict, such as {"mileage": np.arange(90)}.')
    for name, given in outcomes.items():
        axes = ("states", "actions")[: np.ndim(given)]
        values = np.asarray(primitives.axes.ordered(f"outcomes[{name!r}]", given, *axes), dtype=float)
        if values.shape not in (shape, shape[:1]) or name in (*found, "value") or not np.isfinite(values).all():
            raise InputError(
                f"The outcome {name!r} needs a name of its own, and finite values of shape {shape[:1]} or {shape}."
            )
        found[name] = np.broadcast_to(values.reshape(states, -1), shape)
    return found


def compare(
    fit: Estimates,
    models: tuple[Primitives, Primitives],
    change: Any,
    first: np.ndarray,
    type_shares: Callable[[Any], Array],
    actions: pd.Index,
    periods: int | None,
    outcomes: Any,
    level: float,
) -> pd.DataFrame:
    """Return the table of `DynamicChoice.counterfactual`.

    `models` holds the baseline's primitives and the counterfactual's, and `change` gives the new parameters. Both
    populations start with the shares `first` in each state.
    """
    measures, changed = _measures(models[0], actions, len(first), outcomes), _as_function(fit, change)
    periods, amounts = models[0].horizon if periods is None else periods, np.array(list(measures.values()))
    for primitives, params in zip(models, (fit.params, changed(fit.params)), strict=True):
        for problem in primitives.for_each_type(params):  # under a derivative, a bad value would only give NaN
            bellman.check_problem(problem, primitives.horizon)
            if problem.shape != amounts.shape[1:]:
                raise InputError(
                    f"The new utility must keep the shape {amounts.shape[1:]}. Rule an action out by -inf."
                )

    def scenarios(params: Any) -> Array:
        found = []
        for primitives, own in zip(models, (params, changed(params)), strict=True):
            behaviour, population = Behaviour.of(primitives, own), models[0].population(params, first, own)
            shares = behaviour.long_run(type_shares(own)) if periods is None else behaviour.path(population, periods)
            found.append(jnp.append(jnp.einsum("osa,...sa->o...", amounts, shares), behaviour.value(population)))
        return jnp.stack([*found, found[1] - found[0]])

    linear = linearize(scenarios, fit)
    # Pass only the values and the Jacobian. Given the function, `derive` would test it for jumps, and would mistake
    # rounding error in a constant outcome for a jump.
    table = fit.derive(Linearization.of(linear.values, linear.jacobian)).tidy(level).drop(columns=["z", "p_value"])
    return table.set_axis(_index([*measures, "value"], periods))


def _index(outcomes: list[str], periods: int | None) -> pd.MultiIndex:
    """Return the row labels of the table of counterfactuals. The last outcome, the value, has only period 0.

    The levels are in the rows' order, so that pandas finds the rows sorted.
    """
    codes = np.indices((len(SCENARIOS), len(outcomes), periods or 1)).reshape(3, -1)
    codes = codes[:, (codes[1] < len(outcomes) - 1) | (codes[2] == 0)]
    index = pd.MultiIndex([SCENARIOS, outcomes, range(periods or 1)], codes, names=["scenario", "outcome", "period"])
    return index.droplevel("period") if periods is None else index
