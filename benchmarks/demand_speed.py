"""The problems of PyBLP's tutorials against PyBLP, and simulated markets at scale."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import ROOT, Case, Timed, converged

sys.path.append(str(ROOT / "tests" / "models" / "demand"))
import published_problems as published

SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])  # the start in PyBLP's tutorial
PI = np.array([[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]])
NONLINEAR, DEMOGRAPHICS = "1 + prices + sugar + mushy", "0 + income + income_squared + age + child"


def cereal() -> list[pd.DataFrame]:
    return published.tables("nevo")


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


def their_nevo(is_nested: bool = False) -> Timed:
    import pyblp

    pyblp.options.verbose = False
    products, agents = nested_cereal() if is_nested else cereal()

    def fit() -> Any:
        formulas = pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation(NONLINEAR)
        problem = pyblp.Problem(formulas, products, pyblp.Formulation(DEMOGRAPHICS), agents)
        return problem.solve(
            SIGMA, PI, 0.3 if is_nested else None, optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}), method="1s"
        )

    return Timed(fit, lambda found: found.objective.item())


def nested_cereal() -> list[pd.DataFrame]:
    """The mushy cereals are one nest, and the rest another."""
    products, agents = cereal()
    return [products.assign(nesting_ids=products["mushy"]), agents]


def nested(size: float) -> Timed:
    from jaxmatch.models import demand

    products, agents = nested_cereal()

    def fit() -> Any:
        model = demand.RandomCoefficients(products, agents, "0 + prices", NONLINEAR, DEMOGRAPHICS, "product_ids")
        return converged(model.fit(SIGMA, PI, steps=1, rho=0.3))

    return Timed(fit, lambda found: found.objective)


def their_problem(formulas: tuple[str, ...], costs: str, products: Any, agents: Any) -> Any:
    import pyblp

    pyblp.options.verbose = False
    linear, nonlinear, demographics, supply = map(pyblp.Formulation, (*formulas, costs))
    return pyblp.Problem((linear, nonlinear, supply), products, demographics, agents, costs_type="log")


def their_options() -> dict[str, Any]:
    import pyblp

    search = {"optimization": pyblp.Optimization("bfgs", {"gtol": 1e-4}), "check_optimality": "gradient"}
    return {"W_type": "clustered", "se_type": "clustered", "initial_update": True, **search}


def automobiles(size: float) -> Timed:
    tables = published.tables("blp")
    return Timed(lambda: converged(published.automobiles(*tables)[1]), lambda found: found.objective)


def their_automobiles() -> Timed:
    tables, options = published.tables("blp"), their_options()

    def fit() -> Any:
        problem = their_problem(published.CARS, published.CAR_COSTS, *tables)
        return problem.solve(*published.CAR_START, costs_bounds=(0.001, None), **options)

    return Timed(fit, lambda found: found.objective.item())


def minivans(size: float) -> Timed:
    tables = published.tables("petrin", ("products", "agents", "values"))
    return Timed(lambda: converged(published.minivans(*tables)[1]), lambda found: found.objective)


def their_minivans() -> Timed:
    import pyblp

    *tables, values = published.tables("petrin", ("products", "agents", "values"))
    survey = pyblp.MicroDataset("CEX", 29_125, lambda t, cars, people: np.ones((people.size, 1 + cars.size)))

    def part(trait: int, kind: int | None) -> Any:
        """A column of the demographics times one of the nonlinear characteristics. The first of each is constant."""

        def products(t: Any, cars: Any, people: Any) -> np.ndarray:
            chosen = np.ones(1 + cars.size) if kind is None else np.r_[0, cars.X2[:, kind]]
            return np.outer(people.demographics[:, trait], chosen)

        return pyblp.MicroPart(f"{trait} and {kind}", survey, products)

    buyers = {kind: part(0, kind) for kind in range(7, 11)}
    ratios = [[part(trait, kind), buyers[kind]] for kind in buyers for trait in (5, 6)]
    ratios += [[part(trait, 0), part(trait, None)] for trait in (7, 8)]
    moments = [
        pyblp.MicroMoment(*row, parts, lambda x: x[0] / x[1], lambda x: [1 / x[1], -x[0] / x[1] ** 2])
        for row, parts in zip(values.to_numpy(), ratios, strict=True)
    ]
    options = their_options() | {"iteration": pyblp.Iteration("squarem", {"atol": 1e-13}), "micro_moments": moments}
    return Timed(
        lambda: their_problem(published.VANS, published.VAN_COSTS, *tables).solve(*published.VAN_START, **options),
        lambda found: found.objective.item(),
    )


def large(size: float) -> Timed:
    from jaxmatch.models import demand

    tables = demand.simulate(markets=int(1500 * size), products=50, draws=200)[:2]
    return Timed(
        lambda: converged(
            demand.RandomCoefficients(*tables, **demand.SIMULATED_FORMULAS).fit([0, 0.5, 0.5], [[0.2], [0], [0]])
        )
    )


def joint(size: float) -> Timed:
    from jaxmatch.models import demand

    tables = demand.simulate(markets=int(100 * size), products=50, draws=200)[:2]

    def fit() -> Any:
        model = demand.RandomCoefficients(*tables, **demand.SIMULATED_FORMULAS, supply="1 + size + rating")
        return converged(model.fit([0, 0.5, 0.5], [[0.2], [0], [0]]))

    return Timed(fit)


CASES = {
    "nevo": Case("Nevo's cereals, from the start in PyBLP's tutorial", nevo, "PyBLP", their_nevo),
    "nested": Case(
        "Nevo's cereals, with nests as well as random coefficients",
        nested,
        "PyBLP",
        partial(their_nevo, True),
        other_size=None,
        tolerance=1e-4,
    ),
    "automobiles": Case(
        "Automobiles with supply", automobiles, "PyBLP", their_automobiles, other_size=None, tolerance=1e-4
    ),
    "minivans": Case("Minivans with micro moments", minivans, "PyBLP", their_minivans, other_size=None, tolerance=1e-4),
    "joint": Case("Demand with supply, 100 simulated markets of 50 products and 200 draws", joint),
    "large": Case("Two-step demand, 1,500 markets of 50 products and 200 draws", large, other_size=0.1),
}
