"""A pair's payoff and outcomes, averaged over its frailties.

Apart from terms in the horizon, they depend only on each risk's index `log k + shape * log(horizon)`. One table over
the two indices therefore serves millions of pairs.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import interpolate, ndimage

from jaxmatch.models.placement.kernels.payoffs import Params, prospects

_LOW, _HIGH, _STEP = -15.0, 12.0, 0.3  # of the table's indices. Any pair beyond them gets its own quadrature.
_REACH = 5.0  # standard deviations


def _normal_nodes(spread: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for a standard normal that moves an index by `spread`, by the trapezoid rule."""
    nodes = np.linspace(-_REACH, _REACH, 2 * int(np.ceil(_REACH * max(1.0, 1.5 * spread))) + 1)
    return nodes, np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()


class AveragedProspects:
    """Interpolates pairs' payoffs and outcomes, averaged over frailties, at one value of the parameters."""

    def __init__(self, params: Params) -> None:
        self._params, self._root = params, np.asarray(params["frailty_root"])
        self._nodes = [_normal_nodes(np.abs(column).max()) for column in self._root.T]

    def _given_frailties(self, index: np.ndarray) -> np.ndarray:
        """Return five numbers for each pair, whose frailties are already in `index`.

        They are the three reasons' probabilities, and then for each of the two risks, its probability times the mean of
        `log(duration / horizon)` given that risk.
        """
        found = prospects(self._params, index, np.zeros(len(index)))
        return np.column_stack([found[:, 1:4], found[:, 1:3] * found[:, 4:6]])

    @cached_property
    def _table(self) -> np.ndarray:
        """Cubic splines of the five numbers' averages over frailties, with shape (5, n, n).

        Each frailty factor shifts both indices, and a shift along one axis of the table is a matrix product.
        """
        inner = np.arange(_LOW - 3, _HIGH + 3, _STEP)  # with a margin, since the splines are poor at their ends
        margins = (_REACH * np.abs(self._root).sum(axis=1) + _STEP) * np.array([[-1], [1]])
        axes = [np.linspace(a, b, min(400, int((b - a) / _STEP))) for a, b in (inner[[0, -1], None] + margins).T]
        found = self._given_frailties(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2))
        found, splines = found.T.reshape(5, *map(len, axes)), [interpolate.CubicSpline(x, np.eye(len(x))) for x in axes]
        for column, (nodes, weights), points in zip(self._root.T, self._nodes, (axes, [inner] * 2), strict=True):
            left, right = (
                spline(np.clip(x[None] + size * nodes[:, None], *spline.x[[0, -1]]))
                for spline, x, size in zip(splines, points, column, strict=True)
            )
            found = np.sum([w * a @ found @ b.T for w, a, b in zip(weights, left, right, strict=True)], axis=0)
        return np.stack([ndimage.spline_filter(own) for own in found])

    def _averaged(self, log_k: np.ndarray, log_horizon: np.ndarray, combinations: np.ndarray) -> np.ndarray:
        """Return weighted sums of the five averages, with a row for each of `combinations` and a column per pair."""
        index = log_k + self._params["shape"] * log_horizon[:, None]
        at, tables = (index.T - _LOW + 3) / _STEP, np.tensordot(combinations, self._table, 1)
        found = np.array([ndimage.map_coordinates(own, at, mode="mirror", prefilter=False) for own in tables])
        beyond = np.flatnonzero(((index < _LOW) | (index > _HIGH)).any(axis=1))
        if len(beyond):
            (first, weights), (second, others) = self._nodes
            shifts = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2) @ self._root.T
            for own in np.array_split(beyond, -(-len(beyond) // 1024)):
                values = self._given_frailties((index[own, None] + shifts).reshape(-1, 2)).reshape(len(own), -1, 5)
                found[:, own] = combinations @ (np.outer(weights, others).ravel() @ values).T
        return found

    def payoffs(self, log_k: np.ndarray, log_horizon: np.ndarray) -> np.ndarray:
        """Return the pairs' expected payoffs, given the logs of their hazards' scales without frailties."""
        mu, phi, phi_bar = (self._params[name] for name in ("mu", "phi", "phi_bar"))
        level, slope = self._averaged(log_k, log_horizon, np.array([[*mu, *phi[:2]], [*phi + phi_bar, 0, 0]]))
        return level + slope * log_horizon

    def outcomes(self, log_k: np.ndarray, log_horizon: np.ndarray) -> np.ndarray:
        """(pairs, 2, 3): each reason's probability, and that times the mean log duration."""
        found = self._averaged(log_k, log_horizon, np.eye(5)).T
        return np.stack([found[:, :3], found[:, :3] * log_horizon[:, None] + np.pad(found[:, 3:], [(0, 0), (0, 1)])], 1)
