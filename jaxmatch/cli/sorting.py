"""`jaxmatch sorting`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxmatch.cli.options import FILE, Cluster, Missing, formula
from jaxmatch.cli.run import Example, Run
from jaxmatch.frames.value_labels import ValueLabel


def command(
    run: Run,
    households: Annotated[Path, Argument(help=f"A row per household, or group and neighbourhood: {FILE}")],
    neighborhoods: Annotated[Path | None, Argument(help="Quality and rents. Without it, only step 1 is run.")] = None,
    transitions: Annotated[Path | None, Argument(help="Each group's successors.")] = None,
    children: Annotated[Path | None, Argument(help="Children per family, by group and grade.")] = None,
    *,
    proxies: Annotated[str, Option(help='Groups that proxy unobserved amenities, such as "34,41".')] = "",
    instruments: Annotated[str, Option(help="At least as many other groups.")] = "",
    targets: Annotated[str, Option(help="The groups of interest, if not those with children.")] = "",
    controls: Annotated[str, formula("Observed amenities.")] = "1",
    method: Annotated[str, Option(help="For step 1: ml or inversion.")] = "ml",
    origin: Annotated[str | None, Option(help="The column of last year's shares, or stationary.")] = None,
    discount: Annotated[float, Option(help="The yearly factor.")] = 0.95,
    weight_kind: Annotated[str | None, Option(help="For a column of weights: frequency or sampling.")] = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
) -> None:
    """Estimate willingness to pay for school quality, by grade.

    Roles for --column: group, neighborhood, moved, stayers, movers, weights, quality, price, next_group, probability,
    grade, per_family.

    \b
    Example:
      jaxmatch sorting households.csv places.csv transitions.csv children.csv --proxies 2,42 --instruments 0,4,35
    """
    from jaxmatch.models import sorting

    roles = ["group", "neighborhood", "moved", "stayers", "movers", "weights", "quality", "price", "next_group"]
    columns = run.columns(*roles, "probability", "grade", "per_family")
    columns |= {
        "method": method,
        "origin": origin,
        "discount": discount,
        "weight_kind": weight_kind,
        "missing": missing,
    }
    model = sorting.Sorting(*map(run.read, (households, neighborhoods, transitions, children)), **columns)
    first = model.valuation()
    run.table("groups", first.groups, "Step 1" if neighborhoods is None else None)
    for name in ("value", "value_std_error", "flow_utility"):
        run.table(name, getattr(first, name))
    if neighborhoods is None:
        return

    def groups(text: str) -> list[Any]:
        known: dict[str, Any] = {f"{group.code:.0f}": group for group in model.groups if isinstance(group, ValueLabel)}
        known |= {f"{group:.0f}": group for group in model.groups if isinstance(group, float) and group.is_integer()}
        known |= {str(group): group for group in model.groups}
        return [known.get(word.strip(), word.strip()) for word in text.split(",") if word.strip()]

    fit = model.fit(
        groups(proxies), groups(instruments), targets=groups(targets) or None, controls=controls, cluster=cluster
    )
    if run.report(fit, shown=children is None) and children is not None:
        run.table("percent_of_rent", model.compare({"estimate": fit}), "Willingness to pay")
        print(fit.diagnostics)
        run.table("money", model.money(fit).drop(columns="p_value"), "In money, per child")
        run.figure("willingness_to_pay", lambda: sorting.plot_willingness_to_pay(model, fit))


def example(seed: int) -> Example:
    from jaxmatch.models import sorting

    *tables, truth = sorting.simulate(seed, households=15_310_200)
    named = dict(zip(("households", "neighborhoods", "transitions", "children"), tables, strict=True))
    options = {"proxies": "2,42,48", "instruments": "0,4,31,33,35,37,39,44,46"}
    description = "40 groups in 345 neighbourhoods, with 100 times the households of Caetano (2016)."
    return Example(description, named, options, {"willingness_to_pay": truth["willingness_to_pay"]})
