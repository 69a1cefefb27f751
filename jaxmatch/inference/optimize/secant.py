"""Curvature for objectives whose Hessian is too expensive for every step.

It is the outer product of the scores, or Gauss-Newton's for moments, plus a correction that symmetric rank-one updates
learn from each short step.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.numerics.control_flow import array_module

_NEAR = 3.0  # standard errors, within which a step teaches something about the curvature at the optimum


def corrected(plain: Quadratic, correction: Any) -> Quadratic:
    """Return the model with the correction added to its curvature."""
    xp, matrix = array_module(plain.value), plain.matrix + correction
    if plain.residuals is not None:
        plain = plain._replace(residuals=plain.residuals._replace(is_gauss_newton=np.False_))
    return plain._replace(matrix=matrix, scale=xp.maximum(plain.scale, xp.sqrt(abs(matrix.diagonal())))).solved()


def updated_correction(correction: Any, old: Quadratic, new: Quadratic) -> Any:
    """Return the correction updated for a step between two uncorrected models. Refused steps are used too."""
    xp, step = array_module(new.value), new.point - old.point
    miss = new.gradient - old.gradient - ((old.matrix + new.matrix) / 2 + correction) @ step
    is_clear = abs(miss @ step) > 1e-2 * xp.linalg.norm(miss / old.scale) * xp.linalg.norm(step * old.scale)
    is_used = new.is_finite & (step @ old.matrix @ step < _NEAR**2) & is_clear
    return xp.where(is_used, correction + xp.outer(miss, miss) / (miss @ step), correction)
