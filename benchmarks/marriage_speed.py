"""The marriage solver and moment matching, against cupid-matching."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, Case, Timed, converged

ACCURACY = 1e-10  # the largest relative error in any supply, for both solvers
BASES = [f"b{i}" for i in range(30)]
PEER = {"peer": "cupid-matching 1.3", "requirements": ("cupid-matching==1.3",)}


def market(types: int, level: float, varied: bool) -> tuple[np.ndarray, ...]:
    """With a level of the surplus, and taste scales that may vary by type."""
    rng = np.random.default_rng(0)
    grid = np.linspace(0, 1, types)
    surplus = level - 8 * np.abs(grid[:, None] - grid) + 0.3 * rng.normal(size=(types, types))
    men, women = rng.uniform(500, 1500, (2, types))
    return surplus, men, women, *(rng.uniform(0.5, 1.5, (2, types)) if varied else (1.0, 1.0))


def error(couples: np.ndarray, single_men: Any, single_women: Any, men: Any, women: Any) -> float:
    return np.abs(np.r_[(couples.sum(1) + single_men) / men, (couples.sum(0) + single_women) / women] - 1).max()


def solved(types: int, level: float, varied: bool, size: float, inline: bool = False) -> Timed:
    """The size is in cells."""
    import jax

    jax.config.update("jax_cpu_enable_async_dispatch", not inline)
    from jaxmatch.models import marriage

    surplus, men, women, men_scale, women_scale = market(round(types * size**0.5), level, varied)
    total = np.add.outer(men_scale, women_scale)
    exponents = np.reshape(men_scale, (-1, 1)) / total, women_scale / total
    arrays = jax.device_put((surplus[None] / total, *exponents, men, women))

    def solve() -> Any:
        solved = marriage.equilibrium(*arrays, tolerance=ACCURACY)
        solved.couples.block_until_ready()  # one program makes every field
        return solved

    def check(found: Any) -> float:
        found = jax.device_get(found)
        assert error(found.couples[0], found.single_men, found.single_women, men, women) <= ACCURACY
        return found.couples.sum()

    return Timed(solve, check)


def their_solved(types: int, level: float, varied: bool) -> Timed:
    from cupid_matching import ipfp_solvers

    surplus, men, women, *scales = market(types, level, varied)
    solve = partial(ipfp_solvers.ipfp_homoskedastic_solver, surplus, men, women, maxiter=100_000)
    if varied:
        solve = partial(ipfp_solvers.ipfp_heteroskedastic_solver, surplus, men, women, *scales, maxiter=100_000)

    def is_accurate(tolerance: float) -> bool:  # its result derives the singles from the margins, with errors
        matching, men_error, women_error = solve(tol=tolerance)
        return error(matching.muxy, matching.mux0 + men_error, matching.mu0y + women_error, men, women) <= ACCURACY

    loosest = next(filter(is_accurate, 10 ** np.arange(-7, -14, -0.25)))
    return Timed(partial(solve, tol=loosest), lambda found: found[0].muxy.sum())


def moments(size: float) -> Timed:
    """From the table, so the formula and the checks are timed too. The size is in copies of the market."""
    from jaxmatch.models import marriage

    table = pd.read_csv(DATA / "galichon_salanie.csv")
    table = pd.concat([table.assign(market=k) for k in range(int(size))], ignore_index=True)
    return Timed(
        lambda: converged(marriage.Marriage(table, "0 + " + " + ".join(BASES), "choo_siow").fit("moments")),
        lambda fit: 2 * fit.params["gains"][0],
    )


def their_moments() -> Timed:
    from cupid_matching import matching_utils, poisson_glm

    table = pd.read_csv(DATA / "galichon_salanie.csv")
    couples, men, women = (table[name].to_numpy(float).reshape(25, 25) for name in ("couples", "men", "women"))
    bases = table[BASES].to_numpy().reshape(25, 25, 30)
    return Timed(
        lambda: poisson_glm.choo_siow_poisson_glm(
            matching_utils.Matching(couples, men[:, 0], women[0]), bases, verbose=0
        ),
        lambda found: found.estimated_beta[0],
    )


def gradient(size: float) -> Timed:
    import jax

    from jaxmatch.models import marriage

    surplus, men, women, *_ = market(round(2000 * size**0.5), 0, False)
    run = jax.jit(jax.grad(lambda gamma: marriage.equilibrium(gamma, 0.5, 0.5, men, women).single_men.sum()))
    gamma = jax.device_put(surplus[None] / 2)
    return Timed(lambda: run(gamma).block_until_ready())


def solver(title: str, *given: Any, inline: bool = False, **options: Any) -> Case:
    return Case(title, partial(solved, *given, inline=inline), theirs=partial(their_solved, *given), **PEER, **options)


CASES = {
    "half": solver("Choo-Siow equilibrium, 60 types a side, half matched", 60, -6, False),
    "inline": solver(
        "Choo-Siow equilibrium, 60 types a side, half matched, with inline dispatch", 60, -6, False, inline=True
    ),
    "most": solver("Choo-Siow equilibrium, 60 types a side, 99% matched", 60, 2, False),
    "varied": solver("Heteroskedastic equilibrium, 60 types a side, 99% matched", 60, 2, True),
    "large": solver("Choo-Siow equilibrium, 1,000 types a side, 99.9% matched", 1000, 0, False),
    "gradient": Case("Gradient of an equilibrium of 2,000 types", gradient, other_size=0.1),
    "moments": Case(
        "Marriage moment matching, on Galichon and Salanié's data",
        moments,
        theirs=their_moments,
        **PEER,
        tolerance=1e-2,
    ),
}
