"""`jaxmatch demand`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from typer import Argument, Option

from jaxmatch.cli.options import FILE, Cluster, MaxSteps, Seed, formula, numbers
from jaxmatch.cli.run import Example, Run
from jaxmatch.frames.files import as_table


def command(
    run: Run,
    products: Annotated[Path, Argument(help=f"A row per product and market: {FILE}")],
    agents: Annotated[Path | None, Argument(help="A row per consumer and market. Without it, they are drawn.")] = None,
    *,
    linear: Annotated[str, formula("Terms with fixed coefficients.")] = "1 + prices",
    nonlinear: Annotated[str | None, formula("Terms with random ones.")] = None,
    demographics: Annotated[str | None, formula("The agents' traits that shift those.")] = None,
    instruments: Annotated[str | None, formula("If not demand_instruments0 and so on.")] = None,
    absorb: Annotated[str | None, Option(help='Effects, such as "product_ids".')] = None,
    sigma: Annotated[str | None, Option(help='Starting spreads, such as "0.5,0.5". A zero is held.')] = None,
    pi: Annotated[str | None, Option(help='Likewise for demographics, with ";" between terms.')] = None,
    steps: Annotated[int, Option(min=1, help="Of GMM.")] = 2,
    cluster: Cluster = None,
    max_steps: MaxSteps = None,
    seed: Seed = 0,
) -> None:
    """Estimate random-coefficients logit demand, with elasticities and markups.

    The columns are PyBLP's. Roles for --column: market, shares, prices, firm.

    \b
    Example:
      jaxmatch demand products.csv --linear "1 + prices + size" --nonlinear "0 + size" --sigma 0.5 --out results
    """
    from jaxmatch.models import demand

    table, columns = run.read(products), run.columns("market", "shares", "prices", "firm")
    model = demand.RandomCoefficients(
        table, run.read(agents), linear, nonlinear, demographics, absorb, instruments=instruments, seed=seed, **columns
    )
    shifts = numbers("--pi", pi)
    fit = model.fit(
        numbers("--sigma", sigma),
        None if shifts is None else np.atleast_2d(shifts),
        steps,
        cluster=cluster,
        max_steps=max_steps,
    )
    if not run.report(fit):
        return
    measures = {"own_elasticity": model.own_elasticities}
    if "firm" in columns or "firm_ids" in as_table(table, "firm_ids"):
        measures["markup"] = model.markups  # type: ignore[assignment]
    means = fit.derive(lambda params: {name: measure(params).mean() for name, measure in measures.items()})
    run.table("means", means.tidy().drop(columns=["z", "p_value"]), "Means over products")
    run.table("by_product", pd.DataFrame({name: measure(fit) for name, measure in measures.items()}, table.index))
    run.figure("elasticities", lambda: demand.plot_elasticities(model, fit, model.markets[0]))


def example(seed: int) -> Example:
    from jaxmatch.models import demand

    products, agents, truth = demand.simulate(seed)
    truth = {**truth, "sigma": np.diag(truth["sigma"])}
    options = {**demand.SIMULATED_FORMULAS, "sigma": "0,0.5,0.5", "pi": "0.2;0;0"}
    return Example(
        "94 markets of 24 products, in Bertrand equilibrium.", {"products": products, "agents": agents}, options, truth
    )
