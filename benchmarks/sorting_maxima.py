"""How often step 1's likelihood, with known origins, has a higher maximum than the one that `method="ml"` finds.

python benchmarks/sorting_maxima.py
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize
from scipy.special import expit, log_expit

from jaxmatch.models import sorting

GROUPS, NEIGHBOURHOODS, STARTS = 30, 20, 50
SMALLEST_GAIN = 1e-4  # in the log-likelihood, for a maximum to count as higher


def simulate_group(rng: np.random.Generator, households: int, moving: float, origin_error: float) -> np.ndarray:
    """Return one group's stayers, its movers, and its origins as reported, whose logs have normal errors."""
    origin, destination = rng.dirichlet(np.full(NEIGHBOURHOODS, 10), 2)
    cost = brentq(lambda cost: origin @ expit(cost - np.log(destination)) - moving, -30, 10)
    shares = np.r_[origin * expit(np.log(destination) - cost), moving * destination]
    stayers, movers = rng.multinomial(households, shares / shares.sum()).reshape(2, -1)
    reported = origin * np.exp(origin_error * rng.normal(size=NEIGHBOURHOODS))
    return np.array([stayers, movers, reported / reported.sum()])


def loss(x: np.ndarray, stayers: np.ndarray, movers: np.ndarray, origin: np.ndarray) -> tuple[float, np.ndarray]:
    """Return minus the log-likelihood, up to a constant, and its gradient. `x` has the log odds of staying."""
    stay, leave, log_destination = expit(x), expit(-x), x - np.logaddexp.reduce(x)
    moving, moved = origin @ leave, movers.sum()
    loglik = stayers @ log_expit(x) + movers @ log_destination + moved * np.log(moving)
    slope = stayers * leave + movers - moved * (np.exp(log_destination) + origin * stay * leave / moving)
    return -loglik, -slope


def compare(households: int, moving: float, origin_error: float) -> dict[str, float]:
    """Count the groups that do not converge, and the others in which a random start beats `fit_values`."""
    rng = np.random.default_rng(0)
    groups = np.array([simulate_group(rng, households, moving, origin_error) for _ in range(GROUPS)])
    found = sorting.fit_values(*groups.swapaxes(0, 1), method="ml")
    converged, log_odds = np.asarray(found.converged), np.asarray(found.value - found.moving_cost[:, None])
    search = {"jac": True, "method": "L-BFGS-B", "bounds": [(-30, 30)] * NEIGHBOURHOODS, "options": {"ftol": 1e-12}}
    gains = []
    for x, group in zip(log_odds[converged], groups[converged], strict=True):
        starts = np.log(1 / moving - 1) + 2 * rng.normal(size=(STARTS, NEIGHBOURHOODS))
        gains.append(loss(x, *group)[0] - min(minimize(loss, start, tuple(group), **search).fun for start in starts))
    return {
        "not converged": np.sum(~converged),
        "of those, with a cell of no movers": np.sum((groups[~converged, 1] == 0).any(axis=1)),
        "higher maximum": np.sum(np.array(gains) > SMALLEST_GAIN),
        "largest gain": max(gains),
        "searches fell short": np.sum(np.array(gains) < -SMALLEST_GAIN),
    }


if __name__ == "__main__":
    designs = pd.MultiIndex.from_product(
        [(20_000, 2_000), (0.15, 0.02), (0.0, 0.3)], names=["households", "moving", "origin_error"]
    )
    print(pd.DataFrame([compare(*design) for design in designs], designs).round(2).to_string())
