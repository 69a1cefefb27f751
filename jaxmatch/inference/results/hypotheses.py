"""Chi-squared and F tests, and Wald's statistic."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmatch.errors import IdentificationWarning, InputError, warn
from jaxmatch.numerics.factors import DOUBTFUL


@dataclass(frozen=True)
class ChiSquaredTest:
    """The result of a test whose statistic is chi-squared under the null hypothesis, such as a Wald or J test.

    Attributes:
        name: The name of the test.
        statistic: The value of the test statistic.
        df: The degrees of freedom, which is the number of restrictions tested.

    Examples:
        >>> jm.ChiSquaredTest("Wald test", 3.8415, 1)
        Wald test: chi2(1) = 3.8415, p = 0.0500
    """

    name: str
    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        """The probability of a larger statistic under the null hypothesis. It is NaN if `df` is zero."""
        from scipy.special import chdtrc

        return float(chdtrc(self.df, self.statistic)) if self.df > 0 else float("nan")

    def __repr__(self) -> str:
        return f"{self.name}: chi2({self.df}) = {self.statistic:.4f}, p = {self.p_value:.4f}"


@dataclass(frozen=True)
class FTest:
    """The result of a test whose statistic has an F distribution under the null hypothesis.

    `wald` returns one for a fit that uses the t distribution, as after `with_cov(distribution="t")`.

    Attributes:
        name: The name of the test.
        statistic: The chi-squared statistic divided by `df`.
        df: The number of restrictions.
        df_denominator: The degrees of freedom of the estimates' t distribution.

    Examples:
        >>> jm.FTest("Wald test", 4.0, 2, 10)
        Wald test: F(2, 10) = 4.0000, p = 0.0529
    """

    name: str
    statistic: float
    df: int
    df_denominator: float

    @property
    def p_value(self) -> float:
        """The probability of a larger statistic under the null hypothesis."""
        from scipy.special import fdtrc

        return float(fdtrc(self.df, self.df_denominator, self.statistic))

    def __repr__(self) -> str:
        return f"{self.name}: F({self.df}, {self.df_denominator:.10g}) = {self.statistic:.4f}, p = {self.p_value:.4f}"


def wald_statistic(
    values: np.ndarray, factor: np.ndarray, slopes: np.ndarray, gross: np.ndarray, magnitude: np.ndarray
) -> tuple[float, int]:
    """Return the Wald statistic for the hypothesis that all values are zero, and its degrees of freedom.

    A combination of the values may have almost no variance for two reasons: it repeats a restriction, or the estimates
    are collinear. Only a repeated restriction should be dropped. We recognise one because its slopes cancel too.

    Args:
        values: The value of each restriction at the estimates.
        factor: The square-root factor of their covariance.
        slopes: Their derivatives with respect to the estimates, each times that estimate's standard error.
        gross: The standard errors that they would have if nothing cancelled, which set the size of rounding errors.
        magnitude: The values that they would have if nothing cancelled.
    """
    errors = np.linalg.norm(factor, axis=1)
    varies = errors > 1e-13 * gross  # variance that cancels to rounding, as for a sum that is imposed, is none
    lengths = np.where(varies, errors, 1.0)
    left, singular, _ = np.linalg.svd(factor * (varies / lengths)[:, None], full_matrices=len(factor) > len(factor.T))
    singular, combinations = np.pad(singular, (0, len(values) - len(singular))), left.T / lengths
    rounding, is_small = np.linalg.norm(combinations * gross * varies, axis=1), singular < DOUBTFUL * singular.max()
    repeats = is_small & (np.linalg.norm(combinations @ slopes, axis=1) < DOUBTFUL * rounding)
    kept = (singular > 1e-13 * np.maximum(rounding, 1.0)) & ~repeats
    null = combinations[~kept]
    if not kept.any() or np.any(np.abs(null @ values) > 1e-6 * np.abs(null) @ magnitude):
        raise InputError(
            f"Only {kept.sum()} of the {len(values)} restrictions have sampling variance, so they cannot all be "
            "tested. Remove those on fixed parameters, those the model imposes, and any beyond the number of clusters."
        )
    z = combinations[kept] @ values / singular[kept]
    if np.any(is_small[kept] & (np.abs(z) > 1e5)):
        warn(
            "A combination of the restrictions has almost no sampling variance, and it alone makes the Wald statistic "
            "huge. A dummy for a single row has this effect. Test fewer restrictions.",
            IdentificationWarning,
        )
    return float(z @ z), int(kept.sum())
