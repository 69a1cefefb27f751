"""What approximating the sum over matchings does to the placement model, with and without the correction of Bethe's.

python benchmarks/placement_bethe.py [kernel] [estimates]
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
import pandas as pd
from common import hardware

import jaxmatch as jm
from jaxmatch.models import placement
from jaxmatch.models.placement.kernels import matching
from jaxmatch.models.placement.kernels.payoffs import PREFERENCES

METHODS = "Bethe", "corrected"


@contextmanager
def approximating(method: str) -> Iterator[None]:
    jax.clear_caches()
    correction = matching._long_loops if method == "corrected" else lambda chances: 0.0
    with mock.patch.object(matching, "_long_loops", correction), warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.JaxmatchWarning)
        yield


def kernel() -> None:
    """Print the mean error in a matching's log probability, over random payoffs of several spreads."""
    rng, spreads, rows = np.random.default_rng(0), (0.3, 3, 10), {}
    for size in ((13, 13), (14, 13), (26, 13)):
        logs = np.repeat(spreads, 20) * rng.normal(size=(*size, 60))
        exact = jax.jit(matching.exact)(logs)[0]
        for method in METHODS:
            with approximating(method):
                rows[size, method] = np.reshape(exact - jax.jit(matching.bethe)(logs), (3, -1)).mean(axis=1)
    print(pd.DataFrame(rows, spreads).T.round(2))


def square_markets() -> tuple[list[pd.DataFrame], dict[str, np.ndarray]]:
    """Return data whose contested markets are all 13 by 13, which is the worst case, and the true parameters."""
    module, none = sys.modules[placement.simulate.__module__], {"child_taste_root": np.zeros((3, 3))}
    draw, none["home_taste_root"] = module.draw_matching, np.zeros((2, 2))
    options = {"regions": 1, "days": 1400, "homes_per_day": 9.3, "relatives_per_day": 0.5, "spare_children": 0}
    # The other markets are dropped, so they need no slow draw from the logit kernel.
    with mock.patch.object(module, "draw_matching", lambda rng, x, scale: draw(rng, x, scale * (x.shape == (13, 13)))):
        *tables, truth = placement.simulate(0, params=none, **options)
    sizes = tables[2].groupby("market")[["child", "home"]].nunique()
    kept = sizes.index[(sizes == 13).all(axis=1) | (sizes == 1).all(axis=1)]
    return [x[x["market"].isin(kept)] for x in tables], {name: x for name, x in truth.items() if name not in none}


def estimates() -> None:
    """Print the shift of the preferences' scale, by one Newton step from the truth. All methods have the same draws."""
    tables, truth = square_markets()

    def scores(largest_exact: int) -> np.ndarray:
        """Return each market's scores for that scale, and for the hazards' parameters and the larger frailty."""
        options = {"child_type": None, "home_type": None, "draws": 128, "largest_exact": largest_exact}
        model = placement.Placement(*tables, placement.SIMULATED_FORMULA, **options)
        found = jax.jit(jax.jacfwd(model.loglik))(truth, model.data)
        scale = sum(found[name] @ truth[name] for name in PREFERENCES)
        hazards = [found[name].reshape(len(scale), -1) for name in ("beta", "shape", "gamma")]
        return np.column_stack([scale, *hazards, found["frailty_root"][:, :, 0]])

    exact = scores(13)
    covariance = np.linalg.inv(exact.T @ exact)
    errors = np.sqrt(covariance.diagonal())
    print(
        f"{tables[2]['market'].value_counts().gt(1).sum()} markets of 13 by 13. The scale's error is {errors[0]:.3f}."
    )
    for method in METHODS:
        with approximating(method):
            shifts = (scores(12) - exact) @ covariance
        print(
            f"{method}: the scale moves by {shifts[:, 0].sum():.3f}, with a sampling error of "
            f"{np.linalg.norm(shifts[:, 0]):.3f}. No other estimate moves by over "
            f"{np.abs(shifts.sum(axis=0) / errors)[1:].max():.2f} standard errors."
        )


if __name__ == "__main__":
    print(hardware())
    for study in sys.argv[1:] or ["kernel", "estimates"]:
        {"kernel": kernel, "estimates": estimates}[study]()
