"""Rust's fit against NumPy and SciPy, and a sparse problem of 100,000 states.

python benchmarks/dynamic_speed.py [rust] [large]
"""

from __future__ import annotations

import json
import sys
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, ONE_THREAD, Worker, dispatch, in_fresh_process, peak_gigabytes, seconds, serve

STATES, DISCOUNT, START = 90, 0.9999, {"RC": 2.0, "theta": 10.0}


def buses() -> tuple[pd.DataFrame, np.ndarray]:
    """Groups 1 to 4, and the transition of a bus that keeps its engine and of one that has it replaced."""
    table = pd.read_csv(DATA / "rust_bus.csv").query("period > 0")
    keep, states = np.zeros((STATES, STATES)), np.arange(STATES)
    for rise, share in table["usage"].value_counts(normalize=True).items():
        keep[states, np.minimum(states + int(rise), STATES - 1)] += share
    return table, np.stack([keep, np.tile(keep[0], (STATES, 1))])


def ours() -> None:
    import jax
    import jax.numpy as jnp

    from jaxmatch.models import dynamic

    def utility(params: dict[str, Any]) -> Any:
        return -jnp.column_stack([0.001 * params["theta"] * jnp.arange(STATES), jnp.full(STATES, params["RC"])])

    (table, transition), found = buses(), {}
    model = dynamic.DynamicChoice(table, utility, transition, DISCOUNT, action="decision")

    def fit() -> None:
        result = model.fit(START)
        jax.block_until_ready(result.std_errors)
        found.update(RC=result._values[0], steps=result.diagnostics.steps)

    serve(fit, lambda: found)


def theirs(gradient: str) -> None:
    """Rust's polyalgorithm, from the last solution: a few contraction steps, then Newton-Kantorovich steps."""
    from scipy.optimize import minimize

    (table, transition), found = buses(), {}
    state, action = table["state"].to_numpy(), table["decision"].to_numpy()
    design = np.zeros((2, STATES, 2))  # by action, state and parameter
    design[1, :, 0], design[0, :, 1] = -1, -0.001 * np.arange(STATES)

    def fit() -> None:
        value = np.zeros(STATES)

        def objective(params: np.ndarray) -> Any:
            nonlocal value
            for step in range(100):
                choices = design @ params + DISCOUNT * transition @ value
                image = np.logaddexp(*choices)
                logs = choices - image
                slope = np.eye(STATES) - DISCOUNT * np.sum(np.exp(logs)[:, :, None] * transition, axis=0)
                if np.abs(image - value).max() <= 1e-14 * max(1, np.abs(value).max()):
                    break
                value = image if step < 2 else value - np.linalg.solve(slope, value - image)
            total = -logs[action, state].sum()
            if gradient == "differences":
                return total
            moves = np.linalg.solve(slope, np.sum(np.exp(logs)[:, :, None] * design, axis=0))
            return total, -(design + DISCOUNT * transition @ moves - moves)[action, state].sum(axis=0)

        result = minimize(objective, list(START.values()), method="BFGS", jac=gradient == "analytic" or "3-point")
        found.update(RC=result.x[0], steps=result.nfev)

    serve(fit, lambda: found)


def rust() -> None:
    own = Worker([sys.executable, __file__, "--ours"])
    peers = {
        gradient: [Worker([sys.executable, __file__, "--theirs", gradient], threads) for threads in (ONE_THREAD, None)]
        for gradient in ("differences", "analytic")
    }
    for _ in range(7):
        for worker in (own, *peers["differences"], *peers["analytic"]):
            worker.take_turn(0.7)
    warm = own.finish()
    print(f"\nOurs, with Hessian errors: {1e3 * warm:.1f} ms warm; {own.first}")
    for gradient, workers in peers.items():
        best = min(worker.finish() for worker in workers)
        print(f"BFGS, gradient by {gradient}: {1e3 * best:.1f} ms ({best / warm:.1f}x); {workers[0].first}")


def large(discount: str) -> None:
    """Replacement with 1,000 levels of wear, and 100 levels of a price that follows a random walk."""
    import jax
    import jax.numpy as jnp

    from jaxmatch.models import dynamic

    wear, price = np.indices((1000, 100)).reshape(2, -1)
    rise, move = np.array([(rise, move) for rise in (0, 7, 15) for move in (-1, 0, 1)]).T
    worn = np.minimum(np.stack([wear, 0 * wear], axis=1)[:, :, None] + rise, 999)
    next_state = 100 * worn + np.clip(price[:, None, None] + move, 0, 99)
    transition = jax.device_put(
        dynamic.SparseTransition(next_state, np.outer([0.3, 0.6, 0.1], [0.3, 0.4, 0.3]).ravel())
    )

    def replacements(params: Any, transition: Any) -> Any:
        utility = -jnp.column_stack([params[1] * wear / 1e4, params[0] * (0.5 + price / 100)])
        solved = dynamic.solve(utility, transition, float(discount))
        return solved.choice_probability[:, 1].mean(), solved.steps

    run, params, results = jax.jit(jax.value_and_grad(replacements, has_aux=True)), np.array([10.0, 2.6]), []
    cold, warm = (seconds(lambda: results.append(jax.block_until_ready(run(params, transition)))) for _ in range(2))
    (_, steps), gradient = results[0]
    peak, step = peak_gigabytes(), np.array([1e-4, 0])
    difference = (run(params + step, transition)[0][0] - run(params - step, transition)[0][0]) / 2e-4
    gap = abs(float(difference / gradient[0]) - 1)
    print(json.dumps({"cold": cold, "warm": warm, "steps": int(steps), "peak": peak, "gap": gap}))


def scale() -> None:
    print("\n100,000 states, solved and differentiated")
    print("| discount | cold (s) | warm (s) | Newton steps | peak (GB) | gap to finite differences |")
    for discount in (0.95, 0.9999):
        row = "| {0} | {cold:.1f} | {warm:.1f} | {steps} | {peak:.2f} | {gap:.0e} |"
        print(row.format(discount, **in_fresh_process(__file__, "--large", discount)), flush=True)


if __name__ == "__main__":
    roles = {"--ours": ours, "--theirs": theirs, "--large": large}
    dispatch(roles, {"rust": rust, "large": scale})
