"""`jaxmatch demand`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from jaxmatch.cli import demand_inputs
from jaxmatch.cli.options import FILE, Cluster, MaxSteps, Seed, formula, names, numbers, settings
from jaxmatch.cli.run import Example, Run
from jaxmatch.errors import InputError
from jaxmatch.frames.files import as_table
from jaxmatch.inference import Fit

if TYPE_CHECKING:
    from jaxmatch.models.demand import RandomCoefficients

_SUPPLY, _AFTER = "Supply", "After the fit"


def _option(panel: str, text: str, *flags: str, metavar: str | None = None) -> Any:
    return Option(*flags, help=text, metavar=metavar, rich_help_panel=panel)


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
    rho: Annotated[str | None, Option(help="The starting nesting parameter, or one for each nest in order.")] = None,
    lognormal: Annotated[list[str] | None, Option(help="A nonlinear term whose coefficient is lognormal.")] = None,
    integration: Annotated[str, Option(help="Without agents, the nodes: sobol, hermite or sparse.")] = "sobol",
    draws: Annotated[int | None, Option(help="For sobol, the draws in each market.")] = None,
    order: Annotated[int | None, Option(help="For hermite and sparse, the order of the rule.")] = None,
    add_instruments: Annotated[
        list[str] | None,
        Option(metavar="KIND:FORMULA", help='Instruments to build: blp, local or quadratic, as in "local:0 + size".'),
    ] = None,
    optimal_instruments: Annotated[
        bool, Option("--optimal-instruments", help="Fit again with the optimal instruments of the first fit.")
    ] = False,
    micro: Annotated[Path | None, Option(help="A table of a survey's statistics to match. See the manual.")] = None,
    steps: Annotated[int, Option(min=1, help="Of GMM.")] = 2,
    initial_update: Annotated[
        bool, Option("--initial-update", help="Weight the first step efficiently at the starting values.")
    ] = False,
    cluster: Cluster = None,
    max_steps: MaxSteps = None,
    seed: Seed = 0,
    supply: Annotated[str | None, _option(_SUPPLY, "Marginal costs. It is run as Python.", metavar="FORMULA")] = None,
    log_costs: Annotated[bool, _option(_SUPPLY, "That formula is for their log.", "--log-costs")] = False,
    cost_floor: Annotated[float | None, _option(_SUPPLY, "A lowest cost during the search.")] = None,
    supply_instruments: Annotated[
        str | None, _option(_SUPPLY, "If not supply_instruments0 and so on.", metavar="FORMULA")
    ] = None,
    supply_absorb: Annotated[str | None, _option(_SUPPLY, "Effects in costs.")] = None,
    beta: Annotated[list[str] | None, _option(_SUPPLY, "A starting coefficient, as in prices=-2.")] = None,
    market: Annotated[
        str | None, _option(_AFTER, "One market, for the merger and for tables of substitution in --out.")
    ] = None,
    merge: Annotated[list[str] | None, _option(_AFTER, "Firms that merge, as in 3,7.", metavar="FIRMS")] = None,
    cost_savings: Annotated[float, _option(_AFTER, "The fraction by which their marginal costs fall.")] = 0.0,
    without: Annotated[str | None, _option(_AFTER, "A column that is 1 for products to withdraw.")] = None,
) -> None:
    """Estimate random-coefficients logit demand, with any nests and supply side, and simulate a merger.

    The columns are PyBLP's. Roles for --column: market, shares, prices, firm, nests.

    \b
    Example:
      jaxmatch demand products.csv --linear "1 + prices + size" --nonlinear "0 + size" --sigma 0.5 --out results
      jaxmatch demand products.csv --supply "1 + size" --log-costs --merge 1,2 --cost-savings 0.05
    """
    from jaxmatch.models import demand

    columns, people = run.columns("market", "shares", "prices", "firm", "nests"), run.read(agents)
    firm = columns.get("firm", "firm_ids")
    table = as_table(run.read(products), firm, without)
    if add_instruments and instruments:
        raise InputError("--add-instruments adds to the numbered columns, which --instruments replaces. Use one.")
    table = demand_inputs.with_instruments(table, add_instruments or [], columns)
    options: dict[str, Any] = {"supply": supply, "log_costs": log_costs, "cost_floor": cost_floor, **columns}
    options |= {"lognormal": lognormal, "integration": integration, "draws": draws, "order": order, "seed": seed}
    options |= {"supply_absorb": supply_absorb}
    options |= {"linear": linear, "nonlinear": nonlinear, "demographics": demographics, "absorb": absorb}
    given: dict[str, Any] = {"instruments": instruments, "supply_instruments": supply_instruments}
    model = demand.RandomCoefficients(table, people, **given, **options)
    label = None if market is None else demand_inputs.among("--market", [market], model.markets)[0]
    owners = demand_inputs.merged(table, firm, list(map(names, merge or [])))
    gone = demand_inputs.withdrawn(table, without)
    if cost_savings and not merge:
        raise InputError("--cost-savings is for the firms in --merge. Name them.")

    shifts, nesting = numbers("--pi", pi), numbers("--rho", rho)
    fitting: dict[str, Any] = {"steps": steps, "cluster": cluster, "max_steps": max_steps}
    fitting |= {"micro": micro and demand_inputs.surveys(run.read(micro)), "initial_update": initial_update or None}
    fit = model.fit(
        numbers("--sigma", sigma),
        None if shifts is None else np.atleast_2d(shifts),
        rho=nesting.item() if nesting is not None and nesting.size == 1 else nesting,
        beta=settings("--beta", beta),
        **fitting,
    )
    if optimal_instruments and fit.converged:
        model = demand.RandomCoefficients(model.optimal_instruments(fit), people, **options)
        fit = model.fit(fit, **fitting)
    if not run.report(fit):
        return
    _report(run, model, fit, table.index, label, "firm" in columns or firm in table or "ownership0" in table)
    if merge or without:
        changes = {"cost_savings": cost_savings, "without": gone}
        run.table("merger", model.merger(fit, owners, label, **changes), "Changes in equilibrium, with 95% intervals")
        if run.out is not None:
            run.table("merger_prices", model.merger(fit, owners, label, **changes, by="product"))


def _report(run: Run, model: RandomCoefficients, fit: Fit, index: pd.Index, market: Any, has_owners: bool) -> None:
    from jaxmatch.models import demand

    measures = {"own_elasticity": model.own_elasticities}
    if has_owners:
        measures["markup"] = model.markups  # type: ignore[assignment]
    means = fit.derive(lambda params: {name: measure(params).mean() for name, measure in measures.items()})
    run.table("means", means.tidy().drop(columns=["z", "p_value"]), "Means over products")
    run.table("by_product", pd.DataFrame({name: measure(fit) for name, measure in measures.items()}, index))
    run.figure(
        "elasticities", lambda: demand.plot_elasticities(model, fit, model.markets[0] if market is None else market)
    )
    if market is not None and run.out is not None:
        for kind in ["elasticities", "diversion"] + ["pass_through"] * has_owners:
            run.table(kind, model.substitution(fit, market, kind))


def example(seed: int) -> Example:
    from jaxmatch.models import demand

    products, agents, truth = demand.simulate(seed)
    truth = {**truth, "sigma": np.diag(truth["sigma"])}
    options = {**demand.SIMULATED_FORMULAS, "sigma": "0,0.5,0.5", "pi": "0.2;0;0"}
    return Example(
        "94 markets of 24 products, in Bertrand equilibrium.", {"products": products, "agents": agents}, options, truth
    )
