"""Step 1 of the sorting model against a contraction inside a search, and the time and memory of all three steps.

python benchmarks/sorting_speed.py
"""

from __future__ import annotations

import json
import sys
import warnings

import numpy as np
from common import hardware, in_fresh_process, median_seconds, peak_gigabytes, seconds
from scipy.optimize import minimize_scalar


def contraction_in_search(stayers: np.ndarray, movers: np.ndarray, origin: np.ndarray | None) -> float:
    """One group's moving cost. Each contraction starts where the last ended, and stops at 1e-12."""
    shares = (stayers + movers) / np.sum(stayers + movers)
    value = np.log(shares)

    def loss(cost: float) -> float:
        nonlocal value
        for _ in range(100_000):
            p, kappa = np.exp(value) / np.exp(value).sum(), np.exp(cost)
            before = p * (p + kappa) / (p @ p + kappa) if origin is None else origin
            staying, moving = before * p / (p + kappa), p * (before @ (kappa / (p + kappa)))
            move = np.log(shares / (staying + moving))
            value = value + (move / 2 if origin is None else move)  # stationary shares respond up to twice as much
            if np.abs(move).max() < 1e-12:
                break
        return -(stayers @ np.log(staying) + movers @ np.log(moving))

    return minimize_scalar(loss, bounds=(-10, -4), method="bounded", options={"xatol": 1e-7}).x


def first_step() -> None:
    import jax

    from jaxmatch.models import sorting

    table = sorting.simulate(0)[0]
    stayers, movers, known = (table[name].to_numpy(float).reshape(40, -1) for name in ("stayers", "movers", "origin"))
    stayers = np.where(stayers + movers == 0, 0.5, stayers)
    for name, origin in {"stationary": None, "known": known}.items():

        def theirs(origin: np.ndarray | None = origin) -> list[float]:
            return [
                contraction_in_search(stayers[c], movers[c], None if origin is None else origin[c]) for c in range(40)
            ]

        peer = median_seconds(theirs, 3)
        for method in ("inversion", "ml"):

            def ours(origin: np.ndarray | None = origin, method: str = method) -> sorting.Values:
                return jax.block_until_ready(sorting.fit_values(stayers, movers, origin, method=method))

            cold, warm = seconds(ours), median_seconds(ours, 1)
            gap = f", costs within {np.abs(ours().moving_cost - np.array(theirs())).max():.0e}" * (
                method == "inversion"
            )
            print(
                f"{name}, {method}: peer {peer:.3f} s, ours {1e3 * warm:.1f} ms ({peer / warm:.0f}x), cold {cold:.1f} "
                f"s{gap}"
            )


def all_steps(places: str) -> None:
    import jaxmatch as jm
    from jaxmatch.models import sorting

    warnings.simplefilter("ignore", jm.JaxmatchWarning)
    *tables, _ = sorting.simulate(0, neighborhoods=int(places), households=153_102 * int(places) / 345)

    def work() -> None:
        sorting.Sorting(*tables).fit(**sorting.SPECIFICATIONS["VI"]).tidy()

    print(json.dumps({"cold": seconds(work), "warm": median_seconds(work, 3), "gigabytes": peak_gigabytes()}))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--all-steps"]:
        all_steps(sys.argv[2])
    else:
        print(hardware())
        first_step()
        for places in (345, 3450):
            print(places, in_fresh_process(__file__, "--all-steps", places))
