"""`jaxmatch ranking`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from jaxmatch.cli import options as shared
from jaxmatch.cli import ranking_policies
from jaxmatch.cli.options import FILE, Choices, Cluster, Fixed, Marks, MaxSteps, Missing, Pairs, Seed
from jaxmatch.cli.run import Example, Run
from jaxmatch.errors import InputError, warn
from jaxmatch.frames import covariates
from jaxmatch.frames.checks import complete_rows
from jaxmatch.frames.files import as_table


def _missing_prices(text: str | None, formula: str | None, selection: str | None) -> Any:
    from jaxmatch.models import ranking

    column, _, values = (text or "").rpartition("=")
    if not column and (text or formula or selection):
        raise InputError("Name the column and its categories, as in --missing-prices fee=5,16,23.")
    if not column:
        return None
    categories: Any = shared.numbers("--missing-prices", values)
    return ranking.MissingPrices(column, categories.tolist(), formula or "1", selection=selection)


def _groups(table: pd.DataFrame, by: str | None) -> dict[str, pd.DataFrame]:
    if by is None:
        return {"all": table}
    complete_rows(table, [by], "raise", "Fill it in.")
    return {f"{by} = {label}": rows for label, rows in table.groupby(by, observed=True)}


def _for_group(run: Run, number: int, name: str) -> Run:
    """Return the run of one of several groups, whose files have a folder of their own."""
    print(f"\nGroup {number}: {name}")
    folder = None if run.out is None else run.out / f"group{number}"
    if folder is not None:
        folder.mkdir(exist_ok=True)
    return replace(run, out=folder)


def _describe(run: Run, model: Any, fit: Any, equations: dict[str, bool], option_traits: str | None) -> None:
    titles = {"acceptance": "of an offer", "strategic": "of listing strategically"}
    for name in (name for name, has_effects in equations.items() if has_effects):
        title = f"Average marginal effects on the chance {titles[name]}"
        run.table(f"effects_on_{name}", model.marginal_effects(fit, name), title)
    if option_traits is not None:
        title = "The options' effects, regressed on their characteristics"
        run.table("option_effects", model.regress_option_effects(fit, option_traits), title)
    if run.out is not None:
        run.table("first_choices", model.predict(fit))


def command(
    run: Run,
    lists: Annotated[
        Path, Argument(help=f"Table with a row for each chooser and option, or with --choices for each chooser. {FILE}")
    ],
    *,
    formula: Annotated[
        str,
        shared.formula(
            'Formula for the covariates of utility, such as "travel + sibling". Add C(option) for an effect of '
            "each option."
        ),
    ],
    choices: Choices = None,
    options: Annotated[
        Path | None,
        Option(metavar="FILE", help="Table with a row for each option, listed or not. It is needed with --choices."),
    ] = None,
    pairs: Pairs = None,
    marks: Marks = None,
    outside: Annotated[
        bool,
        Option(
            "--outside",
            help="Take a list with unused slots to mean that the chooser prefers an outside option to every "
            "unlisted option. It needs --slots.",
        ),
    ] = False,
    slots: Annotated[int | None, Option(help="Largest number of options that a chooser was allowed to list.")] = None,
    price: Annotated[
        str | None,
        shared.formula(
            "Column or single term for the price. Its coefficient is held at minus one, which puts utility in money."
        ),
    ] = None,
    missing_prices: Annotated[
        str | None,
        Option(
            metavar="COLUMN=VALUES",
            help="Integrate over a column of prices that some choosers lack. Give the column and the values that it "
            "can take, as in fee=5,16,23.",
        ),
    ] = None,
    price_traits: Annotated[
        str | None, shared.formula("Formula for the choosers' traits that predict the price in --missing-prices.")
    ] = None,
    selection: Annotated[
        str | None,
        shared.formula(
            "Formula for the choosers' traits that predict whether the price in --missing-prices is observed. "
            "Without it, prices are taken as missing at random."
        ),
    ] = None,
    types: Annotated[int, Option(help="Number of latent types of chooser, each with its own coefficients.")] = 1,
    varying: Annotated[
        str | None,
        shared.formula(
            "Formula for the terms whose coefficients differ among the latent --types. The default is all the "
            "terms of --formula."
        ),
    ] = None,
    strategic: Annotated[
        str | None,
        shared.formula(
            "Formula for the log odds that a chooser is strategic, and so weighs the chance of an offer in "
            'making a list. Write "1" for a constant share.'
        ),
    ] = None,
    acceptance: Annotated[
        str | None,
        shared.formula(
            "Formula for the covariates of the wait for an offer, from which strategic choosers' chances of an "
            "offer are estimated."
        ),
    ] = None,
    method: Annotated[
        str | None,
        Option(
            help="Estimator for strategic lists: ccp (from conditional choice probabilities) or exact (by backward "
            "induction). The default is exact if the market is small enough."
        ),
    ] = None,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Fit a separate model for each group of choosers in this column.")
    ] = None,
    option_traits: Annotated[
        str | None,
        shared.formula(
            "Formula for the options' characteristics, on which the estimated effects C(option) are then regressed."
        ),
    ] = None,
    policy: Annotated[
        list[str] | None,
        Option(
            metavar="NAME:SETTINGS",
            help='Simulate a policy, given as a name and any settings, such as "base" or '
            '"quota:quota=0.3,tie_breaker=-travel". The settings are mechanism, priority, tie_breaker, quota, '
            "quota_on, more_capacity, prices and averaged, as in the Python class ranking.Scenario. Repeat the "
            "option for several policies, which are compared with the first.",
        ),
    ] = None,
    others: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="Table of the children who hold seats but have no list, for simulating a --policy."
        ),
    ] = None,
    days: Annotated[
        str,
        Option(
            metavar="COLUMNS",
            help="Columns that say whether a child needs a seat on each day of the week, for simulating a --policy.",
        ),
    ] = "monday,tuesday,wednesday,thursday,friday",
    burn_in: Annotated[
        int, Option(min=0, help="Number of first periods that the simulation of a --policy plays but does not report.")
    ] = 8,
    replicates: Annotated[
        int, Option(help="Number of draws of the shocks and the parameters in simulating each --policy.")
    ] = 25,
    fixed: Fixed = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    max_steps: MaxSteps = None,
    seed: Seed = 0,
) -> None:
    """Estimate preferences from rank-ordered lists, some of which may be strategic, and simulate policies.

    The lists have the columns chooser, option, rank (1 is best, and empty means not listed) and any covariates. Those
    three names are roles for --column, and so are the following.

    \b
    If attributes change as a list grows:
      slot           the place in the list from which a row holds
    For --acceptance:
      time           the time until an offer, or until the application lapsed
      offered        whether there was an offer
      horizon        the time from applying until the seat is needed
    For --policy:
      group          whether the family is in the group that quotas favour
      period         the number of the period in which the child would enrol
      leaves         the first period in which the child would be gone
      days_of_care   the number of days in the child's whole stay
      capacity       the nursery's seats
      income_based   whether the nursery's price depends on income
      points         the family's priority at the nursery
      enrolled       the number of children at the nursery
      share          the favoured group's share of those children

    \b
    Example:
      jaxmatch ranking --example try
      jaxmatch ranking try/lists.csv --formula "travel + sibling" \\
        --outside --slots 5 --out results
    """
    from jaxmatch.models import ranking

    columns = run.columns("chooser", "option", "rank", "slot", "time", "offered", "horizon", *ranking_policies.ROLES)
    wait = {
        key: columns.pop(role, role) for key, role in {"time": "time", "event": "offered", "horizon": "horizon"}.items()
    }
    of_city = {role: columns.pop(role) for role in ranking_policies.ROLES if role in columns}
    scenarios, identifiers = (
        ranking_policies.scenarios(policy or []),
        [columns.get(x, x) for x in ("chooser", "option")],
    )
    if scenarios and not outside:
        raise InputError("Policies need the value of getting no seat. Add --outside and --slots.")
    if not scenarios and (others or of_city):
        raise InputError("--others and the city's columns are for policies. Add --policy.")
    table = shared.as_long(
        run.read(lists), run.read(options), identifiers[0], identifiers[1], choices, run.read(pairs), marks
    )
    columns |= {"outside": outside, "slots": slots, "price": price, "types": types, "varying": varying}
    columns |= {"strategic": strategic or False, "acceptance": acceptance and ranking.Acceptance(acceptance, **wait)}
    columns["missing_prices"] = _missing_prices(missing_prices, price_traits, selection)
    table = as_table(table, formula, by, option_traits, columns)
    models = {
        name: ranking.RankedChoice(rows, formula, missing=missing, **columns)
        for name, rows in _groups(table, by).items()
    }
    if scenarios:  # before the fit, so that a missing column is reported at once
        read = [name for own in (formula, varying, price) for name in covariates.read(own, table)]
        timing = [wait["horizon"]] if acceptance else []
        rules: dict[str, Any] = {"days": shared.names(days), "burn_in": burn_in, "timing": timing}
        city = ranking_policies.city(models, run.read(others), read, of_city, **rules)
    equations = {
        "acceptance": bool(acceptance),
        "strategic": bool(strategic and (types > 1 or covariates.read(strategic, table))),
    }
    given: dict[str, Any] = {"fixed": shared.settings("--fixed", fixed), "cluster": cluster, "max_steps": max_steps}
    fits = {}
    for number, (name, model) in enumerate(models.items(), 1):
        own = run if by is None else _for_group(run, number, name)
        run.fit = fits[name] = model.fit(method=method, seed=seed, sample="main" if by is None else name, **given)
        if not own.report(fits[name]):
            return
        _describe(own, model, fits[name], equations, option_traits)
    if scenarios:
        if lacks_errors := any(fit.lacks_std_error.any() for fit in fits.values()):
            warn("Some estimates have no standard errors, so the policies have no intervals.")
        params = {name: fit.params if lacks_errors else fit for name, fit in fits.items()}
        ranking_policies.report(run, city.simulate(params, scenarios, replicates=replicates, seed=seed))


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
