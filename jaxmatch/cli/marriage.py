"""`jaxmatch marriage`, and the marriage demo."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from jaxmatch.cli import marriage_affinity
from jaxmatch.cli.options import FILE, formula, names, number_or_name, settings
from jaxmatch.cli.run import Example, Run
from jaxmatch.errors import InputError, listing, warn
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import positions_as_written
from jaxmatch.inference import Fit, params_of
from jaxmatch.report.grids import frame_as_text

if TYPE_CHECKING:
    from jaxmatch.models.marriage import Marriage

_SURVEY, _AFFINITY = "Microdata", "Continuous traits"


def _column(holds: str) -> Any:
    return Option(metavar="COLUMN", help=f"Column of {holds}.")


def _by_type(sex: str) -> Any:
    text = f"In the counterfactual, multiply only this type of {sex}, as in graduate=1.2. Repeat it for several."
    return Option(metavar="TYPE=FACTOR", help=text)


def _microdata(text: str, metavar: str = "COLUMNS") -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel=_SURVEY)


def _traits(partner: str) -> Any:
    text = f"The columns of the {partner}'s continuous traits, with commas between."
    return Option(metavar="COLUMNS", help=text, rich_help_panel=_AFFINITY)


def _refuse_unused(options: dict[str, Any], reason: str) -> None:
    if given := [f"--{name.replace('_', '-')}" for name, value in options.items() if value not in (None, False)]:
        raise InputError(f"{listing(given)} cannot be used {reason}.")


def _nests(text: str | None) -> Any:
    return dict(part.partition("=")[::2] for part in names(text)) if text and "=" in text else text


def command(
    run: Run,
    file: Annotated[Path, Argument(help=f"A table: {FILE}")],
    *,
    gains: Annotated[
        str | None, Option(metavar="FORMULA", help="Gains in the table's columns. It is run as Python.")
    ] = None,
    exponents: Annotated[
        str, Option(help="free, choo_siow, dagsvik_menzel, constant_returns, peer_effects, heteroskedastic or nested.")
    ] = "free",
    exponents_by: Annotated[str | None, Option(help="Columns whose groups each get their own exponents.")] = None,
    scales: Annotated[
        str | None, formula('For heteroskedastic tastes, their scales, such as "C(man) + C(woman)".')
    ] = None,
    nests: Annotated[
        str | None,
        Option(help="For nested tastes, the column of nests, or one for each sex as men=COLUMN,women=COLUMN."),
    ] = None,
    no_singles: Annotated[bool, Option("--no-singles", help="Use the couples alone.")] = False,
    method: Annotated[
        str, Option(help="iv, ols, ml, moments or min_distance. With scales, nests or no singles the default is ml.")
    ] = "iv",
    two_steps: Annotated[
        bool, Option("--two-steps", help="For min_distance, take two steps in place of continuous updating.")
    ] = False,
    absorb: Annotated[str | None, Option(help='For iv and ols, effects such as "man:woman + market".')] = None,
    cov: Annotated[str | None, Option(help="For ml: hessian, opg, robust or sampling.")] = None,
    cluster: Annotated[str | None, _column("clusters")] = None,
    weights: Annotated[str, Option(help="For iv and ols: supplies, none, or a column.")] = "supplies",
    sample_size: Annotated[
        str | None,
        Option(
            help="For weighted counts, the effective number of households: a total, or a column with each market's."
        ),
    ] = None,
    max_steps: Annotated[int | None, Option(help="For ml and moments, a limit on the optimiser's steps.")] = None,
    allow_single_market: Annotated[bool, Option("--allow-single-market", help="Estimate exponents even so.")] = False,
    scale_men: Annotated[float, Option(min=0, help="The counterfactual multiplies the supply of men by this.")] = 1.1,
    scale_women: Annotated[
        float, Option(min=0, help="The counterfactual multiplies the supply of women by this.")
    ] = 1.0,
    scale_men_type: Annotated[list[str] | None, _by_type("men")] = None,
    scale_women_type: Annotated[list[str] | None, _by_type("women")] = None,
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
    types: Annotated[str | None, _microdata("The file has a row per person, whose type is in these columns.")] = None,
    households: Annotated[
        bool,
        Option(
            "--households",
            help="The file has a row per household, with types in --man and --woman.",
            rich_help_panel=_SURVEY,
        ),
    ] = False,
    male: Annotated[str | None, _microdata("The men's value in the column of sex, if not 1 or male.", "VALUE")] = None,
    survey_weights: Annotated[str | None, _microdata("The column of survey weights.", "COLUMN")] = None,
    strata: Annotated[str | None, _microdata("The columns that name the survey's strata.")] = None,
    survey_cluster: Annotated[
        str | None, _microdata("The columns that name the survey's primary sampling units.")
    ] = None,
    replicate_weights: Annotated[
        str | None, _microdata("How the columns of replicate weights start, such as REPWTP.", "PREFIX")
    ] = None,
    replicate_method: Annotated[
        str | None, _microdata("successive_differences, jackknife, bootstrap, half_samples or a multiplier.", "NAME")
    ] = None,
    men_traits: Annotated[str | None, _traits("man")] = None,
    women_traits: Annotated[str | None, _traits("woman")] = None,
    no_standardize: Annotated[
        bool, Option("--no-standardize", help="Keep the traits in their own units.", rich_help_panel=_AFFINITY)
    ] = False,
) -> None:
    """Estimate who marries whom, test the model, and change the sex ratio.

    The table has a row per market, relationship and pair of types, with columns market and relationship (both
    optional), man, woman, couples, men, women, and any covariates. With --types or --households, the file is a survey's
    microdata, which are counted first. Name its links with --column household=, person=, spouse= and sex=, unless they
    have IPUMS's names. With --men-traits and --women-traits, a row is a couple, and the affinity matrix is estimated.

    \b
    Example:
      jaxmatch marriage census.csv --gains "C(year)" --absorb "man:woman + state"
      jaxmatch marriage acs.dta --types educ --survey-weights perwt --gains "I(man == woman)" --no-singles
      jaxmatch marriage couples.csv --men-traits age_m,height_m --women-traits age_w,height_w
    """
    from jaxmatch.models import marriage

    survey: dict[str, Any] = {"strata": strata, "male": male, "replicate_weights": replicate_weights}
    survey["replicate_method"] = number_or_name(replicate_method)
    counts = {"couples": couples != "couples", "men": men, "women": women}
    counts |= {"single_men": single_men, "single_women": single_women}
    if men_traits or women_traits:
        unused: dict[str, Any] = {
            "gains": gains,
            "scales": scales,
            "nests": nests,
            "types": types,
            "market": market,
            "cov": cov,
        }
        unused |= {"weights": weights != "supplies", "sample_size": sample_size, "absorb": absorb}
        unused |= {"exponents": exponents != "free", "exponents_by": exponents_by, "relationship": relationship}
        unused |= {"households": households, "no_singles": no_singles, "two_steps": two_steps, **counts}
        unused |= {"scale_men_type": scale_men_type, "scale_women_type": scale_women_type}
        unused |= {"scale_men": scale_men != 1.1, "scale_women": scale_women != 1}
        _refuse_unused({"cluster": survey_cluster and cluster}, "with --survey-cluster")
        _refuse_unused(survey | unused | {"method": method not in ("iv", "ml")}, "for an affinity matrix")
        traits = names(men_traits), names(women_traits)
        fitting = {"weights": survey_weights, "cluster": survey_cluster or cluster, "max_steps": max_steps}
        marriage_affinity.report(run, run.read(file), traits, not no_standardize, missing, fitting)
        return
    _refuse_unused({"no_standardize": no_standardize}, "without --men-traits and --women-traits")

    columns: dict[str, Any] = {"market": market, "relationship": relationship, "man": man, "woman": woman}
    if types or households:
        _refuse_unused({"types": households and types}, "with --households")
        _refuse_unused(counts, "with microdata, whose rows are counted. For weights, use --survey-weights")
        columns |= run.columns(*columns, "household", "person", "spouse", "sex")
        columns = {role: _several(name) for role, name in columns.items() if not (types and role in ("man", "woman"))}
        survey |= {"weights": survey_weights, "strata": _several(strata), "cluster": _several(survey_cluster)}
        table = marriage.tabulate(run.read(file), _several(types), **columns, **survey, missing=missing)
        run.table("table", table)
        for option, name in {"cluster": cluster, "weights": weights not in ("supplies", "none") and weights}.items():
            if name and not set(re.split("[:+, ]+", name)) <= set(table.columns):
                raise InputError(
                    f"--{option} is for the table of counts. For a survey's column, use --survey-{option}."
                )
        columns = {}
    else:
        survey |= {"survey_weights": survey_weights, "survey_cluster": survey_cluster}
        _refuse_unused(survey, "for a table of counts. For microdata, add --types or --households")
        columns |= {"couples": couples, "men": men, "women": women}
        columns |= {"single_men": single_men, "single_women": single_women}
        columns |= run.columns(*columns)
        table = as_table(run.read(file), absorb, cluster, weights, sample_size)
    columns |= {"exponents_by": exponents_by, "scales": scales, "nests": _nests(nests), "singles": not no_singles}
    model = marriage.Marriage(table, gains, exponents, absent=absent, missing=missing, **columns)
    by_type = [
        _factors("--scale-men-type", scale_men_type, model.men_types),
        _factors("--scale-women-type", scale_women_type, model.women_types),
    ]
    scale_men = 1.0 if any(by_type) and scale_men == 1.1 else scale_men  # the default gives way to types
    _refuse_unused({"scale_men": bool(by_type[0]) and scale_men != 1}, "with --scale-men-type")
    _refuse_unused({"scale_women": bool(by_type[1]) and scale_women != 1}, "with --scale-women-type")
    fit = model.fit(
        method,
        absorb=absorb,
        cov=cov,
        cluster=cluster,
        weights=None if weights == "none" else weights,
        sample_size=number_or_name(sample_size),
        steps=2 if two_steps else None,
        max_steps=max_steps,
        allow_single_market=allow_single_market,
    )
    if run.report(fit):
        _report(run, model, fit, by_type[0] or scale_men, by_type[1] or scale_women)


def _factors(option: str, texts: list[str] | None, types: pd.Index) -> dict[Any, float]:
    given = settings(option, texts)
    positions = positions_as_written(types, pd.Series(list(given), dtype=object))
    if (positions < 0).any():
        raise InputError(f"Write {option} as TYPE=FACTOR, with one of the types {listing(types, 20)}.")
    return dict(zip(types[positions], given.values(), strict=True))


def _several(text: str | None) -> Any:
    return names(text) if text and "," in text else text


def _described(factor: Any) -> str:
    return (
        " and ".join(f"of type {kind} x {x:g}" for kind, x in factor.items())
        if isinstance(factor, dict)
        else f"x {factor:g}"
    )


def _report(run: Run, model: Marriage, fit: Fit, scale_men: Any, scale_women: Any = 1.0) -> None:
    from jaxmatch.models.marriage import Scenario, plot_counterfactual, plot_fit
    from jaxmatch.models.marriage.result_tables import default_baseline
    from jaxmatch.models.marriage.tastes import fault_in

    params, has_singles = params_of(fit), model._spec.markets.has_singles
    if len(params) > 1 and not fit.is_fixed[len(params["gains"]) :].all():
        run.table("tests", model.tests(fit), f"Tests of the {'exponents' if 'alpha' in params else 'tastes'}")
    if "alpha" in params and min(np.min(params[name]) for name in ("alpha", "beta")) <= 0:
        warn("No counterfactual, since an exponent is not positive. Restrict --exponents, or use --method ml.")
        return
    if fault_in(model._spec.tastes, params):  # of which the fit has warned
        return
    if fit.absorbed or not model._spec.gap:
        run.figure("fit", lambda: plot_fit(model, fit))
    if not (has_singles or isinstance(scale_men, dict) or isinstance(scale_women, dict)):
        print("Without singles only the mix of types can change. For a counterfactual, pass --scale-women-type.")
        return
    scenario, gains = Scenario(scale_men=scale_men, scale_women=scale_women), default_baseline(fit, None)
    table = model.effects(fit, scenario, by="total" if has_singles else "pair")
    change = f"men {_described(scale_men)}, women {_described(scale_women)}"
    run.table("counterfactual", table, f"Counterfactual: {change}, from {gains} gains, with 95% intervals")
    run.figure("counterfactual", lambda: plot_counterfactual(model, fit, scenario))
    if has_singles:
        utility, title = model.effects(fit, scenario, by="utility"), "Expected utility by type, over staying single"
        run.table("utility", utility, *[title] * (len(utility) <= 40))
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
