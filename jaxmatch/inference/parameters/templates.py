"""Giving a saved layout the classes of a user's own pytree, after checking that the two match."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxmatch.errors import InputError, listing
from jaxmatch.inference.parameters.entry_names import array_places
from jaxmatch.inference.parameters.layout import Layout, child_path, take_apart
from jaxmatch.inference.parameters.values import ParameterValues


def with_classes_of(like: Any, saved: Layout, labels: Sequence[str]) -> Layout:
    """Return the saved layout with the classes and settings of `like`, which is a pytree or a fit."""
    own, own_labels = (like._layout, like._labels) if isinstance(like, ParameterValues) else take_apart(like)[::2]
    merged = _merged(saved, own, "")
    wanted = {place.path: place.names(own_labels) for place in array_places(own)}
    for place in array_places(saved):
        for theirs, ours in zip(place.names(labels) or (), wanted.get(place.path) or (), strict=False):
            if theirs != ours:
                raise _mismatch(place.path, f"the entry {theirs!r}", f"the entry {ours!r}")
    return merged


def _merged(saved: Layout, own: Layout, path: str) -> Layout:
    """Return a saved layout with the classes of a template. A dict keeps its saved order, which is the numbers'."""
    same_keys = set(saved.keys) == set(own.keys) if saved.kind == "dict" else saved.keys == own.keys
    if (saved.kind, saved.shape, _setting(saved)) != (own.kind, own.shape, _setting(own)) or not same_keys:
        if saved.kind == own.kind and (unshared := [key for key in saved.keys if key not in own.keys]):
            raise _mismatch(path, listing(map(repr, unshared)), "no such part")
        if saved.kind == own.kind and (unshared := [key for key in own.keys if key not in saved.keys]):
            raise _mismatch(path, "no such part", listing(map(repr, unshared)))
        raise _mismatch(path, _describe(saved), _describe(own))
    children = (
        _merged(child, own.children[own.keys.index(key)], child_path(path, saved.kind, key))
        for key, child in zip(saved.keys, saved.children, strict=True)
    )
    return replace(saved, children=tuple(children), node=own.node)


def _setting(layout: Layout) -> Any:
    """Return a setting if it is of a kind that files hold."""
    return layout.node if isinstance(layout.node, int | str) else None


def _describe(layout: Layout) -> str:
    if layout.kind == "array":
        return f"an array of shape {layout.shape}" if layout.shape else "a single value"
    if layout.kind == "none":
        return "None or a function" if _setting(layout) is None else f"the setting {layout.node!r}"
    kind = "class with the fields" if layout.kind == "record" else f"{layout.kind} with the keys"
    return f"a {kind} {listing(layout.keys, 20)}"


def _mismatch(path: str, saved: str, own: str) -> InputError:
    return InputError(
        f"like does not match the saved parameters{f' at {path}' if path else ''}: the file has {saved} where like has "
        f"{own}. Pass a pytree built as the fit's start was, or leave like out."
    )
