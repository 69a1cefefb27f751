"""Fixed effects, removed by weighted projection without forming their dummies: in NumPy, or under `jit`.

Conjugate gradients solve the effects' normal equations. In NumPy a step reads only the table of weights by pair of
levels, which may be far smaller than the data, and the effect with the most levels is eliminated first, since it is a
group mean once the others are known. Under `jit`, where that table's size is unknown, a step reads the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmatch.numerics.control_flow import array_module, is_traced, while_loop
from jaxmatch.numerics.iterations import reachable_tolerance

_MOST_STEPS = 100_000
_STALLED = 1e8  # times its target that a squared residual may remain, where rounding allows no further step
_BLOCK = 1_000_000  # numbers that are demeaned at a time, so that no temporary array is as large as the data


def cross_table(pairs: Sequence[tuple[np.ndarray, np.ndarray]], weights: np.ndarray, shape: tuple[int, int]) -> Any:
    """Return the total weight of each pair of codes, over some pairs of columns. It is sparse if it is large."""
    from scipy import sparse

    if shape[0] * shape[1] <= 2 * len(weights):
        tables = (np.bincount(a * shape[1] + b, weights, shape[0] * shape[1]).reshape(shape) for a, b in pairs)
    else:
        tables = (sparse.csr_array((weights, pair), shape=shape) for pair in pairs)
    return reduce(add, tables)


class _ConjugateGradients(NamedTuple):
    solution: Any  # (levels, columns), as are the next three
    residual: Any
    direction: Any
    best: Any  # the solution with the least residual so far
    size: Any  # of each column's residual
    least: Any
    is_stalled: Any
    steps: Any


def _conjugate_gradients(times: Callable[[Any], Any], sums: Any, mass: Any, target: Any) -> tuple[Any, Any]:
    """Solve the singular normal equations `times(effects) = sums`, and return whether each column converged.

    `target` is the sum of squared residuals, each divided by its level's mass, that counts as zero.
    """
    xp = array_module(sums)

    def is_active(state: _ConjugateGradients) -> Any:
        return (state.least > target) & ~state.is_stalled

    def step(old: _ConjugateGradients) -> _ConjugateGradients:
        change = times(old.direction)
        curvature = (old.direction * change).sum(axis=0)
        # A direction that changes no row's fit arises once only the sums' rounding error is left to chase.
        is_flat = curvature <= 10 * float(jnp.finfo(sums.dtype).eps) * (mass * old.direction**2).sum(axis=0)
        moves = is_active(old) & ~is_flat
        length = (moves * old.size / xp.where(moves, curvature, 1.0))[None]
        solution, residual = old.solution + length * old.direction, old.residual - length * change
        downhill = residual / mass
        size = (residual * downhill).sum(axis=0)
        direction = downhill + (moves * size / xp.where(moves, old.size, 1.0))[None] * old.direction
        best, least = xp.where((size < old.least)[None], solution, old.best), xp.minimum(size, old.least)
        return _ConjugateGradients(solution, residual, direction, best, size, least, ~moves, old.steps + 1)

    zeros, size = xp.zeros_like(sums), (sums**2 / mass).sum(axis=0)
    first = _ConjugateGradients(zeros, sums, sums / mass, zeros, size, size, size < 0, 0)
    last = while_loop(lambda state: is_active(state).any() & (state.steps < _MOST_STEPS), step, first)
    return last.best, last.least <= xp.where(last.is_stalled, _STALLED * target, target)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effects:
    """Groups of rows in one or more ways. The levels of all ways are numbered together, the largest way's first."""

    codes: Any  # (ways, rows)
    weights: Any
    mass: Any  # the total weight of each level, or 1 if it has none

    @classmethod
    def of(cls, effects: Sequence[np.ndarray], weights: np.ndarray) -> Effects:
        masses = [np.bincount(codes, weights) for codes in effects]
        codes, first = np.empty((len(effects), len(weights)), dtype=int), 0
        order = sorted(range(len(effects)), key=lambda way: -len(masses[way]))
        for row, way in zip(codes, order, strict=True):
            np.add(effects[way], first, out=row, dtype=int)
            first += len(masses[way])
        mass = np.concatenate([np.zeros(0), *(masses[way] for way in order)])
        return cls(codes, weights, np.where(mass > 0, mass, 1.0))

    @cached_property
    def _dummies(self) -> Any:
        from scipy import sparse

        ways, rows = self.codes.shape
        kind = np.int32 if max(self.codes.size, len(self.mass)) < 2**31 else np.int64
        indices, starts = self.codes.T.astype(kind, order="C").ravel(), np.arange(0, ways * rows + 1, ways, dtype=kind)
        return sparse.csr_array((np.ones(ways * rows), indices, starts), shape=(rows, len(self.mass)))

    @cached_property
    def _cross_tables(self) -> tuple[Any, Any]:
        """The weight that the other ways' levels share with those of the first, and with one another, if any."""
        largest = int(self.codes[0].max()) + 1
        others, count = list(self.codes[1:] - largest), len(self.mass) - largest
        with_first = cross_table([(self.codes[0], codes) for codes in others], self.weights, (largest, count))
        if len(others) == 1:
            return with_first, None
        among = cross_table(list(combinations(others, 2)), self.weights, (count, count))
        return with_first, among + among.T

    def _by_level(self, columns: Any) -> Any:
        if isinstance(columns, np.ndarray):
            return self._dummies.T @ columns
        return jax.ops.segment_sum(jnp.tile(columns, (len(self.codes), 1)), self.codes.ravel(), len(self.mass))

    def _by_row(self, levels: Any) -> Any:
        return self._dummies @ levels if isinstance(levels, np.ndarray) else levels[self.codes].sum(axis=0)

    def _solve(self, sums: Any, target: Any) -> tuple[Any, Any]:
        """Return the effects that best fit some columns, given their weighted sums by level, and a flag for each."""
        mass = self.mass[:, None]
        if len(self.codes) == 1:
            return sums / mass, np.ones(sums.shape[1], bool)
        if not isinstance(sums, np.ndarray):
            weights = self.weights[:, None]
            return _conjugate_gradients(lambda x: self._by_level(weights * self._by_row(x)), sums, mass, target)
        with_first, among = self._cross_tables
        (first_mass, mass), (first_sums, sums) = (np.vsplit(x, [with_first.shape[0]]) for x in (mass, sums))
        with_others = with_first.T

        def times(others: np.ndarray) -> np.ndarray:
            product = mass * others - with_others @ (with_first @ others / first_mass)
            return product if among is None else product + among @ others

        others, converged = _conjugate_gradients(times, sums - with_others @ (first_sums / first_mass), mass, target)
        return np.vstack([(first_sums - with_first @ others) / first_mass, others]), converged

    def _fitted(self, weighted: Any) -> tuple[Any, Any]:
        """Return the effects' fit to some columns, given those times the weights, and whether each converged."""
        if len(self.codes) == 1:
            levels, converged = self._solve(self._by_level(weighted), 0.0)
            return self._by_row(levels), converged
        scale = (self._by_level(abs(weighted)) ** 2 / self.mass[:, None]).sum(axis=0)
        tolerance = reachable_tolerance(5e-14, weighted.dtype)
        # Long sums may be rounded by more than the tolerance. A second pass, on the rows' residuals, corrects that.
        # Under `jit` it would double the program, for a gain in the eleventh digit of a million rows.
        rounding = 0.0 if is_traced(weighted) else len(weighted) * float(np.finfo(float).eps)
        levels, converged = self._solve(self._by_level(weighted), max(tolerance, rounding) ** 2 * scale)
        fitted = self._by_row(levels)
        if rounding > tolerance:
            residuals = weighted - self.weights[:, None] * fitted
            levels, converged = self._solve(self._by_level(residuals), tolerance**2 * scale)
            fitted += self._by_row(levels)
        return fitted, converged

    def demean(self, columns: np.ndarray, out: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
        """Return the weighted residuals of each column on the effects, and whether conjugate gradients found them.

        The residuals are written to `out` if it is given, and it may be `columns` itself.
        """
        out = np.empty(columns.shape, order="F") if out is None else out
        width, total, converged = max(1, _BLOCK // len(columns)), self.weights.sum(), True
        for part in (slice(first, first + width) for first in range(0, columns.shape[1], width)):
            centred = np.subtract(columns[:, part], self.weights @ columns[:, part] / total, out=out[:, part])
            fitted, found = self._fitted(np.multiply(self.weights[:, None], centred, order="C"))
            centred -= fitted
            converged &= bool(found.all())
        return out, converged

    def crossing_levels(self, groups: np.ndarray) -> np.ndarray:
        """Return the levels that have weight in more than one group."""
        codes, groups = self.codes[:, self.weights > 0], groups[self.weights > 0]
        group_of, is_crossing = np.zeros(len(self.mass), groups.dtype), np.zeros(len(self.mass), bool)
        for way in codes:
            group_of[way] = groups
            is_crossing[way[group_of[way] != groups]] = True
        return np.flatnonzero(is_crossing)

    def products_of_fits(
        self, column: np.ndarray, others: np.ndarray, groups: np.ndarray, crossing: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return the inner products of the effects' fits to pieces of columns. A piece is zero outside one group.

        Args:
            column: A column that is already demeaned. Its pieces then sum to zero in any level within one group.
            others: (rows, columns).
            groups: Each row's code from zero.
            crossing: The result of `crossing_levels`, whose number bounds the rank of the products.

        Returns:
            Factors of shapes (groups, rank) and (rank, columns, groups), and whether every fit converged.
        """
        from scipy import sparse

        levels, count, converged = len(self.mass), int(groups.max()) + 1, True
        own, *theirs = (
            cross_table([(codes, groups) for codes in self.codes], self.weights * x, (levels, count))
            for x in (column, *others.T)
        )
        if len(crossing) < count:
            basis = np.linalg.qr((own[crossing].toarray() if sparse.issparse(own) else own[crossing]).T)[0]
        else:
            basis = np.eye(count)
        tolerance = max(1e-12, len(groups) * float(np.finfo(float).eps))
        target = tolerance**2 * np.bincount(groups, self.weights * column**2) @ basis**2
        products, width = np.empty((basis.shape[1], len(theirs), count)), max(1, _BLOCK // levels)
        for part in (slice(first, first + width) for first in range(0, len(products), width)):
            solution, found = self._solve(own @ basis[:, part], target[part])
            converged &= bool(found.all())
            for j, sums in enumerate(theirs):
                products[part, j] = solution.T @ sums
        return basis, products, converged

    def remove(self, values: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """Return what `demean` does for one column, as a differentiable JAX function. Failure gives NaN."""
        if len(self.codes) == 0:
            return values
        if not is_traced(values):
            return jax.jit(Effects.remove)(self, values)

        def fitted(weighted: Array) -> Array:
            found, converged = self._fitted(weighted[:, None])
            return found[:, 0] * jnp.where(converged[0], 1.0, jnp.nan)

        if len(self.codes) == 1:
            return values - fitted(self.weights * values)
        # As a solve with the identity, the loop is known to JAX as a linear map with this transpose.
        return values - jax.lax.custom_linear_solve(
            lambda x: x, values, lambda _, b: fitted(self.weights * b), lambda _, b: self.weights * fitted(b)
        )
