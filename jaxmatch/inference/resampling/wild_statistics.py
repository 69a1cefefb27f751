"""The t statistics of a restricted wild cluster bootstrap, from sums over clusters and without any refit.

The exogenous regressors that are not tested, and the absorbed effects, are the controls, and are projected out. Let Q
be an orthonormal basis of the instruments that remain, and Y hold the fit's residual, the tested regressor and the
other endogenous ones. Whatever value is tested, the residuals of both stages are combinations of the columns of PY and
MY, the parts of Y that Q does and does not explain. So each replicate needs only Q's sums with those columns in each
cluster, after they are multiplied by its draws and the controls are projected out again (Roodman, MacKinnon, Nielsen
and Webb 2019). Least squares is the case in which the tested regressor is its own instrument.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmatch.inference.estimators.linear_equation import FactoredEquation
from jaxmatch.limits import check_entries
from jaxmatch.numerics.factors import least_squares

_BLOCK = 500_000  # numbers in the cluster sums of the replicates that are computed together


@dataclass(frozen=True, eq=False)
class WildStatistics:
    """What each replicate's t statistic needs, whatever value is tested. Replicates are the last axis."""

    unit: float  # the change in the coefficient that `shift=1` stands for
    explained: np.ndarray  # Q'Y
    unexplained: np.ndarray  # a matrix with the inner products of MY
    totals: np.ndarray  # (instruments, columns of PY and MY, replicates) sums over all clusters
    factors: np.ndarray  # (rank, instruments, columns, replicates), with the inner products of the clusters' sums
    converged: bool

    @classmethod
    def of(
        cls, factored: FactoredEquation, residual: np.ndarray, tested: int, clusters: np.ndarray, draws: np.ndarray
    ) -> WildStatistics:
        """Compute the sums over clusters from which every replicate's t statistic follows.

        Args:
            factored: The regression, with its columns factored.
            residual: The weights on the regression's columns that give the fit's residual.
            tested: The position of the tested regressor among those columns.
            clusters: Each row's cluster, numbered from zero.
            draws: The multipliers, with shape (replicates, clusters).
        """
        triangle, count, identity = factored.triangle, factored.excluded.stop, np.eye(len(residual))
        controls = [i for i in np.r_[factored.exogenous] if i != tested]
        rotation = np.linalg.qr(triangle[:count, controls], mode="complete")[0]
        control_basis, basis = np.hsplit(factored.orthonormal @ rotation, [len(controls)])
        others = [i for i in np.r_[factored.endogenous] if i != tested]
        targets = np.column_stack([residual, identity[:, [tested, *others]]])
        coordinates = np.vstack([rotation[:, len(controls) :].T @ triangle[:count], triangle[count:]]) @ targets
        lengths = np.linalg.norm(coordinates, axis=0)
        targets, (explained, unexplained) = targets / lengths, np.vsplit(coordinates / lengths, [basis.shape[1]])
        parts = np.hstack([basis @ explained, factored.unexplained(targets)])
        sums = _ClusterSums.of(factored, clusters, *map(factored.on_rows, (basis, parts, control_basis)))
        totals = np.tensordot(sums.own, draws, (0, 1))
        return cls(lengths[0] / lengths[1], explained, unexplained, totals, sums.factors(draws), sums.converged)

    def at(self, shift: float) -> np.ndarray:
        """Return each replicate's t statistic, if the true coefficient exceeds the estimate by `shift` units.

        The statistics lack the small-sample factor, which is the same in all. Draws of 1 give the sample's own.
        """
        explained, regressors = self.explained, np.eye(self.explained.shape[1])[:, 1:]
        null = np.r_[1.0, -shift, np.zeros(explained.shape[1] - 2)]  # Y @ null is the residual under the hypothesis
        if len(null) > 2:
            null[2:] = -least_squares(explained[:, 2:], explained @ null[:, None])[:, 0]
        # The first stage is estimated with that residual as a further regressor (Davidson and MacKinnon 2010).
        outside = self.unexplained @ null
        slopes = outside @ self.unexplained[:, 1:] / (outside @ outside or 1.0)
        fitted = regressors - np.outer(null, slopes)
        error, first_errors = np.r_[null, null], np.vstack([np.outer(null, slopes), regressors])

        first_stage = (explained @ fitted)[:, :, None] + first_errors.T @ self.totals
        with np.errstate(divide="ignore", invalid="ignore"):
            loadings = _pseudo_inverses(first_stage)
            change = np.einsum("ipb,ib->pb", loadings, error @ self.totals)
            residual = np.vstack([error[:, None] - first_errors @ change, -fitted @ change])
            scores = np.einsum("ricb,icb->rb", self.factors, loadings[:, :1] * residual)
            return change[0] / np.sqrt(np.einsum("rb,rb->b", scores, scores))


def _pseudo_inverses(matrices: np.ndarray) -> np.ndarray:
    """Return `A @ inv(A'A)` for each matrix A along the last axis, by Gram-Schmidt. A singular one gives NaN."""
    duals = np.empty_like(matrices)
    for j in range(matrices.shape[1]):
        slopes = np.einsum("ipb,ib->pb", duals[:, :j], matrices[:, j])
        rest = matrices[:, j] - np.einsum("ipb,pb->ib", matrices[:, :j], slopes)
        duals[:, j] = rest / np.einsum("ib,ib->b", rest, rest)
        duals[:, :j] -= duals[:, j, None] * slopes
    return duals


@dataclass(frozen=True, eq=False)
class _ClusterSums:
    """Weighted sums in each cluster of products of the instruments, the columns of PY and MY, and the controls."""

    own: np.ndarray  # (clusters, instruments, columns)
    instruments_by_control: np.ndarray  # (clusters, instruments, controls)
    columns_by_control: np.ndarray  # (clusters, columns, controls)
    through_effects: list[tuple[np.ndarray, np.ndarray]]  # `Effects.products_of_fits` for each instrument, or nothing
    converged: bool

    @classmethod
    def of(
        cls,
        factored: FactoredEquation,
        clusters: np.ndarray,
        instruments: np.ndarray,
        columns: np.ndarray,
        controls: np.ndarray,
    ) -> _ClusterSums:
        from scipy import sparse

        rows, count = factored.equation.rows, int(clusters.max()) + 1
        weights, starts, controls = rows.multipliers, np.arange(rows.used + 1), np.ascontiguousarray(controls)

        def sums(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            adders = (sparse.csc_array((weights * x, clusters, starts), (count, rows.used)) for x in left.T)
            return np.stack([adder @ right for adder in adders], axis=1)

        effects, through, converged = factored.effects, [], True
        # A cluster's multiplier leaves a residual orthogonal to a level within that cluster, but not to any other.
        if effects is not None and len(crossing := effects.crossing_levels(clusters)):
            sums_each = min(count, len(crossing)) * instruments.shape[1] * (columns.shape[1] + 1)
            remedy = "With so many clusters, the fit's own standard errors need no bootstrap."
            check_entries({"clusters": count, "sums over absorbed effects": sums_each}, remedy)
            for instrument in instruments.T:
                left, right, found = effects.products_of_fits(instrument, columns, clusters, crossing)
                through.append((left, right))
                converged &= found
        own = sums(instruments, np.ascontiguousarray(columns))
        return cls(own, sums(instruments, controls), sums(columns, controls), through, converged)

    def factors(self, draws: np.ndarray) -> np.ndarray:
        """Return each replicate's sums by cluster, reduced to no more rows than they have columns.

        The columns are those of PY and MY times the draws, and then those of PY as they are, for the first stage's fit.
        """
        clusters, instruments, columns = self.own.shape
        width = instruments * (columns + columns // 2)
        rank, step = min(clusters, width), max(1, _BLOCK // (clusters * width))
        check_entries({"replicates": len(draws), "sums": rank * width}, "Use fewer replicates.")
        factors = np.empty((rank, width, len(draws)))
        for first in range(0, len(draws), step):
            block = draws[first : first + step]
            sums = np.empty((len(block), clusters, instruments, columns + columns // 2))
            sums[..., :columns], sums[..., columns:] = block[:, :, None, None] * self.own, self.own[..., : columns // 2]
            on_controls = np.tensordot(block, self.columns_by_control, 1)
            sums[..., :columns] -= np.tensordot(on_controls, self.instruments_by_control, (2, 2)).transpose(0, 2, 3, 1)
            for i, (left, right) in enumerate(self.through_effects):
                moved = np.tensordot(np.tensordot(block, right, (1, 2)), left, (1, 1))
                sums[:, :, i, :columns] -= moved.transpose(0, 2, 1)
            sums = sums.reshape(len(block), clusters, width)
            reduced = np.asarray(np.linalg.qr(sums, mode="r")) if clusters > width else sums
            factors[:, :, first : first + step] = np.moveaxis(reduced, 0, -1)
        return factors.reshape(rank, instruments, -1, len(draws))
