"""`jaxmatch dynamic`: Rust's model of renewal. Other dynamic models need their utilities written in Python."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxmatch.cli.options import FILE, Cluster, MaxSteps
from jaxmatch.cli.run import Example, Run
from jaxmatch.frames.files import as_table


def command(
    run: Run,
    panel: Annotated[Path, Argument(help=f"A row per unit and period: {FILE}")],
    *,
    states: Annotated[int, Option(min=2, max=5000, help="How many there are, numbered from 0.")] = 90,
    discount: Annotated[float, Option(help="The factor per period.")] = 0.9999,
    cost_scale: Annotated[float, Option(help="Keeping costs this times theta times the state.")] = 0.001,
    method: Annotated[str, Option(help="nfxp, ccp or iterated_ccp.")] = "nfxp",
    cluster: Cluster = None,
    max_steps: MaxSteps = None,
) -> None:
    """Estimate a model of keeping or replacing a machine (Rust 1987).

    The columns are state; action, which is 1 to replace at the cost RC; and usage, the rise in the state over the
    period. With the columns unit and period too, the fit warns of moves that the model rules out. Those are the roles
    for --column. The errors carry the estimation of the chances of each rise.

    \b
    Example:
      jaxmatch dynamic buses.csv --states 90 --discount 0.9999 --out results
    """
    from jaxmatch.models import dynamic
    from jaxmatch.models.dynamic.renewal import renewal_model

    columns = run.columns("state", "action", "usage", "unit", "period")
    table, name = as_table(run.read(panel), columns, cluster), columns.pop("usage", "usage")
    model, first = renewal_model(table, name, states, discount, cost_scale, cluster, **columns)
    fit = model.fit({"RC": 5.0, "theta": 1.0}, method, inputs=first, cluster=cluster, max_steps=max_steps)
    if run.report(fit):
        if run.out is not None:
            run.table("choices", model.predict(fit))
        run.figure("choices", lambda: dynamic.plot_fit(model, fit))
        run.figure("demand", lambda: dynamic.plot_demand(model, fit, "RC"))


def example(seed: int) -> Example:
    from jaxmatch.models import dynamic

    buses, truth = dynamic.simulate(seed)
    return Example("104 buses over 78 months, at the estimates of Rust (1987).", {"buses": buses}, {}, truth)
