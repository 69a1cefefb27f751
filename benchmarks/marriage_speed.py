"""The marriage solver and moment matching against cupid-matching 1.3, which is installed in its own environment.

python benchmarks/marriage_speed.py [CASE ...]
"""

from __future__ import annotations

import json
import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, ONE_THREAD, Worker, hardware, in_fresh_process, peak_gigabytes, peer_python, seconds, serve

ACCURACY = 1e-10  # the largest relative error in any supply, for both solvers
MARKETS = {  # types a side, the level of the surplus, and whether taste scales vary by type
    "half": (60, -6, False),
    "half-inline": (60, -6, False),  # with JAX set to run each call on the calling thread
    "most": (60, 2, False),
    "heteroskedastic": (60, 2, True),
    "large": (1000, 0, False),
}
BASES = [f"b{i}" for i in range(30)]


def market(types: int, level: float, varied: bool) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    grid = np.linspace(0, 1, types)
    surplus = level - 8 * np.abs(grid[:, None] - grid) + 0.3 * rng.normal(size=(types, types))
    men, women = rng.uniform(500, 1500, (2, types))
    return surplus, men, women, *(rng.uniform(0.5, 1.5, (2, types)) if varied else (1.0, 1.0))


def accuracy(couples: np.ndarray, single_men: Any, single_women: Any, men: Any, women: Any) -> dict[str, float]:
    errors = np.r_[(couples.sum(1) + single_men) / men, (couples.sum(0) + single_women) / women] - 1
    return {"error": float(np.abs(errors).max()), "check": float(couples.sum() / min(men.sum(), women.sum()))}


def ours(case: str) -> None:
    import jax

    jax.config.update("jax_cpu_enable_async_dispatch", case != "half-inline")
    from jaxmatch.models import marriage

    if case == "moments":
        table = pd.read_csv(DATA / "galichon_salanie.csv")

        def fit() -> Any:  # from the table, so the formula and the checks are timed too
            result = marriage.Marriage(table, "0 + " + " + ".join(BASES), "choo_siow").fit("moments")
            return jax.block_until_ready((result.params, result.std_errors))

        return serve(fit, lambda: {"error": 2 * float(fit()[1]["gains"][0]), "check": 2 * float(fit()[0]["gains"][0])})
    surplus, men, women, men_scale, women_scale = market(*MARKETS[case])
    total = np.add.outer(men_scale, women_scale)
    exponents = np.reshape(men_scale, (-1, 1)) / total, women_scale / total
    arrays = jax.device_put((surplus[None] / total, *exponents, men, women))

    def solve() -> Any:
        solved = marriage.equilibrium(*arrays, tolerance=ACCURACY)
        solved.couples.block_until_ready()  # one program makes every field
        return solved

    def report() -> dict[str, float]:
        solved = jax.device_get(solve())
        return accuracy(solved.couples[0], solved.single_men, solved.single_women, men, women)

    return serve(solve, report)


def theirs(case: str) -> None:
    from cupid_matching import ipfp_solvers, matching_utils, poisson_glm

    if case == "moments":
        table = pd.read_csv(DATA / "galichon_salanie.csv")
        cells = {name: table[name].to_numpy(float).reshape(25, 25) for name in ("couples", "men", "women")}
        bases, results = table[BASES].to_numpy().reshape(25, 25, 30), []

        def fit() -> None:
            observed = matching_utils.Matching(cells["couples"], cells["men"][:, 0], cells["women"][0])
            results.append(poisson_glm.choo_siow_poisson_glm(observed, bases, verbose=0))

        return serve(fit, lambda: {"error": results[0].stderrs_beta[0], "check": results[0].estimated_beta[0]})
    surplus, men, women, *scales = market(*MARKETS[case])
    solve = partial(ipfp_solvers.ipfp_homoskedastic_solver, surplus, men, women, maxiter=100_000)
    if MARKETS[case][2]:
        solve = partial(ipfp_solvers.ipfp_heteroskedastic_solver, surplus, men, women, *scales, maxiter=100_000)

    def report(tolerance: float) -> dict[str, float]:  # its result derives the singles from the margins, with errors
        matching, men_error, women_error = solve(tol=tolerance)
        return accuracy(matching.muxy, matching.mux0 + men_error, matching.mu0y + women_error, men, women)

    loosest = next(tol for tol in 10 ** np.arange(-7, -14, -0.25) if report(tol)["error"] <= ACCURACY)
    return serve(partial(solve, tol=loosest), partial(report, loosest))


def gradient_memory() -> None:
    import jax

    from jaxmatch.models import marriage

    surplus, men, women, *_ = market(2000, 0, False)
    gradient = jax.jit(jax.grad(lambda gamma: marriage.equilibrium(gamma, 0.5, 0.5, men, women).single_men.sum()))
    cold, warm = (seconds(lambda: gradient(surplus[None] / 2).block_until_ready()) for _ in range(2))
    print(json.dumps({"cold": cold, "warm": warm, "peak": peak_gigabytes()}))


def main(cases: list[str]) -> None:
    peer = peer_python("cupid", "cupid-matching==1.3")
    print(hardware())
    print("`check` is the matched share, or the first surplus; `error` is in the supplies, or that surplus's.\n")
    print("| case | cupid-matching (ms) | ours warm (ms) | ratio | ours cold (s) | ratio | check | error |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for case in cases:
        own = Worker([sys.executable, __file__, "--ours", case])
        peers = [Worker([peer, "-W", "ignore", __file__, "--theirs", case], threads) for threads in (ONE_THREAD, None)]
        for _ in range(3 if case == "moments" else 15):
            for worker in (own, *peers):
                worker.take_turn(1.0 if case == "moments" else 0.3)
        warm, best, cold = own.finish(), min(worker.finish() for worker in peers), own.first["cold"]
        pairs = [f"{own.first[key]:.7g}, {peers[0].first[key]:.7g}" for key in ("check", "error")]
        cells = [f"{1e3 * best:.4g}", f"{1e3 * warm:.3g}", f"{best / warm:.1f}", f"{cold:.2f}", f"{best / cold:.2g}"]
        print("| " + " | ".join([case, *cells, *pairs]) + " |", flush=True)
    found = in_fresh_process(__file__, "--gradient")
    print("\nGradient of a 2,000-type equilibrium: {peak:.2f} GB, {cold:.1f} s cold, {warm:.2f} s warm".format(**found))


if __name__ == "__main__":
    roles = {"--ours": ours, "--theirs": theirs, "--gradient": gradient_memory}
    if sys.argv[1:] and sys.argv[1] in roles:
        roles[sys.argv[1]](*sys.argv[2:])
    else:
        main(sys.argv[1:] or [*MARKETS, "moments"])
