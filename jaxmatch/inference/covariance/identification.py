"""Which directions the curvature at an optimum determines, and which are flat or on a bound."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.inference.problem.likelihood_objective import LikelihoodObjective
from jaxmatch.inference.problem.moments_objective import MomentsObjective
from jaxmatch.inference.problem.quadratic import SADDLE, Quadratic
from jaxmatch.numerics.control_flow import array_module, cond, select, while_loop
from jaxmatch.numerics.factors import gram

_MOST_PROBES = 20
_SUSPECT, _VERY_SUSPECT = 50, 1e4  # ratios of a standard error to its estimate


class Identification(NamedTuple):
    """The directions that the data identify, and those that are flat, in the coordinates of the search.

    Shapes must be fixed under `jit`, so `basis` and `flat` are padded with columns of zeros.
    """

    basis: Any  # `basis @ basis.T` is the inverse curvature
    flat: Any
    scale: Any  # the square root of each coordinate's curvature
    at_bound: Any
    condition_number: Any
    indefinite: Any

    @classmethod
    def unknown(cls, size: int) -> Identification:
        return cls(
            np.zeros((size, size)), np.zeros((size, size)), np.ones(size), np.zeros(size, bool), np.nan, np.False_
        )

    def without_padding(self) -> Identification:
        """Drop the zero columns, and choose flat directions that each name as few parameters as they can."""
        basis, flat = (matrix[:, matrix.any(axis=0)] for matrix in (self.basis, self.flat))
        return self._replace(basis=basis, flat=_simplest(flat, self.scale))


def from_hessian(hessian: Any, scores: Callable[[], Any], weights: Any, near_bound: Any, unit: Any) -> Identification:
    """Return the directions that a likelihood identifies, from the eigenvalues of its scaled Hessian.

    `scores()` returns each row's scores. It is called only if an eigenvalue is too small to judge by itself.
    """
    xp, diagonal = array_module(hessian), abs(hessian.diagonal())
    at_bound, scale = near_bound & (diagonal < 1e-2 * unit), _scale(diagonal, unit)
    scaled = hessian / xp.outer(scale, scale) * xp.outer(~at_bound, ~at_bound)
    beyond = abs(scaled).sum(axis=0).max() + 1  # no eigenvalue is so large, so twice this sets the bounds apart
    values, vectors = xp.linalg.eigh(scaled + xp.diag(2 * beyond * at_bound))
    is_inner, directions = values < beyond, vectors * (~at_bound / scale)[:, None]
    largest = xp.maximum((abs(values) * is_inner).max(), 1.0)
    flat = (values < 1e-13 * largest) & (values > -SADDLE * largest)
    doubtful = ~flat & (abs(values) < SADDLE * largest)

    def moves_no_row() -> Any:
        """Return the mask of the doubtful directions along which no row's likelihood changes.

        A curved ridge, as when only a product of two parameters is identified, leaves an eigenvalue as large as the
        remaining gradient. A direction that is merely ill conditioned does change some row's likelihood.
        """
        rows = scores()
        usual = xp.nanmedian(xp.where(at_bound, np.nan, xp.einsum("i,ij,ij->j", weights, rows, rows) / scale**2))
        moved = gram(rows @ directions, weights).diagonal()
        return doubtful & (moved < 1e-4 * usual * values) & (usual > 1e-12)

    flat |= cond(doubtful.any(), moves_no_row, lambda: doubtful)
    good = is_inner & ~flat & (values > 0)
    condition = largest / xp.maximum(xp.minimum(abs(values).min(), largest), 1e-300)
    basis = directions * (good / xp.sqrt(xp.where(good, values, 1.0)))[None]
    return Identification(basis, directions * flat[None], scale, at_bound, condition, (is_inner & ~good & ~flat).any())


def from_jacobian(whitened: Any, near_bound: Any) -> Identification:
    """Return what moments identify, from their Jacobian in units of their standard errors."""
    xp, information = array_module(whitened), (whitened**2).sum(axis=0)
    at_bound, scale, beyond = near_bound & (information < 1e-2), _scale(information, 1.0), len(near_bound) ** 0.5 + 1
    scaled = xp.vstack([whitened * (~at_bound / scale)[None], xp.diag(2 * beyond * at_bound)])
    _, singular, right = xp.linalg.svd(scaled, full_matrices=False)
    is_inner, flat, directions = singular < beyond, singular < 1e-9, right.T * (~at_bound / scale)[:, None]
    condition = ((singular * is_inner).max(initial=1.0) / xp.maximum(singular.min(initial=1.0), 1e-150)) ** 2
    basis = directions * ((is_inner & ~flat) / xp.where(flat, 1.0, singular))[None]
    return Identification(basis, directions * flat[None], scale, at_bound, condition, np.False_)


def _scale(diagonal: Any, unit: Any) -> Any:
    return array_module(diagonal).where(diagonal > 1e-280, diagonal, unit) ** 0.5


@np.errstate(all="ignore")
def with_one_sided_flats(
    found: Identification, point: Any, slopes: Any, rise: Callable[[Any], Any], noise: Any, is_certain: Any = False
) -> Identification:
    """Add the directions that are flat on one side only, as when a covariate predicts an outcome perfectly.

    A parameter is suspect if its standard error is far above its estimate. A step of one standard error should raise
    the objective by a half, and `rise(point)` returns the actual rise. We try such a step both ways for each suspect
    parameter, and call the direction flat if the objective hardly rises on one side.

    If a standard error is vast, we first try two directions in which the search may have been running off to infinity:
    the Newton step, and scaling all coordinates up. `slopes` has them as rows, each times the curvature. A formula may
    overflow on the flat side, so a direction then also counts as flat if the objective rises by more than `noise`
    within a tiny step. If the likelihood `is_certain` of every outcome, each suspect error is treated as vast.
    """
    xp = array_module(point)
    places = xp.arange(len(point))

    def suspicion(basis: Any, tried: Any) -> Any:
        errors = xp.linalg.norm(basis, axis=1)
        return xp.where(tried | (errors == 0), 0.0, errors / xp.maximum(abs(point), 1e-300 + 1e-12 * errors))

    def test_next(state: tuple[Any, ...]) -> tuple[Any, ...]:
        basis, flat, tried, misses, probes = state
        which, running_off = suspicion(basis, tried).argmax(), slopes[xp.minimum(probes, 1)] @ basis
        is_extreme = suspicion(basis, tried).max() >= xp.where(is_certain, _SUSPECT, _VERY_SUSPECT)
        is_first = is_extreme & (probes < 2) & (running_off != 0).any()
        within = xp.where(is_first, running_off, basis[which])
        within = within / abs(within).max()
        within = within / xp.linalg.norm(within)
        direction = without_rounding((basis @ within)[:, None], found.scale)[:, 0]
        short = xp.minimum(0.9 * abs(point[which]) / xp.maximum(abs(direction[which]), 1e-300), 1e-3)

        def probe(seen: tuple[Any, Any]) -> tuple[Any, Any]:
            change = rise(point + xp.array([1.0, -1.0, short, -short])[seen[1]] * direction)
            return xp.where(seen[1] < 2, change < 1e-3, change > 1e-3 + noise), seen[1] + 1

        is_flat = while_loop(lambda seen: ~seen[0] & (seen[1] < 2 + 2 * is_extreme), probe, (np.False_, 0))[0]
        # A reflection turns the basis so that one column is the direction, and that column moves to the flat ones.
        column = places == abs(within).argmax()
        mirror = within + xp.sign(within) * column
        turned = (basis - 2 * xp.outer(basis @ mirror, mirror) / (mirror @ mirror)) * ~column[None]
        basis, flat = select(is_flat, (turned, flat + xp.outer(direction, column)), (basis, flat))
        return basis, flat, tried | ((places == which) & ~is_first), misses + ~is_flat, probes + 1

    def is_suspect(state: tuple[Any, ...]) -> Any:
        return (suspicion(state[0], state[2]).max() >= _SUSPECT) & (state[3] < _MOST_PROBES)

    basis, flat, *_ = while_loop(is_suspect, test_next, (found.basis, found.flat, places < 0, 0, 0))
    return found._replace(basis=basis, flat=flat)


def without_rounding(directions: Any, scale: Any) -> Any:
    """Return the directions with zero in place of each entry that is tiny beside the largest."""
    size = abs(directions) * scale[:, None]
    return array_module(size).where(size > 1e-5 * size.max(axis=0)[None], directions, 0.0)


def carry_flat(jacobian: Any, flat: Any) -> Any:
    """Return how functions move along flat directions. Movement that cancels to rounding is none."""
    moved = jacobian @ flat
    return array_module(moved).where(abs(moved) > 1e-6 * (abs(jacobian) @ abs(flat)), moved, 0.0)


def _simplest(flat: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return a basis of the flat directions in reduced echelon form, so that each involves few parameters."""
    rows = (flat * scale[:, None]).T.copy()
    for i in range(len(rows)):
        pivot = np.argmax(np.abs(rows[i]) > 0.999 * np.abs(rows[i]).max())
        rows[i] /= rows[i, pivot]
        others = np.arange(len(rows)) != i
        rows[others] -= np.outer(rows[others, pivot], rows[i])
    return without_rounding(rows.T / scale[:, None], scale)


def identify_likelihood(
    objective: LikelihoodObjective, model: Quadratic, scores: Callable[[], Any], weights: Any
) -> Identification:
    """Return what a likelihood identifies at `model.point`. `scores()` returns each row's scores at that point."""
    point = model.point

    def identify() -> Identification:
        matrix = objective.outer_product(point, scores()) if objective.has_jumps else model.matrix
        found = from_hessian(matrix, scores, weights, objective.space.near_bound(point), objective.unit)
        slopes = array_module(point).stack([model.gradient, matrix @ point])

        def rise(other: Any) -> Any:
            return abs(objective.total(objective.probe(other).vector) - model.value)

        noise = np.inf if objective.has_jumps else model.noise
        return with_one_sided_flats(found, point, slopes, rise, noise, _is_certain(model))

    return cond(model.is_finite, identify, lambda: Identification.unknown(len(point)))


def identify_moments(objective: MomentsObjective, point: Any, sums: Any, slopes: Any, whiten: Any) -> Identification:
    """Return what moments identify at a point. `whiten` times their `sums` has the identity as its variance."""
    found = from_jacobian(whiten @ slopes, objective.space.near_bound(point))
    running_off = array_module(point).stack([sums, slopes @ point]) @ whiten.T @ (whiten @ slopes)

    def rise(other: Any) -> Any:
        return ((whiten @ (objective.probe(other).vector - sums)) ** 2).sum() / 2

    return with_one_sided_flats(found, point, running_off, rise, np.inf)


def _is_certain(model: Quadratic) -> Any:
    """Return whether a likelihood gives every row a probability of one."""
    return model.magnitude < 1e-6 * model.unit


def is_separated(model: Quadratic, found: Identification) -> Any:
    """Return whether a likelihood gives every row a probability of one, and does not fall along some direction.

    That is complete separation: the maximum is at infinity, so the point is no estimate. A sum of squares that fits
    exactly has a value of zero too, but not the faint curvature of a tail.
    """
    bend = model.point @ model.matrix @ model.point
    is_tail = ((bend > 4 * model.magnitude) & (bend < model.unit)) | ~found.basis.any()
    return (model.residuals is None) & found.flat.any() & _is_certain(model) & is_tail
