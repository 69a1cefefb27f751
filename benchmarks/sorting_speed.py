"""Step 1 of the sorting model against a contraction inside a search, and all three steps."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from common import Case, Timed, converged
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


def census(size: float) -> list[Any]:
    from jaxmatch.models import sorting

    return list(sorting.simulate(0, neighborhoods=int(345 * size), households=153_102 * size)[:4])


def cells(is_known: bool, size: float) -> tuple[np.ndarray, np.ndarray, Any]:
    """An empty one gets half a household, split as its group is, as in `Sorting`."""
    table = census(size)[0]
    stayers, movers, origin = (table[name].to_numpy(float).reshape(40, -1) for name in ("stayers", "movers", "origin"))
    added = 0.5 * (stayers + movers == 0) / np.sum(stayers + movers, axis=1, keepdims=True)
    stayers, movers = (x + added * x.sum(axis=1, keepdims=True) for x in (stayers, movers))
    return stayers, movers, origin if is_known else None


def first_step(method: str, is_known: bool, size: float) -> Timed:
    import jax

    from jaxmatch.models import sorting

    def check(found: Any) -> float:
        assert found.converged.all() or size != 1
        return found.moving_cost.sum()

    given = cells(is_known, size)
    return Timed(lambda: jax.block_until_ready(sorting.fit_values(*given, method=method)), check)


def their_first_step(is_known: bool) -> Timed:
    stayers, movers, origin = cells(is_known, 1)
    return Timed(lambda: list(map(contraction_in_search, stayers, movers, origin if is_known else [None] * 40)), sum)


def all_steps(size: float) -> Timed:
    from jaxmatch.models import sorting

    tables = census(size)
    return Timed(lambda: converged(sorting.Sorting(*tables).fit(**sorting.SPECIFICATIONS["VI"])))


def step_1(title: str, method: str, is_known: bool) -> Case:
    tolerance = 1e-6 if method == "inversion" else np.inf  # the peer inverts, which is another estimator
    return Case(
        title, partial(first_step, method, is_known), "NumPy", partial(their_first_step, is_known), tolerance=tolerance
    )


CASES = {
    "inversion": step_1("Sorting, step 1 by inversion, 40 groups in 345 neighbourhoods", "inversion", False),
    "likelihood": step_1("Sorting, step 1 by maximum likelihood, with stationary origins", "ml", False),
    "known": step_1("Sorting, step 1 by inversion, with known origins", "inversion", True),
    "ascent": step_1("Sorting, step 1 by maximum likelihood, with known origins", "ml", True),
    "whole": Case("All three steps of sorting", all_steps),
}
