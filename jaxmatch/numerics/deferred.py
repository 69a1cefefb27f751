"""A pytree whose arrays are made at their first use."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax

from jaxmatch.numerics.control_flow import computing_now


@jax.tree_util.register_pytree_node_class
class Deferred:
    """A model's arrays, made at their first use. They may be large, and a fit in shards never needs them."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make

    @cached_property
    def value(self) -> Any:
        with computing_now():  # the first use may be inside a user's jit
            return self._make()

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.value,), None

    @classmethod
    def tree_unflatten(cls, _: None, values: tuple[Any]) -> Deferred:
        made = object.__new__(cls)
        vars(made)["value"] = values[0]
        return made
