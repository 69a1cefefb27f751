"""The conditional logit against xlogit, deferred acceptance against `matching`, scale, and the full model.

python benchmarks/ranking_speed.py [logit] [deferred] [scale] [mixture] [policy]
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

NAMES = [f"x{k}" for k in range(10)]


def choices() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(25_000, 45, 10))
    best = np.argmax(x @ np.linspace(-1, 1, 10) + rng.gumbel(size=x.shape[:2]), axis=1)
    chooser, option = np.indices(x.shape[:2]).reshape(2, -1)
    rank = np.where(option == best[chooser], 1, np.nan)
    return pd.DataFrame(x.reshape(-1, 10), columns=NAMES).assign(chooser=chooser, option=option, rank=rank)


def our_logit() -> None:
    import jax

    from jaxmatch.models import ranking

    table, found = choices(), {}

    def run() -> None:
        fit = ranking.RankedChoice(table, " + ".join(NAMES)).fit()
        found.update(loglik=fit.loglik, error=float(jax.block_until_ready(fit.std_errors)["beta"][0]))

    serve(run, lambda: found)


def their_logit() -> None:
    from xlogit import MultinomialLogit

    table, found = choices(), {}

    def run() -> None:
        model = MultinomialLogit()
        model.fit(table[NAMES], table["rank"] == 1, NAMES, table["option"], table["chooser"], verbose=0)
        found.update(loglik=model.loglikelihood, error=model.stderr[0])

    serve(run, lambda: found)


def logit() -> None:
    python, own = peer_python("xlogit", "xlogit", "pandas"), Worker([sys.executable, __file__, "--ours"])
    peers = [Worker([python, __file__, "--theirs"], threads) for threads in (ONE_THREAD, None)]
    for _ in range(3):
        for worker in (own, *peers):
            worker.take_turn(1.5)
    warm, best = own.finish(), min(worker.finish() for worker in peers)
    print(f"\nxlogit: {best:.2f} s; {peers[0].first}\nOurs: {warm:.2f} s warm ({best / warm:.1f}x); {own.first}")


def deferred() -> None:
    from matching.games import HospitalResident

    from jaxmatch import mechanisms

    rng = np.random.default_rng(0)
    lists, priority = rng.random((2000, 45)).argsort(axis=1).tolist(), rng.random((45, 2000))
    sys.setrecursionlimit(100_000)  # the peer copies its players recursively
    orders = dict(enumerate((-priority).argsort(axis=1).tolist()))
    game = HospitalResident.create_from_dictionaries(dict(enumerate(lists)), orders, dict.fromkeys(range(45), 30))
    theirs, ours = (
        seconds(game.solve),
        median_seconds(lambda: mechanisms.deferred_acceptance(lists, priority, [30] * 45), 2),
    )
    match = mechanisms.deferred_acceptance(lists, priority, [30] * 45)
    agree = all({x.name for x in own} == set(np.flatnonzero(match == j.name)) for j, own in game.matching.items())
    print(f"\nmatching: {theirs:.2f} s; ours {1e3 * ours:.1f} ms ({theirs / ours:.0f}x); the same matching: {agree}")


def allocation(name: str, families: str) -> None:
    """Lists of 12 that favour popular institutions, weekdays as dimensions, and seats for about two thirds."""
    from jaxmatch import mechanisms

    rng, count = np.random.default_rng(0), int(families)
    places = count * 7 // 1000
    appeal = 0.5 * rng.normal(size=places)
    lists = np.vstack(
        [np.argsort(-appeal - rng.gumbel(size=(500, places)))[:, :12].copy() for _ in range(count // 500)]
    )
    given = lists, rng.random((places, count)), 1 * (rng.random((count, 5)) < 0.87), np.full((places, 5), 85)
    print(json.dumps({"seconds": seconds(lambda: getattr(mechanisms, name)(*given)), "peak": peak_gigabytes()}))


def scale() -> None:
    print("\n| mechanism | families | seconds | peak (GB) |")
    for name, count in [
        ("kda", 100_000),
        ("kttc", 100_000),
        *(("tkda", count) for count in (5000, 10_000, 20_000, 40_000)),
    ]:
        found = in_fresh_process(__file__, "--allocation", name, count)
        print(f"| {name} | {count:,} | {found['seconds']:.1f} | {found['peak']:.2f} |", flush=True)


def city() -> tuple[dict[str, Any], pd.DataFrame, dict[str, Any]]:
    from jaxmatch.models import ranking

    table, earlier, truth = ranking.simulate(0)
    groups = zip(truth, (rows for _, rows in table.groupby("disadvantaged")), strict=True)
    return (
        {
            name: ranking.RankedChoice(rows, ranking.SIMULATED_FORMULA, **ranking.SIMULATED_OPTIONS)
            for name, rows in groups
        },
        earlier,
        truth,
    )


def mixture() -> None:
    """Every stage, with standard errors, and the distance of the lists' own parameters from the truth."""
    models, _, truth = city()
    for name, model in models.items():
        fits = []
        took = seconds(lambda model=model, fits=fits: fits.append(model.fit()))
        fit, keys = fits[0], list(truth[name])[:6]
        z = np.hstack([np.ravel((fit.params[key] - truth[name][key]) / fit.std_errors[key]) for key in keys])
        print(f"\n{fit.summary()}\n{name}: {took:.0f} s, peak {peak_gigabytes():.2f} GB")
        print(
            f"{len(z)} z against the truth: largest {abs(z).max():.2f}, {np.mean(abs(z) < 1.96):.0%} within 1.96",
            flush=True,
        )


def policy() -> None:
    from jaxmatch.models import ranking

    models, earlier, truth = city()
    town, rules = ranking.City(models, earlier), {"kttc": {}, "kda": {"mechanism": "kda"}, "quota": {"quota": 0.3}}
    scenarios = {name: ranking.Scenario(tie_breaker="-travel", **rule) for name, rule in rules.items()}
    print(f"\n25 simulations of 20 periods: {seconds(lambda: town.simulate(truth, {'kttc': scenarios['kttc']})):.1f} s")
    print(town.simulate(truth, scenarios))


if __name__ == "__main__":
    roles = {"--ours": our_logit, "--theirs": their_logit, "--allocation": allocation}
    cases = {case.__name__: case for case in (mixture, policy, logit, deferred, scale)}
    dispatch(roles, cases)
