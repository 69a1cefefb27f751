"""The estimates of De Groote and Rho (2024), for the simulator (their Tables 7, A14, A15, A19 and A20).

They describe preferences, strategic behaviour and offers. Each list has the advantaged families first, and then the
disadvantaged. Our first type is the one that minds travel most, which is the paper's type A among the advantaged and
its type B among the disadvantaged.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

SHAPE = float(np.exp(-0.270))  # of the Weibull wait for an offer

# Coefficients are in the order of the formulas. The intercepts of acceptance match the shares with an offer.
ESTIMATES: dict[str, Any] = {
    "beta": [
        [-6.788, -6.370, 0.033, 16.194, 34.341, 32.152, 2.131, 0.269, 1.0, 0.300, 0.959],
        [-4.207, -5.437, 0.012, 18.864, 16.602, 19.491, 1.459, 0.225, 1.0, 0.103, 0.674],
    ],
    "shift": [[4.185, 1.0], [2.697, 1.0]],
    "type_share": [[0.585, 0.415], [0.487, 0.513]],
    "scale": [12.731, 7.580],
    "cost": [44.872, 26.406],
    "strategic": [0.069, 0.103],
    "acceptance": [
        [-2.76, -1.257, -1.562, -1.696, -1.811, 1.068, -0.022, 1.498, 0.929, -0.340, 0.824, 1.0],
        [-3.11, -0.764, -1.025, -1.263, -1.143, 1.020, -0.020, 1.773, 1.027, -0.270, 0.298, 1.0],
    ],
    "log_odds_of_listing": [2.6, 3.05],  # of the median family; set to match the paper's shares of full lists
    "cuts": [[-1.1, 0.4], [-0.7, 0.6]],
}

# Rows are the characteristics. Columns are the baseline of type A, type B's difference, and then each trait's.
_CHARACTERISTICS = ("hours", "to_centre", "to_north", "to_east", "to_south", "to_west")  # and then clusters 2 to 4
_TRAITS = ("no_dutch", "low_income", "single_parent", "low_education", "at_work")
_TASTES = np.array(
    [
        [
            [5.558, 0.771, -1.969, -0.146, 0.0, 0.979, 0.064],
            [-0.163, -7.929, -6.772, -4.603, 0.0, -2.426, 1.216],
            [-6.242, 5.564, 3.651, 4.431, 0.0, 0.839, 1.121],
            [3.339, 2.358, 2.251, -1.455, 0.0, 2.093, -0.590],
            [-7.478, 5.204, 3.000, 4.809, 0.0, 0.014, 0.705],
            [5.976, -1.669, 0.510, -1.413, 0.0, 0.893, -0.620],
            [-9.185, 2.519, 4.507, 3.534, 0.0, -1.360, -3.940],
            [1.525, -1.180, -1.221, 3.162, 0.0, -1.043, 0.952],
            [4.302, 1.245, -0.469, -0.131, 0.0, 4.877, -2.062],
        ],
        [
            [4.126, -1.131, -0.604, -0.172, 0.100, 0.047, -0.382],
            [-9.887, 12.396, -3.026, -1.211, -2.502, -4.942, 3.288],
            [2.619, -2.956, 0.821, 0.874, 0.780, 0.786, -1.481],
            [5.625, -4.202, 0.762, -1.056, 0.670, 1.219, -1.303],
            [2.052, -3.802, 0.137, 0.028, 0.915, 1.942, -1.079],
            [3.771, -3.464, 0.861, -0.216, 0.888, 1.442, -0.737],
            [-6.993, -1.903, 1.435, 2.472, 1.510, 1.888, -2.420],
            [2.900, -1.208, -0.815, -0.987, 0.102, -0.815, -0.923],
            [3.580, -3.976, 0.375, 1.404, -0.607, -0.559, -1.398],
        ],
    ]
)
_TRAIT_CONSTANTS = np.array(
    [[-6.040, -24.978, 6.307, -21.353, -7.935], [-0.521, -2.479, -10.977, -7.391, 19.410]]
)  # by trait
_TRAVEL = np.array([[0.0, 0.0, 0.0, 0.251, -0.122], [0.0, 0.0, 0.319, -0.067, -0.152]])  # beyond those in `beta`
_TOWARDS_DISADVANTAGED = np.array([0.094, 0.0, -0.157, -0.032, -0.249, 0.085, 0.321, -0.438, -0.737])  # in offers


def _characteristics(table: pd.DataFrame) -> np.ndarray:
    return np.hstack([table[list(_CHARACTERISTICS)], table[["cluster"]].to_numpy() == np.arange(2, 5)])


def nursery_effects(nurseries: pd.DataFrame, group: int) -> np.ndarray:
    """Return the part of each nursery's effect, for a group's first type, that its characteristics explain."""
    return _characteristics(nurseries) @ (_TASTES[group, :, 0] + group * _TASTES[group, :, 1])


def with_indices(table: pd.DataFrame, group: int) -> pd.DataFrame:
    """Return a group's table with the characteristics summed, at the paper's coefficients, into three columns."""
    x, traits = _characteristics(table), table[list(_TRAITS)].to_numpy()
    by_trait = x @ _TASTES[group, :, 2:] + _TRAIT_CONSTANTS[group] + table[["travel"]].to_numpy() * _TRAVEL[group]
    towards = x @ _TOWARDS_DISADVANTAGED + 0.079 * table["income_based"]
    return table.assign(
        trait_taste=np.sum(traits * by_trait, axis=1),
        type_taste=x @ _TASTES[group, :, 1] * (-1) ** group,
        openness=table["openness"] + group * (towards - np.average(towards, weights=table["capacity"])),
    )
