"""The names of the entries of each array in a pytree: `educ` in the label `beta[educ]`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmatch.inference.parameters.layout import Layout, child_path


class ArrayPlace(NamedTuple):
    """Where one array lies in a pytree, and in the vector of all its numbers."""

    path: str
    shape: tuple[int, ...]
    at: slice

    @property
    def size(self) -> int:
        return self.at.stop - self.at.start

    def labels(self, names: Sequence[str]) -> list[str]:
        """Return the labels that the array would have if it were a Series or DataFrame with these names."""
        is_bare = not self.path and len(self.shape) == 1
        return [name if is_bare else f"{self.path or 'params'}[{name}]" for name in names]

    def names(self, labels: Sequence[str]) -> list[str] | None:
        """Return the names of the array's entries, given all the pytree's labels, or None if they are only numbered."""
        own = list(labels[self.at])
        numbers = (", ".join(map(str, index)) for index in np.ndindex(*self.shape))
        if all(label.endswith(f"[{number}]") for label, number in zip(own, numbers, strict=True)) and all(
            label.rpartition("[")[0] == own[0].rpartition("[")[0] for label in own
        ):
            return None
        # The last two forms are those that `jm.stack` gives to a fit of one bare array.
        for head, tail in ((f"{self.path or 'params'}[", "]"), (f"{self.path}.params[", "]"), (f"{self.path}.", "")):
            if all(label.startswith(head) and label.endswith(tail) for label in own):
                return [label.removeprefix(head).removesuffix(tail) for label in own]
        return own


def array_places(layout: Layout, path: str = "", first: int = 0) -> Iterator[ArrayPlace]:
    """Yield each array of a pytree that has at least one axis."""
    if layout.kind == "array" and layout.shape:
        yield ArrayPlace(path, layout.shape, slice(first, first + layout.size))
    for key, child in zip(layout.keys, layout.children, strict=True):
        yield from array_places(child, child_path(path, layout.kind, key), first)
        first += child.size
