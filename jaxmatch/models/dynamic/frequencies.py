"""A transition estimated by the frequencies of the panel's own moves, with their sampling error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.frames.checks import interaction_codes
from jaxmatch.inference import Fit, Rows, fit_from_scores
from jaxmatch.models.dynamic.data import Panel
from jaxmatch.models.dynamic.moves import check_dense

KEY = "transition"  # the name of the parameter that holds the estimated probabilities
_MOST_PROBABILITIES = 5_000  # the fit holds their covariance, and differentiates the model in each
_MOST_SCORES = 2**24  # entries, in the table of each observation's score for each probability


@dataclass(frozen=True)
class Frequencies:
    """An instruction to estimate a model's transition by the frequencies of the moves in its panel.

    Pass it as the `transition` of `DynamicChoice`. The panel needs columns of units and periods. The fit lists the
    estimated probabilities under `"transition"`, and their sampling error is part of every standard error.

    Attributes:
        given: A dict that lists, for each state column, the columns on which its next value depends. Those may be any
            of the state columns and the action column. The state columns move independently of one another, given the
            listed columns. By default the next state, as a whole, depends on the state and the action.

    Examples:
        Here the next state depends on the state alone. State 0 leads once to each state, and state 1 leads to state 0.

        >>> from jaxmatch.models import dynamic
        >>> panel = pd.DataFrame({"unit": 1, "period": range(4), "state": [0, 0, 1, 0], "action": [0, 1, 0, 1]})
        >>> moves = dynamic.Frequencies({"state": ["state"]})
        >>> model = dynamic.DynamicChoice(panel, lambda p: p["gain"] * jnp.eye(2), moves, discount=0.9)
        >>> model.transition_at({"gain": 1.0})[0].tolist()
        [[0.5, 0.5], [1.0, 0.0]]
    """

    given: Mapping[str, Sequence[str]] | None = None


class _Factor(NamedTuple):
    """The law of motion of one part of the state. The whole transition is the product of such factors.

    A destination is a next value of this part. An origin is a combination of the columns on which that value depends.
    """

    origins: Any  # (A, S)
    destinations: Any  # (S,)
    table: Any  # (origins, destinations), of the frequencies
    free: Any  # the places in the flattened table that are neither zero nor one


def _transition(factors: tuple[_Factor, ...], is_last: Array, params: Any) -> Array:
    """Return the (A, S, S) transition from the probabilities in `params`, or from the frequencies if it has none.

    `is_last` marks the states that are reached only in the last period. Each of those leads to itself.
    """
    given, found, done = params.get(KEY) if isinstance(params, Mapping) else None, jnp.ones(()), 0
    if given is not None and np.shape(given) != (sum(len(own.free) for own in factors),):
        raise InputError(f"The parameter {KEY!r} does not match this panel's moves. Use this model's fit, or omit it.")
    for origins, destinations, table, free in factors:
        if given is not None:
            table = jnp.ravel(table).at[free].set(jnp.asarray(given)[done : done + len(free)]).reshape(table.shape)
            totals, done = table.sum(axis=1, keepdims=True), done + len(free)
            table = table / jnp.where(totals > 0, totals, 1.0)
        found = found * jnp.asarray(table)[origins][:, :, destinations]
    return jnp.where(is_last[None, :, None], jnp.eye(len(is_last))[None], found)


def _parts(given: Any, names: list[Any], action: str) -> list[tuple[list[Any], list[Any]]]:
    """Return a pair for each factor of the transition: the columns that move, and the columns on which they depend."""
    if given is None:
        return [(names, [*names, action])]
    if not isinstance(given, Mapping) or set(given) != set(names):
        raise InputError(f"Frequencies needs a dict with an entry for each state column: {listing(names)}.")
    parts = [([name], [given[name]] if isinstance(given[name], str) else list(given[name])) for name in names]
    for column in (column for _, sources in parts for column in sources):
        check_choice("Each column on which a state depends", column, [*names, action])
    return parts


def _described(table: pd.DataFrame, row: int) -> str:
    return ", ".join(f"{name}={column.iloc[row]}" for name, column in table.items())


class EstimatedTransition:
    """A transition estimated by the frequencies of one panel's moves."""

    def __init__(self, panel: Panel, given: Any, last_period: int | None) -> None:
        """Count the moves. `last_period` is the horizon's last period if no terminal value follows, and else None."""
        self._panel, (state, action) = panel, panel.cells[-2:]
        self._before, after = before, after = panel.required_moves()
        states, actions = panel.axis(0, state.max() + 1), panel.axis(1, action.max() + 1)
        check_dense(len(actions), len(states))
        every = pd.DataFrame(actions).merge(states.to_frame(index=False), how="cross")
        self._labels: list[str] = []
        self._factors, self._places, self._sources = [], [], []
        for moving, sources in _parts(given, list(states.names), actions.name):
            origins = interaction_codes([np.zeros(len(every)), *(every[x] for x in sources)]).reshape(len(actions), -1)
            destinations = interaction_codes([every[x][: len(states)] for x in moving])
            shape = origins.max() + 1, destinations.max() + 1
            places = np.ravel_multi_index((origins[action[before], state[before]], destinations[state[after]]), shape)
            counts = np.bincount(places, minlength=shape[0] * shape[1]).reshape(shape)
            table = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
            free = np.flatnonzero((table > 0) & (table < 1))
            if len(self._labels) + len(free) > _MOST_PROBABILITIES:
                raise InputError(
                    f"The panel has over {_MOST_PROBABILITIES:,} kinds of move, too many to carry their errors. Say "
                    "which columns each depends on, or fit a transition with fewer parameters and pass it as inputs."
                )
            own = every[sources].iloc[np.unique(origins, return_index=True)[1]]
            ends = every[moving].iloc[np.unique(destinations, return_index=True)[1]]
            for origin, end in zip(*np.unravel_index(free, shape), strict=True):
                self._labels.append(_described(ends, end) + f" after {_described(own, origin)}" * bool(sources))
            self._factors.append(_Factor(origins, destinations, table, free))
            self._places.append(places)
            self._sources.append(own)
        self._is_last = np.zeros(len(states), bool) if last_period is None else self._only_in(last_period)

    def _only_in(self, last: int) -> np.ndarray:
        """Return the mask of the states that no unit of the panel could reach before the last period."""
        parts = (own.table[own.origins][:, :, own.destinations] > 0 for own in self._factors)
        leads_to, (period, state, _) = reduce(np.logical_and, parts).any(axis=0), self._panel.cells
        reached = earlier = np.zeros(len(leads_to), bool)
        for now in range(last):
            reached = leads_to[reached].any(axis=0) | np.isin(np.arange(len(reached)), state[period == now])
            earlier = earlier | reached
        return ~earlier & (leads_to[reached].any(axis=0) | np.isin(np.arange(len(reached)), state))

    @property
    def function(self) -> Any:
        """The function from the parameters to the (A, S, S) transition."""
        return jax.tree_util.Partial(_transition, *jax.device_put((tuple(self._factors), self._is_last)))

    def check_seen(self, continuing: np.ndarray) -> None:
        """Refuse a panel that has no move from a state and action that need one, as marked in the (S, A) mask."""
        for factor, sources in zip(self._factors, self._sources, strict=True):
            if factor.origins.shape != continuing.T.shape:
                raise InputError(
                    f"The utility has the shape {continuing.shape}, but the panel's states and actions make "
                    f"{factor.origins.T.shape}. Every state and action must be seen, or be listed and ruled out."
                )
            if len(
                unseen := np.setdiff1d(
                    factor.origins[continuing.T & ~self._is_last], np.flatnonzero(factor.table.any(axis=1))
                )
            ):
                raise InputError(
                    f"The panel makes no move from {_described(sources, unseen[0])} ({len(unseen):,} such cases), so "
                    "it has no frequencies there. Tell Frequencies which columns each state depends on, join rare "
                    "states, or fit a transition with fewer parameters and pass that fit as inputs."
                )

    def fit(self, rows: Rows, observation: np.ndarray, correction: str) -> Fit | None:
        """Return the weighted frequencies as a fit, or None if every move is certain.

        `observation` gives, for each row of the panel, the number of the independent observation that holds it.
        """
        from scipy import linalg, sparse

        if not self._labels:
            return None
        owner, remarks = observation[self._before], []
        weights, values, scores = rows.multipliers[owner], [], []
        for (_, _, table, free), places in zip(self._factors, self._places, strict=True):
            counts = np.bincount(places, weights, table.size).reshape(table.shape)
            totals = counts.sum(axis=1, keepdims=True)
            if np.any((totals[:, 0] == 0) & table.any(axis=1)):
                remarks.append("All the moves from some state have no weight, so their plain frequencies are used.")
            values.append(np.where(totals > 0, counts / np.maximum(totals, 1e-300), table).ravel()[free])
            # Each move pulls the frequencies from its origin towards its own destination.
            origin = free // table.shape[1]
            pulls = (free[:, None] == free[None]) - (origin[:, None] == origin[None]) * values[-1][None]
            is_free = np.isin(places, free)
            at = owner[is_free], np.searchsorted(free, places[is_free])
            moves = sparse.csr_array((np.ones(len(at[0])), at), (rows.used, len(free)))
            scores.append((moves, pulls / np.where(totals > 0, totals, np.inf)[origin, 0][None]))
        moves, loading = sparse.hstack([x for x, _ in scores]), linalg.block_diag(*(x for _, x in scores))
        if rows.used * len(loading) <= _MOST_SCORES:
            found = moves @ loading
        else:  # the model makes moves uncorrelated with one another and with choices, so their counts are enough
            squares = rows.multipliers ** (2 if rows.weight_kind == "sampling" else 1)
            found, rows = np.sqrt(squares @ moves)[:, None] * loading, Rows(len(loading), sample=f"{rows.sample} moves")
            remarks.append("The panel is large, so the transition's errors take each move as independent.")
        params = {KEY: pd.Series(np.concatenate(values), self._labels)}
        fit = fit_from_scores(params, found, np.eye(len(loading)), rows, method="frequencies", correction=correction)
        return fit.with_remarks(*dict.fromkeys(remarks))
