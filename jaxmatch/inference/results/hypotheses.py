"""Chi-squared tests."""

from __future__ import annotations

from dataclasses import dataclass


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
