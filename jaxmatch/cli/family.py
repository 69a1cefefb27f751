"""`jaxmatch family`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxmatch.cli.options import FILE, Cluster, Fixed, MaxSteps, Missing, Seed, formula, number_or_name, settings
from jaxmatch.cli.run import Example, Run


def command(
    run: Run,
    families: Annotated[Path, Argument(help=f"A row per family: {FILE}")],
    tests: Annotated[Path, Argument(help="A row per test.")],
    *,
    quality: Annotated[str, formula("The child's mean quality at birth.")] = "1",
    marriage: Annotated[str, formula("The marriage's.")] = "1",
    cost_type: Annotated[str, formula("The log odds of a high cost of divorce.")] = "0",
    method: Annotated[str, Option(help="moments, simulated or likelihood.")] = "moments",
    support: Annotated[str | None, Option(help="The share of his income that a father pays, or its column.")] = None,
    custody: Annotated[str | None, Option(help="His share of the child's time, or its column.")] = None,
    law: Annotated[str, Option(help="unilateral, bilateral, or a column of those.")] = "unilateral",
    smoothing: Annotated[float, Option(help="Of the divorce rule.")] = 0.25,
    income_unit: Annotated[float, Option(help="The model's unit of income, in the table's currency.")] = 2500,
    income_floor: Annotated[float | None, Option(help="Raise lower incomes to this.")] = None,
    robust: Annotated[bool, Option("--robust", help="Give the likelihood sandwich errors, which is slower.")] = False,
    policies: Annotated[bool, Option("--policies", help="Add the grid of support and custody, in minutes.")] = False,
    fixed: Fixed = None,
    cluster: Cluster = None,
    missing: Missing = "raise",
    max_steps: MaxSteps = None,
    seed: Seed = 0,
) -> None:
    """Estimate the parents' game of child investment and divorce.

    The columns are family, father_income and mother_income; and family, age, score and divorced. Those are the roles
    for --column.

    \b
    Example:
      jaxmatch family families.csv tests.csv --quality "scale(afqt)" --method likelihood --out results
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
    run.figure(
        "investment",
        lambda: family.plot_investment(model.primitives(fit), income_unit=income_unit, smoothing=smoothing),
    )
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
        "Five parameters that so few say little about are held."
    )
    return Example(description, {"families": families, "tests": tests}, options, truth)
