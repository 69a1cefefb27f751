"""Fits for the tests of several devices and processes, each of which needs a JAX of its own. It prints them as JSON.

python spread.py CASES DEVICES [PROCESS PORT]
"""

import json
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd

import jaxmatch as jm
from jaxmatch.models import choice, demand, duration, family, marriage, placement, ranking


def share(table, column, process):
    """About a third of the markets for process 0, and the rest for process 1."""
    return table if process is None else table[(pd.factorize(table[column], sort=True)[0] % 3 > 0) == bool(process)]


def marriages(process, **options):
    table = marriage.simulate(0, states=7)[0]
    table = table[table.index % 17 > 0]  # so that markets differ in their rows
    own = share(table, "state", process)
    free = marriage.Marriage(own, "relationship * C(year)", absent="impossible")
    fixed = marriage.Marriage(own, "relationship * C(year)", "choo_siow", absent="impossible")
    copies = [1 + int(market[1]) % 3 for market in fixed.markets]  # by the state's number
    return [
        free.fit("ml", sample_size=50_000, **options),
        fixed.fit("moments", cluster="state", market_weights=copies, **options),
        marriage.Marriage(table, "relationship", "choo_siow", absent="impossible").fit("ml", **options),  # whole in all
    ]


def products(process, **options):
    table, agents, _ = demand.simulate(0, markets=31, products=8)
    table = table[(table.index % 13 > 0) & (table.index != 1)].assign(
        region=lambda x: pd.factorize(x["market_ids"])[0] % 20
    )
    model = demand.RandomCoefficients(
        share(table, "market_ids", process), agents, **demand.SIMULATED_FORMULAS, absorb="firm_ids + region"
    )
    return [model.fit([0, 0.5, 0.5], [[0.2], [0], [0]], **options)]


def placements(process, **options):
    *tables, truth = placement.simulate(0, regions=5, days=30, homes_per_day=0.7, spare_children=0.6)
    markets = share(tables[2], "market", process)["market"]
    tables = [table[table["market"].isin(markets)] for table in tables]
    model = placement.Placement(*tables, "age + distance", draws=4, nodes=4)
    held = ("gamma", "phi", "phi_bar", "frailty_root", "child_taste_root", "home_taste_root", "mu[exit]")
    fixed = {name: truth.get(name, 1.0) for name in held}
    return [model.fit(fixed=fixed, check_draws=False, cluster="day", optimizer="trust_region", **options)]


def probit(beta, data):
    return jax.scipy.stats.norm.logcdf((2 * data["y"] - 1) * (beta[0] + beta[1] * data["x"]))


def scores(beta, data):
    error = data["y"] - jax.scipy.stats.norm.cdf(beta[0] + beta[1] * data["x"])
    return jax.numpy.column_stack([error, error * data["x"], error * data["x"] ** 2])


def own_models(process, **options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=503), "w": rng.uniform(1, 2, 503), "town": np.arange(503) // 9})
    table["y"] = 1.0 * (table["x"] + rng.normal(size=503) > 0.3)
    table.loc[5, "x"] = np.nan
    own = share(table.assign(row=table.index), "row", process)
    options |= {"cluster": "town", "weights": "w", "weight_kind": "sampling", "missing": "drop"}
    return [
        jm.mle(probit, np.zeros(2), own, **options),
        # Whole in every process, but for a column that is not read.
        jm.mle(probit, np.zeros(2), table.assign(by=process or 0), optimizer=["lbfgs", "trust_region"], **options),
        jm.gmm(scores, np.zeros(2), own, "continuous", memory=1e-4, **options),  # and in batches
    ]


def noisy_mean(mean, data):
    return -((data["y"] - mean - 0.1 * jax.vmap(jax.random.normal)(data["key"])) ** 2) / 2


def resamples(process, **options):
    """The shares are alike and of one size, so that weights drawn apart would double the variance."""
    y, keys = np.sort(np.random.default_rng(0).normal(size=80)), jax.random.split(jax.random.key(0), 80)
    y, towns, own = np.r_[y[::2], y[1::2]], np.arange(80) // 3, share_in_order(80, process)
    data = {"y": y[own], "key": keys[own]}

    def fit(weights):
        return jm.mle(noisy_mean, 0.0, data, weights=weights, **options)

    def experiment(seed):
        return fit(np.random.default_rng(seed).uniform(1, 2, 80)[own])

    def resumed(study, *arguments):
        """The processes stopped at different replicates."""
        with tempfile.TemporaryDirectory() as folder:
            for done in (2, 3):
                study(*arguments, replicates=done, checkpoint=f"{folder}/{done}")
            return study(*arguments, replicates=5, checkpoint=f"{folder}/{2 + (process or 0)}")

    return [
        resumed(jm.bootstrap, fit, len(own)),
        resumed(jm.monte_carlo, experiment, 0.0).estimates,
        jm.bootstrap(fit, np.maximum(towns, 13)[own], replicates=5),  # the first process has one unit
        jm.bootstrap(fit, towns[own], replicates=5, strata=towns[own] % 2),
        jm.bootstrap(lambda weights: fit(weights[own]), 80, replicates=5),
    ]


def share_in_order(count, process):
    return np.arange(count) if process is None else np.array_split(np.arange(count), 2)[process]


def people(process, **options):
    spells = duration.CompetingRisks(duration.simulate(0, rows=301)[0], "age", hazard="weibull")
    lists = ranking.RankedChoice(ranking.simulate(0, families=101, nurseries=6)[0], "travel", outside=True, slots=5)
    trips = choice.Logit(
        choice.simulate(0, people=61)[0], "price + time", person="person", random={"time": "normal"}, draws=61
    )
    return [spells.fit(**options), lists.fit(**options), trips.fit(**options)]


def families(process, **options):
    *tables, truth = family.simulate(0, families=61)
    model = family.Families(*tables, **family.SIMULATED_FORMULAS, quality_levels=5, marriage_levels=3)
    fixed = {name: value for name, value in truth.items() if name not in ("quality", "productivity")}
    return [model.fit(method="likelihood", fixed=fixed, **options)]


def with_peers(params, data):
    own = params[0] * data["x"]
    return -((data["y"] - own - params[1] * own.mean()) ** 2)


def with_spouse(params, data):
    total = jax.ops.segment_sum(data["x"], data["couple"], 2000)[data["couple"]]
    return -((data["y"] - params[0] - params[1] * total) ** 2) / 2


def couples(count, seed):
    """All the husbands, and then all the wives."""
    rng, couple = np.random.default_rng(seed), np.tile(np.arange(count), 2)
    x = rng.normal(size=2 * count) + rng.normal(size=count)[couple]
    return {"couple": couple, "x": x, "y": 0.5 * np.bincount(couple, x)[couple] + rng.normal(size=2 * count)}


def refusals(process, **options):
    """The messages, which must reach every process."""
    table = share(marriage.simulate(0, states=6)[0], "state", process)
    rows = np.random.default_rng(process).normal(size=40)
    attempts = [lambda: jm.mle(lambda m, y: -((y - y.mean() - m) ** 2), 0.0, rows, **options)]
    peers = {"x": 2 + np.sort(rows), "y": 4 + np.sort(rows) + np.cos(np.arange(40))}
    attempts.append(lambda: jm.mle(with_peers, np.zeros(2), peers, **options))  # which shows only away from zero
    attempts.append(lambda: jm.mle(with_spouse, np.zeros(2), couples(20, process), **options))
    if process is not None:
        whole = pd.DataFrame({"x": np.cos(np.arange(40)), "y": np.arange(40) % 2})
        first = jm.iv("y ~ x", whole)

        def on_threads():
            with ThreadPoolExecutor(2) as pool:
                jm.bootstrap(lambda w: jm.mle(probit, np.zeros(2), whole, weights=w, **options), 40, executor=pool)

        def with_cache():
            jax.config.update("jax_compilation_cache_dir", "never-used")
            try:
                jm.mle(probit, np.zeros(2), whole, **options)
            finally:
                jax.config.update("jax_compilation_cache_dir", None)

        attempts += [
            lambda: jm.mle(probit, np.zeros(2), whole, weights=np.full(40, 1 + process), **options),
            lambda: jm.mle(
                lambda b, d, x: probit(b + x["x"], d), np.zeros(2), whole[process::2], inputs=first, **options
            ),
            on_threads,
            lambda: marriage.Marriage(table, "scale(men)").fit("ml", **options),
            lambda: marriage.Marriage(table).fit("ml", market_weights=[1] if process else None, **options),
            lambda: marriage.Marriage(table).fit("ml", sample_size=np.array(1000 + process), **options),
            lambda: jm.mle(probit, np.zeros(2), whole.assign(y=rows > 0), **options),
            lambda: jm.mle(probit, np.zeros(2), whole.sample(frac=1, random_state=process), **options),
            lambda: jm.mle(lambda m, x: -((x.sum(axis=1) - m) ** 2), 0.0, np.c_[whole["x"], rows], **options),
            lambda: jm.bootstrap(
                lambda w: jm.mle(probit, np.zeros(2), whole[20 * process :][:20], weights=w.repeat(2), **options), 10
            ),
            with_cache,
        ]
    for attempt in attempts:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", ".*(agree in some columns|the same units|compilation cache)")
                found = attempt()
        except (jm.InputError, jm.JaxmatchWarning) as error:
            found = str(error)
        yield found


def numbers(fit):
    if isinstance(fit, str):
        return fit
    if isinstance(fit, pd.DataFrame):
        return list(fit.to_numpy().ravel())
    assert fit.converged, fit
    return [*fit.tidy()["estimate"], *fit.tidy()["std_error"].fillna(0), getattr(fit, "objective", 0)]


def run(cases, process=None, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(effective draws|Raise nodes)")
        return {case: list(map(numbers, globals()[case](process, **dict(options)))) for case in cases}


if __name__ == "__main__":
    cases, devices, *job = sys.argv[1].split(","), *map(int, sys.argv[2:])
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    if job:
        jax.config.update("jax_compilation_cache_dir", None)  # with which two processes can hang on a second run
        address = f"127.0.0.1:{job[1]}"
        jax.distributed.initialize(address, 2, job[0], coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("markets",), (jax.sharding.AxisType.Auto,))
    print(json.dumps(run(cases, job[0] if job else None, device=mesh)))
