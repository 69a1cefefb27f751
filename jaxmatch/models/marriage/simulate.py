"""Simulated marriage markets like those of Mourifié and Siow (2014)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.alignment import by_label
from jaxmatch.frames.formulas import design
from jaxmatch.limits import check_size
from jaxmatch.models.marriage.kernels.matching_functions import solve_markets

SIMULATED_GAINS = "0 + relationship + relationship:C(year) + relationship:state + relationship:man:woman"
"""The formula whose coefficients `simulate` returns."""

_MOST_STATES = 5_000  # the true gains have two columns for each, so their design then takes 22 GB
_RELATIONSHIPS = ["cohabitation", "marriage"]
_EDUCATION = ["low", "middle", "high"]
_YEARS = [1990, 2000, 2010]
_SAMPLED = np.array([0.05, 0.05, 0.03])  # two censuses, and three years of a 1% survey

# The paper's instrumental-variable estimates with pair, year and state effects (its Table 3, columns 3a and 3b).
# Column 3b prints 2.440 twice and lacks its last log odds. The second 2.440 is read as a misprint, and 1.428 as the
# entry that it displaced. The last is taken from the least-squares estimates (Table 2).
_YEAR_EFFECTS = np.array([[0.0, 0.320, 0.607], [0.0, -0.258, -0.694]])
_LOG_ODDS = np.array([[[1.773, 1.350], [0.802, 2.282]], [[2.440, 1.379], [1.428, 2.393]]])  # by (man, woman) step

# The paper's mean counts per type or cell, over all 1,377 cells (its Table 1). Its supplies include people who are
# matched outside the table.
_MEAN_SUPPLY = np.array([49_098.0, 48_320.0])
_MEAN_SINGLES = np.array([20_361.0, 18_757.0])
_MEAN_COUPLES = np.array([710.7 * 1113, 5023.9 * 1283]) / 1377

# The paper shows shares by education only in a figure. These are round numbers with its trend: women overtake men.
_SHARES = np.array(
    [
        [[0.14, 0.62, 0.24], [0.13, 0.59, 0.28], [0.13, 0.57, 0.30]],
        [[0.12, 0.64, 0.24], [0.11, 0.57, 0.32], [0.09, 0.53, 0.38]],
    ]
)


def simulate(
    seed: int = 0,
    *,
    states: int = 51,
    alpha: Sequence[float] = (0.556, 0.728),
    beta: Sequence[float] = (0.915, 1.186),
    gains_noise: float = 0.15,
    supply_noise: float = 0.15,
    sampling: bool = True,
    scale: float = 1.0,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Simulate the marriage markets of many states in 1990, 2000 and 2010, like those of Mourifié and Siow (2014).

    There are three levels of education and two relationships, cohabitation and marriage. A cell's gains are the sum of
    a shock and of effects for the pair of types, the year and the state. Each relationship has its own effects. The
    default exponents are the paper's instrumental-variable estimates with those three kinds of effects.

    Args:
        seed: The seed of the random numbers.
        states: The number of states, whose sizes are spread like those of the United States.
        alpha: The exponents on single men, for cohabitation and for marriage.
        beta: The exponents on single women, for cohabitation and for marriage.
        gains_noise: The standard deviation of each cell's shock to its gains.
        supply_noise: The standard deviation of each type's log supply in a market, around its state's size.
        sampling: Whether the counts are scaled up from a sample of 5% (3% in 2010), which leaves zero cells in small
            states. Every type keeps at least one sampled single.
        scale: The factor that multiplies the population.

    Returns:
        A table for `Marriage`, and the true parameters in the shape of `fit.params` for `gains=SIMULATED_GAINS`.

    Examples:
        >>> from jaxmatch.models import marriage
        >>> table, truth = marriage.simulate(seed=0)
        >>> len(table)  # 51 states, 3 years, 2 relationships and 9 pairs of types
        2754
        >>> truth["beta"].tolist()
        [0.915, 1.186]
    """
    check_size("states", states, _MOST_STATES)
    given = {"alpha": alpha, "beta": beta}
    exponents = [np.asarray(by_label(*item, _RELATIONSHIPS, of="relationships"), dtype=float) for item in given.items()]
    if any(power.shape != (2,) or not np.all(power > 0) for power in exponents):
        raise InputError("alpha and beta must each hold two positive numbers, for cohabitation and marriage.")
    if not (gains_noise >= 0 and supply_noise >= 0 and scale > 0):
        raise InputError("gains_noise and supply_noise must not be negative, and scale must be positive.")
    from scipy.special import ndtri

    rng = np.random.default_rng(seed)
    a, b = (power.reshape(1, 2, 1, 1) for power in exponents)
    size = np.exp(ndtri((np.arange(states) + 0.5) / states))
    size = np.repeat(scale * size / size.mean(), 3)
    year = np.tile(np.arange(3), states)
    in_market = _MEAN_SINGLES + 3 * _MEAN_COUPLES.sum()
    spread = np.exp(supply_noise * rng.normal(size=(2, 3 * states, 3)) - supply_noise**2 / 2)
    supplies = 3 * in_market[:, None, None] * size[None, :, None] * _SHARES[:, year] * spread

    # A state's effect offsets returns to scale, so that small and large states marry at like rates, as in the data.
    state_effects = np.repeat(0.1 * rng.normal(size=(states, 2)), 3, axis=0) - np.outer(
        np.log(size), (a + b - 1).ravel()
    )
    year_effects = (_YEAR_EFFECTS - _YEAR_EFFECTS.mean(axis=1, keepdims=True)).T[year]
    systematic = _pair_effects(a[0], b[0]) + (state_effects + year_effects)[:, :, None, None]
    solved = solve_markets(systematic + gains_noise * rng.normal(size=systematic.shape), a, b, *supplies)
    if not np.all(solved.converged):
        raise InputError("These settings give markets that cannot be solved. Use milder exponents or shocks.")
    couples, singles = np.asarray(solved.couples), np.stack([solved.single_men, solved.single_women])
    outside = supplies * (_MEAN_SUPPLY / in_market - 1)[:, None, None]
    if sampling:
        rate = _SAMPLED[year][:, None]
        couples = rng.poisson(couples * rate[:, :, None, None]) / rate[:, :, None, None]
        singles, outside = np.maximum(rng.poisson(singles * rate), 1) / rate, rng.poisson(outside * rate) / rate
    listed = singles + np.stack([couples.sum((1, 3)), couples.sum((1, 2))]) + outside

    market, relationship, man, woman = (codes.ravel() for codes in np.indices(couples.shape))
    names = np.array([f"s{i + 1:0{len(str(states))}d}" for i in range(states)])
    table = pd.DataFrame(
        {
            "market": np.array([f"{name}-{when}" for name in names for when in _YEARS])[market],
            "state": names[market // 3],
            "year": np.array(_YEARS)[year[market]],
            "relationship": np.array(_RELATIONSHIPS)[relationship],
            "man": pd.Categorical.from_codes(man, _EDUCATION, ordered=True),
            "woman": pd.Categorical.from_codes(woman, _EDUCATION, ordered=True),
            "couples": couples.ravel(),
            "men": listed[0][market, man],
            "women": listed[1][market, woman],
            "single_men": singles[0][market, man],
            "single_women": singles[1][market, woman],
        }
    )
    columns = design(SIMULATED_GAINS, table).matrix
    gains = np.linalg.solve(columns.T @ columns, columns.T @ systematic.ravel())
    return table, {"gains": gains, "alpha": exponents[0], "beta": exponents[1]}


def _pair_effects(alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Return gains with the paper's log odds, under which an average market has its mean singles and couples."""
    men, women = _SHARES.mean(axis=1)
    pattern = np.exp(np.pad(_LOG_ODDS.cumsum(1).cumsum(2), ((0, 0), (1, 0), (1, 0))))
    for _ in range(200):
        pattern *= men[:, None] / pattern.sum(2, keepdims=True)
        pattern *= women / pattern.sum(1, keepdims=True)
    couples = 9 * _MEAN_COUPLES[:, None, None] * pattern
    single_men, single_women = 3 * _MEAN_SINGLES[0] * men[:, None], 3 * _MEAN_SINGLES[1] * women
    return np.log(couples) - alpha * np.log(single_men) - beta * np.log(single_women)
