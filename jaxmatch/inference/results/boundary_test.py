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
    """The result of `boundary_score_test`, a one-sided test that some parameters are all zero.

    Attributes:
        z: Each tested parameter's summed score over its standard error. A large positive value is evidence that the
            parameter is above zero.
        statistic: The largest entry of `z`.
        p_value: The probability of a statistic at least this large, if all the tested parameters are zero.

    Examples:
        >>> from jaxmatch.inference import BoundaryTest
        >>> BoundaryTest(z=(1.645,), statistic=1.645, p_value=0.05)
        One-sided score test: largest z = 1.6450, p = 0.0500
    """

    z: tuple[float, ...]
    statistic: float
    p_value: float

    def __repr__(self) -> str:
        return f"One-sided score test: largest z = {self.statistic:.4f}, p = {self.p_value:.4f}"


def boundary_score_test(fit: Fit, scores: Any) -> BoundaryTest:
    """Test that some extra parameters of a likelihood are all zero, against the alternative that any is positive.

    Use it for parameters that cannot be negative, such as variances, where the usual chi-squared tests fail. Only the
    fit with the extra parameters at zero is needed. Each extra parameter's score is regressed on the fit's own scores,
    as in Neyman's C(alpha) test, and the sum of the residuals over its standard error is that parameter's z. The
    largest z is compared with the maximum of normal variables that have the same correlations. The test uses the fit's
    weights and clusters.

    Args:
        fit: A fit by maximum likelihood, without the extra parameters.
        scores: The derivative of each row's log-likelihood with respect to each extra parameter at zero, with shape
            (rows, extra parameters).

    Returns:
        A `BoundaryTest`, with the statistic and its p-value.

    Examples:
        Poisson counts are overdispersed if their mean varies between rows, with variance v. At v = 0, the score of v is
        proportional to `(y - mean)**2 - y`. These simulated counts are overdispersed.

        >>> from jaxmatch.inference import boundary_score_test
        >>> y = np.random.default_rng(0).negative_binomial(2, 0.5, 500)
        >>> fit = jm.mle(lambda mean, y: y * jnp.log(mean) - mean, jm.Positive(1.0), y)
        >>> boundary_score_test(fit, (y - y.mean()) ** 2 - y).p_value < 0.01
        True
    """
    if not isinstance(fit, Fit) or fit.loglik is None or fit._basis.scores is None or fit._basis.has_inputs:
        raise InputError("The test needs a fit by maximum likelihood in one step, which has kept its scores.")
    return from_scores(fit._rows, fit._basis.scores, scores)


def from_scores(rows: Rows, estimated: np.ndarray, scores: Any) -> BoundaryTest:
    """Return the test, given the scores of the `estimated` parameters and the `scores` of the tested ones."""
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
    errors = np.where(errors > 1e-8 * np.linalg.norm(root * scores, axis=0), errors, np.inf)  # z is 0 if unidentified
    z, factor = rows.multipliers @ cleared / errors, np.asarray(np.linalg.qr((factor / errors[:, None]).T, mode="r"))
    maxima = (np.random.default_rng(0).normal(size=(_DRAWS, len(factor))) @ factor).max(axis=1)
    return BoundaryTest(tuple(z.tolist()), float(z.max()), float(np.mean(maxima >= z.max())))
