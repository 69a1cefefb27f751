"""What a problem declares about itself, which decides how it is searched and checked."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import numpy as np

from jaxmatch.errors import check_choice

SMOOTHNESS = ("unknown", "smooth", "small_jumps")


@dataclass(frozen=True)
class Traits:
    """The fields of the same names in `jm.Likelihood` and `jm.Moments`.

    A model's data may declare them too, in attributes of those names. They then hold for any function of that data,
    such as a user's own that calls the model's `loglik`.
    """

    smoothness: str = "unknown"
    cheap_scores: bool = False
    costly_hessian: bool = False
    small_operations: bool = False  # only data declare this: no one operation is worth sharing among threads
    batches_itself: bool = False  # only data declare this: the function takes its rows a few at a time
    cheap_value: bool = False  # only data declare this: the value alone repays a compiled program of its own

    def __post_init__(self) -> None:
        check_choice("smoothness", self.smoothness, SMOOTHNESS)

    def with_those_in(self, tree: Any) -> Traits:
        """Add what the nodes of a pytree declare. Smoothness is not inherited, since other code may add jumps."""
        nodes: list[Any] = []
        jax.tree.leaves(tree, lambda node: bool(nodes.append(node)))  # type: ignore[func-returns-value]
        has_jumps = any(_declares(node, "smoothness", "small_jumps") for node in nodes)
        flags = [own.name for own in fields(self) if own.name != "smoothness"]
        declared = {name: True for name in flags if any(_declares(node, name, True) for node in nodes)}
        return replace(self, smoothness="small_jumps" if has_jumps else self.smoothness, **declared)


def _declares(node: Any, name: str, value: str | bool) -> bool:
    """Return whether an attribute has this value. An array of the same name is data, and declares nothing."""
    is_defined = hasattr(type(node), name) or name in getattr(node, "__dict__", ())  # `__getattr__` might raise
    found = getattr(node, name) if is_defined else None
    return isinstance(found, str | bool | np.bool_) and bool(found == value)
