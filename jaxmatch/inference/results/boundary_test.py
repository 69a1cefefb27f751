"""A score test of parameters that cannot be negative, such as variances, which is valid although zero is a bound."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.variance import ScoreSource, Variance
from jaxmatch.inference.results.fit import Fit

_DRAWS = 50_000  # for the p-value, which then has a relative error of 2% at 0.05


@dataclass(frozen=True)
class BoundaryTest:
    """The result of `boundary_score_test`.

    Attributes:
        z: Each parameter's score over its standard error. A large positive one speaks against zero.
        statistic: The largest of those.
        p_value: The probability of so large a maximum, if all the parameters are zero.
    """

    z: tuple[float, ...]
    statistic: float
    p_value: float

    def __repr__(self) -> str:
        return f"One-sided score test: largest z = {self.statistic:.4f}, p = {self.p_value:.4f}"


def boundary_score_test(fit: Fit, scores: Any) -> BoundaryTest:
    """Test that some further parameters of a likelihood are all zero, against any of them being positive.

    Only the fit with those parameters at zero is needed. Each score is cleared of what the fit's own scores explain, as
    in Neyman's C(alpha) test, and the largest z is compared with the maximum of normals that have the same
    correlations. The test uses the fit's weights and clusters.

    Args:
        fit: A fit by maximum likelihood, without the further parameters.
        scores: With shape (rows, further parameters), each row's derivative of its log-likelihood in those, at zero.

    Returns:
        The statistic and its p-value.

    Example:
        Counts are overdispersed if their mean has a variance v. At v = 0, its score is `((y - mean)**2 - y) / 2`.

        >>> y = np.random.default_rng(0).negative_binomial(2, 0.5, 500)
        >>> fit = jm.mle(lambda mean, y: y * jnp.log(mean) - mean, jm.Positive(1.0), y)
        >>> from jaxmatch.inference import boundary_score_test
        >>> boundary_score_test(fit, ((y - y.mean()) ** 2 - y) / 2).p_value < 0.01
        True
    """
    if not isinstance(fit, Fit) or fit.loglik is None or fit._basis.scores is None or fit._basis.has_inputs:
        raise InputError("The test needs a fit by maximum likelihood in one step, which has kept its scores.")
    return from_scores(fit._rows, fit._basis.scores, scores)


def from_scores(rows: Rows, estimated: np.ndarray, scores: Any) -> BoundaryTest:
    """Return the test, given the scores of the `estimated` parameters on the rows that were used."""
    scores = np.asarray(scores, dtype=float)
    if scores.shape[:1] != (rows.count,) or scores.ndim > 2 or not np.isfinite(scores[rows.positions]).all():
        raise InputError(
            f"scores needs finite numbers for each of the {rows.count:,} rows, and a column for each test."
        )
    scores, root = scores.reshape(rows.count, -1)[rows.positions], np.sqrt(rows.multipliers)[:, None]
    estimated = estimated / np.maximum(np.linalg.norm(root * estimated, axis=0), 1e-150)
    cleared = scores - estimated @ np.linalg.lstsq(root * estimated, root * scores, rcond=1e-10)[0]
    factor = Variance(((ScoreSource(cleared, rows, "robust"), np.eye(scores.shape[1])),), scores.shape[1]).factor()
    errors = np.linalg.norm(factor, axis=1)
    errors = np.where(errors > 1e-8 * np.linalg.norm(root * scores, axis=0), errors, np.inf)  # or it is not identified
    z, factor = rows.multipliers @ cleared / errors, np.asarray(np.linalg.qr((factor / errors[:, None]).T, mode="r"))
    maxima = (np.random.default_rng(0).normal(size=(_DRAWS, len(factor))) @ factor).max(axis=1)
    return BoundaryTest(tuple(z.tolist()), float(z.max()), float(np.mean(maxima >= z.max())))
