"""Placement against the paper's method in NumPy, its full fit, a year of data, and Weibull hazards against lifelines.

python benchmarks/placement_speed.py [gradient] [fit] [year] [weibull]
"""

from __future__ import annotations

import json
import sys
from typing import Any

import numpy as np
import pandas as pd
from common import (
    ONE_THREAD,
    Worker,
    dispatch,
    in_fresh_process,
    median_seconds,
    peak_gigabytes,
    peer_python,
    seconds,
    serve,
)

DRAWS = 512  # the default


def compiled_gradient(model: Any, params: Any) -> Any:
    import jax

    run = jax.jit(jax.value_and_grad(lambda params, data: model.loglik(params, data).sum()))
    return lambda: jax.block_until_ready(run(params, model.data))


def gradient() -> None:
    """The baseline takes forward differences, the cheapest kind, in each parameter that the model leaves free."""
    from placement_baseline import Baseline

    import jaxmatch as jm
    from jaxmatch.models import placement

    *tables, truth = placement.simulate(0)
    largest = tables[2].groupby("market")[["child", "home"]].nunique().max(axis=1)
    tables = [table[table["market"].map(largest) <= 6] for table in tables]
    model = placement.Placement(*tables, placement.SIMULATED_FORMULA, draws=DRAWS)
    baseline = Baseline(*tables, lambda table: jm.design(placement.SIMULATED_FORMULA, table).matrix, DRAWS)
    free = {name: np.ones(value.shape, dtype=bool) for name, value in truth.items()}
    free |= {name: np.tril(mask) for name, mask in free.items() if name.endswith("_root")}
    free["mu"][2] = free["phi"][2] = free["child_taste_root"][:, 0] = free["home_taste_root"][:, 0] = False
    steps = [(name, at) for name, mask in free.items() for at in zip(*np.nonzero(mask), strict=True)]

    def differences() -> None:
        baseline.loglik(truth)
        for name, at in steps:
            moved = truth[name].copy()
            moved[at] += 1e-7
            baseline.loglik(truth | {name: moved})

    ours = compiled_gradient(model, truth)
    cold, before, theirs, after = seconds(ours), median_seconds(ours, 5), seconds(differences), median_seconds(ours, 5)
    warm = (before + after) / 2
    print(f"\n{model}, {len(steps)} parameters, {DRAWS} draws")
    print(f"Log-likelihood: ours {ours()[0]:.1f}, baseline {baseline.loglik(truth).sum():.1f}")
    print(f"Baseline {theirs:.1f} s; ours {warm:.2f} s warm ({theirs / warm:.0f}x), {cold:.1f} s cold")


def fit() -> None:
    from jaxmatch.models import placement

    *tables, _ = placement.simulate(0)
    fits = []
    took = seconds(lambda: fits.append(placement.Placement(*tables, placement.SIMULATED_FORMULA).fit()))
    print(f"\n{fits[0].summary()}\nThe default fit, cold: {took:.0f} s, peak {peak_gigabytes():.2f} GB")


def evaluation(days: str) -> None:
    from jaxmatch.models import placement

    *tables, truth = placement.simulate(0, days=int(days))
    run = compiled_gradient(placement.Placement(*tables, placement.SIMULATED_FORMULA), truth)
    times = {"cold": seconds(run), "warm": median_seconds(run, 15)}
    print(json.dumps({"pairs": len(tables[2]), **times, "peak": peak_gigabytes()}))


def year() -> None:
    print("\n| days | pairs | cold (s) | warm (s) | peak (GB) |")
    for days in (59, 365):
        row = "| {0} | {pairs:,} | {cold:.1f} | {warm:.2f} | {peak:.2f} |"
        print(row.format(days, **in_fresh_process(__file__, "--evaluation", days)), flush=True)


def spells() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(23_596, 30))).add_prefix("x")
    time = 400 * np.exp(table.to_numpy() @ np.linspace(-0.2, 0.2, 30)) * rng.weibull(1.1, len(table))
    limit = rng.uniform(0, 2000, len(table))
    return table.assign(time=np.minimum(time, limit), event=(time < limit).astype(int))


def our_weibull() -> None:
    import jax

    from jaxmatch.models import duration

    table, found = spells(), {}

    def run() -> None:
        result = duration.CompetingRisks(table, " + ".join(table.columns[:30]), hazard="weibull").fit()
        jax.block_until_ready(result.std_errors)
        found.update(loglik=-result.objective)

    serve(run, lambda: found)


def their_weibull() -> None:
    from lifelines import WeibullAFTFitter

    table, found = spells(), {}
    serve(lambda: found.update(loglik=WeibullAFTFitter().fit(table, "time", "event").log_likelihood_), lambda: found)


def weibull() -> None:
    python = peer_python("lifelines", "lifelines==0.30.0")
    own = Worker([sys.executable, __file__, "--ours"])
    peers = [Worker([python, __file__, "--theirs"], threads) for threads in (ONE_THREAD, None)]
    for _ in range(5):
        for worker in (own, *peers):
            worker.take_turn(1.5)
    warm, best = own.finish(), min(worker.finish() for worker in peers)
    print(f"\nlifelines: {best:.3f} s; {peers[0].first}\nOurs: {warm:.3f} s warm ({best / warm:.1f}x); {own.first}")


if __name__ == "__main__":
    roles = {"--ours": our_weibull, "--theirs": their_weibull, "--evaluation": evaluation}
    cases = {case.__name__: case for case in (fit, gradient, year, weibull)}
    dispatch(roles, cases)
