"""Nevo's problem against PyBLP, and simulated markets at scale.

python benchmarks/demand_speed.py [nevo] [scale]
"""

from __future__ import annotations

import json
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import ONE_THREAD, Worker, dispatch, in_fresh_process, peak_gigabytes, seconds, serve

SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])  # the start in PyBLP's tutorial
PI = np.array([[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]])
NONLINEAR, DEMOGRAPHICS = "1 + prices + sugar + mushy", "0 + income + income_squared + age + child"


def cereal() -> list[pd.DataFrame]:
    folder = Path(find_spec("pyblp").origin).parent / "data"
    return [pd.read_csv(folder / f"nevo_{name}.csv") for name in ("products", "agents")]


def ours() -> None:
    import jax

    from jaxmatch.models import demand

    tables, found = cereal(), {}

    def fit() -> None:  # from the tables, as for the peer
        model = demand.RandomCoefficients(*tables, "0 + prices", NONLINEAR, DEMOGRAPHICS, absorb="product_ids")
        result = model.fit(SIGMA, PI, steps=1)
        errors = jax.block_until_ready(result.std_errors)
        found.update(objective=result.objective, error=float(errors["beta"][0]), steps=result.diagnostics.steps)

    serve(fit, lambda: found)


def theirs() -> None:
    import pyblp

    pyblp.options.verbose = False
    (products, agents), found = cereal(), {}

    def fit() -> None:
        formulas = pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation(NONLINEAR)
        problem = pyblp.Problem(formulas, products, pyblp.Formulation(DEMOGRAPHICS), agents)
        result = problem.solve(SIGMA, PI, optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}), method="1s")
        found.update(objective=result.objective.item(), error=result.beta_se.item(), steps=result.objective_evaluations)

    serve(fit, lambda: found)


def nevo() -> None:
    starts = [Worker([sys.executable, __file__, "--ours"]) for _ in range(3)]
    own, peers = starts[0], [Worker([sys.executable, __file__, "--theirs"], threads) for threads in (ONE_THREAD, None)]
    for _ in range(2):
        for worker in (own, peers[0], own, peers[1], own):
            worker.take_turn(2.0)
    cold, warm, times = np.median([w.first["cold"] for w in starts]), own.finish(), [w.finish() for w in peers]
    print(f"\nPyBLP: {times[0]:.1f} s with one BLAS thread, {times[1]:.1f} s by default; {peers[0].first}")
    print(
        f"Ours: {warm:.3f} s warm ({min(times) / warm:.0f}x), {cold:.2f} s cold ({min(times) / cold:.1f}x); {own.first}"
    )


def simulated(folder: str, markets: str) -> None:
    from jaxmatch.models import demand

    products, agents, _ = demand.simulate(markets=int(markets), products=50, draws=200)
    pd.to_pickle((products, agents), Path(folder) / "tables")
    print("null")


def large(folder: str) -> None:
    from jaxmatch.models import demand

    tables, fits = pd.read_pickle(Path(folder) / "tables"), []

    def fit() -> None:
        model = demand.RandomCoefficients(*tables, **demand.SIMULATED_FORMULAS)
        fits.append(model.fit([0, 0.5, 0.5], [[0.2], [0], [0]]))

    cold, warm = seconds(fit), seconds(fit)
    assert fits[0].converged
    print(json.dumps({"cold": cold, "warm": warm, "steps": fits[0].diagnostics.steps, "peak": peak_gigabytes()}))


def scale() -> None:
    print("\nTwo-step GMM with 50 products and 200 draws a market")
    print("| markets | cold (s) | warm (s) | steps | warm per market (ms) | peak (GB) |\n|--:|--:|--:|--:|--:|--:|")
    for markets in (150, 500, 1500):
        with tempfile.TemporaryDirectory() as folder:
            in_fresh_process(__file__, "--simulate", folder, markets)
            found: dict[str, Any] = in_fresh_process(__file__, "--large", folder)
        row = "| {0:,} | {cold:.1f} | {warm:.2f} | {steps} | {1:.1f} | {peak:.2f} |"
        print(row.format(markets, 1e3 * found["warm"] / markets, **found), flush=True)


if __name__ == "__main__":
    roles = {"--ours": ours, "--theirs": theirs, "--simulate": simulated, "--large": large}
    dispatch(roles, {"nevo": nevo, "scale": scale})
