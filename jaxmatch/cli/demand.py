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
    products: Annotated[Path, Argument(help=f"Table with a row for each product and market. {FILE}")],
    agents: Annotated[
        Path | None,
        Argument(
            help="Table with a row for each consumer and market, holding demographics and any weights and nodes. "
            "Without it, consumers' tastes are drawn by --integration."
        ),
    ] = None,
    *,
    linear: Annotated[str, formula("Formula for the product characteristics in mean utility.")] = "1 + prices",
    nonlinear: Annotated[
        str | None,
        formula(
            'Formula for the product characteristics whose coefficients vary among consumers, such as "0 + '
            'prices". Without it, no coefficient is random.'
        ),
    ] = None,
    demographics: Annotated[
        str | None,
        formula(
            'Formula for the columns of the agents\' table that shift the random coefficients, such as "0 + income".'
        ),
    ] = None,
    instruments: Annotated[
        str | None,
        formula(
            "Formula for the excluded instruments of demand. The default is the columns demand_instruments0, "
            "demand_instruments1 and so on."
        ),
    ] = None,
    absorb: Annotated[
        str | None,
        Option(help='Fixed effects to absorb from mean utility, such as "product_ids" or "product_ids + market_ids".'),
    ] = None,
    sigma: Annotated[
        str | None,
        Option(
            help="Starting standard deviations of the random coefficients, one for each --nonlinear term, such as "
            '"0.5,0.5". An entry of zero is held at zero.'
        ),
    ] = None,
    pi: Annotated[
        str | None,
        Option(
            help="Starting coefficients of the demographics, with a row for each --nonlinear term and a column for "
            'each demographic. Put ";" between rows, as in "0.2,0;0,0.1". An entry of zero is held at zero.'
        ),
    ] = None,
    rho: Annotated[
        str | None,
        Option(
            help="Starting value of the nesting parameter, or one value for each nest in order, with commas between."
        ),
    ] = None,
    lognormal: Annotated[
        list[str] | None,
        Option(
            metavar="TERM",
            help='Give this --nonlinear term a lognormal coefficient, as in "I(-prices)". Repeat the option for '
            "several terms.",
        ),
    ] = None,
    integration: Annotated[
        str,
        Option(
            help="Rule for integrating over tastes when there is no table of agents: sobol (quasi-random draws), "
            "hermite (a Gauss-Hermite product rule) or sparse (a sparse grid)."
        ),
    ] = "sobol",
    draws: Annotated[
        int | None, Option(help="Number of draws in each market for sobol integration. The default is 256.")
    ] = None,
    order: Annotated[
        int | None, Option(help="Order of the rule for hermite or sparse integration. The default is 5.")
    ] = None,
    add_instruments: Annotated[
        list[str] | None,
        Option(
            metavar="KIND:FORMULA",
            help='Build further instruments from the characteristics in a formula, as in "local:0 + size". KIND is '
            "blp (sums over other products), or local or quadratic (measures of differentiation). Repeat the "
            "option for several sets.",
        ),
    ] = None,
    optimal_instruments: Annotated[
        bool,
        Option(
            "--optimal-instruments", help="Fit a second time, with the optimal instruments that the first fit implies."
        ),
    ] = False,
    micro: Annotated[
        Path | None,
        Option(
            help="Table of a survey's statistics to match (micro moments), with the columns name, value and "
            "respondents. Each statistic is the mean of the product of the expressions in the columns agent, "
            "first and second, divided by the mean of those named in the column given."
        ),
    ] = None,
    steps: Annotated[int, Option(min=1, help="Number of GMM steps: 1, or 2 for the efficient weight matrix.")] = 2,
    initial_update: Annotated[
        bool,
        Option(
            "--initial-update",
            help="Weight the first GMM step by the efficient weight matrix at the starting values. With --micro "
            "this is done anyway.",
        ),
    ] = False,
    cluster: Cluster = None,
    max_steps: MaxSteps = None,
    seed: Seed = 0,
    supply: Annotated[
        str | None,
        _option(
            _SUPPLY,
            "Formula for marginal costs, which are then estimated together with demand under Bertrand "
            "competition. A formula is run as Python code.",
            metavar="FORMULA",
        ),
    ] = None,
    log_costs: Annotated[
        bool, _option(_SUPPLY, "Take the --supply formula to describe the log of marginal costs.", "--log-costs")
    ] = False,
    cost_floor: Annotated[
        float | None,
        _option(
            _SUPPLY, "Lowest marginal cost allowed during the search. A lower implied cost is raised to this value."
        ),
    ] = None,
    supply_instruments: Annotated[
        str | None,
        _option(
            _SUPPLY,
            "Formula for the excluded instruments of supply. The default is the columns supply_instruments0, "
            "supply_instruments1 and so on. A formula is run as Python code.",
            metavar="FORMULA",
        ),
    ] = None,
    supply_absorb: Annotated[
        str | None, _option(_SUPPLY, 'Fixed effects to absorb from marginal costs, such as "firm_ids".')
    ] = None,
    beta: Annotated[
        list[str] | None,
        _option(
            _SUPPLY,
            "Starting value of a coefficient on prices when there is a --supply side, as in prices=-2. Repeat "
            "the option for several coefficients.",
            metavar="NAME=VALUE",
        ),
    ] = None,
    market: Annotated[
        str | None,
        _option(
            _AFTER,
            "Label of one market to study. The merger is then simulated in that market alone, and --out gets "
            "its tables of elasticities, diversion and pass-through.",
        ),
    ] = None,
    merge: Annotated[
        list[str] | None,
        _option(
            _AFTER,
            "Simulate a merger of these firms, with commas between, as in 3,7. Repeat the option for several "
            "mergers at once.",
            metavar="FIRMS",
        ),
    ] = None,
    cost_savings: Annotated[
        float, _option(_AFTER, "Fraction by which the merging firms' marginal costs fall, such as 0.05.")
    ] = 0.0,
    without: Annotated[
        str | None, _option(_AFTER, "Simulate withdrawing the products for which this column is 1.")
    ] = None,
) -> None:
    """Estimate random-coefficients logit demand from market shares (Berry, Levinsohn and Pakes 1995).

    The command also reports elasticities and markups, and can estimate marginal costs and simulate a merger.

    The products have the column names that PyBLP uses: market_ids, shares, prices, the instruments demand_instruments0,
    demand_instruments1 and so on, and any characteristics. Add firm_ids for markups and mergers, and nesting_ids for a
    nested logit. The roles for --column are market, shares, prices, firm and nests.

    \b
    Example:
      jaxmatch demand --example try
      jaxmatch demand try/products.csv try/agents.csv \\
        --linear "1 + prices + size + rating" \\
        --nonlinear "0 + prices + size + rating" --demographics "0 + income" \\
        --sigma 0,0.5,0.5 --pi "0.2;0;0" --out results

    \b
    With your own file, for a supply side and a merger:
      jaxmatch demand products.csv --supply "1 + size" --log-costs \\
        --merge 1,2 --cost-savings 0.05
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
