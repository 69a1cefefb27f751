"""The placement likelihood as the paper computes it, in NumPy: plain draws, a quadrature at each, and every matching.

It shares no code with the library's, so the tests also use it as a check.
"""

from __future__ import annotations

from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

_ENTRIES = 2**17  # draws of pairs at a time


def _payoffs(params: Any, log_k: np.ndarray, horizon: np.ndarray, nodes: int) -> np.ndarray:
    """From (2, pairs, draws) scales, by Gauss-Legendre in u, where t = horizon * u**4."""
    shape, square = (np.asarray(x)[:, None, None] for x in (params["shape"], params["gamma"] ** 2))
    log_horizon = np.log(horizon)[:, None]
    last = np.exp(log_k + shape * log_horizon)
    worth = [params["mu"][r] + (params["phi"][r] + params["phi_bar"][r]) * log_horizon for r in range(3)]
    total = np.exp(-np.sum(np.log1p(square * last) / square, axis=0)) * worth[2]
    for x, weight in zip(*np.polynomial.legendre.leggauss(nodes), strict=True):
        u = (x + 1) / 2
        level = last * u ** (4 * shape)
        base = 1 + square * level
        density = 2 * weight / u * shape * level / base * np.exp(-np.sum(np.log(base) / square, axis=0))
        total += sum(density[r] * (worth[r] + 4 * params["phi"][r] * np.log(u)) for r in range(2))
    return total


class Baseline:
    """For the simulator's tables. Markets of one shape are stacked."""

    def __init__(self, children: Any, homes: Any, pairs: Any, design: Any, draws: int, nodes: int = 24) -> None:
        table = pairs.merge(children, on=["market", "child"]).merge(homes, on=["market", "home"])
        self.design, self.table, self.nodes, self.markets = design(table), table, nodes, np.unique(table["market"])
        sizes = table.groupby("market")[["child", "home"]].transform("nunique")
        shared = table[sizes.max(axis=1) > 1]
        self.kinds = [
            pd.Categorical(shared[name]).remove_unused_categories().categories.get_indexer(table[name])
            for name in ("home_type", "child_type")
        ]
        rng, self.groups = np.random.default_rng(0), []
        for (c, h), group in table.sort_values(["market", "child", "home"]).groupby([sizes["child"], sizes["home"]]):
            every = group.index.to_numpy().reshape(-1, c, h)
            for rows in np.array_split(every, min(len(every), 1 + every.size * draws // _ENTRIES)):
                lengths = (
                    (2, *rows.shape),
                    (len(rows), c, self.kinds[0].max() + 1),
                    (len(rows), h, self.kinds[1].max() + 1),
                )
                self.groups.append((rows, *(rng.normal(size=(*length, draws)) for length in lengths)))

    def draws(self, params: Any, smoothing: float) -> np.ndarray:
        """(markets, draws): the log-likelihood given each draw."""
        market, horizon, time = (self.table[name].to_numpy() for name in ("market", "horizon", "duration"))
        ended = np.stack([self.table["reason"] == name for name in ("disruption", "exit")])
        shape, square = (np.asarray(x)[:, None, None, None] for x in (params["shape"], params["gamma"] ** 2))
        index, found = (self.design @ params["beta"]).T, np.zeros((len(self.markets), self.groups[0][1].shape[-1]))
        for rows, frailties, *tastes in self.groups:
            count, c, h = rows.shape
            log_k = index[:, rows, None] + np.tensordot(params["frailty_root"], frailties, 1)
            placed = ~np.isnan(time[rows])
            at = rows[placed].reshape(count, -1)
            level = np.exp(log_k[:, placed].reshape(2, *at.shape, -1)) * time[at][None, :, :, None] ** shape
            hazard = np.log(shape * level / time[at][None, :, :, None] / (1 + square * level))
            logs = np.sum(ended[:, at, None] * hazard - np.log1p(square * level) / square, axis=(0, 2))
            if c * h > 1:
                payoff = _payoffs(params, log_k.reshape(2, rows.size, -1), horizon[rows.ravel()], self.nodes)
                payoff = payoff.reshape(count, c, h, -1)
                m, i, j = np.indices(rows.shape)
                payoff += (params["child_taste_root"][None, None] @ tastes[0])[m, i, self.kinds[0][rows]]
                payoff += (params["home_taste_root"][None, None] @ tastes[1])[m, j, self.kinds[1][rows]]
                chosen = payoff[placed].reshape(*at.shape, -1).sum(axis=1)
                upright = payoff if c >= h else payoff.swapaxes(1, 2)
                matchings = np.array(list(permutations(range(max(c, h)), min(c, h))))
                totals = sum(upright[:, matchings[:, k], k] for k in range(min(c, h)))
                logs += chosen / smoothing - logsumexp(totals / smoothing, axis=1)
            found[np.searchsorted(self.markets, market[rows[:, 0, 0]])] = logs
        return found

    def loglik(self, params: Any, smoothing: float = 0.1) -> np.ndarray:
        logs = self.draws(params, smoothing)
        return logsumexp(logs, axis=1) - np.log(logs.shape[1])
