"""GMM with moments that are almost collinear, as are the powers of a calendar year.

A search measures its steps by how far they move each moment, in that moment's standard error. A step that is large for
a combination of collinear moments then looks tiny, and the search stops too soon.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from jaxmatch.inference.problem.moments_objective import MomentsObjective
from jaxmatch.inference.problem.quadratic import Quadratic

_REMEDY = "Centre any variable, such as a calendar year, before taking its powers or interactions."


@dataclass(frozen=True, eq=False, kw_only=True)
class WhitenedObjective(MomentsObjective):
    """The same criterion, with steps measured by how far they move uncorrelated combinations of the moments."""

    whiten: np.ndarray

    @classmethod
    def like(cls, objective: MomentsObjective, whiten: np.ndarray, weights: np.ndarray) -> WhitenedObjective:
        own = {field.name: getattr(objective, field.name) for field in fields(objective)}
        return replace(cls(**own, whiten=whiten), weights=weights)

    def quadratic(self, point: Any, curvature: str | None = None, *, prefer_exact: Any = False) -> Quadratic:
        model = super().quadratic(point, curvature, prefer_exact=prefer_exact)
        if not model.is_finite or model.residuals is None:
            return model
        metric = self.whiten @ self.slopes(model.point, self.evaluate(model.point, 1))[0]
        return model._replace(residuals=model.residuals._replace(metric=metric)).solved()


def failure(
    whiten: np.ndarray, errors: np.ndarray, slopes: np.ndarray, basis: np.ndarray, step: np.ndarray, tolerance: float
) -> str:
    """Return why collinear moments make the last point unreliable, or nothing.

    Args:
        whiten: Turns the moments into uncorrelated ones of unit variance.
        errors: The moments' standard errors.
        slopes: The moments' Jacobian.
        basis: The identified directions, each one standard error long.
        step: Gauss and Newton's step from the last point.
        tolerance: The search's, in standard errors.
    """
    if np.abs(whiten * errors).max(initial=0) < 1e3:
        return ""
    if np.finfo(float).eps * (np.abs(whiten) @ np.abs(slopes) @ np.abs(basis)).max(initial=0) > 0.05:
        return f"the moments and parameters are so collinear that rounding swamps the moments' slopes. {_REMEDY}"
    moved = slopes @ step
    if (distance := np.linalg.norm(whiten @ moved)) > 10 * max(tolerance, float(np.linalg.norm(moved / errors))):
        return f"the moments are so collinear that the search stopped {distance:.2g} standard errors short. {_REMEDY}"
    return ""
