"""The quadratic model of an objective at a point, and its minimum within a region."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.numerics.control_flow import array_module, cond, while_loop
from jaxmatch.numerics.factors import is_positive_definite

SADDLE = 1e-6  # a negative eigenvalue counts from this fraction of the largest


class Spectrum(NamedTuple):
    """A quadratic model in the eigenvectors of its scaled curvature."""

    values: Any
    vectors: Any
    slopes: Any
    is_saddle: Any

    @classmethod
    def of(cls, values: Any, vectors: Any, slopes: Any, resolution: float) -> Spectrum:
        """Return a curvature's spectrum. Eigenvalues under `resolution` times the largest count as rounding error."""
        xp = array_module(values)
        largest = xp.maximum(abs(values).max(initial=0), 1e-150)
        # Along a flat direction both slope and curvature are rounding error, and their ratio means nothing.
        noise = 1e-9 * xp.maximum(xp.sqrt(largest), xp.linalg.norm(slopes))
        slopes = xp.where((abs(values) < resolution * largest) & (abs(slopes) < noise), 0.0, slopes)
        is_negative = values < -SADDLE * largest
        values = xp.where(is_negative, values, xp.maximum(abs(values), resolution * largest))
        return cls(values, vectors, slopes, is_negative.any())

    @property
    def newton(self) -> Any:
        return -self.slopes / abs(self.values)

    def gain(self, step: Any) -> Any:
        return -step @ (self.slopes + self.values * step / 2)

    def within(self, radius: Any) -> Any:
        """Return the exact minimiser inside a ball (Moré and Sorensen 1983), in the eigenvectors."""
        is_inside = ~self.is_saddle & (array_module(self.values).linalg.norm(self.newton) <= radius)
        return cond(is_inside, lambda: self.newton, lambda: self._on_boundary(radius))

    def _on_boundary(self, radius: Any) -> Any:
        xp, pulls = array_module(self.values), self.slopes / radius
        shifted = self.values - xp.minimum(self.values.min(), 0.0)

        def at(damping: Any, count: Any) -> tuple[Any, ...]:
            direction = pulls / (shifted + damping)
            return damping, count, direction, direction @ direction

        def raise_damping(state: tuple[Any, ...]) -> tuple[Any, ...]:
            """Take a Newton step in the damping, on one over the step's length. It approaches the root from below."""
            damping, count, direction, squared = state
            slope = direction @ (direction / (shifted + damping))
            return at(damping + (squared**0.5 - 1) * squared / slope, count + 1)

        first = xp.maximum(1e-30 * xp.maximum(abs(pulls).max(), 1e-250), (abs(pulls) - shifted).max())
        *_, direction, squared = while_loop(lambda s: (s[3] > 1 + 1e-9) & (s[1] < 50), raise_damping, at(first, 0))
        step = -radius * direction / xp.maximum(squared**0.5, 1.0)
        # With no slope along the negative curvature of a saddle, the rest of the radius goes that way.
        is_way_out = self.is_saddle & (xp.arange(len(step)) == self.values.argmin())
        longer = xp.sqrt(xp.maximum(radius**2 - step @ step, 0) + step**2)
        return xp.where(is_way_out, xp.where(step < 0, -longer, longer), step)


class Residuals(NamedTuple):
    """A sum of squares to first order. Its Gauss-Newton curvature is `jacobian.T @ jacobian`."""

    values: Any
    jacobian: Any
    metric: Any  # times a step, a vector whose length is the step's in standard errors
    is_gauss_newton: Any  # or else the model has the exact Hessian


class Quadratic(NamedTuple):
    """An objective to second order, near a point.

    Attributes:
        point: The unconstrained coordinates.
        value: The objective there, or infinity if an inner solver failed.
        gradient: Its derivative.
        matrix: Its curvature: the Hessian, or the approximation that was asked for.
        scale: For each coordinate, about the square root of its curvature. Times the coordinate, it has no units.
        newton: Newton's step, with any negative curvature turned positive.
        remaining: The length of that step in standard errors, which decides convergence.
        is_finite: Whether the value and all derivatives are finite. If not, the last two mean nothing.
        is_saddle: Whether the curvature is negative in some direction.
    """

    point: Any
    value: Any
    gradient: Any
    matrix: Any
    scale: Any
    magnitude: Any  # of the terms that are summed in the value
    noise: Any  # the change in the value that rounding or small jumps may cause
    unit: Any  # the change in the value that counts as one squared standard error
    residuals: Residuals | None
    memory: Any  # what the objective learnt here, for the next evaluation
    newton: Any = None
    remaining: Any = None
    is_finite: Any = None
    is_saddle: Any = None
    is_clearly_convex: Any = None  # then Newton's step comes from a plain solve, at a fraction of eigenvectors' cost
    eigen: Any = None  # otherwise, the spectrum

    def solved(self) -> Quadratic:
        """Return the model with Newton's step and the fields that follow it."""
        xp, size = array_module(self.value, self.gradient), len(self.point)
        is_finite = xp.isfinite(self.value) & xp.isfinite(self.gradient + self.scale).all()
        is_finite &= xp.isfinite(self.matrix).all()
        scaled = self.matrix / xp.outer(self.scale, self.scale)
        is_convex = cond(
            is_finite if self.residuals is None else is_finite & ~self.residuals.is_gauss_newton,
            lambda: is_positive_definite(scaled - 1e-11 * xp.trace(abs(scaled)) * xp.eye(size)),
            lambda: np.False_,
        )
        unused = Spectrum(xp.ones(size), xp.zeros((size, size)), xp.zeros(size), np.False_)
        eigen = cond(is_finite & ~is_convex, lambda: self.spectrum(self.scale), lambda: unused)
        newton = cond(
            is_convex,
            lambda: -xp.linalg.solve(scaled, self.gradient / self.scale) / self.scale,
            lambda: eigen.vectors @ eigen.newton,
        )
        remaining, is_lost_in_rounding = self.measure(newton), (abs(newton) <= 1e-14 * abs(self.point)).all()
        if self.residuals is None:  # where the errors are tiny, rounding the point itself moves it by so many of them
            blur = 1e-15 * xp.sqrt(self.point**2 @ abs(self.matrix.diagonal()) / self.unit)
            is_lost_in_rounding |= is_convex & (remaining <= xp.minimum(blur, 0.1))
        return self._replace(
            newton=newton,
            remaining=xp.where(is_finite, xp.where(is_lost_in_rounding, 0.0, remaining), np.nan)[()],
            is_finite=is_finite,
            is_saddle=eigen.is_saddle,
            is_clearly_convex=is_convex,
            eigen=eigen,
        )

    def measure(self, step: Any) -> Any:
        """Return a step's length in standard errors."""
        xp = array_module(step)
        if self.residuals is None:
            return xp.sqrt(abs(self.gradient @ step) / self.unit)
        return xp.linalg.norm(self.residuals.metric @ step)

    def spectrum(self, scale: Any) -> Spectrum:
        """Return the model in the eigenvectors of its curvature, after dividing the coordinates by `scale`."""
        xp, residuals = array_module(scale), self.residuals

        def from_matrix() -> Spectrum:
            values, vectors = xp.linalg.eigh(self.matrix / xp.outer(scale, scale))
            return Spectrum.of(values, vectors / scale[:, None], vectors.T @ (self.gradient / scale), 1e-13)

        def from_jacobian(residuals: Residuals) -> Spectrum:
            """Factor the residuals' Jacobian, which keeps twice as many digits as its cross product would."""
            left, singular, right = xp.linalg.svd(residuals.jacobian / scale[None], full_matrices=False)
            return Spectrum.of(singular**2, right.T / scale[:, None], singular * (left.T @ residuals.values), 1e-26)

        if residuals is None:
            return from_matrix()
        return cond(residuals.is_gauss_newton, partial(from_jacobian, residuals), from_matrix)
