"""`jaxmatch sorting`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxmatch.cli.options import FILE, Cluster, Missing, formula
from jaxmatch.cli.run import Example, Run
from jaxmatch.errors import InputError
from jaxmatch.frames.value_labels import ValueLabel


def _entries(text: str, groups: Any) -> list[Any]:
    """Return the groups that a text names, with a list for each band. A group's own label is never read as a band."""
    known: dict[str, Any] = {f"{group.code:.0f}": group for group in groups if isinstance(group, ValueLabel)}
    known |= {f"{group:.0f}": group for group in groups if isinstance(group, float) and group.is_integer()}
    known |= {str(group): group for group in groups}

    def members(word: str) -> list[Any]:
        ends = None if word in known else re.fullmatch(r"(\d{1,4})-(\d{1,4})", word)
        words = [str(k) for k in range(int(ends[1]), int(ends[2]) + 1)] if ends else [word]
        return [known.get(own, own) for own in words or [word]]

    words = [word.strip() for word in text.split(",") if word.strip()]
    bands = (
        [x for part in ([word] if word in known else word.split("+")) for x in members(part.strip())] for word in words
    )
    return [band if len(band) > 1 else band[0] for band in bands]


def _every_group(text: str, groups: Any) -> list[Any]:
    return [x for entry in _entries(text, groups) for x in (entry if isinstance(entry, list) else [entry])]


def command(
    run: Run,
    households: Annotated[Path, Argument(help=f"A row per household, or group and neighbourhood: {FILE}")],
    neighborhoods: Annotated[Path | None, Argument(help="Quality and rents. Without it, only step 1 is run.")] = None,
    transitions: Annotated[Path | None, Argument(help="Each group's successors.")] = None,
    children: Annotated[Path | None, Argument(help="Children per family, by group and grade.")] = None,
    *,
    proxies: Annotated[
        str, Option(help='Groups that proxy unobserved amenities, such as "34,41". "31-34" or "2+4" averages a band.')
    ] = "",
    instruments: Annotated[str, Option(help="At least as many other groups or bands.")] = "",
    targets: Annotated[str, Option(help="The groups of interest, if not those with children.")] = "",
    controls: Annotated[str, formula("Observed amenities.")] = "1",
    method: Annotated[str, Option(help="For step 1: ml or inversion.")] = "ml",
    origin: Annotated[str | None, Option(help="The column of last year's shares, or free, or stationary.")] = None,
    flow: Annotated[str, Option(help="Flow utilities: bellman, or printed for the paper's formula.")] = "bellman",
    price_trend: Annotated[
        list[str] | None,
        Option(metavar="BAND", help='Groups whose price coefficient is linear in age, such as "0-9". Repeat it.'),
    ] = None,
    enrollment: Annotated[float | None, Option(help="Students in each grade, to compare benefits with --cost.")] = None,
    cost: Annotated[
        float | None, Option(help="The yearly cost per student of one standard deviation more quality.")
    ] = None,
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
      jaxmatch sorting households.csv places.csv transitions.csv children.csv --proxies 31-34 --instruments 36-39
    """
    from jaxmatch.models import sorting

    if (enrollment is None) != (cost is None) or (cost is not None and children is None):
        raise InputError("To compare benefits with costs, give --enrollment, --cost and a file of children together.")
    roles = ["group", "neighborhood", "moved", "stayers", "movers", "weights", "quality", "price", "next_group"]
    columns = run.columns(*roles, "probability", "grade", "per_family")
    columns |= {
        "method": method,
        "origin": origin,
        "flow": flow,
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
    design: dict[str, Any] = {
        "proxies": _entries(proxies, model.groups),
        "instruments": _entries(instruments, model.groups),
        "targets": _every_group(targets, model.groups) or None,
        "price_trends": {band: _every_group(band, model.groups) for band in price_trend or ()} or None,
        "controls": controls,
        "cluster": cluster,
    }
    fit = model.fit(**design)
    if not run.report(fit, shown=children is None):
        return
    run.table("robust_intervals", model.robust_intervals(**design))  # the summary shows them if they are needed
    if children is not None:
        run.table("percent_of_rent", model.compare({"estimate": fit}), "Willingness to pay")
        print(fit.diagnostics)
        run.table("money", model.money(fit).drop(columns="p_value"), "In money, per child")
        if cost is not None:
            table = model.cost_benefit(fit, enrollment, cost)
            run.table("cost_benefit", table, "A year of one standard deviation more quality")
        run.figure("willingness_to_pay", lambda: sorting.plot_willingness_to_pay(model, fit))


def example(seed: int) -> Example:
    from jaxmatch.models import sorting

    *tables, truth = sorting.simulate(seed, households=15_310_200)
    named = dict(zip(("households", "neighborhoods", "transitions", "children"), tables, strict=True))
    options = {"proxies": "0-1,31-34,41-44", "instruments": "3-4,36-39,46-49"}
    description = "40 groups in 345 neighbourhoods, with 100 times the households of Caetano (2016)."
    return Example(description, named, options, {"willingness_to_pay": truth["willingness_to_pay"]})
