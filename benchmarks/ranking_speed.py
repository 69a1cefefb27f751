"""The conditional logit against xlogit, deferred acceptance against `matching`, scale, and the full model."""

from __future__ import annotations

import pickle
import subprocess
import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import ROOT, Case, Timed, converged

NAMES = [f"x{k}" for k in range(10)]


def choices(size: float) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(int(25_000 * size), 45, 10))
    best = np.argmax(x @ np.linspace(-1, 1, 10) + rng.gumbel(size=x.shape[:2]), axis=1)
    chooser, option = np.indices(x.shape[:2]).reshape(2, -1)
    rank = np.where(option == best[chooser], 1, np.nan)
    return pd.DataFrame(x.reshape(-1, 10), columns=NAMES).assign(chooser=chooser, option=option, rank=rank)


def logit(size: float) -> Timed:
    from jaxmatch.models import ranking

    table = choices(size)
    return Timed(lambda: converged(ranking.RankedChoice(table, " + ".join(NAMES)).fit()), lambda fit: fit.loglik)


def their_logit() -> Timed:
    from xlogit import MultinomialLogit

    table = choices(1)

    def run() -> float:
        model = MultinomialLogit()
        model.fit(table[NAMES], table["rank"] == 1, NAMES, table["option"], table["chooser"], verbose=0)
        return model.loglikelihood

    return Timed(run, float)


def applications(size: float) -> tuple[list[list[int]], np.ndarray]:
    rng, count = np.random.default_rng(0), int(2000 * size)
    return rng.random((count, 45)).argsort(axis=1).tolist(), rng.random((45, count))


def deferred(size: float) -> Timed:
    from jaxmatch import mechanisms

    given = *applications(size), [int(30 * size)] * 45
    return Timed(
        lambda: mechanisms.deferred_acceptance(*given), lambda match: (1 + match) @ np.cos(np.arange(len(match)))
    )


def their_deferred() -> Timed:
    """A game is solved once, and making it is not timed."""
    from matching.games import HospitalResident

    lists, priority = applications(1)
    sys.setrecursionlimit(100_000)  # the peer copies its players recursively
    given = dict(enumerate(lists)), dict(enumerate((-priority).argsort(axis=1).tolist())), dict.fromkeys(range(45), 30)
    games = [HospitalResident.create_from_dictionaries(*given) for _ in range(6)]
    return Timed(
        lambda: games.pop().solve(),
        lambda found: sum((1 + place.name) * np.cos(x.name) for place, own in found.items() for x in own),
    )


def allocation(name: str, families: int, size: float) -> Timed:
    """Lists of 12 that favour popular institutions, weekdays as dimensions, and seats for about two thirds."""
    from jaxmatch import mechanisms

    rng, count = np.random.default_rng(0), int(families * size)
    places = count * 7 // 1000
    appeal = 0.5 * rng.normal(size=places)
    lists = np.vstack(
        [np.argsort(-appeal - rng.gumbel(size=(500, places)))[:, :12].copy() for _ in range(count // 500)]
    )
    given = lists, rng.random((places, count)), 1 * (rng.random((count, 5)) < 0.87), np.full((places, 5), 85)
    return Timed(lambda: getattr(mechanisms, name)(*given))


def chances(length: int, size: float) -> Timed:
    """Three levels of priority, and lists that favour popular schools. A release without `seat_chances` loops."""
    from jaxmatch import mechanisms

    rng, count = np.random.default_rng(0), int(2000 * size)
    lists = np.argsort(-0.5 * rng.normal(size=45) - rng.gumbel(size=(count, 45)))[:, :length]
    given = lists, rng.integers(3, size=(45, count)), np.rint(size * rng.integers(20, 61, 45))

    def loop() -> np.ndarray:
        found = np.zeros((count, 46))
        for seed in range(1000):
            match = mechanisms.deferred_acceptance(*given, tie_breaker=mechanisms.lottery(count, seed=seed))
            found[np.arange(count), match] += 1
        return found[:, :-1] / 1000

    return Timed(partial(mechanisms.seat_chances, *given) if hasattr(mechanisms, "seat_chances") else loop)


def city(size: float = 1) -> tuple[dict[str, Any], pd.DataFrame, dict[str, Any]]:
    """Simulate with this checkout, so that a release which is timed beside it gets the same tables and formulas."""
    from jaxmatch.models import ranking

    code = "import pickle, sys; from jaxmatch.models import ranking as r; "
    code += f"s = r.simulate(0, families={int(4922 * size)}); "
    code += "pickle.dump((*s, r.SIMULATED_FORMULA, dict(r.SIMULATED_OPTIONS)), sys.stdout.buffer)"
    table, earlier, truth, formula, options = pickle.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT)
    )
    groups = zip(truth, (rows for _, rows in table.groupby("disadvantaged")), strict=True)
    return {name: ranking.RankedChoice(rows, formula, **options) for name, rows in groups}, earlier, truth


def mixture(size: float) -> Timed:
    """Every stage, with standard errors. The lists' own parameters must be near the truth.

    The check is their largest miss in standard errors. It differs a little from the release's, whose logit of stopping
    is not shrunk.
    """
    models, _, truth = city(size)
    name = next(iter(models))

    def check(fit: Any) -> float:
        z = [np.abs((fit.params[key] - x) / fit.std_errors[key]).max() for key, x in list(truth[name].items())[:6]]
        assert max(z) < 4
        return max(z)

    return Timed(lambda: converged(models[name].fit()), check)


def policy(size: float) -> Timed:
    from jaxmatch.models import ranking

    models, earlier, truth = city()
    town, scenarios = ranking.City(models, earlier), {"kttc": ranking.Scenario(tie_breaker="-travel")}
    return Timed(lambda: town.simulate(truth, scenarios, replicates=int(25 * size)))


CASES = {
    "logit": Case(
        "A ranking of one choice, 25,000 choosers by 45 options by 10 attributes",
        logit,
        "xlogit",
        their_logit,
        ("xlogit", "pandas"),
        0.1,
    ),
    "deferred": Case(
        "Deferred acceptance, 2,000 full lists of 45", deferred, "matching", their_deferred, tolerance=1e-12
    ),
    "chances": Case("1,000 lotteries of deferred acceptance, 2,000 full lists of 45", partial(chances, 45)),
    "short_chances": Case("1,000 lotteries of deferred acceptance, 2,000 lists of 6", partial(chances, 6)),
    "kda": Case(
        "`kda`, 100,000 lists of 12 over 700 institutions in 5 dimensions",
        partial(allocation, "kda", 100_000),
        other_size=0.1,
    ),
    "kttc": Case(
        "`kttc`, 100,000 lists of 12 over 700 institutions in 5 dimensions",
        partial(allocation, "kttc", 100_000),
        other_size=0.1,
    ),
    "tkda": Case("`tkda`, 40,000 lists of 12", partial(allocation, "tkda", 40_000), other_size=0.1),
    "mixture": Case(
        "Every stage of the day-care model, with three starts, 3,612 families", mixture, tolerance=0.02, other_size=0.1
    ),
    "policy": Case("25 day-care simulations of 20 periods", policy),
}
