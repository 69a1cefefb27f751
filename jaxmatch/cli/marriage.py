"""`jaxmatch marriage`, and the marriage demo."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from jaxmatch.errors import warn
from jaxmatch.frames.files import read_table
from jaxmatch.inference.fit import Fit
from jaxmatch.report.grids import frame_as_text

if TYPE_CHECKING:
    from jaxmatch.models.marriage import Marriage


def _column(holds: str) -> Any:
    return Option(metavar="COLUMN", help=f"Column of {holds}.")


def command(
    file: Annotated[Path, Argument(help="A table: CSV or other delimited text, .xlsx, .parquet or .dta.")],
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
    encoding: Annotated[str | None, Option(help="Of a text file that is not Unicode, such as cp1252.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, where the file leaves it open.")] = None,
) -> None:
    """Estimate a marriage matching function, test it, and change the sex ratio.

    The table has a row per market, relationship and pair of types, with columns market and relationship (both
    optional), man, woman, couples, men, women, and any covariates.

    \b
    Example:
      jaxmatch marriage census.csv --gains "C(year)" --absorb "man:woman + state"
    """
    from jaxmatch.models.marriage import Marriage

    model = Marriage(
        read_table(file, encoding=encoding, decimal=decimal),
        gains,
        exponents,
        exponents_by=exponents_by,
        market=market,
        relationship=relationship,
        man=man,
        woman=woman,
        couples=couples,
        men=men,
        women=women,
        single_men=single_men,
        single_women=single_women,
        absent=absent,
        missing=missing,
    )
    fit = model.fit(
        method,
        absorb=absorb,
        cov=cov,
        cluster=cluster,
        weights=None if weights == "none" else weights,
        sample_size=_number_or_name(sample_size),
        max_steps=max_steps,
        allow_single_market=allow_single_market,
    )
    print(fit.summary())
    if fit.converged:
        _report(model, fit, scale_men, scale_women)


def _number_or_name(text: str | None) -> float | str | None:
    try:
        return float(text or "")
    except ValueError:
        return text


def _report(model: Marriage, fit: Fit, scale_men: float, scale_women: float = 1.0) -> None:
    from jaxmatch.models.marriage import Scenario
    from jaxmatch.models.marriage.tables import default_baseline

    params = fit.params
    if "alpha" in params:
        print(f"\nTests of the exponents\n{frame_as_text(model.tests(fit))}")
        if min(np.min(np.asarray(params[name])) for name in ("alpha", "beta")) <= 0:
            warn("No counterfactual, since an exponent is not positive. Restrict --exponents, or use --method ml.")
            return
    table = model.effects(fit, Scenario(scale_men=scale_men, scale_women=scale_women))
    gains = default_baseline(fit, None)
    print(f"\nCounterfactual: men x {scale_men:g}, women x {scale_women:g}, from {gains} gains, with 95% intervals")
    print(frame_as_text(table))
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
    _report(model, fit, 1.1)
