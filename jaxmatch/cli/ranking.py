"""`jaxmatch ranking`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from jaxmatch.cli import options as shared
from jaxmatch.cli.options import FILE, Cluster, Fixed, MaxSteps, Missing, Seed
from jaxmatch.cli.run import Example, Run


def command(
    run: Run,
    lists: Annotated[Path, Argument(help=f"A row per chooser and option: {FILE}")],
    *,
    formula: Annotated[str, shared.formula("The terms of utility.")],
    outside: Annotated[bool, Option("--outside", help="A list that is not full ends at an outside option.")] = False,
    slots: Annotated[int | None, Option(help="The longest list allowed.")] = None,
    price: Annotated[str | None, shared.formula("The price, to put utility in money.")] = None,
    types: Annotated[int, Option(help="Latent types.")] = 1,
    varying: Annotated[str | None, shared.formula("The terms that differ by type.")] = None,
    strategic: Annotated[str | None, shared.formula("The log odds of listing strategically.")] = None,
    acceptance: Annotated[str | None, shared.formula("For those who do, the wait for an offer.")] = None,
    method: Annotated[str | None, Option(help="For strategic lists: ccp or exact.")] = None,
    fixed: Fixed = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    max_steps: MaxSteps = None,
    seed: Seed = 0,
) -> None:
    """Estimate preferences from rank-ordered lists, some of which may be strategic.

    The columns are chooser, option, rank (empty if not listed) and any covariates. Roles for --column: chooser, option,
    rank, slot; and for --acceptance, time, offered and horizon. Missing prices and policies are run from Python.

    \b
    Example:
      jaxmatch ranking lists.csv --formula "travel + sibling" --outside --slots 5 --out results
    """
    from jaxmatch.models import ranking

    columns = run.columns("chooser", "option", "rank", "slot", "time", "offered", "horizon")
    wait = {
        key: columns.pop(role, role) for key, role in {"time": "time", "event": "offered", "horizon": "horizon"}.items()
    }
    columns |= {"outside": outside, "slots": slots, "price": price, "types": types, "varying": varying}
    columns |= {"strategic": strategic or False, "acceptance": acceptance and ranking.Acceptance(acceptance, **wait)}
    model = ranking.RankedChoice(run.read(lists), formula, missing=missing, **columns)
    run.report(
        model.fit(
            method=method, fixed=shared.settings("--fixed", fixed), cluster=cluster, max_steps=max_steps, seed=seed
        )
    )


def example(seed: int) -> Example:
    rng, (families, nurseries), truth = np.random.default_rng(seed), (1500, 12), {"beta": np.array([1.0, -0.15, 2.0])}
    travel, sibling = rng.uniform(2, 40, (families, nurseries)).round(1), rng.random((families, nurseries)) < 0.03
    utility = truth["beta"] @ np.stack([np.ones_like(travel), travel, sibling], axis=1) + rng.gumbel(size=travel.shape)
    rank = 1 + np.argsort(np.argsort(-utility))
    rank = np.where((rank <= 5) & (utility > rng.gumbel(size=(families, 1))), rank, np.nan)
    chooser, option = 1 + np.indices(travel.shape)
    columns: dict[str, Any] = {
        "chooser": chooser,
        "option": option,
        "rank": rank,
        "travel": travel,
        "sibling": 1 * sibling,
    }
    table = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
    options = {"formula": "travel + sibling", "outside": True, "slots": 5}
    return Example("1,500 families who truthfully list up to 5 of 12 nurseries.", {"lists": table}, options, truth)
