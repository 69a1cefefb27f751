"""Tests on the excluded instruments of a regression: the first stage's F, and the overidentifying restrictions."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxmatch.frames.periods import NeweyWest
from jaxmatch.inference.covariance.absorbed_effects import count_nested
from jaxmatch.inference.covariance.inputs import CovarianceInputs
from jaxmatch.inference.covariance.variance import Variance, degrees_left
from jaxmatch.inference.estimators.linear_equation import FactoredEquation, with_weight
from jaxmatch.inference.results.hypotheses import ChiSquaredTest
from jaxmatch.numerics.factors import inverse_factor, least_squares


@dataclass(frozen=True, eq=False)
class InstrumentTests:
    """Tests that the excluded instruments are orthogonal to some combination of an equation's columns."""

    factored: FactoredEquation
    effects: int  # the degrees of freedom that the absorbed effects cost
    cov: str | NeweyWest
    correction: str
    distribution: str
    remarks: list[str] = field(default_factory=list)  # the warnings that the tests have given

    @cached_property
    def df(self) -> float:
        """The denominator's degrees of freedom in an F test, or infinity for a chi-squared test."""
        estimated = self.factored.excluded.stop + self.effects
        return degrees_left(self.factored.equation.rows, estimated) if self.distribution == "t" else np.inf

    @cached_property
    def is_saturated(self) -> bool:
        """Whether the instruments and effects are as many as the observations, so that they fit anything."""
        return self.factored.equation.rows.n_obs <= self.factored.excluded.stop + self.effects

    def p_value(self, statistic: float, restrictions: int) -> float:
        """Return the p-value of a Wald statistic."""
        from scipy.special import chdtrc, fdtrc

        if self.df == np.inf:
            return float(chdtrc(restrictions, statistic))
        return float(fdtrc(restrictions, self.df, statistic / restrictions))

    @cached_property
    def _instruments(self) -> np.ndarray:
        """The excluded instruments, made orthonormal and orthogonal to the exogenous regressors."""
        return self.factored.columns @ self.factored.orthonormal[:, self.factored.excluded]

    @cached_property
    def _estimated(self) -> int:
        """The number of coefficients in a regression on all instruments, for the small-sample factor."""
        rows, effects = self.factored.equation.rows, list(self.factored.equation.effects.values())
        nested = count_nested(with_weight(effects, rows), with_weight(rows.clusters, rows)) if rows.clusters else 0
        return self.factored.excluded.stop + self.effects - nested

    def variance(self, errors: np.ndarray, directions: np.ndarray | None = None, correction: str = "") -> Variance:
        """Return the variance of the instruments' weighted sums with each of some errors, one error after another.

        Args:
            errors: (columns, errors) combinations of the equation's columns.
            directions: Orthonormal combinations of the instruments to use in their place.
            correction: A small-sample convention in place of the fit's.
        """
        rows, values = self.factored.equation.rows, self.factored.on_rows(errors)
        instruments = self._instruments if directions is None else self._instruments @ directions
        scores = np.einsum("ie,iz->iez", values, instruments, order="C").reshape(len(values), -1)
        reduced, size = self.factored.triangle @ errors, scores.shape[1]
        rules = {"unadjusted": np.kron(reduced.T @ reduced / rows.n_obs, np.eye(instruments.shape[1]))}
        basis = CovarianceInputs(scores, np.eye(size), rules, Variance((), size), self._estimated)
        return replace(basis.variance(rows, self.cov, correction or self.correction), must_invert=True)

    def _wald(self, combination: np.ndarray) -> float:
        """Return the Wald statistic of the excluded instruments, in a combination's regression on all instruments."""
        factored = self.factored
        sums, error = factored.triangle[factored.excluded] @ combination, factored.unexplained(combination)
        if self.is_saturated:
            return np.nan
        if np.linalg.norm(factored.triangle[factored.excluded.stop :] @ combination) <= 1e-14 * np.linalg.norm(sums):
            return np.inf
        return self._quadratic_form(sums, self.variance(error[:, None]), "the first stage")

    def _quadratic_form(self, sums: np.ndarray, variance: Variance, subject: str) -> float:
        """Return `sums' inv(variance) sums`, or NaN if the variance is singular."""
        root = inverse_factor(variance.factor())
        if not any(subject in remark for remark in self.remarks) and (remark := variance.warn_if_indefinite(subject)):
            self.remarks.append(remark)
        return float(np.sum((root @ sums) ** 2)) if len(root) == len(sums) else np.nan

    def first_stage(self) -> pd.DataFrame:
        """Return partial R-squared, the instruments' F, and Sanderson and Windmeijer's (2016) conditional F."""
        factored, table = self.factored, []
        explained, positions = factored.triangle[factored.excluded], np.r_[factored.endogenous]
        excluded, count = len(explained), len(positions)
        for own in positions:
            combination, others = np.eye(1, explained.shape[1], own)[0], positions[positions != own]
            plain = net = self._wald(combination)
            if count > 1:
                combination[others] = -least_squares(explained[:, others], explained[:, [own]])[:, 0]
                net = self._wald(combination)
            share = np.sum(explained[:, own] ** 2) / np.sum(factored.triangle[factored.excluded.start :, own] ** 2)
            table.append([share, plain / excluded, self.p_value(plain, excluded), net / (excluded - count + 1)])
        columns = ["partial_r_squared", "f_statistic", "p_value", "conditional_f"]
        return pd.DataFrame(table, index=list(factored.equation.endogenous.names), columns=columns)

    def overidentification(self, residual: np.ndarray) -> ChiSquaredTest | None:
        """Return the score test of the surplus instruments: Sargan's if unadjusted, and otherwise Hansen's J."""
        explained = self.factored.triangle[self.factored.excluded]
        used = explained[:, self.factored.endogenous]
        if len(used) == used.shape[1]:
            return None
        surplus = np.linalg.qr(used, mode="complete")[0][:, used.shape[1] :]
        variance = self.variance(residual[:, None], surplus, "none")
        statistic = self._quadratic_form(surplus.T @ explained @ residual, variance, "the J test")
        return ChiSquaredTest("J test of overidentification", statistic, surplus.shape[1])
