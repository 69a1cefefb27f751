"""The quadratic model of an objective at a point, and its minimum within a region."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

SADDLE = 1e-6  # a negative eigenvalue counts from this fraction of the largest


@dataclass(frozen=True, eq=False)
class Quadratic:
    """An objective near a point. The curvature is `matrix`, or `root.T @ root` with gradient `root.T @ residual`."""

    point: np.ndarray
    value: float
    magnitude: float  # of the terms summed in the value, which sets its rounding error
    gradient: np.ndarray
    scale: np.ndarray  # per coordinate, in inverse proportion to its units
    measure: Callable[[np.ndarray], float]  # a step's length in standard errors
    matrix: np.ndarray | None = None
    root: np.ndarray | None = None
    residual: np.ndarray | None = None
    noise: float | None = None  # in the value, if there is more than rounding

    @property
    def is_finite(self) -> bool:
        parts = self.value, self.gradient, self.scale, self.matrix, self.root
        return all(part is None or np.isfinite(part).all() for part in parts)

    def spectrum(self, scale: np.ndarray) -> Spectrum:
        if self.matrix is not None:
            values, vectors = np.linalg.eigh(self.matrix / np.outer(scale, scale))
            return Spectrum(values, vectors / scale[:, None], vectors.T @ (self.gradient / scale), 1e-13)
        assert self.root is not None
        left, singular, right = np.linalg.svd(self.root / scale, full_matrices=False)
        return Spectrum(singular**2, right.T / scale[:, None], singular * (left.T @ self.residual), 1e-26)

    @cached_property
    def own(self) -> Spectrum:
        return self.spectrum(self.scale)

    @cached_property
    def is_clearly_convex(self) -> bool:
        """Whether Newton's step can come from a plain solve, at a fraction of the cost of eigenvectors."""
        if self.matrix is None:
            return False
        scaled = self.matrix / np.outer(self.scale, self.scale)
        try:
            np.linalg.cholesky(scaled - 1e-11 * np.trace(np.abs(scaled)) * np.eye(len(scaled)))
        except np.linalg.LinAlgError:
            return False
        return True

    @property
    def is_saddle(self) -> bool:
        return not self.is_clearly_convex and self.own.is_saddle

    @cached_property
    def newton(self) -> np.ndarray:
        """Newton's step, with any negative curvature turned positive."""
        if self.matrix is None or not self.is_clearly_convex:
            return self.own.vectors @ self.own.newton
        return -np.linalg.solve(self.matrix / np.outer(self.scale, self.scale), self.gradient / self.scale) / self.scale

    @cached_property
    def remaining(self) -> float:
        """The length of Newton's step in standard errors, or zero if it is lost in the rounding of the point."""
        step = self.newton
        return 0.0 if np.all(np.abs(step) <= 1e-14 * np.abs(self.point)) else self.measure(step)


class Spectrum:
    """The model in the eigenvectors of its scaled curvature."""

    def __init__(self, values: np.ndarray, vectors: np.ndarray, slopes: np.ndarray, resolution: float) -> None:
        largest = max(np.abs(values).max(initial=0), 1e-150)
        self.is_saddle = bool(values.min(initial=0) < -SADDLE * largest)
        unresolved = np.abs(values) < resolution * largest
        # Along a flat direction both slope and curvature are rounding error, and their ratio means nothing.
        noise = 1e-9 * max(np.sqrt(largest), np.linalg.norm(slopes))
        self.slopes = np.where(unresolved & (np.abs(slopes) < noise), 0.0, slopes)
        self.values = np.where(values < -SADDLE * largest, values, np.maximum(np.abs(values), resolution * largest))
        self.vectors = vectors
        self.newton = -self.slopes / np.abs(self.values)

    def within(self, radius: float) -> np.ndarray:
        """The exact minimiser inside a ball (Moré and Sorensen 1983), in the eigenvectors."""
        if not self.is_saddle and np.linalg.norm(self.newton) <= radius:
            return self.newton
        lowest = int(np.argmin(self.values))
        shifted = self.values - min(self.values[lowest], 0.0)
        pulls = self.slopes / radius
        damping = max(1e-30 * max(np.abs(pulls).max(), 1e-250), np.max(np.abs(pulls) - shifted))
        for _ in range(50):  # Newton's method on one over the length rises to the root from below
            shares = pulls / (shifted + damping)
            if not (squared := shares @ shares) > 1 + 1e-9:
                break
            damping += (np.sqrt(squared) - 1) * squared / (shares @ (shares / (shifted + damping)))
        step = -radius * shares / max(np.sqrt(squared), 1.0)
        if self.is_saddle:  # with no slope along the negative curvature, the rest of the radius goes that way
            step[lowest] = np.copysign(np.sqrt(max(radius**2 - step @ step, 0) + step[lowest] ** 2), step[lowest] or 1)
        return step

    def gain(self, step: np.ndarray) -> float:
        return float(-step @ (self.slopes + self.values * step / 2))
