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
    children: Annotated[Path, Argument(help=f"Table with a row for each child and market. {FILE}")],
    homes: Annotated[Path, Argument(help="Table with a row for each home and market.")],
    pairs: Annotated[
        Path,
        Argument(
            help="Table with a row for every child and home that share a market, whether or not they were matched."
        ),
    ],
    *,
    formula: Annotated[
        str,
        shared.formula(
            "Formula for the covariates of the hazards of disruption and exit. It may use columns of all three tables."
        ),
    ] = "1",
    smoothing: Annotated[
        float,
        Option(
            help="Scale of the logit that smooths the matchmaker's choice among assignments. A smaller value is "
            "closer to always choosing the best one."
        ),
    ] = 0.1,
    draws: Annotated[
        int,
        Option(
            help="Number of simulation draws of the frailties and tastes in a market with four or more placements. "
            "Smaller markets get fewer draws."
        ),
    ] = 512,
    tastes: Annotated[
        str,
        Option(
            help="How to treat the variances of the tastes for types of child and home: zero (hold them at zero), "
            "free (estimate them) or test (estimate them only if a score test rejects zero)."
        ),
    ] = "test",
    frailty_rank: Annotated[
        str,
        Option(
            help="Number of factors behind the frailties of disruption and exit: 1 (they are perfectly correlated), "
            "2, or test (use 2 only if a score test rejects 1)."
        ),
    ] = "test",
    no_tastes: Annotated[
        bool,
        Option(
            "--no-tastes",
            help="Leave out the tastes for types of child and home, so that the columns child_type and home_type "
            "are not needed.",
        ),
    ] = False,
    no_draws_check: Annotated[
        bool,
        Option(
            "--no-draws-check",
            help="Skip measuring the simulation's noise on fresh draws. This is quicker, but the standard errors "
            "then leave out that noise.",
        ),
    ] = False,
    reasons: Annotated[
        str,
        Option(
            help="Your labels in the column reason for disruption, exit, emancipation and censoring, in that order, "
            "with commas between. Join several labels for one reason with |."
        ),
    ] = "disruption,exit,emancipation,censored",
    fixed: Fixed = None,
    cluster: Cluster = None,
    max_steps: MaxSteps = None,
    seed: Seed = 0,
    saved_fit: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Use this fit.jmfit from an earlier run in place of fitting again. It must come from the same "
            "files and formula.",
        ),
    ] = None,
    counterfactuals: Annotated[
        list[str] | None,
        Option(
            metavar="FAMILY",
            help="Set of policies to simulate: thickness (pool markets over days and regions), relatives (add "
            "relatives' homes) or agency (add agency homes). Repeat the option for several sets.",
        ),
    ] = None,
    pair_column: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=EXPRESSION",
            help="Say how a column of the pairs follows from the children's and homes' columns, as in "
            '"distance=abs(home_x - school_x)". Counterfactuals need it for pairs that the data lack. The '
            "expression is run as Python code.",
        ),
    ] = None,
    frailties: Annotated[
        str,
        Option(
            help="How counterfactuals treat frailties: selected (the matchmaker sees them and the outcomes carry "
            "them), random (the matchmaker sees them but the outcomes have fresh ones) or unseen (both are "
            "averaged over them)."
        ),
    ] = "selected",
    baseline: Annotated[
        str,
        Option(
            help="Assignment with which counterfactuals are compared: solved (the best assignment in the data's own "
            "markets) or observed (the placements that were made)."
        ),
    ] = "solved",
    replicates: Annotated[
        int, Option(help="Number of draws of the shocks and the parameters in each counterfactual.")
    ] = 100,
    relative: Annotated[
        str,
        Option(help='Value of the column home_type that marks a relative\'s home, or "" if there are no such homes.'),
    ] = "relative",
    agency: Annotated[str, Option(help="Value of the column home_type that marks an agency home.")] = "agency",
) -> None:
    """Estimate how foster children are matched with homes, and how the placements end (Robinson-Cortés 2019).

    In each market a matchmaker assigns children to homes. A placement ends by disruption, by exit from foster care, or
    by emancipation when the child comes of age. The matchmaker sees the frailties, which are effects on the hazards of
    disruption and exit that the data do not record. The command prints the estimates, the average partial effects,
    predicted beside observed outcomes, and any counterfactuals.

    \b
    The tables have these columns, which are the roles for --column:
      children   market, child, child_type, horizon (time to emancipation)
      homes      market, home, home_type
      pairs      market, child, home; and for the pairs that were matched,
                 duration and reason (why the placement ended)

    Three more roles are sometimes needed. Counterfactuals use each market's region and day. If any placement is
    censored, the predicted outcomes use follow_up, the time for which each child was observed.

    To be quick, the example estimates only the hazards and the matchmaker's payoffs mu.

    \b
    Example:
      jaxmatch placement --example try
      jaxmatch placement try/children.csv try/homes.csv try/pairs.csv \\
        --formula "age * home_type + distance + no_school" --draws 32 \\
        --no-tastes --no-draws-check --fixed gamma=0 --fixed phi=0 \\
        --fixed phi_bar=0 --fixed "frailty_root[exit, disruption]=0" \\
        --fixed "frailty_root[disruption, disruption]=0.5" \\
        --fixed "frailty_root[exit, exit]=0.5" --out results

    \b
    With your own files, for a counterfactual:
      jaxmatch placement children.csv homes.csv pairs.csv \\
        --formula "age + distance" --counterfactuals thickness \\
        --pair-column "distance=np.hypot(home_x - school_x, home_y - school_y)"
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
