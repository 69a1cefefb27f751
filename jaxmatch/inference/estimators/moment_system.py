"""A problem's moments summed over rows, with their variance and the objectives of each step of GMM."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import interaction_codes
from jaxmatch.frames.periods import Windows
from jaxmatch.inference.covariance.variance import ScoreSource, Variance, given_factor
from jaxmatch.inference.estimators.prepared import PreparedProblem
from jaxmatch.inference.problem.derivatives import summed
from jaxmatch.inference.problem.evaluation import Derivatives, Evaluation
from jaxmatch.inference.problem.independence import nearby
from jaxmatch.inference.problem.instrumented import InstrumentedMoments, InstrumentedSums
from jaxmatch.inference.problem.moments_objective import MomentsObjective, moment_errors
from jaxmatch.numerics.factors import DOUBTFUL, inverse_factor, signed_roots
from jaxmatch.parallel import resources


def _self_weighted(moments: Array, extra: tuple[Any, ...]) -> Array:
    """Summed moments whitened by their own variance, so that its squared length is the objective.

    `basis` spans the moments that are not redundant, `codes` numbers each row's cluster, and `windows` groups
    the rows in time.
    """
    weights, multipliers, codes, windows, basis, centering, inflation = extra
    moments = moments @ basis.T
    total = weights @ moments
    units = multipliers[:, None] * (moments - (centering * total)[None])
    if codes is not None:
        units = jax.ops.segment_sum(units, codes, num_segments=len(codes))
    if windows is not None:
        units = windows.sums(jnp.pad(jnp.cumsum(units[windows.order], axis=0), [(1, 0), (0, 0)]))
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(inflation * units.T @ units), total, lower=True)


def _independent(factor: np.ndarray, name: str) -> Variance:
    """Return a variance from a sample that no other fit shares."""
    return given_factor(factor, name, [f"{name.split()[0]} {zlib.crc32(factor.tobytes()):x}"])


class LinearizedMoments(NamedTuple):
    """The summed moments' sampling error at one point."""

    scores: np.ndarray
    input_slopes: np.ndarray  # the sums' derivative in the inputs
    variance: Variance  # with what the inputs and simulation add, and without small-sample factors
    root: np.ndarray  # of the efficient weight matrix, with a row for each independent moment
    simulation: Variance | None  # in minimum distance, the noise of the simulated targets; and any outside variance


@dataclass(frozen=True, eq=False)
class MomentSystem:
    """The moments of a problem. Everything is in sums over rows, not means."""

    problem: PreparedProblem
    center: bool
    extra: float
    distances: np.ndarray | None = None  # for moments that are the same in every row, the spread that inputs give them
    may_batch: bool = True
    outside_variance: Callable[[Any], Any] | None = None

    def _outside_factor(self, raw: np.ndarray) -> np.ndarray:
        """Return a root of the summed moments' variance that does not come from the rows or from earlier fits."""
        space, size = self.problem.space, self.problem.trace.shape[1]
        if self.outside_variance is None:
            return np.zeros((size, 0))
        variance = np.asarray(self.outside_variance(space.layout.unflatten(space.natural(raw)[0])), dtype=float)
        if variance.shape != (size, size) or not np.isfinite(variance).all() or variance.diagonal().min() < 0:
            raise InputError(f"outside_variance must return a finite covariance matrix of the {size} moments.")
        return self.total_weight * signed_roots(variance)[0]

    def with_distances(self, output: np.ndarray, names: Sequence[str]) -> MomentSystem:
        """Return the system with its distances marked: the moments that are the same in every row.

        All of a distance's variance comes from the earlier fits that are inputs.
        """
        same, raw = (output == output[0]).all(axis=0), self.problem.space.start
        if not same.any():
            return self
        moved = self.sums.evaluate(nearby(raw, 1e-2), 1).output
        same &= (moved == moved[0]).all(axis=0) & ((output[0] != 0) | (moved[0] != 0))
        if not same.any():
            return self
        spread, inputs = np.zeros(len(same)), self.problem.inputs
        if inputs is not None:
            slopes = self.sums.evaluate(raw, 1, in_inputs=True).jacobian
            spread = np.linalg.norm(np.where(inputs._fixed, 0.0, slopes) @ inputs._factor, axis=1)
        spread = np.hypot(spread, np.linalg.norm(self._outside_factor(raw), axis=1))
        if not np.all(spread[same] > 0):
            raise InputError(
                f"{listing(np.array(names)[same & ~(spread > 0)])}: the same in every row, so the rows say nothing of "
                "its variance. Return each observation's own moment, not a mean. For minimum distance, estimate the "
                "targets first, or give them to jm.published, and pass the result as `inputs`."
            )
        return replace(self, distances=spread * same)

    @property
    def total_weight(self) -> float:
        return float(self.problem.rows.multipliers.sum())

    def spread(self, evaluation: Evaluation) -> np.ndarray:
        own = moment_errors(evaluation)
        return own if self.distances is None else np.where(self.distances > 0, self.distances, own)

    @cached_property
    def sums(self) -> Derivatives:
        plain = self.problem.derivatives(summed)
        if isinstance(self.problem.function, InstrumentedMoments):
            return InstrumentedSums.of(plain, self.problem)
        return plain.batched(self.problem.space.start) if self.may_batch else plain

    def objective(self, root: np.ndarray) -> MomentsObjective:
        return MomentsObjective.of(self.sums, self.problem.space, root, self.spread)

    def continuous_objective(self, basis: np.ndarray) -> MomentsObjective:
        rows = self.problem.rows
        weights = rows.multipliers
        multipliers = np.sqrt(weights) if rows.weight_kind == "frequency" and not rows.are_dependent else weights
        codes = interaction_codes(rows.clusters) if rows.clusters else None
        windows = None if rows.periods is None else Windows.of(rows.periods, rows.units, rows.lags or 0)
        centering = self.center / self.total_weight
        extra = resources.put((weights, multipliers, codes, windows, basis, centering, 1 + self.extra))
        derivatives = replace(self.problem.derivatives(_self_weighted), trace=self.sums.whole_trace(), extra=extra)
        return MomentsObjective.of(derivatives, self.problem.space, np.eye(len(basis)), lambda _: np.ones(len(basis)))

    def linearized(self, objective: MomentsObjective, raw: np.ndarray) -> LinearizedMoments:
        evaluation, inputs, rows = objective.evaluate(raw, 1), self.problem.inputs, self.problem.rows
        scores = evaluation.output - self.center * evaluation.vector / self.total_weight
        size, scores = len(evaluation.vector), scores if self.distances is None else scores * (self.distances == 0)
        source = ScoreSource(scores, rows, "robust", extra=self.extra if self.distances is None else 0.0)
        variance = own = Variance(((source, np.eye(size)),), size)
        slopes, simulation = np.zeros((size, 0)), None
        if inputs is not None:
            slopes = objective.derivatives.evaluate(raw, 1, inner=evaluation.inner, in_inputs=True).jacobian
            usable = np.where(np.isfinite(slopes) & ~inputs._fixed, slopes, 0.0)
            variance += inputs._variance.mapped(usable)
            if self.extra and self.distances is not None:
                # The simulated sample repeats, independently, the error of the rows and of the targets.
                observed = own + inputs._variance.mapped(usable * (self.distances > 0)[:, None])
                simulation = self._simulated(observed)
                variance += self._simulated(observed.uncorrected())
        if self.outside_variance is not None:
            outside = _independent(self._outside_factor(raw), "outside variance")
            variance, simulation = variance + outside, outside if simulation is None else simulation + outside
        variance = replace(variance.uncorrected(), must_invert=True)
        return LinearizedMoments(scores, slopes, variance, self._root(variance, scores, evaluation.vector), simulation)

    def _simulated(self, observed: Variance) -> Variance:
        return _independent(np.sqrt(self.extra) * observed.factor(), "simulation noise")

    def _root(self, variance: Variance, scores: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """Whiten the moments, leaving out combinations that are zero by construction.

        Shares that add up leave only a solver's error, which is tiny and much the same in every row. A combination of
        collinear instruments is as tiny, but has a mean near zero, and is kept.
        """
        root, weights = inverse_factor(variance.factor()), self.problem.rows.multipliers
        doubtful = np.linalg.norm(root * np.linalg.norm(variance.factor(), axis=1), axis=1) > 1 / DOUBTFUL
        squares = weights @ (scores @ root[doubtful].T) ** 2
        is_offset = (squares > 0) & ((root[doubtful] @ sums) ** 2 > self.total_weight * squares / 4)
        return np.delete(root, np.flatnonzero(doubtful)[is_offset], axis=0)

    def efficient_root(self, objective: MomentsObjective, raw: np.ndarray) -> tuple[np.ndarray, Variance]:
        """Return the root of the efficient weight matrix, and the variance that it inverts."""
        _, _, variance, root, _ = self.linearized(objective, raw)
        if len(root) < len(raw):
            raise InputError(
                f"The variance of the moments has rank {len(root)}, too low to weight them for {len(raw)} parameters. "
                "Remove moments that repeat others, use more clusters, or pass steps=1."
            )
        return root, variance
