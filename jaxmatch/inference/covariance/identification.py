"""Which directions the curvature at an optimum determines, and which are flat or on a bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxmatch.inference.problem.quadratic import SADDLE
from jaxmatch.numerics.factors import gram

_MOST_PROBES = 20


@dataclass(frozen=True, eq=False)
class Identification:
    """Directions in the coordinates."""

    basis: np.ndarray  # (coordinates, identified): `basis @ basis.T` is the inverse curvature
    flat: np.ndarray  # (coordinates, flat)
    at_bound: np.ndarray
    condition_number: float
    indefinite: bool = False

    @classmethod
    def unknown(cls, size: int) -> Identification:
        return cls(np.zeros((size, 0)), np.zeros((size, 0)), np.zeros(size, dtype=bool), np.nan)


def from_hessian(
    hessian: np.ndarray, scores: np.ndarray, weights: np.ndarray, near_bound: np.ndarray, unit: float
) -> tuple[Identification, np.ndarray]:
    """For a likelihood. Also returns each coordinate's scale."""
    at_bound = near_bound & (np.abs(np.diag(hessian)) < 1e-2 * unit)
    scale = _scale(np.abs(np.diag(hessian)), unit)
    inner = np.flatnonzero(~at_bound)
    values, vectors = np.linalg.eigh((hessian / np.outer(scale, scale))[np.ix_(inner, inner)])
    directions = np.zeros((len(hessian), len(inner)))
    directions[inner] = vectors / scale[inner, None]
    largest = max(np.abs(values).max(initial=0), 1.0)
    flat = (values < 1e-13 * largest) & (values > -SADDLE * largest)
    # A curved ridge, as when only a product is identified, leaves an eigenvalue as large as the remaining gradient.
    # Unlike mere ill conditioning, it moves no row's likelihood.
    doubtful = ~flat & (np.abs(values) < SADDLE * largest)
    if doubtful.any():
        usual = np.median(np.einsum("i,ij,ij->j", weights, scores, scores)[inner] / scale[inner] ** 2)
        moved = np.diag(gram(scores @ directions[:, doubtful], weights))
        flat[doubtful] = (moved < 1e-4 * usual * values[doubtful]) & (usual > 1e-12)
    good = ~flat & (values > 0)
    condition = largest / max(np.abs(values).min(initial=largest), 1e-300)
    basis = directions[:, good] / np.sqrt(values[good])
    return Identification(basis, directions[:, flat], at_bound, condition, bool(np.any(~good & ~flat))), scale


def from_jacobian(whitened: np.ndarray, near_bound: np.ndarray) -> tuple[Identification, np.ndarray]:
    """For moments, from their Jacobian in units of their standard errors. Also returns each coordinate's scale."""
    information = np.sum(whitened**2, axis=0)
    at_bound = near_bound & (information < 1e-2)
    scale = _scale(information, 1.0)
    inner = np.flatnonzero(~at_bound)
    _, singular, right = np.linalg.svd((whitened / scale)[:, inner])
    singular = np.pad(singular, (0, len(inner) - len(singular)))
    directions = np.zeros((len(scale), len(inner)))
    directions[inner] = right.T / scale[inner, None]
    flat = singular < 1e-9
    condition = (singular.max(initial=1.0) / max(singular.min(initial=1.0), 1e-150)) ** 2
    return Identification(directions[:, ~flat] / singular[~flat], directions[:, flat], at_bound, condition), scale


def _scale(diagonal: np.ndarray, unit: float) -> np.ndarray:
    return np.sqrt(np.where(diagonal > 1e-280, diagonal, unit))


def probed(
    found: Identification, scale: np.ndarray, point: np.ndarray, rise: Callable[[np.ndarray], float]
) -> Identification:
    """Test directions that are flat on one side only, as where a covariate predicts an outcome perfectly.

    Their mark is a standard error far above the estimate. Over one standard error the objective should rise by a half;
    `rise(point)` says what it does.
    """
    basis, flat = found.basis, found.flat
    tried = np.zeros(len(point), dtype=bool)
    for _ in range(len(point)):
        errors = np.linalg.norm(basis, axis=1)
        suspicion = np.where(tried | (errors == 0), 0.0, errors / np.maximum(np.abs(point), 1e-300 + 1e-12 * errors))
        which = int(np.argmax(suspicion))
        if suspicion[which] < 50 or tried.sum() - (flat.shape[1] - found.flat.shape[1]) >= _MOST_PROBES:
            break
        tried[which] = True
        within = basis[which] / errors[which]
        direction = _cleaned((basis @ within)[:, None], scale)[:, 0]
        if any(rise(point + sign * direction) < 1e-3 for sign in (1, -1)):
            flat = np.column_stack([flat, direction])
            basis = basis @ np.linalg.svd(within[None])[2][1:].T
    return Identification(basis, _simplest(flat, scale), found.at_bound, found.condition_number, found.indefinite)


def _cleaned(directions: np.ndarray, scale: np.ndarray) -> np.ndarray:
    size = np.abs(directions) * scale[:, None]
    return np.where(size > 1e-5 * size.max(axis=0), directions, 0.0)


def _simplest(flat: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The same space in reduced echelon form, which names the fewest parameters in each direction."""
    rows = (flat * scale[:, None]).T.copy()
    for i in range(len(rows)):
        pivot = np.argmax(np.abs(rows[i]) > 0.999 * np.abs(rows[i]).max())
        rows[i] /= rows[i, pivot]
        others = np.arange(len(rows)) != i
        rows[others] -= np.outer(rows[others, pivot], rows[i])
    return _cleaned(rows.T / scale[:, None], scale)
