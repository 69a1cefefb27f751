"""Simulated panels: of any solved model, and of Rust's bus engines."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.inference import Estimates, params_of
from jaxmatch.limits import MOST_ROWS, check_entries, check_size
from jaxmatch.models.dynamic.kernels import bellman, transitions
from jaxmatch.models.dynamic.kernels.transitions import SparseTransition
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.report.convergence import marks_unconverged

# Rust (1987), groups 1 to 4. The increments are the frequencies in those groups' data.
_BUSES = {"RC": 9.7558, "theta": 2.6275, "increments": (0.3487, 0.6397, 0.0116)}


def _draw(rng: np.random.Generator, probabilities: np.ndarray) -> np.ndarray:
    """Draw a column's position for each row, in proportion to the row's probabilities."""
    ends = np.cumsum(probabilities, axis=1)
    return np.sum(rng.random((len(ends), 1)) * ends[:, -1:] >= ends, axis=1)


def _check_rows(units: tuple[str, Any], periods: tuple[str, Any]) -> None:
    """Refuse a panel of absurd size. Each argument is an option's name and its value."""
    check_size(*units, MOST_ROWS)
    check_size(*periods, bellman.MOST_PERIODS)
    check_size(f"{units[0]} times {periods[0]}", int(units[1]) * int(periods[1]), MOST_ROWS)


@matching_labels(choice_probability="tsa", transition="tass", first_state="u")
def simulate_panel(
    choice_probability: Any,
    transition: Any,
    *,
    units: int,
    periods: int | None = None,
    first_state: Any = 0,
    seed: int = 0,
    ending: Any = None,
) -> pd.DataFrame:
    """Simulate a panel of agents who follow given choice probabilities.

    Args:
        choice_probability: The probability of each of A actions in each of S states, with shape (S, A) or
            (horizon, S, A), as `solve` returns it.
        transition: The state's law of motion, in any form that `solve` takes except a function.
        units: The number of agents.
        periods: The number of periods for which each agent is followed. The default is the horizon.
        first_state: The number of the state in which all agents start, or a number for each agent.
        seed: The seed of the random draws.
        ending: The position of an action after which an agent leaves the panel, or a list of several.

    Returns:
        A DataFrame with the columns `unit`, `period`, `state` and `action`, all numbered from 0.

    Examples:
        This machine ages by one state in each period, and is always replaced (action 1) in state 2.

        >>> from jaxmatch.models import dynamic
        >>> ageing = dynamic.renewal_transition([0.0, 1.0], 3)
        >>> print(dynamic.simulate_panel([[1, 0], [1, 0], [0, 1]], ageing, units=1, periods=4))
           unit  period  state  action
        0     0       0      0       0
        1     0       1      1       0
        2     0       2      2       1
        3     0       3      1       0
    """
    policy = np.asarray(choice_probability, dtype=float)
    horizon = len(policy) if policy.ndim == 3 else None
    problem = bellman.as_problem(policy, transition, 0.0, horizon, None, ending)
    motion, stops = problem.transition, np.zeros(policy.shape[-1], bool) if problem.ending is None else problem.ending
    if callable(motion) and not isinstance(motion, SparseTransition):
        raise InputError("Paths cannot be drawn from expectations. Give the transition as an array or in sparse form.")
    if not (np.all(policy >= 0) and np.allclose(policy.sum(axis=-1), 1)):
        raise InputError("choice_probability must sum to one in every state. Check that the solution converged.")
    transitions.check_rows(motion, policy.shape[-2:], (policy > 0) & ~stops)
    periods = horizon if periods is None else periods
    _check_rows(("units", units), ("periods", periods))
    successors = np.shape(motion.next_state if isinstance(motion, SparseTransition) else motion)[-1]
    check_entries({"units": units, "next states": successors}, "Simulate fewer units, or use a SparseTransition.")
    assert periods is not None
    if periods > (horizon or periods):
        raise InputError(f"periods={periods} runs past the horizon of {horizon}. Ask for fewer.")
    if np.shape(first_state) not in ((), (units,)) or not np.isin(first_state, np.arange(policy.shape[-2])).all():
        raise InputError(f"first_state must be a state from 0 to {policy.shape[-2] - 1}, or one for each unit.")
    rng, state, paths = np.random.default_rng(seed), np.broadcast_to(first_state, units).astype(int), []
    for t in range(periods):
        action = _draw(rng, (policy[t] if horizon else policy)[state])
        paths.append((state, action))
        if isinstance(motion, SparseTransition):
            reached = np.asarray(motion.next_state)
            which = _draw(rng, np.broadcast_to(motion.probability, reached.shape)[state, action])
            moved = reached[state, action, np.where(stops[action], 0, which)]
        else:
            moved = _draw(rng, (np.asarray(motion)[t] if motion.ndim == 4 else np.asarray(motion))[action, state])
        state = np.where(stops[action], state, moved)
    unit, period = np.indices((units, periods)).reshape(2, -1)
    states, actions = np.transpose(paths, (1, 2, 0)).reshape(2, -1)
    ends = stops[actions].reshape(units, periods)
    table = pd.DataFrame({"unit": unit, "period": period, "state": states, "action": actions})
    return table[(ends.cumsum(axis=1) == ends).ravel()].reset_index(drop=True) if ends.any() else table


@marks_unconverged
def simulate(
    seed: int = 0,
    *,
    buses: int = 104,
    months: int = 78,
    states: int = 90,
    discount: float = 0.9999,
    params: Mapping[str, Any] | Estimates | None = None,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Simulate the replacement of bus engines, at the sample size and estimates of Rust (1987).

    The state is the mileage since the last replacement, in bins. Keeping an engine (action 0) costs
    `0.001 * theta * state`, and replacing it (action 1) costs `RC`. Each month the state rises by k bins with
    probability `increments[k]`. Every bus starts in state 0.

    Args:
        seed: The seed of the random draws.
        buses: The number of buses.
        months: The number of months for which each bus is followed.
        states: The number of mileage bins.
        discount: The monthly discount factor.
        params: A fit or a dict, whose values replace any of `RC`, `theta` and `increments`.

    Returns:
        A DataFrame and a dict of the true parameters. The DataFrame has a row for each bus and month, with the columns
        `unit`, `period`, `state`, `action` and `usage`, which is the month's rise in the state.

    Examples:
        >>> from jaxmatch.models import dynamic
        >>> buses, truth = dynamic.simulate(seed=0)
        >>> len(buses), truth["RC"]  # 104 buses times 78 months
        (8112, 9.7558)
    """
    given = {} if params is None else dict(params_of(params))
    unknown = set(given) - set(_BUSES)
    if unknown:
        raise InputError(f"params has {listing(unknown)}, but the parameters are {listing(_BUSES)}.")
    check_size("states", states, MOST_ROWS)
    _check_rows(("buses", buses), ("months", months))
    truth: dict[str, Any] = _BUSES | given
    truth["increments"] = increments = np.asarray(transitions.by_rise(truth["increments"], states), dtype=float)
    motion = transitions.renewal_transition(increments, states)
    utility = -np.column_stack([0.001 * truth["theta"] * np.arange(states), np.full(states, truth["RC"])])
    policy = bellman.solve(utility, motion, discount).choice_probability
    table = simulate_panel(policy, motion, units=buses, periods=months + 1, seed=seed)
    reached = table["state"].shift(-1, fill_value=0)
    usage = (reached - table["state"] * (1 - table["action"])).to_numpy(copy=True)
    rng = np.random.default_rng([seed, 1])
    capped = np.flatnonzero((reached == states - 1) & (table["period"] < months))  # the rise was at least this much
    usage[capped] = _draw(rng, increments * (np.arange(len(increments)) >= usage[capped, None]))
    return table.assign(usage=usage)[table["period"] < months].reset_index(drop=True), truth
