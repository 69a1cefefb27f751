"""Linear regression from a formula, with instruments and absorbed effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice
from jaxmatch.frames import sampling
from jaxmatch.frames.checks import complete_rows
from jaxmatch.frames.files import as_table
from jaxmatch.frames.periods import NeweyWest, with_periods
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.absorbed_effects import singletons
from jaxmatch.inference.estimators.regression_formula import RegressionFormula
from jaxmatch.inference.estimators.two_stage import fit_regression
from jaxmatch.inference.results.fit import Fit


def iv(
    formula: str,
    table: Any,
    absorb: Any = None,
    weights: Any = None,
    cov: str | NeweyWest = "robust",
    cluster: Any = None,
    *,
    weight_kind: str = "sampling",
    correction: str = "full",
    missing: str = "raise",
    sample: str = "main",
    drop_singletons: bool = False,
    distribution: str = "normal",
) -> Fit:
    """Estimate a linear equation by two-stage least squares, or by least squares if nothing is instrumented.

    Args:
        formula: The equation, such as `"y ~ 1 + x + [w ~ z]"`, where `z` instruments `w`. There is an intercept unless
            the formula has `0 +` or effects are absorbed. A formula is Python code: evaluate none that you do not
            trust.
        table: A pandas, polars or Arrow table, or the path of a file.
        absorb: Fixed effects to control for without reporting them, as in `"state + industry:year"` or
            `["state", "industry:year"]`.
        weights: The name of a column of weights, or a weight for each row.
        cov: How to estimate the covariance: `"robust"` to heteroskedasticity, `"unadjusted"`, or a `jm.NeweyWest`.
            Giving `cluster` makes it cluster-robust.
        cluster: The name of a column of cluster labels, or a label for each row. A list of two gives two-way clusters.
        weight_kind: `"sampling"` for survey weights, of which only the relative sizes matter, or `"frequency"` if a
            weight of 2 stands for two identical observations.
        correction: The small-sample correction of the covariance: `"none"`; `"clusters"`, for the number of clusters;
            or `"full"`, for the number of coefficients too.
        missing: `"raise"` an error at a missing value, or `"drop"` and count the rows that have one.
        sample: A name for the sample. When fits are combined, those with one name share their rows, and those with
            different names are independent.
        drop_singletons: Whether to leave out and count the observations that are alone in a level of an absorbed
            effect, repeatedly until none is. The estimates stay the same, but fewer observations and clusters count.
        distribution: For p-values and intervals: `"normal"`, or `"t"` with G - 1 degrees of freedom for G clusters and
            otherwise n - k. With `"t"`, Wald tests and the first stage's p-values use the F distribution.

    Returns:
        A `jm.Fit` whose `params` is a dict by regressor. It also has `first_stage`, `j_test`, `r_squared` and
        `residuals`.

    Examples:
        In these simulated data the true slope is -2. Least squares misses it, since the price responds to the error.

        >>> cost, error = np.random.default_rng(0).normal(size=(2, 5000))
        >>> table = pd.DataFrame({"cost": cost, "price": cost + error, "sales": -2 * (cost + error) + error})
        >>> round(float(jm.iv("sales ~ price", table).params["price"]), 1)
        -1.5
        >>> round(float(jm.iv("sales ~ [price ~ cost]", table).params["price"]), 1)
        -2.0
    """
    check_choice("distribution", distribution, ("normal", "t"))
    if not isinstance(drop_singletons, bool | np.bool_):
        raise InputError(f"drop_singletons must be True or False, not {drop_singletons!r}.")
    times = [cov.time, cov.unit] if isinstance(cov, NeweyWest) else []
    table = as_table(table, formula, absorb, weights, cluster, *times)
    parsed = RegressionFormula.parse(formula, absorb)
    complete = complete_rows(table, parsed.columns_used(table), missing)
    weighting = sampling.weight_column(weights, table, len(table))
    clusters = sampling.cluster_columns(cluster, table, len(table))
    dropped = ~complete | sampling.missing_rows(weighting | clusters, table.index, missing)
    rows = sampling.describe_rows(table, dropped, weighting, weight_kind, clusters, sample)
    counts = {"rows with missing values": int(dropped.sum())}
    if drop_singletons and len(alone := _singleton_rows(parsed, table, rows)):
        dropped[alone], counts["rows that are singletons in the absorbed effects"] = True, len(alone)
        rows = sampling.describe_rows(table, dropped, weighting, weight_kind, clusters, sample)
    equation = parsed.equation(_used(table, rows), with_periods(rows, cov, table))
    fit = fit_regression(equation, cov, correction, counts, distribution=distribution)
    specification = {"formula": formula, "absorb": [list(effect) for effect in parsed.effects]}
    return fit._with(_specification=specification).finalize()


def _used(table: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    return table if rows.kept is None else table.iloc[rows.kept]


def _singleton_rows(parsed: RegressionFormula, table: pd.DataFrame, rows: Rows) -> np.ndarray:
    """Return the singletons' positions in the table. A row of frequency 2 is two observations, so it is never one."""
    copies = rows.multipliers if rows.weight_kind == "frequency" else 1.0 * (rows.multipliers > 0)
    codes = parsed.effect_codes(_used(table, rows))
    alone = singletons(list(codes.values()), copies)
    if not copies[~alone].any():
        raise InputError(
            f"Every observation is a singleton in {' or '.join(codes)}, so the effects fit the data exactly and no "
            "rows are left. Absorb fewer or coarser effects."
        )
    return rows.positions[alone]
