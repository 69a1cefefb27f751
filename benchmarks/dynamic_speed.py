"""Rust's fit against NumPy and SciPy, and a sparse problem of 100,000 states."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, Case, Timed, converged

STATES, DISCOUNT, START = 90, 0.9999, {"RC": 2.0, "theta": 10.0}


def buses() -> tuple[pd.DataFrame, np.ndarray]:
    """Groups 1 to 4, and the transition of a bus that keeps its engine and of one that has it replaced."""
    table = pd.read_csv(DATA / "rust_bus.csv").query("period > 0")
    keep, states = np.zeros((STATES, STATES)), np.arange(STATES)
    for rise, share in table["usage"].value_counts(normalize=True).items():
        keep[states, np.minimum(states + int(rise), STATES - 1)] += share
    return table, np.stack([keep, np.tile(keep[0], (STATES, 1))])


def rust(size: float) -> Timed:
    """The size is in copies of the buses."""
    import jax.numpy as jnp

    from jaxmatch.models import dynamic

    def utility(params: dict[str, Any]) -> Any:
        return -jnp.column_stack([0.001 * params["theta"] * jnp.arange(STATES), jnp.full(STATES, params["RC"])])

    table, transition = buses()
    model = dynamic.DynamicChoice(
        pd.concat([table] * int(size), ignore_index=True), utility, transition, DISCOUNT, action="decision"
    )
    return Timed(lambda: converged(model.fit(START)), lambda fit: fit.params["RC"])


def their_rust(gradient: str) -> Timed:
    """Rust's polyalgorithm, from the last solution: a few contraction steps, then Newton-Kantorovich steps."""
    from scipy.optimize import minimize

    table, transition = buses()
    state, action = table["state"].to_numpy(), table["decision"].to_numpy()
    design = np.zeros((2, STATES, 2))  # by action, state and parameter
    design[1, :, 0], design[0, :, 1] = -1, -0.001 * np.arange(STATES)

    def fit() -> Any:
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

        return minimize(objective, list(START.values()), method="BFGS", jac=gradient == "analytic" or "3-point")

    return Timed(fit, lambda found: found.x[0])


def large(discount: float, size: float) -> Timed:
    """Replacement with 1,000 levels of wear, and 100 levels of a price that follows a random walk."""
    import jax
    import jax.numpy as jnp

    from jaxmatch.models import dynamic

    prices = int(100 * size)
    wear, price = np.indices((1000, prices)).reshape(2, -1)
    rise, move = np.array([(rise, move) for rise in (0, 7, 15) for move in (-1, 0, 1)]).T
    worn = np.minimum(np.stack([wear, 0 * wear], axis=1)[:, :, None] + rise, 999)
    next_state = prices * worn + np.clip(price[:, None, None] + move, 0, prices - 1)
    transition = jax.device_put(
        dynamic.SparseTransition(next_state, np.outer([0.3, 0.6, 0.1], [0.3, 0.4, 0.3]).ravel())
    )

    def replacements(params: Any, transition: Any) -> Any:
        utility = -jnp.column_stack([params[1] * wear / 1e4, params[0] * (0.5 + price / prices)])
        return dynamic.solve(utility, transition, discount).choice_probability[:, 1].mean()

    run, params = jax.jit(jax.value_and_grad(replacements)), np.array([10.0, 2.6])

    def check(found: Any) -> float:
        assert np.isfinite(found[1]).all()  # as it is only if the solver converged
        return found[0]

    return Timed(lambda: jax.block_until_ready(run(params, transition)), check)


CASES = {
    "rust": Case(
        "Rust's buses, groups 1 to 4", rust, "NumPy, by differences", partial(their_rust, "differences"), tolerance=1e-4
    ),
    "analytic": Case(
        "Rust's buses, against a peer with a formula for the gradient",
        rust,
        "NumPy",
        partial(their_rust, "analytic"),
        tolerance=1e-4,
    ),
    "sparse": Case(
        "100,000 states, solved and differentiated at a discount of 0.95", partial(large, 0.95), other_size=0.1
    ),
    "patient": Case(
        "100,000 states, solved and differentiated at a discount of 0.9999", partial(large, 0.9999), other_size=0.1
    ),
}
