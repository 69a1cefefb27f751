"""The moves between a unit's consecutive periods: their frequencies, and whether a transition allows them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import name_rows
from jaxmatch.frames.files import as_table
from jaxmatch.limits import check_entries
from jaxmatch.models.dynamic.data import Panel
from jaxmatch.models.dynamic.kernels.bellman import BellmanProblem
from jaxmatch.models.dynamic.kernels.transitions import SparseTransition, expectation
from jaxmatch.models.dynamic.states import Labels

_MOST_PROBED = 64  # next states, where the transition is a function that must be called for each


def check_dense(actions: int, states: int) -> None:
    if states > 10_000:
        raise InputError(f"{states:,} states are too many for a matrix of frequencies. Use a SparseTransition.")
    check_entries({"actions": actions, "states": states, "next states": states}, "Number the actions without gaps.")


def count_transitions(
    panel: Any,
    *,
    unit: str = "unit",
    period: str = "period",
    state: str | Sequence[str] = "state",
    action: str = "action",
    states: Labels = None,
    actions: Labels = None,
) -> np.ndarray:
    """Return the frequency of each move between a unit's consecutive periods.

    `DynamicChoice` takes the result as a known transition. To carry its sampling error, use `Frequencies` instead.

    Args:
        panel: A DataFrame or a file's path, with a row for each unit and period.
        unit: The column that says whose choice each row is.
        period: The column of periods, which rise by 1.
        state: The column of states, or a list of columns that together make the state.
        action: The column of actions.
        states: The states' labels in order, as for `DynamicChoice`. The default is whole numbers from 0.
        actions: The actions' labels in order. The default is whole numbers from 0.

    Returns:
        An array of shape (actions, states, states). Entry [a, s, t] is the share of the moves from state s under action
        a that go to state t. A state and action from which no move starts get a row of zeros, which a model accepts
        only if its utility rules out that action in that state.

    Examples:
        >>> from jaxmatch.models import dynamic
        >>> panel = pd.DataFrame({"unit": 1, "period": range(4), "state": [0, 0, 1, 0], "action": [0, 0, 1, 0]})
        >>> dynamic.count_transitions(panel).tolist()
        [[[0.5, 0.5], [0.0, 0.0]], [[0.0, 0.0], [1.0, 0.0]]]
    """
    table = as_table(panel, unit, period, state, action)
    seen = Panel.of(table, (state, action), states, actions, None, unit, period)
    (now, chosen), (before, after) = seen.cells, seen.required_moves()
    size, count = (x.max() + 1 if own is None else len(own) for x, own in zip(seen.cells, seen.labels, strict=True))
    check_dense(count, size)
    counts = np.zeros((count, size, size))
    np.add.at(counts, (chosen[before], now[before], now[after]), 1)
    return counts / np.maximum(counts.sum(axis=2, keepdims=True), 1)


def _is_impossible(problem: BellmanProblem, cells: list[np.ndarray], reached: np.ndarray) -> np.ndarray:
    """Return which moves have zero probability. Each goes from a state and action in `cells` to `reached`."""
    transition, (*period, state, action) = problem.transition, cells
    if isinstance(transition, SparseTransition):
        successors = np.asarray(transition.next_state)
        is_open = np.broadcast_to(np.asarray(transition.probability) > 0, successors.shape)
        successors = np.where(is_open, successors, -1)
        return ~np.any([own[state, action] == reached for own in np.moveaxis(successors, -1, 0)], axis=0)
    if not callable(transition):
        return np.asarray(transition)[(*period[: transition.ndim - 3], action, state, reached)] == 0
    found, counts = np.zeros(len(reached), bool), np.bincount(reached)
    for probed in np.argsort(-counts)[: min(_MOST_PROBED, np.count_nonzero(counts))]:
        chances = np.asarray(expectation(transition, jax.nn.one_hot(probed, problem.shape[0]), problem.shape))
        found |= (reached == probed) & (chances[state, action] == 0)
    return found


def impossible_moves(panel: Panel, problem: BellmanProblem) -> str:
    """Return a remark if the panel makes moves to which the model gives no probability, and otherwise nothing."""
    before, after = panel.moves
    cells, reached = [own[before] for own in panel.cells], panel.cells[-2][after]
    if problem.ending is not None and (has_ended := np.asarray(problem.ending)[cells[-1]]).any():
        later = name_rows(panel.table.index[panel.kept], np.isin(np.arange(len(panel.cells[0])), after[has_ended]))
        return f"Units choose again after an action that ends the problem, in {later}. Remove all such later rows."
    is_bad = _is_impossible(problem, cells, reached)
    if not is_bad.any():
        return ""
    states, actions = (panel.axis(which, size) for which, size in enumerate(problem.shape))
    first, rows = np.argmax(is_bad), np.isin(np.arange(len(panel.cells[0])), before[is_bad])
    origin, action, end = (
        listing([x]) for x in (states[cells[-2][first]], actions[cells[-1][first]], states[reached[first]])
    )
    return (
        f"{is_bad.sum():,} of the panel's {len(before):,} moves are impossible under the transition, starting in "
        f"{name_rows(panel.table.index[panel.kept], rows)}. One goes from state {origin} under action {action} to "
        f"state {end}. Entry [a, s, t] is the probability of moving from s to t under action a: check that order, and "
        "the order of the actions."
    )
