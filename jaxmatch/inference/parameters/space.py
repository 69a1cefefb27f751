"""All of a problem's parameters as one vector of unconstrained coordinates."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.inference.parameters.constraints import Covariance, Interval, Parameter
from jaxmatch.inference.parameters.layout import Layout, take_apart
from jaxmatch.inference.parameters.values import ParameterValues
from jaxmatch.limits import MOST_PARAMETERS, check_size


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transform:
    """The map from coordinates to parameters in natural units, as an argument for compiled code."""

    constants: tuple[tuple[Any, ...], ...]
    layout: Layout = field(metadata={"static": True})
    kinds: tuple[type[Parameter], ...] = field(metadata={"static": True})
    ends: tuple[int, ...] = field(metadata={"static": True})

    @jax.jit  # so that each fit's trace reuses it
    def leaves(self, raw: Array) -> list[Array]:
        pieces = zip(self.kinds, self.ends, self.ends[1:], self.layout.shapes(), self.constants, strict=False)
        return [kind._constrain(raw[a:b], shape, *constants) for kind, a, b, shape, constants in pieces]

    def tree(self, raw: Array) -> Any:
        return self.layout.build(iter(self.leaves(raw)))


@jax.jit
def _natural(transform: Transform, raw: Array) -> tuple[Array, Array]:
    def flat(raw: Array) -> tuple[Array, Array]:
        vector = jnp.concatenate([leaf.ravel() for leaf in transform.leaves(raw)])
        return vector, vector

    return jax.jacfwd(flat, has_aux=True)(raw)[::-1]


class Space:
    """The layout, labels and constraints of a pytree of starting values."""

    def __init__(self, layout: Layout, leaves: list[Parameter], labels: list[str]) -> None:
        self.layout, self.leaves, self.labels = layout, leaves, labels
        pieces = [leaf._unconstrain(leaf.value) for leaf in leaves]
        self.start = np.concatenate([np.zeros(0), *pieces])
        self._ends = np.cumsum([0, *map(len, pieces)])
        self._natural_ends = np.cumsum([0, *(leaf.value.size for leaf in leaves)])
        self.fixed = np.concatenate([np.zeros(0, bool), *(leaf._fixed().ravel() for leaf in leaves)])
        self.logarithmic = np.concatenate([np.zeros(0, bool), *map(_logarithmic, leaves, pieces)])
        constants = tuple(leaf._constants() for leaf in leaves)
        self.transform = Transform(constants, layout, tuple(map(type, leaves)), tuple(self._ends.tolist()))

    @classmethod
    def of(cls, start: Any) -> Space:
        if isinstance(start, Space):
            return start
        if isinstance(start, ParameterValues):
            return cls._of_fit(start)
        sizes = [np.size(leaf.value if isinstance(leaf, Parameter) else leaf) for leaf in _leaves(start)]
        check_size("The number of starting values", sum(sizes), MOST_PARAMETERS, 0)
        layout, leaves, labels = take_apart(start)
        space = cls(layout, [leaf if isinstance(leaf, Parameter) else Parameter(leaf) for leaf in leaves], labels)
        if space.start.size == 0:
            raise InputError("start has no free parameter. Give at least one value that is not jm.Fixed.")
        values = np.concatenate([leaf.value.ravel() for leaf in space.leaves])
        bad = [label for label, ok in zip(labels, np.isfinite(values) | space.fixed, strict=True) if not ok]
        if bad:
            raise InputError(f"The starting value of {listing(bad)} is not finite. Give a number.")
        return space

    @classmethod
    def _of_fit(cls, fit: ParameterValues) -> Space:
        """Start from a fit's estimates, under its labels and constraints."""
        space = getattr(fit, "_space", None)
        if space is None:
            raise InputError("This fit does not record its constraints, so it cannot be a start. Pass fit.params.")
        return space.starting_at(fit._values)

    def starting_at(self, natural: np.ndarray) -> Space:
        """The same constraints, for a search that goes on from earlier estimates."""
        moved = copy.copy(self)
        moved.start = self.coordinates(natural)
        return moved

    def _by_leaf(self, raw: np.ndarray) -> list[np.ndarray]:
        return np.split(raw, self._ends[1:-1])

    def _values(self, natural: np.ndarray) -> list[np.ndarray]:
        pieces = np.split(natural, self._natural_ends[1:-1])
        return [piece.reshape(leaf.value.shape) for leaf, piece in zip(self.leaves, pieces, strict=True)]

    def natural(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat parameters in natural units, and their Jacobian in the coordinates."""
        if any(leaf._constrained for leaf in self.leaves):
            value, jacobian = _natural(self.transform, raw)
            return np.asarray(value, dtype=float), np.asarray(jacobian, dtype=float)
        value = np.concatenate([leaf.value.ravel() for leaf in self.leaves])
        value[~self.fixed] = raw
        return value, np.eye(len(value))[:, ~self.fixed]

    def coordinates(self, natural: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [leaf._unconstrain(v) for leaf, v in zip(self.leaves, self._values(natural), strict=True)]
        )

    def near_bound(self, raw: np.ndarray) -> np.ndarray:
        return np.concatenate([leaf._near_bound(r) for leaf, r in zip(self.leaves, self._by_leaf(raw), strict=True)])

    def pinned(self, coordinates: np.ndarray, natural: np.ndarray) -> np.ndarray:
        """The mask of parameters on a bound, from the mask of coordinates that are."""
        parts = zip(self.leaves, self._by_leaf(coordinates), self._values(natural), strict=True)
        return np.concatenate([leaf._pinned_by(mask, value).ravel() for leaf, mask, value in parts])

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """For each coordinate, the bounds of its parameter if that is an `Interval`, and otherwise infinities."""
        low, high = np.full((2, len(self.start)), [[-np.inf], [np.inf]])
        for leaf, a, b in zip(self.leaves, self._ends, self._ends[1:], strict=False):
            if isinstance(leaf, Interval):
                low[a:b], high[a:b] = leaf.low.ravel(), leaf.high.ravel()
        return low, high

    def in_box(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates with each `Interval`'s in natural units, and the derivative of each in the original."""
        box, slope = raw.copy(), np.ones(len(raw))
        value, jacobian = self.natural(raw)
        for leaf, a, b, first in zip(self.leaves, self._ends, self._ends[1:], self._natural_ends, strict=False):
            if isinstance(leaf, Interval):
                box[a:b], slope[a:b] = value[first : first + b - a], np.diag(jacobian[first:, a:b])
        return box, slope

    def coordinate_of(self, position: int) -> int | None:
        """The coordinate that moves one parameter and no other, if there is one."""
        which = int(np.searchsorted(self._natural_ends, position, side="right")) - 1
        leaf, first = self.leaves[which], self._natural_ends[which]
        if self.fixed[position] or (leaf._constrained and not isinstance(leaf, Interval)):
            return None
        return int(self._ends[which] + np.sum(~self.fixed[first:position]))


def _leaves(start: Any) -> list[Any]:
    """Return a pytree's leaves. Unlike `jax.tree.leaves`, this allows a dict with both text and numbers as keys."""
    if isinstance(start, dict):
        return [leaf for part in start.values() for leaf in _leaves(part)]
    parts = jax.tree.leaves(start, lambda node: isinstance(node, dict))
    return [leaf for part in parts for leaf in (_leaves(part) if isinstance(part, dict) else [part])]


def _logarithmic(leaf: Parameter, raw: np.ndarray) -> np.ndarray:
    """Which coordinates are logs or log odds. They have no units, and a step of five in one is large."""
    if isinstance(leaf, Interval):
        return (np.isfinite(leaf.low) | np.isfinite(leaf.high)).ravel()
    if isinstance(leaf, Covariance):
        return np.equal(*np.tril_indices(len(leaf.value)))
    return np.full(raw.shape, leaf._constrained)
