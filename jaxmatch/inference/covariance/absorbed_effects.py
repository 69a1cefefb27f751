"""Fixed effects, removed by weighted projection without forming their dummies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxmatch.frames.checks import interaction_codes

_EXACT_LEVELS = 2_000  # three or more effects are counted exactly if all but the largest have this many levels at most


def _dummies(effects: Sequence[np.ndarray]) -> sparse.csr_array:
    rows = np.arange(len(effects[0]))
    return sparse.hstack([sparse.csr_array((np.ones(len(rows)), (rows, codes))) for codes in effects], format="csr")


def demean(columns: np.ndarray, effects: Sequence[np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, bool]:
    """Residuals of each column on the effects, by preconditioned conjugate gradients, and whether they converged."""
    dummies = _dummies(effects)
    adder = (dummies.T @ sparse.diags_array(weights)).tocsr()
    mass = adder.sum(axis=1)[:, None]
    mass = np.where(mass > 0, mass, 1.0)
    residual = columns - np.average(columns, axis=0, weights=weights)
    target = 1e-26 * (weights @ residual**2)
    direction, previous = np.zeros((len(mass), columns.shape[1])), np.ones(columns.shape[1])
    for _ in range(100_000):
        sums = adder @ residual
        size = np.sum(sums**2 / mass, axis=0)
        active = size > target
        if not active.any():
            return residual, True
        direction = sums / mass + size / previous * direction
        image = dummies @ direction
        residual = residual - np.divide(size, weights @ image**2, out=np.zeros_like(size), where=active) * image
        previous = np.where(active, size, np.inf)
    return residual, False


def count_effects(effects: Sequence[np.ndarray]) -> int:
    """The rank of the effects' dummies. It is exact unless three or more effects are all large; then it errs high."""
    effects = sorted((pd.factorize(codes)[0] for codes in effects), key=lambda codes: -codes.max())
    levels = [int(codes.max()) + 1 for codes in effects]
    if len(effects) > 2 and sum(levels[1:]) <= _EXACT_LEVELS:
        largest, rest = _dummies(effects[:1]), _dummies(effects[1:])
        cross = largest.T @ rest
        within = (rest.T @ rest - cross.T @ sparse.diags_array(1 / largest.sum(axis=0)) @ cross).toarray()
        scale = np.sqrt(rest.sum(axis=0))
        return levels[0] + int(np.sum(np.linalg.eigvalsh(within / np.outer(scale, scale)) > 1e-10))
    shared = [max(_components(earlier, codes) for earlier in effects[:i]) for i, codes in enumerate(effects) if i]
    return sum(levels) - sum(shared)


def _components(first: np.ndarray, second: np.ndarray) -> int:
    dummies = _dummies([first, second])
    return int(connected_components(dummies.T @ dummies, directed=False)[0])


def count_unnested(effects: Sequence[np.ndarray], clusters: Sequence[np.ndarray]) -> int:
    """The effects that cost degrees of freedom under clustering: those nested in a cluster count as one constant."""

    def is_nested(codes: np.ndarray) -> bool:
        return any(interaction_codes([codes, labels]).max() + 1 == len(np.unique(codes)) for labels in clusters)

    nested = [codes for codes in effects if is_nested(codes)]
    return count_effects(effects) - (count_effects(nested) - 1 if nested else 0)
