"""Quasi-random draws for simulated integrals."""

from __future__ import annotations

import numpy as np


def normal_draws(units: int, draws: int, dimensions: int, seed: int) -> np.ndarray:
    """(units, draws, dimensions) standard normals. Each unit has its own run of one scrambled Sobol sequence.

    The runs are most even if `draws` is a power of two.
    """
    if dimensions == 0:
        return np.zeros((units, draws, 0))
    from scipy.special import ndtri
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, bits=40, seed=seed).random_base2((units * draws - 1).bit_length())
    return ndtri(points[: units * draws] + 2.0**-41).reshape(units, draws, dimensions)
