"""`jaxmatch placement`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

from jaxmatch.cli import options as shared
from jaxmatch.cli.options import FILE, Cluster, Fixed, MaxSteps, Seed
from jaxmatch.cli.run import Example, Run


def command(
    run: Run,
    children: Annotated[Path, Argument(help=f"A row per child and market: {FILE}")],
    homes: Annotated[Path, Argument(help="A row per home and market.")],
    pairs: Annotated[Path, Argument(help="A row per child and home that share a market.")],
    *,
    formula: Annotated[str, shared.formula("The hazards' covariates, from any table.")] = "1",
    smoothing: Annotated[float, Option(help="The scale of the logit kernel.")] = 0.1,
    draws: Annotated[int, Option(help="Of frailties and tastes, in each market.")] = 512,
    no_tastes: Annotated[bool, Option("--no-tastes", help="Leave out tastes for types of child and home.")] = False,
    no_draws_check: Annotated[bool, Option("--no-draws-check", help="Skip the refit on doubled draws.")] = False,
    reasons: Annotated[str, Option(help="Your labels for these.")] = "disruption,exit,emancipation,censored",
    fixed: Fixed = None,
    cluster: Cluster = None,
    max_steps: MaxSteps = None,
    seed: Seed = 0,
) -> None:
    """Estimate who is placed with whom, together with how the placements end.

    Roles for --column: market, child, home, horizon, duration, reason, child_type, home_type. Counterfactuals need a
    function for the columns of new pairs, so they are run from Python, on the saved fit.

    \b
    Example:
      jaxmatch placement children.csv homes.csv pairs.csv --formula "age * home_type + distance" --out results
    """
    from jaxmatch.models import placement

    columns = run.columns("market", "child", "home", "horizon", "duration", "reason", "child_type", "home_type")
    columns |= dict.fromkeys(["child_type", "home_type"] * no_tastes)
    tables, labels = [run.read(path) for path in (children, homes, pairs)], [x.strip() for x in reasons.split(",")]
    codes = [shared.number_or_name(label) for label in labels]
    model = placement.Placement(
        tables[0], tables[1], tables[2], formula, smoothing=smoothing, draws=draws, seed=seed, reasons=codes, **columns
    )
    fit = model.fit(
        fixed=shared.settings("--fixed", fixed), check_draws=not no_draws_check, cluster=cluster, max_steps=max_steps
    )
    if run.report(fit) and run.out is not None and len(model.names) > 1:
        run.table("partial_effects", effects := model.partial_effects(fit))
        run.figure("partial_effects", lambda: placement.plot_partial_effects(effects))


def example(seed: int) -> Example:
    from jaxmatch.models import placement

    simple = {
        "child_taste_root": np.zeros((3, 3)),
        "home_taste_root": np.zeros((2, 2)),
        "phi": np.zeros(3),
        "phi_bar": np.zeros(3),
    }
    simple |= {"mu": np.array([-1.0, 0, 0]), "gamma": np.zeros(2), "frailty_root": np.diag([0.5, 0.5])}
    *tables, truth = placement.simulate(seed, regions=12, days=40, homes_per_day=0.6, spare_children=0.6, params=simple)
    held = ["gamma=0", "phi=0", "phi_bar=0", "frailty_root[exit, disruption]=0"]
    held += [f"frailty_root[{risk}, {risk}]=0.5" for risk in ("disruption", "exit")]
    options = {
        "formula": placement.SIMULATED_FORMULA,
        "draws": 32,
        "no_tastes": True,
        "no_draws_check": True,
        "fixed": held,
    }
    description = "placements in 12 regions over 40 days. To be quick, only the hazards and mu are estimated."
    return Example(description, dict(zip(("children", "homes", "pairs"), tables, strict=True)), options, truth)
