"""All of a problem's parameters as one vector of unconstrained coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.inference.parameters.constraints import Interval, Parameter
from jaxmatch.inference.parameters.held import as_parameter
from jaxmatch.inference.parameters.layout import Layout, take_apart
from jaxmatch.inference.parameters.values import ParameterValues
from jaxmatch.limits import MOST_PARAMETERS, check_size
from jaxmatch.numerics.control_flow import array_module, is_traced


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


@jax.tree_util.register_pytree_node_class
class Space:
    """The layout, labels and constraints of a pytree of starting values.

    Optimisers move unconstrained coordinates, named `raw`, such as the log of a positive parameter. Under `jit` the
    starting values, bounds and fixed values are arguments.
    """

    def __init__(self, layout: Layout, leaves: list[Parameter], labels: list[str], start: Any = None) -> None:
        self.layout, self.leaves, self.labels, self._start = layout, leaves, labels, start

    def tree_flatten(self) -> tuple[Any, Any]:
        arrays, records = zip(*(leaf._take_apart() for leaf in self.leaves), strict=True)
        return (arrays, self._start), (records, self.layout, tuple(self.labels))

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> Space:
        records, layout, labels = static
        return cls(layout, list(map(Parameter._put_together, arrays[0], records)), list(labels), arrays[1])

    @property
    def _pieces(self) -> list[Any]:
        """Each leaf's starting coordinates. Traced ones are not kept, since they may belong to an inner loop."""
        pieces = vars(self).get("_known_pieces") or [leaf._unconstrain(leaf.value) for leaf in self.leaves]
        if not is_traced(*pieces):
            vars(self)["_known_pieces"] = pieces
        return pieces

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.cumsum([0, *map(len, self._pieces)])

    @cached_property
    def _natural_ends(self) -> np.ndarray:
        return np.cumsum([0, *(leaf.value.size for leaf in self.leaves)])

    @property
    def start(self) -> Any:
        """The coordinates at which a search starts."""
        return _joined([np.zeros(0), *self._pieces]) if self._start is None else self._start

    @cached_property
    def fixed(self) -> np.ndarray:
        """The mask of the parameters that are not estimated."""
        return np.concatenate([np.zeros(0, bool), *(leaf._fixed().ravel() for leaf in self.leaves)])

    @property
    def has_constraints(self) -> bool:
        return any(leaf._constrained for leaf in self.leaves)

    @property
    def logarithmic(self) -> Any:
        """The mask of the coordinates that are logs or log odds."""
        if not self.has_constraints:
            return np.zeros(self._ends[-1], bool)
        return _joined([leaf._is_logarithmic(n) for leaf, n in zip(self.leaves, np.diff(self._ends), strict=True)])

    @property
    def transform(self) -> Transform:
        constants = tuple(leaf._constants() for leaf in self.leaves)
        return Transform(constants, self.layout, tuple(map(type, self.leaves)), tuple(self._ends.tolist()))

    @classmethod
    def of(cls, start: Any) -> Space:
        if isinstance(start, Space):
            return start
        if isinstance(start, ParameterValues):
            return cls._of_fit(start)
        sizes = [np.size(leaf.value if isinstance(leaf, Parameter) else leaf) for leaf in _leaves(start)]
        check_size("The number of starting values", sum(sizes), MOST_PARAMETERS, 0)
        layout, leaves, labels = take_apart(start)
        space = cls(layout, list(map(as_parameter, leaves)), labels)
        if space.start.size == 0:
            raise InputError("start has no free parameter. Give at least one value that is not jm.Fixed.")
        if is_traced(values := _joined([leaf.value.ravel() for leaf in space.leaves])):
            return space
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
        """Return a space with the same constraints, whose starting values are earlier estimates."""
        return Space(self.layout, self.leaves, self.labels, self.coordinates(natural))

    def _by_leaf(self, raw: np.ndarray) -> list[np.ndarray]:
        return [raw[a:b] for a, b in pairwise(self._ends)]

    def _values(self, natural: np.ndarray) -> list[np.ndarray]:
        pieces = [natural[a:b] for a, b in pairwise(self._natural_ends)]
        return [piece.reshape(leaf.value.shape) for leaf, piece in zip(self.leaves, pieces, strict=True)]

    def natural(self, raw: Any) -> tuple[Any, Any]:
        """The flat parameters in natural units, and their Jacobian in the coordinates."""
        if self.has_constraints or is_traced(raw):
            value, jacobian = _natural(self.transform, raw)
            return array_module(value).asarray(value, dtype=float), array_module(value).asarray(jacobian, dtype=float)
        value = np.concatenate([leaf.value.ravel() for leaf in self.leaves])
        value[~self.fixed] = raw
        return value, np.eye(len(value))[:, ~self.fixed]

    def coordinates(self, natural: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [leaf._unconstrain(v) for leaf, v in zip(self.leaves, self._values(natural), strict=True)]
        )

    def near_bound(self, raw: np.ndarray) -> np.ndarray:
        return _joined([leaf._near_bound(r) for leaf, r in zip(self.leaves, self._by_leaf(raw), strict=True)])

    def pinned(self, coordinates: np.ndarray, natural: np.ndarray) -> np.ndarray:
        """The mask of parameters on a bound, from the mask of coordinates that are."""
        parts = zip(self.leaves, self._by_leaf(coordinates), self._values(natural), strict=True)
        return _joined([leaf._pinned_by(mask, value).ravel() for leaf, mask, value in parts])

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """For each coordinate, the bounds of its parameter if that is an `Interval`, and otherwise infinities."""
        low, high = [], []
        for leaf, count in zip(self.leaves, np.diff(self._ends), strict=True):
            low.append(leaf._bounds()[0] if isinstance(leaf, Interval) else np.full(count, -np.inf))
            high.append(leaf._bounds()[1] if isinstance(leaf, Interval) else np.full(count, np.inf))
        return _joined(low), _joined(high)

    def ranges(self) -> np.ndarray:
        """Return the least and the greatest value that each parameter's constraint allows, as two rows."""
        ends = [[np.broadcast_to(x, leaf.value.shape).ravel() for x in leaf._range()] for leaf in self.leaves]
        return np.hstack([np.zeros((2, 0)), *ends])

    def in_box(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates with each `Interval`'s in natural units, and the derivatives of that change."""
        value, jacobian = self.natural(raw)
        box, slope = [], []
        for leaf, (a, b), first in zip(self.leaves, pairwise(self._ends), self._natural_ends, strict=False):
            free = first + np.flatnonzero(~leaf._fixed())
            box.append(value[free] if isinstance(leaf, Interval) else raw[a:b])
            slope.append(jacobian[free, np.arange(a, b)] if isinstance(leaf, Interval) else np.ones(b - a))
        return _joined(box), _joined(slope)

    def coordinates_of_keys(self, keys: Sequence[str]) -> np.ndarray:
        """Return the mask of the coordinates that move the parameters with these keys in a dict of them."""
        if unknown := [key for key in keys if self.layout.kind != "dict" or key not in self.layout.keys]:
            raise InputError(f"The parameters have no key {listing(unknown)}. Use the keys of the starting values.")
        leaves = np.repeat([key in keys for key in self.layout.keys], [len(x.shapes()) for x in self.layout.children])
        return np.repeat(leaves, np.diff(self._ends))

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


def _joined(pieces: list[Any]) -> Any:
    return array_module(*pieces).concatenate(pieces)
