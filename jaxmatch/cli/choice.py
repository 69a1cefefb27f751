"""`jaxmatch choice`."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from typer import Argument, Option

from jaxmatch.cli import options as shared
from jaxmatch.cli.options import FILE, Cluster, Fixed, MaxSteps, Missing, Seed
from jaxmatch.cli.run import Example, Run
from jaxmatch.errors import InputError
from jaxmatch.frames.files import as_table

_MOST_SHOWN = 30  # options in a table of shares or elasticities


def _pairs(option: str, form: str, texts: Iterable[str] | None) -> dict[str, str]:
    found = {}
    for name, _, value in (text.rpartition("=") for text in texts or ()):
        if not (name and value) or name.strip() in found:
            raise InputError(f"Write {option} as {form}, once for each name.")
        found[name.strip()] = value.strip()
    return found


def _labels(typed: str, known: Any) -> list[Any]:
    """Return the options in a list such as `bus,train`, as the table writes them."""
    by_text = {str(label): label for label in pd.Series(known).dropna().unique().tolist()}
    return [by_text.get(text, shared.number_or_name(text)) for text in map(str.strip, typed.split(","))]


def _long(table: pd.DataFrame, columns: dict[str, Any], options: str | None) -> pd.DataFrame:
    """Return a wide table in long form. Its rows keep their line numbers, for errors."""
    from jaxmatch.models import choice

    if set(columns) - {"chosen"}:
        raise InputError("A wide file has no column of options, and its rows are the situations. Name only chosen.")
    chosen = columns.pop("chosen", "chosen")
    long = choice.from_wide(table, chosen, None if options is None else _labels(options, table.get(chosen, [])))
    return long.set_axis(table.index.repeat(len(long) // len(table)))


def command(
    run: Run,
    choices: Annotated[
        Path,
        Argument(
            help=f"Table with a row for each choice situation and option, or with --wide for each situation. {FILE}"
        ),
    ],
    *,
    formula: Annotated[
        str,
        shared.formula(
            'Formula for the attributes in utility, such as "price + time". Add C(option) for a constant for '
            "each option."
        ),
    ],
    wide: Annotated[
        bool,
        Option(
            "--wide",
            help="Read a file with one row per situation, whose attributes are in columns such as price1 and "
            "price2, or cost.bus and cost.car.",
        ),
    ] = False,
    options: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="Labels of all the options in a --wide file, with commas between. The default is the options that "
            "someone chose.",
        ),
    ] = None,
    person: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Column that identifies the person, if people make several choices each."),
    ] = None,
    available: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="Column that marks the options which could be chosen, if the file has rows for other options too.",
        ),
    ] = None,
    nest: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=A,B",
            help="Put some options in a nest of a nested logit, as in public=bus,train. Repeat the option for "
            "several nests.",
        ),
    ] = None,
    shared_nesting: Annotated[
        bool, Option("--shared-nesting", help="Estimate one nesting parameter for all nests, in place of one for each.")
    ] = False,
    random: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN=KIND",
            help="Let an attribute's coefficient vary among people (a mixed logit), as in time=normal. KIND is "
            "normal, lognormal, uniform or triangular. Repeat the option for several attributes.",
        ),
    ] = None,
    correlated: Annotated[
        bool, Option("--correlated", help="Let the normal and lognormal random coefficients be correlated.")
    ] = False,
    classes: Annotated[
        int | None, Option(min=1, help="Number of latent classes of people, each with its own coefficients.")
    ] = None,
    membership: Annotated[
        str, shared.formula("Formula for the traits of a person on which the probability of each latent class depends.")
    ] = "1",
    price: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="Column of prices, to estimate in willingness-to-pay space. The other coefficients are then in "
            "units of money.",
        ),
    ] = None,
    probit: Annotated[
        str | None,
        Option(
            metavar="METHOD",
            help="Fit a multinomial probit in place of a logit. METHOD is the simulator: ghk "
            "(Geweke-Hajivassiliou-Keane) or kernel (smoothed by a logit).",
        ),
    ] = None,
    smoothing: Annotated[
        float,
        Option(
            help="Scale of the logit in the probit's kernel simulator. A smaller value has less bias, and needs "
            "more draws."
        ),
    ] = 0.2,
    elasticities: Annotated[
        str | None,
        Option(
            metavar="COLUMN", help="Also report the elasticities of the options' shares with respect to this attribute."
        ),
    ] = None,
    draws: Annotated[
        int,
        Option(
            min=1,
            help="Number of simulation draws for each person in a mixed logit, or for each situation in a probit.",
        ),
    ] = 1000,
    seed: Seed = 0,
    starts: Annotated[
        int | None,
        Option(min=1, help="Number of starting points to try. The default is 10 with latent classes, and otherwise 1."),
    ] = None,
    weights: Annotated[
        str | None, Option(metavar="COLUMN", help="Column that holds the survey's sampling weights.")
    ] = None,
    fixed: Fixed = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    max_steps: MaxSteps = None,
) -> None:
    """Estimate a conditional, nested, mixed or latent-class logit, or a probit.

    The table has the columns situation (a label for one decision), option (the option's label), chosen (1 for the
    option that was chosen, and otherwise 0) and the options' attributes. These three names are the roles for --column.
    With --wide, the column chosen holds the chosen option's label, and the other two are not needed.

    \b
    Example:
      jaxmatch choice --example try
      jaxmatch choice try/choices.csv --formula "price + time + comfort" \\
        --person person --random price=lognormal --random time=normal \\
        --out results
    """
    from jaxmatch.models import choice

    columns, table = run.columns("situation", "option", "chosen"), run.read(choices)
    if options is not None and not wide:
        raise InputError("--options lists the options of a wide file. Add --wide, or leave it out.")
    table = _long(as_table(table, columns), columns, options) if wide else table
    table = as_table(table, "option", columns, formula, cluster, weights, elasticities)
    common: dict[str, Any] = {
        "person": person,
        "available": available,
        "draws": draws,
        "seed": seed,
        "missing": missing,
    } | columns
    known = table.get(columns.get("option", "option"), [])
    logit: dict[str, Any] = {
        "nests": {name: _labels(typed, known) for name, typed in _pairs("--nest", "NAME=A,B", nest).items()},
        "random": _pairs("--random", "COLUMN=KIND", random),
        "correlated": correlated,
        "classes": classes,
        "price": price,
        "shared_nesting": shared_nesting,
    }
    if probit is not None and (any(logit.values()) or membership != "1"):
        raise InputError("A probit has no nests, classes, random coefficients or --price. Leave out those or --probit.")
    model: choice.Logit | choice.Probit
    if probit is None:
        model = choice.Logit(table, formula, membership=membership, **logit, **common)
    else:
        model = choice.Probit(table, formula, method=probit, smoothing=smoothing, **common)
    sampled: dict[str, Any] = {"cluster": cluster, "weights": weights, "weight_kind": weights and "sampling"}
    fit = model.fit(fixed=shared.settings("--fixed", fixed), starts=starts, seed=seed, max_steps=max_steps, **sampled)
    if not run.report(fit):
        return
    is_shown = len(model.options) <= _MOST_SHOWN
    run.table("shares", model.predict(fit, weights=weights), "Predicted shares" if is_shown else None)
    if elasticities is not None:
        matrix = pd.DataFrame(model.elasticities(fit, elasticities, weights=weights), model.options, model.options)
        title = f"Elasticity of each row's share in each column's {elasticities}"
        run.table("elasticities", matrix, title if is_shown else None)
    if isinstance(model, choice.Logit) and (random or (classes or 1) > 1):
        run.table("tastes", pd.DataFrame(model.posterior_tastes(fit), model.people, model.names))
        run.figure("tastes", lambda: choice.plot_tastes(model, fit))


def example(seed: int) -> Example:
    from jaxmatch.models import choice

    table, truth = choice.simulate(seed)
    options = {"formula": choice.SIMULATED_FORMULA, "person": "person", "random": ["price=lognormal", "time=normal"]}
    return Example("500 people who each make 5 choices among 4 ways to travel.", {"choices": table}, options, truth)
