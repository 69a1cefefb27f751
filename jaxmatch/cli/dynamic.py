"""`jaxmatch dynamic`: Rust's model of renewal. Other dynamic models need their utilities written in Python."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from typer import Argument, Option

from jaxmatch.cli.options import FILE, Cluster, MaxSteps
from jaxmatch.cli.run import Example, Run
from jaxmatch.frames import checks
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import with_columns
from jaxmatch.inference.estimators.maximum_likelihood import mle
from jaxmatch.inference.parameters.constraints import Simplex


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
    period. Those are the roles for --column. The errors carry the estimation of the chances of each rise.

    \b
    Example:
      jaxmatch dynamic buses.csv --states 90 --discount 0.9999 --out results
    """
    from jaxmatch.models import dynamic

    columns = run.columns("state", "action", "usage")
    table, name = as_table(run.read(panel), columns, cluster), columns.pop("usage", "usage")
    checks.complete_rows(table, [name], "raise", "Fill it in, or remove those rows.")
    usage = checks.numbers(table, name)
    checks.refuse_rows(
        table, ~np.isin(usage, np.arange(states)), f"Column {name!r} is not a number of states", "Correct it."
    )
    seen, codes, counts = np.unique(usage.astype(int), return_inverse=True, return_counts=True)

    def utility(params: Any) -> Any:
        return -jnp.column_stack([cost_scale * params["theta"] * jnp.arange(states), jnp.full(states, params["RC"])])

    def transition(params: Any) -> Any:
        return dynamic.renewal_transition(jnp.zeros(seen[-1] + 1).at[seen].set(params.get("increments", 1.0)), states)

    model = dynamic.DynamicChoice(table, utility, transition, discount, **columns)
    start, first = {"increments": Simplex(counts / counts.sum())}, None
    if len(seen) > 1:
        first = mle(
            lambda params, data: jnp.log(params["increments"])[data[name]],
            start,
            with_columns(table, {name: codes}),
            cluster=cluster,
        )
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
