"""How many degrees of freedom absorbed fixed effects cost, and which rows they fit exactly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmatch.numerics.fixed_effects import cross_table

_EXACT_LEVELS = 2_000  # three or more effects are counted exactly if all but the largest have this many levels at most


def count_effects(effects: Sequence[np.ndarray]) -> int:
    """Return the rank of the effects' dummies. With three or more large effects, return an upper bound on it."""
    ways = sorted(map(_without_gaps, effects), key=lambda way: -way[1])
    levels = [count for _, count in ways]
    if len(ways) > 2 and sum(levels[1:]) <= _EXACT_LEVELS:
        return levels[0] + _rank_within_first(ways)
    shared = [max(_components(*earlier, *way) for earlier in ways[:i]) for i, way in enumerate(ways) if i]
    return sum(levels) - sum(shared)


def _without_gaps(codes: np.ndarray) -> tuple[np.ndarray, int]:
    """Return codes that skip no number, and how many there are."""
    codes = np.asarray(codes, dtype=int)
    is_used = np.zeros(codes.max() + 1, dtype=bool)
    is_used[codes] = True
    return codes if is_used.all() else (np.cumsum(is_used) - 1)[codes], int(is_used.sum())


def _rank_within_first(ways: Sequence[tuple[np.ndarray, int]]) -> int:
    """Return the rank of the later effects' dummies, once the first effect is removed from them."""
    from scipy import sparse

    (first, largest), ones = ways[0], np.ones(len(ways[0][0]))
    *starts, count = np.cumsum([0, *(levels for _, levels in ways[1:])])
    rest = [codes + start for (codes, _), start in zip(ways[1:], starts, strict=True)]
    cross = cross_table([(first, codes) for codes in rest], ones, (largest, count))
    among = cross_table([(a, b) for a in rest for b in rest], ones, (count, count))
    within = among - cross.T @ (sparse.diags_array(1 / np.bincount(first)) @ cross)
    within, scale = within.toarray() if sparse.issparse(within) else within, np.sqrt(among.diagonal())
    return int(np.sum(np.linalg.eigvalsh(within / np.outer(scale, scale)) > 1e-10))


def _components(first: np.ndarray, first_levels: int, second: np.ndarray, levels: int) -> int:
    """Count the connected groups of two effects' levels, where each row links its two."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    partner = np.empty(first_levels, dtype=int)
    partner[first] = second
    linked = partner[first]  # so the links are among the second effect's levels alone
    for stride in (max(1, len(first) // (8 * levels)), 1):  # a sample of the links usually leaves few to look at
        a, b = linked[::stride], second[::stride]
        a, b = a[a != b], b[a != b]
        levels, groups = connected_components(sparse.csr_array((np.ones(len(a)), (a, b)), (levels, levels)), False)
        if levels == 1 or stride == 1:
            break
        linked, second = groups[linked], groups[second]
    return int(levels)


def _is_nested(codes: np.ndarray, labels: np.ndarray) -> bool:
    """Return whether each level of an effect lies within one cluster."""
    labels = labels if labels.dtype.kind in "biuf" else pd.factorize(labels)[0]
    of_level = np.empty(codes.max() + 1, dtype=labels.dtype)
    of_level[codes] = labels
    return bool((of_level[codes] == labels).all())


def count_nested(effects: Sequence[np.ndarray], clusters: Sequence[np.ndarray]) -> int:
    """Return the degrees of freedom that clustering restores, since effects nested in clusters count as a constant."""
    nested = [codes for codes in effects if any(_is_nested(codes, labels) for labels in clusters)]
    return count_effects(nested) - 1 if nested else 0


def count_unnested(effects: Sequence[np.ndarray], clusters: Sequence[np.ndarray]) -> int:
    """Return the degrees of freedom that the effects cost under clustering."""
    return count_effects(effects) - count_nested(effects, clusters)


def singletons(effects: Sequence[np.ndarray], copies: np.ndarray) -> np.ndarray:
    """Return the mask of observations that are alone in a level, or become so as other singletons are removed.

    Args:
        effects: Each effect's codes.
        copies: How many observations each row stands for. Only a row that stands for one at most can be a singleton.
    """
    found, present = np.zeros(len(copies), dtype=bool), np.flatnonzero(copies > 0)
    # A level's sum of row numbers is its last row once only one is left, so a round reads only the rows just removed.
    counts = [np.bincount(codes[present]) for codes in effects]
    totals = [np.zeros_like(count) for count in counts]
    for codes, total in zip(effects, totals, strict=True):
        np.add.at(total, codes[present], present)
    alone = [total[count == 1] for count, total in zip(counts, totals, strict=True)]
    while alone and len(rows := np.unique(np.concatenate(alone))):
        rows, alone = rows[copies[rows] <= 1], []
        found[rows] = True
        for codes, count, total in zip(effects, counts, totals, strict=True):
            levels = codes[rows]
            np.subtract.at(count, levels, 1)
            np.subtract.at(total, levels, rows)
            alone.append(total[levels[count[levels] == 1]])
    return found
