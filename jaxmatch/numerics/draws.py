"""Quasi-random draws for simulated integrals, and JAX's random keys."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxmatch.limits import MOST_DRAWS, check_entries, check_size

SOBOL_BITS = 30
_AT_ONCE = 2**22


def sobol_digits(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Return (count, dimensions) scrambled Sobol points, as whole numbers below `2**SOBOL_BITS`."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, bits=SOBOL_BITS, seed=seed).random_base2(int(count - 1).bit_length())
    return (points[:count] * 2**SOBOL_BITS).astype(np.uint32)


def normal_draws(units: int | np.ndarray, draws: int, dimensions: int, seed: int) -> np.ndarray:
    """(units, draws, dimensions) standard normals. Each unit has its own run of one scrambled Sobol sequence.

    `units` is their number, or the increasing positions of some. The runs are most even if `draws` is a power of two.
    """
    check_size("draws", draws, MOST_DRAWS, 0)
    count = len(units) if isinstance(units, np.ndarray) else units
    check_entries({"units": count, "draws": draws, "dimensions": dimensions}, "Use fewer draws.")
    chosen = units if isinstance(units, np.ndarray) else np.arange(units)
    if dimensions == 0 or not len(chosen):
        return np.zeros((len(chosen), draws, dimensions))
    from scipy.special import ndtri
    from scipy.stats import qmc

    sequence, found = qmc.Sobol(dimensions, bits=40, seed=seed), np.empty((len(chosen), draws, dimensions))
    # One point is drawn ahead, since SciPy warns unless its first request is for a power of two.
    at_once, latest = max(1, _AT_ONCE // (draws * dimensions)), sequence.random_base2(0)
    for first in range(0, chosen[-1] + 1, at_once):
        count = min(at_once, chosen[-1] + 1 - first)
        points = np.concatenate([latest, sequence.random(count * draws)])
        inside = slice(*np.searchsorted(chosen, [first, first + count]))
        found[inside], latest = points[:-1].reshape(count, draws, dimensions)[chosen[inside] - first], points[-1:]
    return ndtri(found + 2.0**-41, out=found)


def is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def on_host(array: Any) -> np.ndarray:
    """Return an array as NumPy has it. A random key gives the whole numbers behind it."""
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def as_bytes(constant: Any) -> bytes:
    return on_host(constant).tobytes()
