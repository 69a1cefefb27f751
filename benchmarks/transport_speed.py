"""Markets without singles against solvers of optimal transport, and the affinity matrix against Sinkhorn in NumPy."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, Case, Timed, converged
from marriage_speed import ACCURACY, market

POT = {"peer": "POT 0.9.7", "requirements": ("POT==0.9.7.post1", "pandas")}
OTT = {"peer": "OTT-JAX 0.6", "requirements": ("ott-jax==0.6.0", "jax==0.10.2", "pandas")}


def balanced_market(types: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    surplus, men, women, *_ = market(types, 0, False)
    return surplus / 2, men / men.sum(), women / women.sum()


def error(plan: Any, men: np.ndarray, women: np.ndarray) -> float:
    return np.abs(np.r_[np.sum(plan, axis=1) / men, np.sum(plan, axis=0) / women] - 1).max()


def checked(men: np.ndarray, women: np.ndarray, plan: Any) -> float:
    plan = np.asarray(plan).reshape(len(men), -1)
    assert error(plan, men, women) <= ACCURACY
    return np.trace(plan)


def solved(types: int, size: float) -> Timed:
    import jax

    from jaxmatch.models import marriage

    gamma, men, women = balanced_market(round(types * size**0.5))
    arrays = jax.device_put((gamma[None], men, women))
    return Timed(
        lambda: marriage.balanced_equilibrium(*arrays, tolerance=ACCURACY).couples.block_until_ready(),
        partial(checked, men, women),
    )


def their_solved(peer: str, types: int) -> Timed:
    """The peer gets the fewest iterations that reach the accuracy, and never tests for convergence."""
    gamma, men, women = balanced_market(types)
    cost = -gamma
    if peer == "POT":
        import ot

        def solver(steps: int) -> Any:
            return partial(ot.sinkhorn, men, women, cost, 1.0, numItermax=steps, stopThr=0.0, warn=False)
    else:
        import jax
        from ott.geometry import geometry
        from ott.problems.linear import linear_problem
        from ott.solvers.linear import sinkhorn

        jax.config.update("jax_enable_x64", True)
        arrays = jax.device_put((cost, men, women))

        def solver(steps: int) -> Any:
            @jax.jit
            def run(cost: Any, men: Any, women: Any) -> Any:
                problem = linear_problem.LinearProblem(geometry.Geometry(cost_matrix=cost, epsilon=1.0), men, women)
                counts = dict.fromkeys(("min_iterations", "max_iterations", "inner_iterations"), steps)
                return sinkhorn.Sinkhorn(lse_mode=False, **counts)(problem).matrix

            return lambda: run(*arrays).block_until_ready()

    fewest = next(steps for steps in range(8, 200) if error(solver(steps)(), men, women) <= ACCURACY)
    return Timed(solver(fewest), partial(checked, men, women))


def affinity(size: float) -> Timed:
    """From the table, with standard errors."""
    from jaxmatch.models import marriage

    table = pd.read_csv(DATA / "dupuy_galichon.csv")
    men, women = list(table)[:10], list(table)[10:]
    return Timed(
        lambda: converged(marriage.Affinity(table, men, women).fit()), lambda fit: fit.params["affinity"][0, 0]
    )


def their_affinity() -> Timed:
    """Sinkhorn's algorithm, started from its last solution, under L-BFGS with the gradient's formula. No errors."""
    from scipy.optimize import minimize

    table = pd.read_csv(DATA / "dupuy_galichon.csv")

    def run() -> np.ndarray:
        x, y = np.hsplit(((table - table.mean()) / table.std()).to_numpy(), 2)
        right, observed = np.ones(len(x)), x.T @ y / len(x)

        def objective(entries: np.ndarray) -> tuple[float, np.ndarray]:
            kernel, change = np.exp(x @ entries.reshape(10, 10) @ y.T), np.inf
            while change > 1e-9:
                left = 1 / (kernel @ right)
                new = 1 / (left @ kernel)
                change, right[:] = np.abs(new / right - 1).max(), new
            predicted = (x * left[:, None]).T @ kernel @ (y * right[:, None]) / len(x)
            return -np.log(left * right).mean() - entries @ observed.ravel(), (predicted - observed).ravel()

        return minimize(objective, np.zeros(100), jac=True, method="L-BFGS-B", options={"gtol": 1e-6, "ftol": 0}).x

    return Timed(run, lambda entries: entries[0])


def many_couples(size: float) -> Timed:
    """Ten traits a side, resampled from the 1,158 couples with noise."""
    from jaxmatch.models import marriage

    table, count = pd.read_csv(DATA / "dupuy_galichon.csv"), int(20_000 * size)
    table = table.sample(count, replace=True, random_state=0, ignore_index=True)
    table += np.random.default_rng(0).normal(size=table.shape) * table.std().to_numpy() / 5
    return Timed(lambda: converged(marriage.Affinity(table, list(table)[:10], list(table)[10:]).fit()))


def solver(types: int, peer: dict[str, Any]) -> Case:
    name = peer["peer"].split()[0]
    title = f"Equilibrium without singles, {types:,} types a side, against {name}"
    return Case(title, partial(solved, types), theirs=partial(their_solved, name, types), other_size=None, **peer)


CASES = {
    "pot": solver(1_000, POT),
    "ott": solver(1_000, OTT),
    "large_pot": solver(5_000, POT),
    "large_ott": solver(5_000, OTT),
    "affinity": Case(
        "Affinity matrix of Dupuy and Galichon's 1,158 couples",
        affinity,
        "NumPy and L-BFGS",
        their_affinity,
        other_size=None,
        tolerance=1e-4,
    ),
    "many": Case("Affinity matrix of 20,000 couples", many_couples, other_size=0.1),
}
