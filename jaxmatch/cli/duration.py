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
    """What `--censored` names: an event as it is written, or else a number, a truth value or none."""
    seen = events.dropna().unique().tolist() if isinstance(events, pd.Series) else []
    if typed.lower() == "none" and typed not in seen:
        return None
    if typed in seen or any(isinstance(event, str) and not isinstance(event, ValueLabel) for event in seen):
        return typed
    number = int(typed) if typed.isdecimal() else shared.number_or_name(typed)
    return {"false": False, "true": True}.get(typed.lower(), number)


def command(
    run: Run,
    spells: Annotated[Path, Argument(help=f"A row per spell: {FILE}")],
    *,
    formula: Annotated[str, shared.formula("The covariates.")] = "1",
    hazard: Annotated[str, Option(help="burr, weibull, loglogistic, exponential or piecewise.")] = "burr",
    breaks: Annotated[str | None, Option(help="The times at which a piecewise hazard changes, as in 30,90.")] = None,
    frailty: Annotated[bool, Option("--frailty", help="Add frailties, correlated across the risks.")] = False,
    censored: Annotated[str, Option(help="The event of a spell that had not ended, or none if all did.")] = "0",
    fixed: Fixed = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    max_steps: MaxSteps = None,
) -> None:
    """Estimate competing risks, and the incidence of each.

    The columns are time, event and any covariates. Roles for --column: time and event; entry, the time from which a
    row is observed; high, the upper limit of an end that is known only to come after time; spell, which labels a
    spell's several rows; and group, whose spells share their frailties. The last four are used only if named.

    \b
    Example:
      jaxmatch duration spells.csv --formula "age + C(sex)" --hazard weibull --out results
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
