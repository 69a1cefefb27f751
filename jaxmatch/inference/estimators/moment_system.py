"""A problem's moments summed over rows, with their variance and the objectives of each step of GMM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import interaction_codes
from jaxmatch.inference.covariance.variance import ScoreSource, Variance
from jaxmatch.inference.estimators.prepared import PreparedProblem
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.derivatives import summed
from jaxmatch.inference.problem.evaluation import Derivatives, Evaluation
from jaxmatch.inference.problem.independence import nearby
from jaxmatch.inference.problem.instrumented import InstrumentedMoments, InstrumentedSums
from jaxmatch.inference.problem.moments_objective import MomentsObjective, moment_errors
from jaxmatch.numerics.factors import generalized_inverse
from jaxmatch.parallel import resources


def _self_weighted(moments: Array, extra: tuple[Array, ...]) -> Array:
    """Summed moments whitened by their own variance, so that its squared length is the objective.

    `basis` spans the moments that are not redundant, and `codes` numbers each row's cluster.
    """
    weights, multipliers, codes, basis, centering, inflation = extra
    moments = moments @ basis.T
    total = weights @ moments
    units = multipliers[:, None] * (moments - (centering * total)[None])
    if codes is not None:
        units = jax.ops.segment_sum(units, codes, num_segments=len(codes))
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(inflation * units.T @ units), total, lower=True)


@dataclass(frozen=True, eq=False)
class MomentSystem:
    """The moments of a problem. Everything is in sums over rows, not means."""

    problem: PreparedProblem
    center: bool
    extra: float
    distances: np.ndarray | None = None  # for moments that are the same in every row, the spread that inputs give them
    may_batch: bool = True

    def with_distances(self, output: np.ndarray, names: Sequence[str]) -> MomentSystem:
        """Find the moments that do not vary over rows. Their variance is all from earlier fits."""
        same, raw = (output == output[0]).all(axis=0), self.problem.space.start
        if not same.any():
            return self
        moved = self.sums.evaluate(nearby(raw, 1e-2), 1).output
        same &= (moved == moved[0]).all(axis=0) & ((output[0] != 0) | (moved[0] != 0))
        if not same.any():
            return self
        spread, inputs = np.zeros(len(same)), self.problem.inputs
        if inputs is not None and not self.extra:
            slopes = self.sums.evaluate(raw, 1, in_inputs=True).jacobian
            spread = np.linalg.norm(np.where(inputs._fixed, 0.0, slopes) @ inputs._factor, axis=1)
        if not np.all(spread[same] > 0):
            raise InputError(
                f"{listing(np.array(names)[same & ~(spread > 0)])}: the same in every row, so the rows say nothing of "
                "its variance. Return each observation's own moment, not a mean. For minimum distance, estimate the "
                "targets first and pass that fit as `inputs`, without simulation_ratio."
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
            problem, space = self.problem, self.problem.space
            layout = replace(space.layout, keys=space.layout.keys[1:], children=space.layout.children[1:])
            rest = Space(layout, space.leaves[1:], space.labels[problem.data.regressors.shape[1] :])
            outcome = replace(problem, space=rest).with_function(self.problem.function.outcome).derivatives()
            return InstrumentedSums.of(plain, outcome, problem.data, problem.multipliers)
        return plain.batched(self.problem.space.start) if self.may_batch else plain

    def objective(self, root: np.ndarray) -> MomentsObjective:
        return MomentsObjective.of(self.sums, self.problem.space, root, self.spread)

    def continuous_objective(self, basis: np.ndarray) -> MomentsObjective:
        rows = self.problem.rows
        weights = rows.multipliers
        multipliers = np.sqrt(weights) if rows.weight_kind == "frequency" and not rows.clusters else weights
        codes = interaction_codes(rows.clusters) if rows.clusters else None
        extra = resources.put((weights, multipliers, codes, basis, self.center / self.total_weight, 1 + self.extra))
        derivatives = replace(self.problem.derivatives(_self_weighted), trace=self.sums.whole_trace(), extra=extra)
        return MomentsObjective.of(derivatives, self.problem.space, np.eye(len(basis)), lambda _: np.ones(len(basis)))

    def linearized(self, objective: MomentsObjective, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scores, the sums' derivative in the inputs, and the sums' variance with what the inputs add."""
        evaluation, inputs = objective.evaluate(raw, 1), self.problem.inputs
        scores = evaluation.output - self.center * evaluation.vector / self.total_weight
        size, scores = len(evaluation.vector), scores if self.distances is None else scores * (self.distances == 0)
        variance = Variance(((ScoreSource(scores, self.problem.rows, "robust", extra=self.extra), np.eye(size)),), size)
        slopes = np.zeros((size, 0))
        if inputs is not None:
            slopes = objective.derivatives.evaluate(raw, 1, inner=evaluation.inner, in_inputs=True).jacobian
            variance += inputs._variance.mapped(np.where(np.isfinite(slopes) & ~inputs._fixed, slopes, 0.0))
        return scores, slopes, variance.uncorrected().matrix()

    def efficient_root(self, objective: MomentsObjective, raw: np.ndarray) -> np.ndarray:
        root, _ = generalized_inverse(self.linearized(objective, raw)[2])
        if len(root) < len(raw):
            raise InputError(
                f"The variance of the moments has rank {len(root)}, too low to weight them for {len(raw)} parameters. "
                "Remove moments that repeat others, use more clusters, or pass steps=1."
            )
        return root
