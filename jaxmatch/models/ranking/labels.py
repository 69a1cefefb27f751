"""Matches a fit or a dict of parameters to a model's labels. Each earlier stage has a nested dict of its own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import jax
import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.frames.alignment import Labelled
from jaxmatch.inference import Estimates, align_known_params, labels_of


@dataclass(frozen=True)
class Labels:
    """The labels of every parameter that a model can have. It is hashable, so the data can carry it through `jit`."""

    labels: tuple[str, ...]
    own: Labelled = field(compare=False, repr=False)
    stages: dict[str, Labelled] = field(compare=False, repr=False)

    @classmethod
    def of(cls, own: Labelled, stages: dict[str, Labelled]) -> Labels:
        return cls(tuple(labels_of(own | stages)), own, stages)

    def aligned(self, params: Any, option: str = "params") -> dict[str, Any]:
        """Return a fit's parameters once its labels are checked, or a dict with its Series in the model's order."""
        if isinstance(params, Estimates):
            self._check(params)
            params = params.params
        if not isinstance(params, Mapping):
            raise InputError(f"{option} must be a fit, or a dict of parameters such as fit.params.")
        return align_known_params(params, self.own, option) | {
            name: align_known_params(params[name], like, f"{option}[{name!r}]")
            for name, like in self.stages.items()
            if name in params
        }

    def _check(self, fit: Estimates) -> None:
        """Refuse a fit with other labels. Entries that are only numbered, as from plain arrays, are taken in order."""
        bare = labels_of(jax.tree.map(np.asarray, self.own | self.stages))
        own, numbered = _by_parameter(self.labels), _by_parameter(bare)
        for name, found in _by_parameter(fit.labels).items():
            if name in own and found not in (own[name], numbered[name]):
                theirs, ours = next(x for x in zip_longest(found, own[name], fillvalue="nothing") if x[0] != x[1])
                raise InputError(f"The fit has {theirs} where this model has {ours}. Use the model that made it.")


def _by_parameter(labels: Iterable[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for label in labels:
        found.setdefault(label.partition("[")[0], []).append(label)
    return found
