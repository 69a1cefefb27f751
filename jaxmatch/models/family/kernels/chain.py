"""A family in equilibrium as a Markov chain, and its exact distribution by uniformisation (Jensen 1953).

Families are the last axis of every array.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.models.family.kernels.grid import neighbour
from jaxmatch.numerics import direct

_CHUNKS, _CHUNK = 128, 32  # their product is the most terms in a sum, enough for 3,600 expected events
_LOG_FACTORIALS = np.array([math.lgamma(n + 1) for n in range(_CHUNKS * _CHUNK)])


class Events(NamedTuple):
    married_rise: Array  # (T, M, families): the rate of a rise in quality
    divorced_rise: Array  # (T, families)
    stay: Array  # (phase, T, M, families): the chance of staying married on arriving there
    leave: Array
    setback_rate: Array
    marriage_shock_rate: Array  # (2, families): up, then down
    independence_rate: Array


def _over_marriages(x: Array) -> Array:
    """Sum over the marriage's levels, keeping that axis. On a CPU, adding slices is faster than a reduction."""
    return reduce(jnp.add, jnp.split(x, x.shape[2], axis=2))


class State(NamedTuple):
    """The probability mass in each state of the Markov chain."""

    married: Array  # (phase, T, M, families)
    divorced: Array  # (phase, T, 1, families)

    def outcomes(self) -> Array:
        """Return the mass by what a test shows, quality and divorce, with shape (T, 2, families)."""
        return jnp.concatenate([_over_marriages(reduce(jnp.add, x)[None])[0] for x in self], axis=1)

    def weighted(self, weights: Array) -> State:
        """Return the masses multiplied by weights that are shaped like `outcomes`."""
        return State(self.married * weights[None, :, :1], self.divorced * weights[None, :, 1:])


def at_birth(events: Events, born: Array) -> State:
    """Return the masses just after the parents' first decision on divorce, from `born` of shape (T, M, families)."""
    born = jnp.stack([born, jnp.zeros_like(born)])
    return State(born * events.stay, _over_marriages(born * events.leave))


class _Rates(NamedTuple):
    """The rate of each event in each state. The rates broadcast against a `State`."""

    rise: State
    setback: Array
    up: Array
    down: Array
    end: Array

    @classmethod
    def of(cls, events: Events) -> _Rates:
        phase, row, column, _ = np.ogrid[:2, : events.stay.shape[1], : events.stay.shape[2], :1]
        up, down = events.marriage_shock_rate[:, None, None, None]
        return cls(
            State(events.married_rise[None] * (phase == 0), events.divorced_rise[None, :, None] * (phase == 0)),
            events.setback_rate[None, None, None] * ((phase == 0) & (row > 0)),
            up * (column < column.max()),
            down * (column > 0),
            events.independence_rate[None, None, None] * (phase == 0),
        )

    def total(self) -> State:
        shared = self.setback + self.end
        return State(self.rise.married + shared + self.up + self.down, self.rise.divorced + shared)

    def arriving(self) -> _Rates:
        """Return each event's rate by the state that it leads to."""
        rise = State(*(neighbour(x, 1, -1) for x in self.rise))
        moves = (self.setback, 1, 1), (self.up, 2, -1), (self.down, 2, 1), (self.end, 0, -1)
        return _Rates(rise, *(neighbour(*move) for move in moves))


def _shifted(x: Array) -> Callable[..., Array]:
    """Return a function that gives each state's neighbour. Slices of one padded array are faster than many paddings."""
    padded = jnp.pad(x, [(1, 0), (1, 1), (1, 1), (0, 0)])

    def at(phase: int = 0, row: int = 0, column: int = 0) -> Array:
        return padded[tuple(slice(1 + i, 1 + i + n) for i, n in zip((phase, row, column), x.shape, strict=False))]

    return at


def _inflow(arriving: _Rates, events: Events, state: State) -> State:
    """Return the mass that flows into each state. Parents may divorce after every event but a rise in quality."""
    married, divorced = both = [_shifted(x) for x in state]
    shocked = State(*(arriving.setback * x(row=1) + arriving.end * x(phase=-1) for x in both))
    asked = shocked.married + arriving.up * married(column=-1) + arriving.down * married(column=1)
    return State(
        arriving.rise.married * married(row=-1) + asked * events.stay,
        arriving.rise.divorced * divorced(row=-1) + shocked.divorced + _over_marriages(asked * events.leave),
    )


def _count_down(step: Callable[[Array, State], State], start: State, count: Array, reversible: bool) -> State:
    """Apply `step` for `count - 1` down to 0. A reversible loop has a fixed length, and skips the part not needed."""
    if not reversible:
        return lax.fori_loop(0, count, lambda i, state: step(count - 1 - i, state), start)

    @jax.checkpoint
    def chunk(state: State, first: Array) -> tuple[State, None]:
        def run(state: State) -> State:
            return lax.fori_loop(0, _CHUNK, lambda i, state: step(first + _CHUNK - 1 - i, state), state)

        return lax.cond(first < count, run, lambda state: state, state), None

    return lax.scan(chunk, start, _CHUNK * jnp.arange(_CHUNKS), reverse=True)[0]


def advance(events: Events, state: State, span: Array, reversible: bool = False) -> State:
    """Return the masses `span` years later. They have reverse-mode derivatives only if `reversible` is true.

    Let A be the chain's generator, and m any number at least the largest total rate times the span. The later masses
    are the mean of `(I + span * A / m)**n @ state`, where n has a Poisson distribution with mean m.
    """
    rates = _Rates.of(events)
    fastest = jnp.maximum(*(x.max(axis=(0, 1, 2)) for x in rates.total()))
    mean = lax.stop_gradient(jnp.maximum(span * fastest, 1e-3))
    rates = jax.tree.map(lambda rate: rate * (span / mean)[None, None, None], rates)
    kept, arriving = jax.tree.map(lambda rate: 1 - rate, rates.total()), rates.arriving()
    terms = mean + 7 * jnp.sqrt(mean) + max(events.stay.shape[1] + 2, 8)  # enough to cross every quality as well
    is_valid = (terms <= _CHUNKS * _CHUNK) & (span >= 0)
    log_mean = jnp.log(mean)

    def horner(n: Array, later: State) -> State:
        weight = jnp.exp(n * log_mean - mean - jnp.asarray(_LOG_FACTORIALS, mean.dtype)[n])[None, None, None]
        parts = kept, later, _inflow(arriving, events, later), state
        return jax.tree.map(lambda kept, later, inflow, first: kept * later + inflow + weight * first, *parts)

    count = jnp.where(is_valid, terms, 0).max().astype(int)
    found = _count_down(horner, jax.tree.map(jnp.zeros_like, state), count, reversible)
    return jax.tree.map(lambda x: x * jnp.where(is_valid, 1.0, jnp.nan)[None, None, None], found)


def probability(events: Events, first: State, spans: Array, seen: Array, reversible: bool = False) -> Array:
    """Return the probability of the outcomes `seen`, from the masses at the first test.

    `seen` has shape (tests, families), and each entry is `2 * level + divorced`.

    `spans` (tests - 1, families) are the years between tests.
    """
    shape = first.married.shape[1], 2, seen.shape[-1]
    masks = (seen[:, None] == jnp.arange(2 * shape[0])[None, :, None]).reshape(-1, *shape)

    def step(state: State, test: tuple[Array, Array]) -> tuple[State, None]:
        return advance(events, state, test[0], reversible).weighted(test[1]), None

    return lax.scan(step, first.weighted(masks[0]), (spans, masks[1:]))[0].outcomes().sum(axis=(0, 1))


def joint(events: Events, state: State, spans: Array, reversible: bool = False) -> Array:
    """Return the probability of every sequence of outcomes, from the masses `state` at the first test.

    `spans` are the years between tests. The result has the axes (T, 2) for each test, and then the families.
    """
    if not len(spans):
        return state.outcomes()
    levels = state.married.shape[1]

    def after(mask: Array) -> Array:
        return joint(events, advance(events, state.weighted(mask), spans[0], reversible), spans[1:], reversible)

    found = jax.vmap(after)(jnp.eye(2 * levels).reshape(-1, levels, 2, 1))
    return found.reshape(levels, 2, *found.shape[1:])


def at_independence(events: Events, state: State) -> Array:
    """Return the distribution of quality and divorce just after investment ends, with shape (T, 2, families)."""
    rates = _Rates.of(events)
    total, arriving, (_, levels, columns, count) = rates.total(), rates.arriving(), state.married.shape

    def packed(state: State) -> Array:
        return jnp.concatenate([x[0] for x in state], axis=1).reshape(-1, count)

    def unpacked(time: Array) -> State:
        time = time.reshape(levels, columns + 1, count)
        return State(*jnp.split(jnp.stack([time, jnp.zeros_like(time)]), [columns], axis=2))

    def net_outflow(time: Array) -> Array:
        return packed(total) * time - packed(_inflow(arriving, events, unpacked(time)))

    def solver(transposed: bool) -> Callable[..., Array]:
        def one(matrix: Array, b: Array) -> Array:
            return direct.lu_solvers(matrix)[transposed](b)

        return lambda _, b: jax.vmap(one, -1, -1)(matrices, b)

    # The expected time in each state before the end is such that what leaves it is what was born there or came.
    units = jnp.eye(levels * (columns + 1))[:, :, None]
    matrices = lax.stop_gradient(jax.vmap(net_outflow, out_axes=1)(jnp.broadcast_to(units, (*units.shape[:2], count))))
    time = lax.custom_linear_solve(net_outflow, packed(state), solver(False), solver(True))
    return State(*(x[1:] for x in _inflow(arriving, events, unpacked(time)))).outcomes()
