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


def _column(text: str) -> Any:
    return Option(metavar="COLUMN", help=text)


def _by_type(sex: str) -> Any:
    text = (
        f"Multiply the supply of one type of {sex} in the counterfactual, as in graduate=1.2. Repeat the option for "
        "several types."
    )
    return Option(metavar="TYPE=FACTOR", help=text)


def _microdata(text: str, metavar: str = "COLUMNS") -> Any:
    return Option(metavar=metavar, help=text, rich_help_panel=_SURVEY)


def _traits(partner: str) -> Any:
    text = f"Columns of the {partner}'s continuous traits, with commas between, for estimating an affinity matrix."
    return Option(metavar="COLUMNS", help=text, rich_help_panel=_AFFINITY)


def _refuse_unused(options: dict[str, Any], reason: str) -> None:
    if given := [f"--{name.replace('_', '-')}" for name, value in options.items() if value not in (None, False)]:
        raise InputError(f"{listing(given)} cannot be used {reason}.")


def _nests(text: str | None) -> Any:
    return dict(part.partition("=")[::2] for part in names(text)) if text and "=" in text else text


def command(
    run: Run,
    file: Annotated[
        Path,
        Argument(
            help=f"Table of counts of couples, of a survey's records, or of couples' traits, as described above. {FILE}"
        ),
    ],
    *,
    gains: Annotated[
        str | None,
        Option(
            metavar="FORMULA",
            help='Formula for the gains to a match, in the table\'s columns, such as "C(year)". The default is a '
            "constant for each kind of relationship. A formula is run as Python code.",
        ),
    ] = None,
    exponents: Annotated[
        str,
        Option(
            help="Matching function to fit, which restricts the exponents on single men and single women: free, "
            "choo_siow (both are 1/2), dagsvik_menzel (both are 1), constant_returns (they sum to 1) or "
            "peer_effects (their ratio is equal in all relationships). The choices heteroskedastic and nested "
            "change the tastes instead; see --scales and --nests."
        ),
    ] = "free",
    exponents_by: Annotated[
        str | None,
        Option(help='Estimate separate exponents for each group in these columns, such as "man" or "man:woman".'),
    ] = None,
    scales: Annotated[
        str | None,
        formula('Formula for the scales of tastes under --exponents heteroskedastic, such as "C(man) + C(woman)".'),
    ] = None,
    nests: Annotated[
        str | None,
        Option(
            help="Column that groups a person's options into nests under --exponents nested. For a column for each "
            "sex, write men=COLUMN,women=COLUMN."
        ),
    ] = None,
    no_singles: Annotated[
        bool,
        Option(
            "--no-singles",
            help="Use only the counts of couples, as when singles are not observed. Only the interactions of the "
            "partners' types are then identified.",
        ),
    ] = False,
    method: Annotated[
        str,
        Option(
            help="Method of estimation to use: iv (a regression with the supplies as instruments for singles), ols, ml "
            "(maximum likelihood), moments (moment matching) or min_distance. With heteroskedastic or nested "
            "tastes, or --no-singles, the default stands for ml."
        ),
    ] = "iv",
    two_steps: Annotated[
        bool,
        Option(
            "--two-steps",
            help="Compute the weights of min_distance in two steps, in place of updating them continuously.",
        ),
    ] = False,
    absorb: Annotated[
        str | None, Option(help='Fixed effects to absorb in the iv and ols regressions, such as "man:woman + market".')
    ] = None,
    cov: Annotated[
        str | None,
        Option(
            help="Standard errors of the ml estimator: hessian, opg (outer product of the scores), robust "
            "(sandwich) or sampling (which also allows for sampling error in the supplies)."
        ),
    ] = None,
    cluster: Annotated[
        str | None, _column("Column of the table of counts by which to cluster the standard errors.")
    ] = None,
    weights: Annotated[
        str,
        Option(
            help="Weights of the iv and ols regressions: supplies (the mean of the supplies of men and women), "
            "none, or a column's name."
        ),
    ] = "supplies",
    sample_size: Annotated[
        str | None,
        Option(
            help="Effective number of sampled households, if the counts are survey-weighted. Give the total, or a "
            "column that holds each market's number."
        ),
    ] = None,
    max_steps: Annotated[
        int | None,
        Option(help="Largest number of steps that the optimiser may take, for the ml and moments estimators."),
    ] = None,
    allow_single_market: Annotated[
        bool,
        Option(
            "--allow-single-market",
            help="Estimate the exponents even from a single market, where only the form of --gains identifies them.",
        ),
    ] = False,
    scale_men: Annotated[
        float,
        Option(
            min=0,
            help="Factor by which the counterfactual multiplies the supply of men. It is 1 by default if "
            "--scale-men-type or --scale-women-type is given.",
        ),
    ] = 1.1,
    scale_women: Annotated[
        float, Option(min=0, help="Factor by which the counterfactual multiplies the supply of women.")
    ] = 1.0,
    scale_men_type: Annotated[list[str] | None, _by_type("men")] = None,
    scale_women_type: Annotated[list[str] | None, _by_type("women")] = None,
    market: Annotated[
        str | None,
        _column(
            "Column that labels the markets, or several columns as in state:year. The default is the column "
            "market, if there is one."
        ),
    ] = None,
    relationship: Annotated[
        str | None,
        _column(
            "Column of the kind of relationship, such as marriage or cohabitation. The default is the column "
            "relationship, if there is one."
        ),
    ] = None,
    man: Annotated[str, _column("Column that holds the man's type, such as his education.")] = "man",
    woman: Annotated[str, _column("Column that holds the woman's type, such as her education.")] = "woman",
    couples: Annotated[str, _column("Column that holds the number of couples.")] = "couples",
    men: Annotated[
        str | None,
        _column(
            "Column that holds the supply of men of the row's type, whether single or matched. The default is "
            "the column men."
        ),
    ] = None,
    women: Annotated[
        str | None,
        _column(
            "Column that holds the supply of women of the row's type, whether single or matched. The default "
            "is the column women."
        ),
    ] = None,
    single_men: Annotated[
        str | None,
        _column(
            "Column that holds the number of single men of the row's type. The default is the column "
            "single_men, or else the supply less the couples."
        ),
    ] = None,
    single_women: Annotated[
        str | None,
        _column(
            "Column that holds the number of single women of the row's type. The default is the column "
            "single_women, or else the supply less the couples."
        ),
    ] = None,
    absent: Annotated[
        str,
        Option(
            help="What a pair of types without a row means: zero (no such couple was observed) or impossible (the "
            "match cannot occur)."
        ),
    ] = "zero",
    missing: Annotated[
        str,
        Option(
            help="What to do with rows that lack a covariate: raise to stop with an error, or drop to leave them out."
        ),
    ] = "raise",
    types: Annotated[
        str | None,
        _microdata("Read a survey with a row for each person, whose type is in these columns, with commas between."),
    ] = None,
    households: Annotated[
        bool,
        Option(
            "--households",
            help="Read a survey with a row for each household, whose partners' types are in the columns --man and "
            "--woman.",
            rich_help_panel=_SURVEY,
        ),
    ] = False,
    male: Annotated[
        str | None,
        _microdata(
            "Value that marks men in the survey's column of sex. By default it is 1, or a word such as male.", "VALUE"
        ),
    ] = None,
    survey_weights: Annotated[
        str | None, _microdata("Column that holds the survey's sampling weights.", "COLUMN")
    ] = None,
    strata: Annotated[str | None, _microdata("Columns that identify the survey's strata, with commas between.")] = None,
    survey_cluster: Annotated[
        str | None,
        _microdata(
            "Columns that identify the survey's primary sampling units, with commas between. In counting a "
            "survey, the default is the household."
        ),
    ] = None,
    replicate_weights: Annotated[
        str | None,
        _microdata(
            "Start of the names of the survey's columns of replicate weights, such as REPWTP. They take the "
            "place of strata and clusters.",
            "PREFIX",
        ),
    ] = None,
    replicate_method: Annotated[
        str | None,
        _microdata(
            "How the replicate weights were made: successive_differences, jackknife, bootstrap or "
            "half_samples. A number in their place multiplies the sum of squared deviations.",
            "NAME",
        ),
    ] = None,
    men_traits: Annotated[str | None, _traits("man")] = None,
    women_traits: Annotated[str | None, _traits("woman")] = None,
    no_standardize: Annotated[
        bool,
        Option(
            "--no-standardize",
            help="Keep the traits of an affinity matrix in their own units, in place of standard deviations.",
            rich_help_panel=_AFFINITY,
        ),
    ] = False,
) -> None:
    """Estimate who marries whom, test the model, and predict the effects of a change in the sex ratio.

    The file may hold one of three kinds of data.

    Counts of couples are the default. The table has a row for each market, kind of relationship and pair of types. Its
    columns are market and relationship (both optional), man and woman (the types), couples, men and women (the supplies
    of those types), and any covariates. These names are roles for --column, as are single_men and single_women.

    A survey's records need --types if a row is a person, or --households if a row is a household. The command first
    counts the couples and singles. The roles household, person, spouse and sex name the columns that link partners,
    unless those columns have their IPUMS names.

    Couples with continuous traits, such as height, need --men-traits and --women-traits. A row is then a couple, and
    the command estimates the affinity matrix, which says which traits attract.

    \b
    Example:
      jaxmatch marriage --example try
      jaxmatch marriage try/marriages.csv --gains "relationship * C(year)" \\
        --absorb "man:woman + state" --out results

    \b
    With your own files, for a survey and for continuous traits:
      jaxmatch marriage acs.dta --types educ --survey-weights perwt \\
        --gains "I(man == woman)" --no-singles
      jaxmatch marriage couples.csv --men-traits age_m,height_m \\
        --women-traits age_w,height_w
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
    scale_men = (
        1.0 if any(by_type) and scale_men == 1.1 else scale_men
    )  # scaling a type cancels the default rise in men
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
    """Parse options written `TYPE=FACTOR` into the factor for each type."""
    given = settings(option, texts)
    positions = positions_as_written(types, pd.Series(list(given), dtype=object))
    if (positions < 0).any():
        raise InputError(f"Write {option} as TYPE=FACTOR, with one of the types {listing(types, 20)}.")
    return dict(zip(types[positions], given.values(), strict=True))


def _several(text: str | None) -> Any:
    """Return a list of names if the text has commas, and otherwise the text unchanged."""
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
    if fault_in(model._spec.tastes, params):  # the tastes are invalid, and the fit has warned of that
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
