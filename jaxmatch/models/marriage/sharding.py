"""The markets in parts of one shape, for several devices or for batches."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxmatch.models.marriage.kernels.likelihood import MarriageData
from jaxmatch.models.marriage.specification import Specification
from jaxmatch.parallel.partition import DataOwners, largest, or_first
from jaxmatch.parallel.shards import Shards, padded


def divided(spec: Specification, owners: DataOwners) -> Shards | None:
    """Split the markets into parts of equal shape, or return None if one part is enough.

    A part with too few markets is filled up with copies of its last market.
    """
    whole, is_seen = spec.arrays, spec.counts > 0
    groups = owners.partition(np.full(len(is_seen), is_seen.shape[1]))
    if groups is None:
        return None
    has_gains = np.asarray(whole.design_row) < len(whole.design)
    markets, cells, kinds = largest(
        [(len(own), has_gains[own].sum(), is_seen[own].sum()) for own in map(or_first, groups)]
    )

    def part(own: np.ndarray) -> MarriageData:
        possible = has_gains[own]
        design_row = np.where(possible, np.cumsum(possible).reshape(possible.shape) - 1, cells)
        arrays: tuple[Any, ...] = (
            padded(whole.design[whole.design_row[own][possible]], cells),
            padded(design_row, markets, value=None),
            whole.group if spec.groups is None else padded(whole.group[own], markets, value=None),
            whole.fixed_exponent,
            *(padded(supply[own], markets, value=None) for supply in (whole.men, whole.women)),
            padded(np.flatnonzero(is_seen[own]), kinds, value=None),
            jax.tree.map(lambda x: padded(x[own], markets, value=None), whole.form),
        )
        return MarriageData(*arrays)

    row = np.cumsum(is_seen).reshape(is_seen.shape) - 1
    return owners.sharded([part(or_first(own)) for own in groups], [row[own][is_seen[own]] for own in groups], kinds)
