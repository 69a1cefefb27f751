"""`jaxmatch marriage`, and the marriage demo."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from jaxmatch.cli.options import FILE, number_or_name
from jaxmatch.cli.run import Example, Run
from jaxmatch.errors import warn
from jaxmatch.frames.files import as_table
from jaxmatch.inference import Fit
from jaxmatch.report.grids import frame_as_text

if TYPE_CHECKING:
    from jaxmatch.models.marriage import Marriage


def _column(holds: str) -> Any:
    return Option(metavar="COLUMN", help=f"Column of {holds}.")


def command(
    run: Run,
    file: Annotated[Path, Argument(help=f"A table: {FILE}")],
    *,
    gains: Annotated[
        str | None, Option(metavar="FORMULA", help="Gains in the table's columns. It is run as Python.")
    ] = None,
    exponents: Annotated[
        str, Option(help="free, choo_siow, dagsvik_menzel, constant_returns or peer_effects.")
    ] = "free",
    exponents_by: Annotated[str | None, Option(help="Columns whose groups each get their own exponents.")] = None,
    method: Annotated[str, Option(help="iv, ols, ml or moments.")] = "iv",
    absorb: Annotated[str | None, Option(help='For iv and ols, effects such as "man:woman + market".')] = None,
    cov: Annotated[str | None, Option(help="For ml: hessian, opg or robust.")] = None,
    cluster: Annotated[str | None, _column("clusters")] = None,
    weights: Annotated[str, Option(help="For iv and ols: supplies, none, or a column.")] = "supplies",
    sample_size: Annotated[
        str | None, Option(help="For ml and moments, the households sampled: a total, or a column with each market's.")
    ] = None,
    max_steps: Annotated[int | None, Option(help="For ml and moments, a limit on the optimiser's steps.")] = None,
    allow_single_market: Annotated[bool, Option("--allow-single-market", help="Estimate exponents even so.")] = False,
    scale_men: Annotated[float, Option(min=0, help="The counterfactual multiplies the supply of men by this.")] = 1.1,
    scale_women: Annotated[float, Option(min=0, help="And the supply of women by this.")] = 1.0,
    market: Annotated[str | None, _column("markets, if not 'market'; or several, as in state:year")] = None,
    relationship: Annotated[str | None, _column("kinds of relationship, if not 'relationship'")] = None,
    man: Annotated[str, _column("the man's type")] = "man",
    woman: Annotated[str, _column("the woman's type")] = "woman",
    couples: Annotated[str, _column("couples")] = "couples",
    men: Annotated[str | None, _column("the supply of men, if not 'men'")] = None,
    women: Annotated[str | None, _column("the supply of women, if not 'women'")] = None,
    single_men: Annotated[str | None, _column("single men, if not 'single_men'")] = None,
    single_women: Annotated[str | None, _column("single women, if not 'single_women'")] = None,
    absent: Annotated[str, Option(help="A cell without a row is: zero or impossible.")] = "zero",
    missing: Annotated[str, Option(help="For rows that lack a covariate: raise or drop.")] = "raise",
) -> None:
    """Estimate a marriage matching function, test it, and change the sex ratio.

    The table has a row per market, relationship and pair of types, with columns market and relationship (both
    optional), man, woman, couples, men, women, and any covariates.

    \b
    Example:
      jaxmatch marriage census.csv --gains "C(year)" --absorb "man:woman + state"
    """
    from jaxmatch.models.marriage import Marriage

    columns: dict[str, Any] = {"market": market, "relationship": relationship, "man": man, "woman": woman}
    columns |= {"couples": couples, "men": men, "women": women, "single_men": single_men, "single_women": single_women}
    columns |= run.columns(*columns)
    table = as_table(run.read(file), absorb, cluster, weights, sample_size)
    model = Marriage(table, gains, exponents, exponents_by=exponents_by, absent=absent, missing=missing, **columns)
    fit = model.fit(
        method,
        absorb=absorb,
        cov=cov,
        cluster=cluster,
        weights=None if weights == "none" else weights,
        sample_size=number_or_name(sample_size),
        max_steps=max_steps,
        allow_single_market=allow_single_market,
    )
    if run.report(fit):
        _report(run, model, fit, scale_men, scale_women)


def _report(run: Run, model: Marriage, fit: Fit, scale_men: float, scale_women: float = 1.0) -> None:
    from jaxmatch.models.marriage import Scenario, plot_counterfactual
    from jaxmatch.models.marriage.result_tables import default_baseline

    params = fit.params
    if "alpha" in params:
        run.table("tests", model.tests(fit), "Tests of the exponents")
        if min(np.min(np.asarray(params[name])) for name in ("alpha", "beta")) <= 0:
            warn("No counterfactual, since an exponent is not positive. Restrict --exponents, or use --method ml.")
            return
    table = model.effects(fit, scenario := Scenario(scale_men=scale_men, scale_women=scale_women))
    gains = default_baseline(fit, None)
    title = f"Counterfactual: men x {scale_men:g}, women x {scale_women:g}, from {gains} gains, with 95% intervals"
    run.table("counterfactual", table, title)
    run.figure("counterfactual", lambda: plot_counterfactual(model, fit, scenario))
    if table["std_error"].isna().all() and "alpha" not in params:
        print("There are no intervals: with fixed exponents and absorbed effects, no estimate enters this calculation.")


def demo(seed: int) -> None:
    from jaxmatch.models import marriage

    table, truth = marriage.simulate(seed)
    model = marriage.Marriage(table, marriage.SIMULATED_GAINS)
    print(
        f"These data are simulated: {len(model.markets)} marriage markets (51 states, 3 years) with 3 levels of\n"
        "education, cohabitation and marriage, sized and parametrised after Mourifié and Siow (2014).\n"
    )
    fit, plain = model.fit("iv"), model.fit("ols")
    true_values = np.concatenate([truth[name] for name in ("gains", "alpha", "beta")])
    estimates = fit.tidy()[["estimate", "std_error", "ci_low", "ci_high"]].rename(columns={"estimate": "IV"})
    shown = pd.concat([pd.Series(true_values, estimates.index, name="true"), estimates], axis=1)
    shown["OLS"] = plain.tidy()["estimate"]
    shown = pd.concat([shown[shown.index.str.match("alpha|beta")], shown[shown.index.str.contains("year")]])
    print("Estimates, with supplies as instruments for singles (effects for pairs and states are not shown)")
    print(frame_as_text(shown))
    print(f"{fit.n_obs:,.0f} cells used; {fit.diagnostics.dropped['zero cells']:,} zero cells dropped.")
    _report(Run(), model, fit, 1.1)


def example(seed: int) -> Example:
    from jaxmatch.models import marriage

    options = {"gains": "relationship * C(year)", "absorb": "man:woman + state"}
    return Example("153 marriage markets.", {"marriages": marriage.simulate(seed)[0]}, options, {})
