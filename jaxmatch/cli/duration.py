"""`jaxmatch duration`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from jaxmatch.cli import options as shared
from jaxmatch.cli.options import FILE, Cluster, Fixed, MaxSteps, Missing
from jaxmatch.cli.run import Example, Run
from jaxmatch.frames.checks import has_column
from jaxmatch.frames.files import as_table
from jaxmatch.frames.value_labels import ValueLabel


def _censored_label(typed: str, events: Any) -> Any:
    """Return the event that `--censored` names: a label in the data, or else a number, a truth value or None."""
    seen = events.dropna().unique().tolist() if isinstance(events, pd.Series) else []
    if typed.lower() == "none" and typed not in seen:
        return None
    if typed in seen or any(isinstance(event, str) and not isinstance(event, ValueLabel) for event in seen):
        return typed
    number = int(typed) if typed.isdecimal() else shared.number_or_name(typed)
    return {"false": False, "true": True}.get(typed.lower(), number)


def command(
    run: Run,
    spells: Annotated[Path, Argument(help=f"Table with a row for each spell. {FILE}")],
    *,
    formula: Annotated[
        str,
        shared.formula(
            'Formula for the covariates of the hazards, such as "age + C(sex)". Each risk gets its own coefficients.'
        ),
    ] = "1",
    hazard: Annotated[
        str,
        Option(
            help="Shape of the hazard over time: burr, weibull, loglogistic, exponential, or piecewise (constant "
            "between the --breaks)."
        ),
    ] = "burr",
    breaks: Annotated[
        str | None, Option(help="Times at which a piecewise hazard changes, with commas between, such as 30,90.")
    ] = None,
    frailty: Annotated[
        bool,
        Option(
            "--frailty",
            help="Give each spell frailties: unobserved normal effects on its log hazards, which are correlated "
            "across the risks.",
        ),
    ] = False,
    censored: Annotated[
        str,
        Option(
            help="Value of the column event that marks a spell which had not ended. Write none if every spell ended."
        ),
    ] = "0",
    fixed: Fixed = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    max_steps: MaxSteps = None,
) -> None:
    """Estimate how long spells last when several risks compete to end them.

    The command prints the estimates, the share of spells that survive, and the share that each risk has ended (its
    incidence).

    The spells have the columns time (how long the spell lasted), event (the risk that ended it) and any covariates. The
    roles for --column are time, event and four more, which are used only if you name them:

    \b
      entry   the time from which a row is observed
      high    the latest time of an end that is known only to come after time
      spell   a label that joins the rows of a spell whose covariates change
      group   a label for spells that share their frailties

    \b
    Example:
      jaxmatch duration --example try
      jaxmatch duration try/spells.csv --formula "age + distance + agency" \\
        --out results
    """
    from jaxmatch.models import duration

    columns = run.columns("time", "event", "entry", "high", "spell", "group")
    table = as_table(run.read(spells), columns, formula, cluster)
    label = _censored_label(censored, table.get(columns.get("event", "event")))
    if "high" in columns:
        columns.setdefault("event", "event" if has_column(table, "event") else None)
        columns["time"] = columns.get("time", "time"), columns.pop("high")
    columns["breaks"] = shared.numbers("--breaks", breaks)
    model = duration.CompetingRisks(
        table, formula, hazard=hazard, frailty=frailty, censored=label, missing=missing, **columns
    )
    fit = model.fit(fixed=shared.settings("--fixed", fixed), cluster=cluster, max_steps=max_steps)
    if run.report(fit):
        times = [float(f"{x:.3g}") for x in np.quantile(model._spells.times.high, [0.25, 0.5, 0.75])]
        run.table(
            "incidence", model.predict(fit, sorted(set(times))), "Survival and incidence at the quartiles of time"
        )
        run.figure("incidence", lambda: duration.plot_incidence(model, fit))


def example(seed: int) -> Example:
    from jaxmatch.models import duration

    spells, truth = duration.simulate(seed, params={"frailty_root": np.zeros((2, 2))})
    return Example("2,358 spells with two risks.", {"spells": spells}, {"formula": duration.SIMULATED_FORMULA}, truth)
