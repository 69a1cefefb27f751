"""`jaxmatch family`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxmatch.cli.options import FILE, Cluster, Fixed, MaxSteps, Missing, Seed, formula, number_or_name, settings
from jaxmatch.cli.run import Example, Run


def command(
    run: Run,
    families: Annotated[Path, Argument(help=f"Table with a row for each family. {FILE}")],
    tests: Annotated[Path, Argument(help="Table with a row for each test that a child took, in order of age.")],
    *,
    quality: Annotated[
        str, formula('Formula for the mean of the child\'s quality at birth, such as "scale(afqt)".')
    ] = "1",
    marriage: Annotated[str, formula("Formula for the mean of the marriage's quality at birth.")] = "1",
    cost_type: Annotated[
        str,
        formula("Formula for the log odds that a couple has a high cost of divorce. The other couples have no cost."),
    ] = "0",
    method: Annotated[
        str,
        Option(
            help="Method of estimation to use: moments (GMM with exact expectations), simulated (GMM with simulated "
            "expectations) or likelihood, which is the most precise."
        ),
    ] = "moments",
    support: Annotated[
        str | None,
        Option(
            help="Share of his income that a divorced father pays, as a number or a column's name. The default is "
            "the column support, or 0.17 if there is none."
        ),
    ] = None,
    custody: Annotated[
        str | None,
        Option(
            help="Share of the child's time that a divorced father has, as a number or a column's name. The default "
            "is the column custody, or 0.2 if there is none."
        ),
    ] = None,
    law: Annotated[
        str,
        Option(
            help="Law of divorce that applies: unilateral (either parent can end the marriage), bilateral (both "
            "must agree), or the name of a column of those words."
        ),
    ] = "unilateral",
    smoothing: Annotated[
        float,
        Option(
            help="Scale of the logit by which a parent decides to stay married. It must be positive, and a smaller "
            "value gives a sharper rule."
        ),
    ] = 0.25,
    income_unit: Annotated[
        float, Option(help="Amount of the table's currency in one unit of the model's income.")
    ] = 2500,
    income_floor: Annotated[
        float | None,
        Option(
            help="Raise lower incomes to this amount, in the table's currency. Without it, an income of zero is an "
            "error."
        ),
    ] = None,
    robust: Annotated[
        bool,
        Option(
            "--robust",
            help="Use sandwich standard errors for the likelihood, which do not assume that the model is right but "
            "take longer.",
        ),
    ] = False,
    policies: Annotated[
        bool,
        Option(
            "--policies",
            help="Also compute welfare, the child's quality and divorce on a grid of support and custody. This "
            "takes minutes.",
        ),
    ] = False,
    fixed: Fixed = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    max_steps: MaxSteps = None,
    seed: Seed = 0,
) -> None:
    """Estimate the parents' game of child investment and divorce (Brown and Flinn 2007).

    The families have the columns family, father_income and mother_income, and any covariates. The tests have the
    columns family, age (in years), score (a percentile from 0 to 100) and divorced (1 if the parents had divorced by
    the test, and otherwise 0). These six names are the roles for --column.

    The example holds five parameters that a sample of 426 families says little about.

    \b
    Example:
      jaxmatch family --example try
      jaxmatch family try/families.csv try/tests.csv \\
        --quality "scale(afqt) + scale(mother_age) + scale(mother_education)
          + scale(father_age) + scale(father_education)" \\
        --marriage catholic --cost-type "0 + catholic" --method likelihood \\
        --fixed consumption_weight=0.7612 --fixed curvature=0.6077 \\
        --fixed marriage_shock_rate=0.3348 \\
        --fixed "marriage[catholic]=1.9676" \\
        --fixed "cost_type[catholic]=0.2715" --out results
    """
    from jaxmatch.models import family

    columns = run.columns("family", "father_income", "mother_income", "age", "score", "divorced")
    columns |= {"support": number_or_name(support), "custody": number_or_name(custody), "law": law, "missing": missing}
    columns |= {"smoothing": smoothing, "income_unit": income_unit, "income_floor": income_floor}
    model = family.Families(run.read(families), run.read(tests), quality, marriage, cost_type, **columns)
    options = {"cov": "robust" if robust else None, "cluster": cluster, "max_steps": max_steps, "seed": seed}
    fit = model.fit(method=method, fixed=settings("--fixed", fixed), **options)
    if not run.report(fit):
        return
    if method != "likelihood" or run.out is not None:
        run.table("moments", model.moment_table(fit), "Moments in the data and in the model")
    drawn: dict[str, Any] = {"income_unit": income_unit, "smoothing": smoothing}
    drawn |= {"law": law} if law == "bilateral" else {}  # a column of laws, or of custody, has no one value to draw
    drawn |= {"custody": columns["custody"]} if isinstance(columns["custody"], float) else {}
    run.figure("investment", lambda: family.plot_investment(model.primitives(fit), **drawn))
    if policies:
        run.table("policies", grid := model.policy_grid(fit), "Outcomes by support and custody")
        run.figure("policies", lambda: family.plot_policy_grid(grid))


def example(seed: int) -> Example:
    from jaxmatch.models import family

    families, tests, truth = family.simulate(seed, params={"divorce_cost": 0.3})
    held = {name: truth[name] for name in ("consumption_weight", "curvature", "marriage_shock_rate")}
    held |= {"marriage[catholic]": truth["marriage"][1], "cost_type[catholic]": truth["cost_type"][0]}
    options = family.SIMULATED_FORMULAS | {"method": "likelihood", "fixed": [f"{name}={x}" for name, x in held.items()]}
    description = (
        "426 families, at the estimates of Brown and Flinn (2007) but with a divorce cost low enough to be identified. "
        "Five parameters are held, since so small a sample says little about them."
    )
    return Example(description, {"families": families, "tests": tests}, options, truth)
