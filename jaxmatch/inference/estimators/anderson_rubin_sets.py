"""Anderson and Rubin's statistic as a function of one coefficient, and the values at which it is below a bound.

Let Y hold the fit's residual, the tested regressor and the other endogenous ones. If the tested coefficient exceeds its
estimate by `shift`, the equation's error is `Y @ (1, -shift, ...)`. The statistic is the Wald statistic of the excluded
instruments in a regression of that error. It does not change when the error is rescaled.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmatch.inference.results.confidence_set import where_not_positive
from jaxmatch.inference.results.inverted_test import accepted_intervals

Intervals = tuple[tuple[float, float], ...]

_DIRECTIONS = 200  # for each other regressor, tried as starts of the search over their coefficients
_SPREAD = np.r_[-1e7, -1e3, np.tan(np.linspace(-1.52, 1.52, 25)), 1e3, 1e7]  # shifts tried, in multiples of a scale


@dataclass(frozen=True, eq=False)
class AndersonRubin:
    """The instruments' sums with each column of Y, and the square-root factor of those sums' variance."""

    sums: np.ndarray  # (instruments, columns)
    factor: np.ndarray  # (columns, instruments, rank)
    is_homoskedastic: bool

    @property
    def _others(self) -> int:
        return self.sums.shape[1] - 2

    @property
    def _is_quadratic(self) -> bool:
        """Whether the variance is a multiple of the identity, so that the statistic is a ratio of quadratic forms."""
        return self.is_homoskedastic or len(self.sums) == 1

    @property
    def restrictions(self) -> int:
        """The degrees of freedom. Only with homoskedastic errors is it valid to subtract the other regressors."""
        return len(self.sums) - self._others * self.is_homoskedastic

    @cached_property
    def _forms(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices of the numerator and denominator of the statistic, as a ratio of quadratic forms.

        With errors that are not homoskedastic the ratio is only an approximation, which guides the search.
        """
        return self.sums.T @ self.sums, np.einsum("air,bir->ab", self.factor, self.factor) / len(self.sums)

    def statistic(self, shift: float) -> float:
        """Return the Wald statistic, at the other regressors' coefficients that make it least."""
        span = np.delete(np.eye(self._others + 2), 1, axis=1)
        span[:2, 0] = np.array([1.0, -shift]) / np.hypot(1.0, shift)
        return self._least(span)[0]

    def intervals(self, critical: float) -> Intervals:
        """Return the shifts at which the statistic is at most `critical`."""
        if self._is_quadratic:
            return self._quadratic_set(critical)
        points = self._search_points(critical) if self._others else self._points_between_roots(critical)
        return accepted_intervals(lambda shift: min(self.statistic(shift), 1e300) - critical, points, 1e-13)

    def _with_gradient(self, error: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the statistic for one combination of Y's columns, and its gradient."""
        left, singular, right = np.linalg.svd(np.tensordot(error, self.factor, 1), full_matrices=False)
        if not singular[-1] > 0:
            return np.inf, np.zeros(len(error))
        whitened = left.T @ self.sums @ error / singular
        weighted = left @ (whitened / singular)
        return float(whitened @ whitened), 2 * (weighted @ self.sums - weighted @ self.factor @ (whitened @ right))

    def _least(self, span: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the least statistic among the combinations of some errors, and the error that has it."""
        from scipy.linalg import eigh
        from scipy.optimize import minimize

        if span.shape[1] == 1:
            return self._with_gradient(span[:, 0])[0], span[:, 0]
        numerator, denominator = (span.T @ form @ span for form in self._forms)
        basis = span @ eigh(numerator, numerator + denominator)[1]  # its first column has the least ratio
        if self._is_quadratic:
            return self._with_gradient(basis[:, 0])[0], basis[:, 0]

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._with_gradient(basis @ point)
            return value, gradient @ basis

        # The statistic may have several local minima, so the search also starts from the best of many directions.
        directions = np.random.default_rng(0).normal(size=(_DIRECTIONS * (span.shape[1] - 1), span.shape[1]))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        errors = directions @ basis.T
        variances = np.einsum("da,db,abij->dij", errors, errors, self._variances, optimize=True)
        sums = errors @ self.sums.T
        values = np.sum(sums * np.linalg.solve(variances, sums[:, :, None])[:, :, 0], axis=1)
        starts = np.eye(span.shape[1])[0], directions[np.argmin(values)]
        best = min((minimize(objective, x, jac=True, options={"gtol": 1e-6}) for x in starts), key=lambda x: x.fun)
        return float(best.fun), basis @ best.x

    @cached_property
    def _variances(self) -> np.ndarray:
        """The covariance of each pair of columns' sums, with shape (columns, columns, instruments, instruments)."""
        return np.tensordot(self.factor, self.factor, (2, 2)).transpose(0, 2, 1, 3)

    def _quadratic_set(self, critical: float) -> Intervals:
        """Project the quadric on the tested coefficient, as in Dufour and Taamouti (2005)."""
        form = self._forms[0] - critical * self._forms[1]
        if self._others:
            if np.linalg.eigvalsh(form[2:, 2:])[0] <= 0:  # the other coefficients alone can make any value fit
                return ((-np.inf, np.inf),)
            form = form[:2, :2] - form[:2, 2:] @ np.linalg.solve(form[2:, 2:], form[2:, :2])
        return where_not_positive(form[1, 1], -2 * form[0, 1], form[0, 0])

    def _points_between_roots(self, critical: float) -> np.ndarray:
        """Return a shift between each two at which the statistic equals `critical`, and one beyond them at each end.

        With sums g and variance S, those are the roots of `det(critical * S - g g')`. Both terms are quadratic in the
        shift, so the roots are the eigenvalues of a matrix pencil.
        """
        from scipy.linalg import eigvals

        terms = critical * self._variances - np.einsum("ia,jb->abij", self.sums, self.sums)
        sizes = np.sqrt([float(np.linalg.norm(terms[i, i])) or 1.0 for i in (0, 1)])
        terms = terms / np.outer(sizes, sizes)[:, :, None, None]
        one, zero = np.eye(len(self.sums)), np.zeros_like(terms[0, 0])
        roots = eigvals(
            np.block([[zero, one], [-terms[0, 0], terms[0, 1] + terms[1, 0]]]),
            np.block([[one, zero], [zero, terms[1, 1]]]),
        )
        found = np.sort(np.r_[roots[np.isfinite(roots)].real, 0.0])
        between = np.r_[2 * found[0] - 1, (found[1:] + found[:-1]) / 2, 2 * found[-1] + 1]
        return between * sizes[0] / sizes[1]

    def _search_points(self, critical: float) -> np.ndarray:
        """Return shifts around the one that fits best, on the scales of both strong and weak identification."""
        best = self._least(np.eye(self._others + 2))[1]
        centre = -best[1] / best[0] if best[0] else 0.0
        numerator, denominator = self._forms
        error = np.sqrt(denominator[0, 0] * np.linalg.pinv(numerator[1:, 1:])[0, 0])
        return np.r_[centre, centre + np.sqrt(critical) * error * _SPREAD, _SPREAD]
