"""The shape of a pytree of parameters: between the tree, a flat vector and labels."""

from __future__ import annotations

import math
import sys
from collections import namedtuple
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError


@dataclass(frozen=True)
class Layout:
    """A pytree's structure without its numbers. Unlike JAX's own, it keeps the order of a dict and can be saved."""

    kind: str  # "array", "dict", "list", "tuple", "record" (any other pytree node), or "none" for what is not estimated
    keys: tuple[Any, ...] = ()
    children: tuple[Layout, ...] = ()
    shape: tuple[int, ...] = ()
    node: Any = field(default=None, repr=False)  # JAX's definition of a record, or the value that is not estimated

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.kind == "array" else sum(child.size for child in self.children)

    def shapes(self) -> list[tuple[int, ...]]:
        return [self.shape] if self.kind == "array" else [shape for child in self.children for shape in child.shapes()]

    def build(self, leaves: Iterator[Any]) -> Any:
        """The tree with these leaves."""
        if self.kind in ("array", "none"):
            return next(leaves) if self.kind == "array" else self.node
        parts = [child.build(leaves) for child in self.children]
        if self.kind == "record":
            return self.node.unflatten(parts)
        return dict(zip(self.keys, parts, strict=True)) if self.kind == "dict" else _SEQUENCES[self.kind](parts)

    def split(self, vector: Any) -> list[Any]:
        """The leaves, as consecutive pieces of a vector's last axis."""
        shapes = self.shapes()
        ends = np.cumsum([0, *map(math.prod, shapes)])
        lead = vector.shape[:-1]
        return [vector[..., a:b].reshape(lead + s) for a, b, s in zip(ends, ends[1:], shapes, strict=False)]

    def unflatten(self, vector: Any) -> Any:
        return self.build(iter(self.split(vector)))

    def to_json(self) -> dict[str, Any]:
        if not all(isinstance(key, str | int | float | bool) for key in self.keys):
            raise InputError(f"Only text and numbers can be saved as keys of parameters, not {self.keys}.")
        children = [child.to_json() for child in self.children]
        saved = {"kind": self.kind, "keys": list(self.keys), "children": children, "shape": list(self.shape)}
        return saved | ({"value": self.node} if isinstance(self.node, int | str) else {})

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Layout:
        """A record comes back as a named tuple with the same fields, since loading imports no user's class."""
        keys, node = tuple(saved["keys"]), saved.get("value")
        if saved["kind"] == "record":
            record = namedtuple("Record", map(str, keys), rename=True)  # type: ignore[misc]
            node = jax.tree.structure(record(*[0] * len(keys)))
        return cls(saved["kind"], keys, tuple(map(cls.from_json, saved["children"])), tuple(saved["shape"]), node)


_SEQUENCES = {"list": list, "tuple": tuple}


def child_path(path: str, kind: str, key: Any) -> str:
    """Return the path of one part of a node of this kind, such as `costs.fixed` or `costs[0]`."""
    if kind in _SEQUENCES:
        return f"{path or 'params'}[{key}]"
    return f"{path}.{key}" if path else str(key)


def take_apart(tree: Any) -> tuple[Layout, list[Any], list[str]]:
    """A tree's layout, its leaves, and a label for every number in it, such as `beta[educ]` or `costs.fixed`."""
    leaves: list[Any] = []
    labels: list[str] = []

    def visit(item: Any, path: str, in_setting: bool) -> Layout:
        if item is None or (in_setting and _is_setting(item)):
            return Layout("none", node=item)
        node = None
        if isinstance(item, dict):
            kind, keys, parts = "dict", [k.item() if isinstance(k, np.generic) else k for k in item], item.values()
        elif type(item) in (list, tuple):
            kind, keys, parts = type(item).__name__, list(range(len(item))), item
        elif jax.tree_util.all_leaves([item]):
            source = getattr(item, "_labelled", item)
            leaves.append(item)
            labels.extend(_entry_labels(path, source))
            return Layout("array", shape=np.shape(source))
        else:
            pairs, node = jax.tree_util.tree_flatten_with_path(item, is_leaf=lambda part: part is not item)
            kind, keys, parts = "record", [_key_name(key) for (key,), _ in pairs], [part for _, part in pairs]  # type: ignore[assignment]
        paths = [child_path(path, kind, key) for key in keys]
        settings = [_may_be_setting(item, key) if _is_module(item) else in_setting for key in keys]
        return Layout(kind, tuple(keys), tuple(map(visit, parts, paths, settings)), node=node)

    return visit(tree, "", False), leaves, labels


def _is_module(item: Any) -> bool:
    return "equinox" in sys.modules and isinstance(item, sys.modules["equinox"].Module)


def _may_be_setting(module: Any, name: Any) -> bool:
    """Return whether a field may be a setting and not a parameter.

    A field that is declared as a float or an array is a parameter, even if it starts at a whole number.
    """
    declared = next((str(own.type) for own in fields(module) if own.name == name), "")
    return not any(word in declared for word in ("float", "Array", "ndarray"))


def _is_setting(item: Any) -> bool:
    """Return whether a field of an Equinox module is not estimated: a whole number, a text or a function."""
    return isinstance(item, int | str) or (callable(item) and jax.tree_util.all_leaves([item]))


def _key_name(key: Any) -> str:
    return str(getattr(key, "name", getattr(key, "key", getattr(key, "idx", key))))


def _entry_labels(path: str, leaf: Any) -> list[str]:
    shape = np.shape(leaf)
    if not shape:
        return [path or "value"]
    axes = leaf.axes if isinstance(leaf, pd.Series | pd.DataFrame) else [range(length) for length in shape]
    texts = [[", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in axis] for axis in axes]
    entries = [", ".join(text[i] for text, i in zip(texts, at, strict=True)) for at in np.ndindex(*shape)]
    if not path and isinstance(leaf, pd.Series):
        return entries
    return [f"{path or 'params'}[{entry}]" for entry in entries]


def flatten(tree: Any) -> np.ndarray:
    """A tree's numbers, in its layout's order."""
    leaves = [np.asarray(getattr(leaf, "_labelled", leaf), dtype=float).ravel() for leaf in take_apart(tree)[1]]
    return np.concatenate([np.zeros(0), *leaves])
