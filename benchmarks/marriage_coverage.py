"""Coverage of the marriage estimators' 95% intervals, and the size of their tests, on simulated samples.

python benchmarks/marriage_coverage.py [survey] [tastes] [affinity] [--samples 1000]
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from common import hardware

import jaxmatch as jm
from jaxmatch.models import marriage

SURVEY_GAINS = "I(man == woman) + man"
TYPES, HOUSEHOLDS = 8, 200_000
TRAITS = [f"{trait}_{sex}" for sex in "mw" for trait in ("education", "height", "risk")]
Results = Iterator[tuple[str, dict[str, Any]]]


def judged(fit: jm.Estimates, truth: Any, p_value: float | None = None) -> dict[str, Any]:
    table, true = fit.tidy(), np.ravel(truth)
    covers = (table["ci_low"] < true) & (true < table["ci_high"]) & fit.converged
    if p_value is None and getattr(fit, "j_test", None) is not None:
        p_value = fit.j_test.p_value
    rejects = np.nan if p_value is None else p_value < 0.05
    return {"covers": covers.to_numpy(), "error": table["estimate"].to_numpy() - true, "rejects": rejects}


def survey(seed: int) -> Results:
    """5,000 households in 200 clusters and 20 strata, with unequal weights."""
    people, truth = marriage.simulate_people(seed)
    table, true = marriage.tabulate(people, "EDUC", weights="PERWT", strata="STRATA", cluster="CLUSTER"), truth["gains"]
    model = marriage.Marriage(table, SURVEY_GAINS, "choo_siow")
    for method in ("ml", "moments", "min_distance"):
        yield method, judged(model.fit(method), true)
    for method in ("ml", "min_distance"):
        yield (
            f"no singles, {method}",
            judged(marriage.Marriage(table, SURVEY_GAINS, singles=False).fit(method), true[1]),
        )
    yield "the number of households as sample_size", judged(model.fit("moments", sample_size=5_000), true)
    left_out = (people["CLUSTER"].to_numpy() % 40)[:, None] == np.arange(40)
    replicates = pd.DataFrame(people[["PERWT"]].to_numpy() * ~left_out * 40 / 39).add_prefix("jk")
    options = {"weights": "PERWT", "replicate_weights": "jk", "replicate_method": "jackknife"}
    table = marriage.tabulate(people.join(replicates), "EDUC", **options)
    yield "40 replicate weights", judged(marriage.Marriage(table, SURVEY_GAINS, "choo_siow").fit("moments"), true)


@cache
def markets_with_tastes() -> dict[str, tuple[dict[str, Any], np.ndarray, np.ndarray]]:
    """Return each model's options, its true parameters, and the shares of its kinds of household."""
    (man, woman), steps = np.indices((TYPES, TYPES)), np.arange(TYPES)
    gains = np.array([-1.5, -0.3, 0.1, -0.05])
    half = (gains[0] + gains[1] * np.abs(man - woman) + gains[2] * man + gains[3] * woman)[None]
    men, women, nest = 2 + np.sin(steps), 2 + np.cos(1.3 * steps), steps // (TYPES // 2)

    def with_scales(his: np.ndarray, hers: np.ndarray) -> marriage.Equilibrium:
        primitives = marriage.Primitives(half, half, men_scale=his, women_scale=hers)
        return marriage.equilibrium(*primitives.matching_function(), men, women)

    his, hers = 1 + 0.05 * steps, 1.4 - 0.06 * steps
    nests = {"men_nests": nest[None, None], "women_nests": nest[None, :, None]}
    found = {
        "by sex": ({"exponents": "heteroskedastic"}, [1.4], with_scales(steps * 0 + 1.0, steps * 0 + 1.4)),
        "by type": (
            {"exponents": "heteroskedastic", "scales": "C(man) + C(woman)"},
            [*his[1:] - 1, 1.4, *hers[1:] - 1.4],
            with_scales(his, hers),
        ),
        "nested": (
            {"exponents": "nested", "nests": {"men": "her_nest", "women": "his_nest"}},
            [0.6, 0.8, 0.7, 0.5],
            marriage.nested_equilibrium(half, men, women, **nests, men_nesting=[0.6, 0.8], women_nesting=[0.7, 0.5]),
        ),
    }
    return {
        name: (options, np.r_[gains, true], (n := np.r_[np.ravel(x.couples), x.single_men, x.single_women]) / n.sum())
        for name, (options, true, x) in found.items()
    }


def tastes(seed: int) -> Results:
    rng, (man, woman) = np.random.default_rng(seed), np.indices((TYPES, TYPES)).reshape(2, -1)
    cells = pd.DataFrame({"man": man, "woman": woman, "his_nest": 2 * man // TYPES, "her_nest": 2 * woman // TYPES})
    for name, (options, true, shares) in markets_with_tastes().items():
        couples, men, women = np.split(rng.multinomial(HOUSEHOLDS, shares), [TYPES**2, TYPES**2 + TYPES])
        table = cells.assign(couples=couples, single_men=men[man], single_women=women[woman])
        model = marriage.Marriage(table, "I(abs(man - woman)) + man + woman", **options)
        yield f"{name}, ml", judged(model.fit("ml"), true)
        yield f"{name}, min_distance", judged(model.fit("min_distance"), true)
        yield f"{name}, two steps", judged(model.fit("min_distance", steps=2), true)


@cache
def skewed_population(size: int = 1_000) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return men and women with a skewed, a uniform and a binary trait, their affinity, and each man's wife's odds."""
    rng, affinity = np.random.default_rng(0), marriage.simulate_couples()[1]["affinity"]
    sides = np.stack([rng.gamma(4, size=(2, size)), rng.random((2, size)), rng.random((2, size)) < 0.3], axis=2)
    sides = (sides - sides.mean(axis=1, keepdims=True)) / sides.std(axis=1, keepdims=True)
    men, women = sides[0][np.argsort(sides[0, :, 0])], sides[1]
    plan = marriage.balanced_equilibrium((men @ affinity @ women.T)[None], np.ones(size), np.ones(size)).couples[0]
    return men, women, affinity, np.cumsum(plan, axis=1)


def affinity(seed: int) -> Results:
    """1,000 couples. In the weighted sample, clusters of five have husbands of like education."""
    couples, truth = marriage.simulate_couples(seed)
    model = marriage.Affinity(couples, TRAITS[:3], TRAITS[3:])
    yield "normal traits", judged(fit := model.fit(), truth["affinity"])
    strength = np.linalg.svd(truth["affinity"])[1]
    indices = model.saliency(fit).derive(jm.inference.Linearization.of(model.saliency(fit).vector[:6], np.eye(6, 24)))
    yield "strengths and shares of the indices", judged(indices, np.r_[strength, strength / strength.sum()])

    single = np.outer([0.6, 0.3, 0.0], [0.9, 0.2, 0.1])
    model = marriage.Affinity(marriage.simulate_couples(seed, affinity=single)[0], TRAITS[:3], TRAITS[3:])
    yield "rank one", judged(fit := model.fit(), single, model.rank_test(fit).loc[1, "p_value"])

    (men, women, true, odds), rng, cluster = skewed_population(), np.random.default_rng(seed), np.arange(1_000) // 5
    man = (rng.integers(len(men), size=200)[cluster] + rng.integers(300, size=1_000)) % len(men)
    woman = (rng.random((1_000, 1)) > odds[man, :-1]).sum(axis=1)
    table = pd.DataFrame(np.hstack([men[man], women[woman]]), columns=TRAITS)
    options = {"weights": rng.lognormal(0, 0.6, 1_000), "weight_kind": "sampling", "cluster": cluster}
    yield (
        "skewed traits, weights and clusters",
        judged(marriage.Affinity(table, TRAITS[:3], TRAITS[3:]).fit(**options), true),
    )


STUDIES = {"survey": survey, "tastes": tastes, "affinity": affinity}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--samples", type=int, default=1_000)
    given = parser.parse_args()
    print(hardware())
    warnings.simplefilter("ignore", jm.JaxmatchWarning)  # a fit that fails counts as not covering
    for study in given.studies:
        found = pd.DataFrame({"case": x, **own} for seed in range(given.samples) for x, own in STUDIES[study](seed))
        for case, rows in found.groupby("case", sort=False):
            covers, errors = np.stack(rows["covers"]).mean(axis=0), np.stack(rows["error"])
            bias = np.abs(errors.mean(axis=0) / errors.std(axis=0)).max()
            text = f"{study}, {case}: coverage {covers.min():.1%} to {covers.max():.1%}"
            rejects = "" if rows["rejects"].isna().all() else f", test rejects {rows['rejects'].mean():.1%}"
            print(f"{text}, largest bias {bias:.2f} standard deviations{rejects}", flush=True)


if __name__ == "__main__":
    main()
