"""How many degrees of freedom absorbed fixed effects cost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxmatch.frames.checks import interaction_codes
from jaxmatch.numerics.fixed_effects import dummies

_EXACT_LEVELS = 2_000  # three or more effects are counted exactly if all but the largest have this many levels at most


def count_effects(effects: Sequence[np.ndarray]) -> int:
    """The rank of the effects' dummies. It is exact unless three or more effects are all large; then it errs high."""
    effects = sorted((pd.factorize(codes)[0] for codes in effects), key=lambda codes: -codes.max())
    levels = [int(codes.max()) + 1 for codes in effects]
    if len(effects) > 2 and sum(levels[1:]) <= _EXACT_LEVELS:
        largest, rest = dummies(effects[:1]), dummies(effects[1:])
        cross = largest.T @ rest
        within = (rest.T @ rest - cross.T @ sparse.diags_array(1 / largest.sum(axis=0)) @ cross).toarray()
        scale = np.sqrt(rest.sum(axis=0))
        return levels[0] + int(np.sum(np.linalg.eigvalsh(within / np.outer(scale, scale)) > 1e-10))
    shared = [max(_components(earlier, codes) for earlier in effects[:i]) for i, codes in enumerate(effects) if i]
    return sum(levels) - sum(shared)


def _components(first: np.ndarray, second: np.ndarray) -> int:
    both = dummies([first, second])
    return int(connected_components(both.T @ both, directed=False)[0])


def count_unnested(effects: Sequence[np.ndarray], clusters: Sequence[np.ndarray]) -> int:
    """The effects that cost degrees of freedom under clustering: those nested in a cluster count as one constant."""

    def is_nested(codes: np.ndarray) -> bool:
        return any(interaction_codes([codes, labels]).max() + 1 == len(np.unique(codes)) for labels in clusters)

    nested = [codes for codes in effects if is_nested(codes)]
    return count_effects(effects) - (count_effects(nested) - 1 if nested else 0)
