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
    households: Annotated[
        Path, Argument(help=f"Table with a row for each household, or for each group and neighbourhood. {FILE}")
    ],
    neighborhoods: Annotated[
        Path | None,
        Argument(
            help="Table with a row for each neighbourhood, holding its school quality and rent. Without it, only "
            "step 1 is run."
        ),
    ] = None,
    transitions: Annotated[
        Path | None, Argument(help="Table that says which group the families of each group belong to a year later.")
    ] = None,
    children: Annotated[
        Path | None,
        Argument(
            help="Table of the mean number of children per family, by group and grade. It is needed for results by "
            "grade."
        ),
    ] = None,
    *,
    proxies: Annotated[
        str,
        Option(
            help='Groups whose utilities stand in for unobserved amenities, with commas between, such as "34,41". A '
            'band of groups, written "31-34" or "2+4", is averaged into one proxy.'
        ),
    ] = "",
    instruments: Annotated[
        str,
        Option(
            help='Groups or bands whose utilities are instruments for the --proxies, such as "36-39,46-49". Give at '
            "least as many as there are proxies."
        ),
    ] = "",
    targets: Annotated[
        str,
        Option(
            help='Groups whose willingness to pay is estimated, such as "6-18". The default is the groups in the '
            "table of children."
        ),
    ] = "",
    controls: Annotated[str, formula("Formula for the observed amenities of a neighbourhood.")] = "1",
    method: Annotated[
        str,
        Option(
            help="Estimator of the neighbourhoods' values in step 1: ml (maximum likelihood) or inversion (which "
            "matches each neighbourhood's share exactly)."
        ),
    ] = "ml",
    origin: Annotated[
        str | None,
        Option(
            help="Where each group lived last year: the name of a column of last year's shares, free (nothing is "
            "assumed) or stationary (as this year). The default is the column origin, or free if there is "
            "none."
        ),
    ] = None,
    flow: Annotated[
        str,
        Option(
            help="Formula that turns values into one year's utility: bellman (the families' Bellman equation) or "
            "printed (the formula printed in Caetano 2016, which can be biased)."
        ),
    ] = "bellman",
    price_trend: Annotated[
        list[str] | None,
        Option(
            metavar="BAND",
            help='Groups within which the coefficient on rent is linear in age, such as "0-9". Repeat the option '
            "for several sets of groups.",
        ),
    ] = None,
    enrollment: Annotated[
        float | None,
        Option(
            help="Number of students in each grade, for comparing the benefits of better schools with their --cost."
        ),
    ] = None,
    cost: Annotated[
        float | None,
        Option(
            help="Yearly cost per student of raising school quality by one standard deviation. It needs --enrollment."
        ),
    ] = None,
    discount: Annotated[float, Option(help="Yearly discount factor of the families, which is not estimated.")] = 0.95,
    weight_kind: Annotated[
        str | None,
        Option(
            help="What the households' weights are: frequency (counts of sampled households) or sampling (survey "
            "weights). Name their column with --column weights=NAME."
        ),
    ] = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
) -> None:
    """Estimate parents' willingness to pay for school quality, by grade, from where families live (Caetano 2016).

    Families belong to groups, such as by the age of the oldest child. Step 1 estimates each group's value of each
    neighbourhood, and its cost of moving. Step 2 regresses those utilities on school quality and rent, with other
    groups' utilities as proxies for unobserved amenities. Step 3 divides the willingness to pay among the grades.

    \b
    The tables have these columns:
      households      group, neighborhood, and either moved (0 or 1)
                      or the counts stayers and movers
      neighborhoods   neighborhood, quality, rent and any controls
      transitions     group, next_group, and probability if a group has
                      several next groups
      children        group, grade, children

    The roles for --column are group, neighborhood, moved, stayers, movers, quality, next_group, probability and grade;
    price, for the column rent; per_family, for the column children; and weights, for a column of household weights.

    \b
    Example:
      jaxmatch sorting --example try
      jaxmatch sorting try/households.csv try/neighborhoods.csv \\
        try/transitions.csv try/children.csv --proxies 0-1,31-34,41-44 \\
        --instruments 3-4,36-39,46-49 --out results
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
