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
    panel: Annotated[Path, Argument(help=f"Table with a row for each machine and period. {FILE}")],
    *,
    states: Annotated[
        int, Option(min=2, max=5000, help="Number of states, such as bins of mileage. The states are numbered from 0.")
    ] = 90,
    discount: Annotated[float, Option(help="Discount factor per period, which is not estimated.")] = 0.9999,
    cost_scale: Annotated[
        float,
        Option(help="Scale of the running cost. Keeping the machine costs this number times theta times the state."),
    ] = 0.001,
    method: Annotated[
        str,
        Option(
            help="Method of estimation to use: nfxp (nested fixed point, which solves the model at every step), "
            "ccp (two steps, from conditional choice probabilities) or iterated_ccp (repeats ccp until it reaches "
            "the nfxp estimates)."
        ),
    ] = "nfxp",
    cluster: Cluster = None,
    max_steps: MaxSteps = None,
) -> None:
    """Estimate a model of keeping or replacing a machine (Rust 1987).

    In each period the owner either keeps the machine, at a running cost that rises with its state, or replaces it at
    the cost RC. The command estimates RC and the running cost's slope, theta. The standard errors allow for the
    estimated probabilities of each rise in the state.

    The panel has the columns state (a whole number from 0), action (1 to replace and 0 to keep) and usage (the rise in
    the state over the period). If it also has unit and period, the command warns of moves that the model rules out.
    These five names are the roles for --column. Remove any rows without a usage, such as each unit's first period.

    \b
    Example:
      jaxmatch dynamic --example try
      jaxmatch dynamic try/buses.csv --out results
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
