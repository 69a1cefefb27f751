"""Sums over the matchings of many small markets of any shapes, by one short loop.

The recursion over subsets only adds up products. It is written out beforehand as an arithmetic circuit: a list of
nodes, each the sum of four products of earlier nodes. The circuit is data, so no shape of market needs a program of
its own, and no work is spent on padding a market to a common shape.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, partial
from math import comb
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxmatch.numerics.batching import places
from jaxmatch.numerics.guarded import IMPOSSIBLE

_TERMS, _CHUNK = 4, 64  # products in a node, and nodes in a step of the loop
_ZERO, _ONE, _CONSTANTS = 0, 1, 2  # the first nodes. Then come the pairs' weights, and a chunk that is not used.
_SHORTER = (12, 5, 2, 1)  # loops are compiled for these fractions of the padded length, and the shortest that fits runs


class Circuit(NamedTuple):
    """The nodes of some markets. An array that is longer than its circuit is filled up with zeros."""

    factors: Int[Array, "steps 2 terms chunk"]  # the two nodes in each product
    steps: Int[Array, ""]
    totals: Int[Array, " markets"]  # the node with each market's sum over matchings
    slopes: Int[Array, " pairs"]  # the node with that sum's derivative in each pair's weight


class _Template(NamedTuple):
    """The circuit of one market, in which node `2 + row * columns + column` is a pair's weight."""

    factors: np.ndarray  # (2, terms, nodes)
    levels: np.ndarray  # a node reads only those of lower levels
    total: int
    slopes: np.ndarray  # (rows, columns)


def products(rows: int, columns: int) -> int:
    """Return about a third of the products in the circuit of a market, whose smaller side is the columns."""
    return (rows - columns + 1) * sum((1 + taken) * comb(columns, taken) for taken in range(columns + 1))


class _Builder:
    """Collects the nodes of one market's circuit, level by level."""

    def __init__(self, pairs: int) -> None:
        self.count, self.levels = _CONSTANTS + pairs, list[np.ndarray]()

    def sums(self, owner: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Add nodes for the sum of each owner's products, and return them. Owners are numbered from zero."""
        found, waiting = np.zeros(owner.max() + 1, int), np.arange(owner.max() + 1)
        while len(waiting):
            place, needed = places(owner, len(waiting)), -(-np.bincount(owner) // _TERMS)
            first = np.cumsum(needed) - needed
            level = np.full((2, _TERMS, needed.sum()), _ZERO)
            level[:, place % _TERMS, first[owner] + place // _TERMS] = left, right
            found[waiting], is_split = self.count + first, needed > 1
            left = self.count + np.flatnonzero(np.repeat(is_split, needed))
            owner, right = np.repeat(np.arange(is_split.sum()), needed[is_split]), np.full(len(left), _ONE)
            self.count, self.levels, waiting = self.count + needed.sum(), [*self.levels, level], waiting[is_split]
        return found


@lru_cache(maxsize=512)
def _template(rows: int, columns: int) -> _Template:
    """Return the circuit of a market of this size.

    The recursion over subsets runs from the first row and from the last. The derivative in a pair's weight combines the
    partial sums of the rows before the pair with those of the rows after it.
    """
    builder, subsets = _Builder(rows * columns), np.arange(2**columns)
    bits = np.r_[2 ** np.arange(columns), 0]  # a row takes one column, or none
    has, weights = subsets[:, None] & bits == bits, _CONSTANTS + np.arange(rows * columns).reshape(rows, columns)
    weights, taken = np.column_stack([weights, np.full(rows, _ONE)]), has.sum(axis=1) - 1
    # sums[end, i, subset] is the node for the ways in which the i rows nearest that end can take just that subset.
    sums = np.full((2, rows + 1, len(subsets)), _ZERO)
    sums[:, 0, 0] = _ONE
    for i in range(1, rows + 1):
        possible = subsets[(taken <= i) & (columns - taken <= rows - i)]
        before = sums[:, i - 1][:, possible[:, None] ^ bits] * has[possible]
        end, subset, column = np.nonzero(before)
        own = weights[np.where(end, rows - i, i - 1), column]
        sums[:, i, possible] = builder.sums(end * len(possible) + subset, before[end, subset, column], own).reshape(
            2, -1
        )
    row, subset, column = np.nonzero((sums[0, :rows, :, None] != _ZERO) & ~has[None, :, :columns])
    later = sums[1, rows - 1 - row, subsets[-1] ^ subset ^ bits[column]]
    slopes = builder.sums(row * columns + column, sums[0, row, subset], later).reshape(rows, columns)
    levels = np.repeat(np.arange(len(builder.levels)), [level.shape[2] for level in builder.levels])
    return _Template(np.concatenate(builder.levels, axis=2), levels, sums[0, rows, -1], slopes)


def _chunks_by_level(templates: Sequence[_Template]) -> tuple[np.ndarray, np.ndarray]:
    levels = np.concatenate([np.zeros(0, int), *(template.levels for template in templates)])
    return levels, -(-np.bincount(levels) // _CHUNK)


def steps_for(shapes: Sequence[Sequence[int]]) -> int:
    """Return the steps in the circuit of markets that have these numbers of rows and columns."""
    return int(_chunks_by_level([_template(*shape) for shape in shapes])[1].sum())


def build(grids: Sequence[np.ndarray], pairs: int, markets: int, steps: int) -> Circuit:
    """Return the circuit of the first markets, with room for so many pairs, markets and steps.

    Each of `grids` has a market's pairs, with a row for each member of its larger side.
    """
    templates = [_template(*grid.shape) for grid in grids]
    levels, chunks = _chunks_by_level(templates)
    position = (np.cumsum(chunks) - chunks)[levels] * _CHUNK + places(levels, len(chunks))
    factors = np.full((2, _TERMS, steps * _CHUNK), _ZERO, np.int32)
    totals, slopes = np.full(markets, _ONE, np.int32), np.full(pairs, _ZERO, np.int32)
    for market, (grid, template) in enumerate(zip(grids, templates, strict=True)):
        own, position = np.split(position, [len(template.levels)])
        nodes = np.concatenate([[_ZERO, _ONE], _CONSTANTS + grid.ravel(), _CONSTANTS + pairs + _CHUNK + own])
        factors[:, :, own], totals[market], slopes[grid] = (nodes[x] for x in (template.factors, *template[2:]))
    return Circuit._make([np.moveaxis(factors.reshape(2, _TERMS, steps, _CHUNK), 2, 0), chunks.sum(), totals, slopes])


def _rows(nodes: Array, at: Array) -> Array:
    return nodes.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _run(steps: int, in_logs: bool, circuit: Circuit, logs: Array, market: Array) -> tuple[Array, Array]:
    """Evaluate the first `steps` of a circuit. Return the markets' log totals and the pairs' probabilities."""
    zero, one, weights = (IMPOSSIBLE, 0.0, logs) if in_logs else (0.0, 1.0, jnp.exp(logs))

    def stored(nodes: Array, chunk: Array, first: Any) -> Array:
        return lax.dynamic_update_slice_in_dim(nodes, chunk, first, 0, allow_negative_indices=False)

    def step(state: tuple[Array, Array], item: Any) -> tuple[tuple[Array, Array], None]:
        """Store the chunk before, and compute the next. In that order, XLA fuses the reads with the arithmetic."""
        nodes, (left, right) = stored(*state, item[1] - _CHUNK), item[0]
        if not in_logs:
            return (nodes, sum(_rows(nodes, left[k]) * _rows(nodes, right[k]) for k in range(_TERMS))), None  # type: ignore[return-value]
        terms = _rows(nodes, left) + _rows(nodes, right)
        peak = lax.stop_gradient(terms.max(axis=0))
        return (nodes, jnp.log(jnp.exp(terms - peak[None]).sum(axis=0)) + peak), None

    constants = jnp.full((_CONSTANTS, logs.shape[1]), np.array([[zero], [one]]), logs.dtype)
    nodes = jnp.pad(jnp.concatenate([constants, weights]), [(0, (steps + 1) * _CHUNK), (0, 0)])
    firsts = _CONSTANTS + len(logs) + _CHUNK * np.arange(1, steps + 1)
    nodes = stored(
        *lax.scan(step, (nodes, jnp.zeros_like(nodes[:_CHUNK])), (circuit.factors[:steps], firsts))[0], firsts[-1]
    )
    totals, slopes = _rows(nodes, circuit.totals), _rows(nodes, circuit.slopes)
    if in_logs:
        return totals, jnp.exp(logs + slopes - _rows(totals, market))
    return jnp.log(totals), weights * slopes * _rows(1 / totals, market)


def log_totals(
    circuit: Circuit, logs: Float[Array, "pairs S"], market: Int[Array, " pairs"], bound: Array
) -> tuple[Float[Array, "markets S"], Float[Array, "pairs S"]]:
    """Return the log of each market's sum over matchings of the product of weights, and each pair's probability.

    Each sum must be at least one, and no product of weights may exceed `exp(bound)`. Where that could overflow, the
    circuit runs in logs.
    """
    lengths = sorted(
        {max(1, int(len(circuit.factors) / times)) for times in _SHORTER if len(circuit.factors) > 8 * times}
    )
    lengths = lengths or [len(circuit.factors)]
    loops = [*(partial(_run, steps, False) for steps in lengths), partial(_run, lengths[-1], True)]
    is_safe = bound < 0.45 * np.log(jnp.finfo(logs.dtype).max)  # second derivatives square the sums
    shortest = jnp.sum(circuit.steps > np.array(lengths))
    return lax.switch(jnp.where(is_safe, shortest, len(lengths)), loops, circuit, logs, market)
