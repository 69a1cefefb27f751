"""Simulated spells under competing risks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.inference import Estimates, Fit, align_known_params
from jaxmatch.limits import MOST_ROWS, check_size
from jaxmatch.report.convergence import marks_unconverged

SIMULATED_FORMULA = "age + distance + agency"

# The shapes, gammas and frailties are the estimates of Robinson-Cortés (2019, Table 2). `beta` is only approximate.
_TRUTH: dict[str, Any] = {
    "beta": [[-8.5, -6.1], [0.06, -0.02], [0.02, -0.006], [2.0, 0.4]],
    "shape": [1.091, 0.9665],
    "gamma": [0.9527, 0.2222],
    "frailty_root": np.linalg.cholesky([[0.873, 0.1573], [0.1573, 0.02955]]),
}


def draw_times(rng: np.random.Generator, log_k: np.ndarray, shape: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    """Draw an independent Burr time for each row and risk, in the shape of `log_k`."""
    from scipy.special import exprel

    integrated = rng.exponential(size=log_k.shape)
    with np.errstate(over="ignore"):
        return np.exp((np.log(integrated * exprel(gamma**2 * integrated)) - log_k) / shape)


def _held_by(fit: Estimates) -> dict[str, np.ndarray]:
    """Return the values at which a fit's model holds the parameters that it does not estimate."""
    gamma = float(isinstance(fit, Fit) and fit.specification.get("hazard") == "loglogistic")
    return {"shape": np.ones(2), "gamma": np.full(2, gamma), "frailty_root": np.zeros((2, 2))}


@marks_unconverged
def simulate(
    seed: int = 0, *, rows: int = 2358, params: Mapping[str, Any] | Estimates | None = None
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """Simulate foster-care placements that end by one of two risks, with Burr hazards and correlated frailties.

    The parameters are near the estimates of Robinson-Cortés (2019). Cause 1 is a disruption of the placement, and cause
    2 is an exit from foster care. Each spell is censored at a time that is uniform between 0 and 4,000 days.

    Args:
        seed: The seed of the random draws.
        rows: The number of spells.
        params: A fit or a dict, whose values replace any of the true parameters. A `gamma` of zeros gives Weibull
            hazards, and a `frailty_root` of zeros gives no frailty.

    Returns:
        A DataFrame and a dict of the true parameters. The DataFrame has the columns `time`, in days; `event`, which is
        0 for a censored spell; and the covariates of `SIMULATED_FORMULA`, which are `age`, `distance` and `agency`.

    Examples:
        >>> from jaxmatch.models import duration
        >>> spells, truth = duration.simulate(seed=0, rows=100)
        >>> spells.columns.tolist(), truth["shape"].tolist()
        (['time', 'event', 'age', 'distance', 'agency'], [1.091, 0.9665])
    """
    check_size("rows", rows, MOST_ROWS)
    causes, columns = [1, 2], ["Intercept", *SIMULATED_FORMULA.split(" + ")]
    like = {"beta": pd.DataFrame(0.0, columns, causes), "frailty_root": pd.DataFrame(0.0, causes, causes)}
    like |= dict.fromkeys(("shape", "gamma"), pd.Series(0.0, causes))
    given = dict(align_known_params({} if params is None else params, like))
    if isinstance(params, Estimates):  # what its model leaves out must not come from the defaults
        given = _held_by(params) | given
    truth = {name: np.asarray(value, dtype=float) for name, value in (_TRUTH | given).items()}
    shapes = {name: np.shape(value) for name, value in _TRUTH.items()}
    if {name: value.shape for name, value in truth.items()} != shapes:
        raise InputError(f"params must hold some of these, with these shapes: {listing(shapes.items())}.")
    rng = np.random.default_rng(seed)
    traits = {
        "age": rng.uniform(0, 18, rows),
        "distance": rng.exponential(20, rows),
        "agency": rng.integers(2, size=rows),
    }
    log_k = np.column_stack([np.ones(rows), *traits.values()]) @ truth["beta"]
    log_k += rng.normal(size=(rows, 2)) @ truth["frailty_root"].T
    ends = np.column_stack([rng.uniform(0, 4000, rows), draw_times(rng, log_k, truth["shape"], truth["gamma"])])
    return pd.DataFrame({"time": ends.min(axis=1), "event": ends.argmin(axis=1), **traits}), truth
