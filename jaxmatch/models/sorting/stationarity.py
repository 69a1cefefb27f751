"""A test that a group's shares of the neighbourhoods are the same as last year, which stays valid for small counts.

With stationary origins, a neighbourhood's movers are proportional to `p = softmax(value)`, and its stayers to p
squared. Given its movers plus twice its stayers, the number of stayers s then has probabilities proportional to
`odds**s / (s! movers!)`, whatever p is. So the test estimates only `odds` for each group, and Pearson's statistic has a
known mean and variance.
"""

from __future__ import annotations

import numpy as np

_NEWTON_STEPS = 50
_POINTS, _REACH = 81, 10  # a cell's distribution is summed over 81 counts, out to 10 standard deviations


def _moments(stayers: np.ndarray, movers: np.ndarray, log_odds: float) -> np.ndarray:
    """Return the mean of each cell's stayers, and their second and fourth central moments."""
    from scipy.special import gammaln, softmax

    total, odds = movers + 2 * stayers, np.exp(log_odds)
    moving = 2 * total / (1 + np.sqrt(1 + 8 * odds * total))  # at the mode, where stayers = odds * movers**2
    staying = (total - moving) / 2
    stride = np.ceil((staying * moving / (moving + 4 * staying)) ** 0.5 * 2 * _REACH / _POINTS)[:, None]
    moves = np.round(staying - stayers)[:, None] + stride * (np.arange(_POINTS) - _POINTS // 2)
    stayed, moved = stayers[:, None] + moves, movers[:, None] - 2 * moves
    logs = log_odds * stayed - gammaln(abs(stayed) + 1) - gammaln(abs(moved) + 1)
    chances = softmax(np.where(np.minimum(stayed, moved) >= 0, logs, -np.inf), axis=1)
    mean = np.sum(chances * stayed, axis=1)
    squares = (stayed - mean[:, None]) ** 2
    return np.stack([mean, *(np.sum(chances * x, axis=1) for x in (squares, squares**2))])


def statistic(stayers: np.ndarray, movers: np.ndarray) -> tuple[float, int]:
    """Return one group's Pearson statistic, rescaled to the variance of a chi-squared, and its degrees of freedom."""
    can_vary = (stayers >= 1) | (movers >= 2)
    stayers, movers = stayers[can_vary], movers[can_vary]
    if len(stayers) < 2 or stayers.max() < 1 or movers.max() < 2:
        return 0.0, 0
    log_odds = np.log(stayers.sum() / (movers @ movers))
    for _ in range(_NEWTON_STEPS):
        mean, variance, fourth = _moments(stayers, movers, log_odds)
        if abs(gap := np.sum(stayers - mean)) < 1e-4 * np.sqrt(variance.sum()):
            break
        log_odds += np.clip(gap / variance.sum(), -1, 1)
    df, pearson = len(stayers) - 1, np.sum((stayers - mean) ** 2 / variance)
    spread = np.mean(fourth / variance**2 - 1)  # which is 2 in large cells
    return max(float(df + (pearson - df) * np.sqrt(2 / spread)), 0.0), df
