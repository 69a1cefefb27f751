"""A likelihood's Hessian from differences of its exact gradient, which needs no program but the gradient's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jaxmatch.numerics.control_flow import array_module, scan
from jaxmatch.numerics.guarded import rounding


def differenced_hessian(gradient_at: Callable[[Any], Any], point: Any, gradient: Any, outer: Any) -> Any:
    """Return the Hessian, to about six digits in every direction, given the outer product of the scores.

    The steps go along that product's eigenvectors, by about a millionth of a standard error each. Steps along the axes
    would lose the weak directions of an ill-conditioned problem in the errors of the strong ones.
    """
    xp = array_module(point, gradient)
    outer = xp.where(xp.isfinite(outer), outer, 0.0)
    # Scores vanish at a zero of a parameter that enters through its square, so the steps need a limit of their own.
    scale = xp.maximum(xp.sqrt(outer.diagonal()), 0.1 / xp.maximum(abs(point), 1.0))
    own = xp.where(xp.eye(len(point), dtype=bool), 1.0, outer / xp.outer(scale, scale))
    values, vectors = xp.linalg.eigh(own)
    lengths, size = xp.maximum(values, 1e4 * rounding() ** 0.75) ** -0.5, 0.2 * rounding() ** (1 / 3)
    directions, inverse = vectors * lengths[None] / scale[:, None], (vectors / lengths[None] * scale[:, None]).T
    changes = scan(lambda _, step: (None, gradient_at(point + size * step) - gradient), None, directions.T)[1]
    within = xp.stack(changes) @ directions / size
    return inverse.T @ ((within + within.T) / 2) @ inverse
