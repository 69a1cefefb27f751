"""`jaxmatch placement`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from jaxmatch.cli import options as shared
from jaxmatch.cli.options import FILE, Cluster, Fixed, MaxSteps, Seed
from jaxmatch.cli.run import Example, Run
from jaxmatch.errors import InputError, check_choice, held_warnings
from jaxmatch.frames.formulas import from_terms, parse
from jaxmatch.inference import Fit, load

_ROLES = "market", "child", "home", "horizon", "duration", "reason", "child_type", "home_type"
_POLICIES = {"thickness": "Thicker markets", "relatives": "More relatives", "agency": "More agency homes"}


def _reasons(text: str, pairs: pd.DataFrame, column: str) -> list[list[Any]]:
    """Return the labels of each reason. A label that the data have is kept whole, even if it holds a bar."""
    present = set(map(str, pairs[column].unique())) if column in pairs else set()
    groups = ([own] if own in present else own.split("|") for own in map(str.strip, text.split(",")))
    return [[shared.number_or_name(label.strip()) for label in group] for group in groups]


def _pair_columns(texts: list[str] | None) -> Callable[[pd.DataFrame], dict[str, np.ndarray]] | None:
    parts = [text.partition("=") for text in texts or ()]
    if not all(name.strip() and expression.strip() for name, _, expression in parts):
        raise InputError('Write --pair-column as NAME=EXPRESSION, such as "distance=abs(home_x - school_x)".')

    def columns(table: pd.DataFrame) -> dict[str, np.ndarray]:
        return {name.strip(): from_terms(parse(f"0 + I(1.0 * ({x}))"), table).matrix[:, 0] for name, _, x in parts}

    return columns if parts else None


@contextmanager
def _skipped_if_refused(subject: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        print(f"\nThere is no table of {subject}. {error}".replace("follow_up=", "--column follow_up=NAME"))


def _describe(run: Run, model: Any, fit: Fit, follow_up: str | None) -> None:
    from jaxmatch.models import placement

    effects = table = None
    if np.count_nonzero([fit.params[name] for name in ("mu", "phi", "phi_bar")]) > 1:
        run.table("preference_ratios", model.preference_ratios(fit))  # the summary shows them
    with _skipped_if_refused("partial effects"):
        if len(model.names) > 1:
            effects = model.partial_effects(fit)
    if effects is not None:
        run.table("partial_effects", effects, "Average partial effects")
        run.figure("partial_effects", lambda: placement.plot_partial_effects(effects))
    with _skipped_if_refused("fit") if follow_up is None else nullcontext():
        table = model.goodness_of_fit(fit, follow_up=follow_up or "follow_up")
    if table is not None:
        run.table("goodness_of_fit", table, "Predicted and observed outcomes")


def command(
    run: Run,
    children: Annotated[Path, Argument(help=f"A row per child and market: {FILE}")],
    homes: Annotated[Path, Argument(help="A row per home and market.")],
    pairs: Annotated[Path, Argument(help="A row per child and home that share a market.")],
    *,
    formula: Annotated[str, shared.formula("The hazards' covariates, from any table.")] = "1",
    smoothing: Annotated[float, Option(help="The scale of the logit kernel.")] = 0.1,
    draws: Annotated[int, Option(help="Draws of frailties and tastes in a large market. Small ones get fewer.")] = 512,
    tastes: Annotated[str, Option(help="The tastes' variances: zero, free, or test to let a test decide.")] = "test",
    frailty_rank: Annotated[
        str, Option(help="The factors behind the two frailties: 1, 2, or test to let a test decide.")
    ] = "test",
    no_tastes: Annotated[bool, Option("--no-tastes", help="Leave out tastes for types of child and home.")] = False,
    no_draws_check: Annotated[
        bool, Option("--no-draws-check", help="Leave the simulation's noise out of the standard errors.")
    ] = False,
    reasons: Annotated[
        str, Option(help="Your labels for these four reasons. Join several labels for one reason with |.")
    ] = "disruption,exit,emancipation,censored",
    fixed: Fixed = None,
    cluster: Cluster = None,
    max_steps: MaxSteps = None,
    seed: Seed = 0,
    saved_fit: Annotated[
        Path | None, Option(metavar="FILE", help="A fit.jmfit of the same files and formula, to use without refitting.")
    ] = None,
    counterfactuals: Annotated[
        list[str] | None,
        Option(metavar="FAMILY", help="Policies to compute: thickness, relatives or agency. Repeat it for several."),
    ] = None,
    pair_column: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=EXPRESSION",
            help="How a column of the pairs, such as distance, follows from the children's and homes' columns. "
            "Counterfactuals need it for new pairs. It is run as Python.",
        ),
    ] = None,
    frailties: Annotated[
        str, Option(help="In counterfactuals, frailties are selected, random or unseen.")
    ] = "selected",
    baseline: Annotated[str, Option(help="The counterfactuals' baseline assignment: solved or observed.")] = "solved",
    replicates: Annotated[int, Option(help="Draws of the shocks and parameters, for counterfactuals.")] = 100,
    relative: Annotated[str, Option(help='The type of relatives\' homes, or "" if there are none.')] = "relative",
    agency: Annotated[str, Option(help="The type of agency homes.")] = "agency",
) -> None:
    """Estimate who is placed with whom, together with how the placements end.

    It prints the estimates, the average partial effects, predicted beside observed outcomes, and any counterfactuals.
    Roles for --column: market, child, home, horizon, duration, reason, child_type, home_type, follow_up, region, day.

    \b
    Example:
      jaxmatch placement children.csv homes.csv pairs.csv --formula "age * home_type + distance" --out results \\
        --counterfactuals thickness --pair-column "distance=np.hypot(home_x - school_x, home_y - school_y)"
    """
    from jaxmatch.models import placement

    columns = run.columns(*_ROLES, "follow_up", "region", "day")
    follow_up, policy = columns.pop("follow_up", None), {role: columns.pop(role, role) for role in ("region", "day")}
    policy |= {
        "relative": shared.number_or_name(relative) if relative else None,
        "agency": shared.number_or_name(agency),
    }
    policy |= {"pair_columns": _pair_columns(pair_column), "frailties": frailties, "baseline": baseline, "seed": seed}
    families = {}
    for name in counterfactuals or ():
        check_choice("--counterfactuals", name, _POLICIES)
        families[name] = placement.thicker_markets() if name == "thickness" else placement.more_homes(name)
    if families and no_tastes and relative:
        raise InputError("--no-tastes drops the types of home, which counterfactuals need. Use --tastes zero instead.")
    columns |= dict.fromkeys(["child_type", "home_type"] * no_tastes)
    tables = [run.read(path) for path in (children, homes, pairs)]
    codes = _reasons(reasons, tables[2], columns.get("reason", "reason"))
    model = placement.Placement(
        tables[0], tables[1], tables[2], formula, smoothing=smoothing, draws=draws, seed=seed, reasons=codes, **columns
    )
    if saved_fit is not None:
        fit = load(saved_fit.expanduser())
        if not isinstance(fit, Fit) or fit.rows.count not in (0, len(model.markets)):
            raise InputError(f"{saved_fit} is not a fit of these {len(model.markets):,} markets. Fit them again.")
        try:
            model.data.labels.aligned(fit)
        except InputError as error:
            raise InputError(f"{saved_fit} has other parameters. Use the options that made it. {error}") from error
    else:
        if families:  # a short trial, so that a missing column is reported before the fit and not after it
            with held_warnings():
                trial = [scenarios[1] for scenarios in families.values()]
                model.counterfactuals(model.problem().start, trial, replicates=2, **policy)
        options = {"tastes": tastes, "check_draws": not no_draws_check, "cluster": cluster, "max_steps": max_steps}
        fit = model.fit(fixed=shared.settings("--fixed", fixed), frailty_rank=frailty_rank, **options)
    if not run.report(fit):
        return
    _describe(run, model, fit, follow_up)
    for name, scenarios in families.items():
        table = model.counterfactuals(fit, scenarios, replicates=replicates, **policy)
        run.table(f"counterfactuals_{name}", table, _POLICIES[name])
        run.figure(f"counterfactuals_{name}", partial(placement.plot_counterfactuals, table))


def example(seed: int) -> Example:
    from jaxmatch.models import placement

    simple = {
        "child_taste_root": np.zeros((3, 3)),
        "home_taste_root": np.zeros((2, 2)),
        "phi": np.zeros(3),
        "phi_bar": np.zeros(3),
    }
    simple |= {"mu": np.array([-1.0, 0, 0]), "gamma": np.zeros(2), "frailty_root": np.diag([0.5, 0.5])}
    *tables, truth = placement.simulate(seed, regions=12, days=40, homes_per_day=0.6, spare_children=0.6, params=simple)
    held = ["gamma=0", "phi=0", "phi_bar=0", "frailty_root[exit, disruption]=0"]
    held += [f"frailty_root[{risk}, {risk}]=0.5" for risk in ("disruption", "exit")]
    options = {
        "formula": placement.SIMULATED_FORMULA,
        "draws": 32,
        "no_tastes": True,
        "no_draws_check": True,
        "fixed": held,
    }
    description = "placements in 12 regions over 40 days. To be quick, only the hazards and mu are estimated."
    return Example(description, dict(zip(("children", "homes", "pairs"), tables, strict=True)), options, truth)
