"""Chi-squared and F tests, and Wald's statistic."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmatch.errors import IdentificationWarning, InputError, warn
from jaxmatch.numerics.factors import DOUBTFUL


@dataclass(frozen=True)
class ChiSquaredTest:
    """A statistic that is chi-squared with `df` degrees of freedom under the null hypothesis."""

    name: str
    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.df, self.statistic)) if self.df > 0 else float("nan")

    def __repr__(self) -> str:
        return f"{self.name}: chi2({self.df}) = {self.statistic:.4f}, p = {self.p_value:.4f}"


@dataclass(frozen=True)
class FTest:
    """A statistic that has an F distribution under the null hypothesis. `wald` returns one where intervals use t.

    Attributes:
        name: What was tested.
        statistic: The chi-squared statistic divided by `df`.
        df: The number of restrictions.
        df_denominator: The degrees of freedom of the estimates' t distribution.

    Example:
        >>> jm.FTest("Wald test", 4.0, 2, 10)
        Wald test: F(2, 10) = 4.0000, p = 0.0529
    """

    name: str
    statistic: float
    df: int
    df_denominator: float

    @property
    def p_value(self) -> float:
        from scipy.special import fdtrc

        return float(fdtrc(self.df, self.df_denominator, self.statistic))

    def __repr__(self) -> str:
        return f"{self.name}: F({self.df}, {self.df_denominator:.10g}) = {self.statistic:.4f}, p = {self.p_value:.4f}"


def wald_statistic(
    values: np.ndarray, factor: np.ndarray, slopes: np.ndarray, gross: np.ndarray, magnitude: np.ndarray
) -> tuple[float, int]:
    """Return the statistic that all values are zero, and the number of them that others do not imply.

    A combination of the values has little variance either because it repeats a restriction or because the estimates are
    collinear. Only in the first case do its slopes cancel too.

    Args:
        values: Of the restrictions.
        factor: The square-root factor of their covariance.
        slopes: Their derivatives in the estimates, each times that estimate's standard error.
        gross: The standard errors that they would have if nothing cancelled, which set the size of rounding.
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
