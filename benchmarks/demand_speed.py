"""Nevo's problem against PyBLP, and simulated markets at scale."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import Case, Timed, converged

SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])  # the start in PyBLP's tutorial
PI = np.array([[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]])
NONLINEAR, DEMOGRAPHICS = "1 + prices + sugar + mushy", "0 + income + income_squared + age + child"


def cereal() -> list[pd.DataFrame]:
    folder = Path(find_spec("pyblp").origin).parent / "data"
    return [pd.read_csv(folder / f"nevo_{name}.csv") for name in ("products", "agents")]


def nevo(size: float) -> Timed:
    """From the tables, as for the peer. The size is in copies of the markets."""
    from jaxmatch.models import demand

    tables = [
        pd.concat([own.assign(market_ids=own["market_ids"] + "+" * k) for k in range(int(size))], ignore_index=True)
        for own in cereal()
    ]

    def fit() -> Any:
        model = demand.RandomCoefficients(*tables, "0 + prices", NONLINEAR, DEMOGRAPHICS, absorb="product_ids")
        return converged(model.fit(SIGMA, PI, steps=1))

    return Timed(fit, lambda found: found.objective)


def their_nevo() -> Timed:
    import pyblp

    pyblp.options.verbose = False
    products, agents = cereal()

    def fit() -> Any:
        formulas = pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation(NONLINEAR)
        problem = pyblp.Problem(formulas, products, pyblp.Formulation(DEMOGRAPHICS), agents)
        return problem.solve(SIGMA, PI, optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}), method="1s")

    return Timed(fit, lambda found: found.objective.item())


def large(size: float) -> Timed:
    from jaxmatch.models import demand

    tables = demand.simulate(markets=int(1500 * size), products=50, draws=200)[:2]
    return Timed(
        lambda: converged(
            demand.RandomCoefficients(*tables, **demand.SIMULATED_FORMULAS).fit([0, 0.5, 0.5], [[0.2], [0], [0]])
        )
    )


CASES = {
    "nevo": Case("Nevo's cereals, from the start in PyBLP's tutorial", nevo, "PyBLP", their_nevo),
    "large": Case("Two-step demand, 1,500 markets of 50 products and 200 draws", large, other_size=0.1),
}
