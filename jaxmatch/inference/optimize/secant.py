"""Curvature for likelihoods whose Hessian is too expensive for every step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jaxmatch.inference.problem.objective import Objective
from jaxmatch.inference.problem.quadratic import Quadratic

_NEAR = 3.0  # standard errors, within which a step teaches something about the curvature at the optimum


class Secant:
    """The outer product of scores, plus a correction that symmetric rank-one updates learn from each short step."""

    def __init__(self, objective: Objective, correction: np.ndarray | None) -> None:
        self._objective = objective
        if correction is not None:
            objective.correction = correction
        self._plain: Quadratic | None = None

    def at(self, plain: Quadratic) -> Quadratic:
        """The corrected model at the point of an uncorrected one, from which the next step is then measured."""
        self._plain = plain
        assert plain.matrix is not None
        matrix = plain.matrix + self._objective.correction
        return replace(plain, matrix=matrix, scale=np.maximum(plain.scale, np.sqrt(np.abs(np.diag(matrix)))))

    def after(self, trial: np.ndarray, is_accepted: bool) -> Quadratic:
        """Learn from a step, even a refused one, and return the model where the search now stands."""
        old, new = self._plain, self._objective.quadratic(trial, "secant")
        assert old is not None and old.matrix is not None and new.matrix is not None
        step = trial - old.point
        if new.is_finite and step @ old.matrix @ step < _NEAR**2:
            miss = new.gradient - old.gradient - ((old.matrix + new.matrix) / 2 + self._objective.correction) @ step
            if abs(miss @ step) > 1e-2 * np.linalg.norm(miss / old.scale) * np.linalg.norm(step * old.scale):
                self._objective.correction = self._objective.correction + np.outer(miss, miss) / (miss @ step)
        return self.at(new if is_accepted else old)
