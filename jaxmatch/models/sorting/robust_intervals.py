"""Intervals for willingness to pay that stay valid when the instruments or the price coefficients are weak.

An interval holds the 2SLS estimate from every reduced form within a chi-squared radius of the fitted one. The radius
has one degree of freedom more than there are spare instruments, as in Anderson and Rubin's test of one coefficient
among several. For one target, the interval therefore contains that test's set.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.frames.rows import Rows
from jaxmatch.inference import NamedColumns, Regression, fit_regression, stack
from jaxmatch.models.sorting.kernels.reduced_form import ReducedForm, extremes
from jaxmatch.models.sorting.kernels.system import PriceTies, SystemData


def reduced_form(data: SystemData, ties: PriceTies, rows: Rows, correction: str) -> ReducedForm:
    """Regress each target and proxy on the exogenous columns, with a covariance across the regressions."""
    exogenous = np.column_stack([data.controls, data.quality, data.price, data.instruments])
    inverse = np.linalg.inv(np.linalg.qr(np.sqrt(rows.multipliers)[:, None] * exogenous, mode="r"))
    columns = NamedColumns(exogenous @ inverse, [str(k) for k in range(len(inverse))])
    none, first = NamedColumns(exogenous[:, :0], []), data.controls.shape[1]
    outcomes = np.column_stack([data.targets, data.proxies]).T
    fits = [fit_regression(Regression(y, columns, none, none, rows, {}), "robust", correction, {}) for y in outcomes]
    joint = stack({str(k): fit for k, fit in enumerate(fits)})
    kept = np.arange(len(joint.vector)).reshape(len(fits), -1)[:, first:].T
    units = inverse[first : first + 2, first : first + 2]
    return ReducedForm(joint.vector[kept], joint.cov_factor[kept], units, ties)


def _may_lose_rank(form: ReducedForm, critical: float) -> bool:
    """Return whether some combination of the proxies may be unrelated to the instruments."""
    from scipy.linalg import eigh
    from scipy.optimize import minimize

    slopes, factor = (x[2:, len(form.ties.targets) :] for x in (form.values, form.factor))
    if not slopes.size:
        return False

    def wald(combination: np.ndarray) -> float:
        root = np.tensordot(combination, factor, (0, 1))
        return float(slopes @ combination @ np.linalg.lstsq(root @ root.T, slopes @ combination)[0])

    products = slopes.T @ slopes
    starts = eigh(products, products + np.einsum("iar,ibr->ab", factor, factor))[1].T
    return any(
        wald(start) <= critical or minimize(lambda x: wald(x @ starts), unit).fun <= critical
        for start, unit in zip(starts, np.eye(len(starts)), strict=True)
    )


def intervals(form: ReducedForm, sums: pd.DataFrame, shared_variance: Any, level: float) -> pd.DataFrame:
    """Return `ci_low` and `ci_high` for each row of `sums`, which weights the targets' willingness to pay.

    `shared_variance` is the variance that each sum has from step 1, beyond what the reduced form's covariance holds.
    """
    from scipy.special import chdtri

    columns, (proxies, shared) = len(form.values), form.ties.proxies.shape
    critical = float(chdtri(columns - 2 - proxies + 1, 1 - level))
    if _may_lose_rank(form, critical):
        return pd.DataFrame({"ci_low": -np.inf, "ci_high": np.inf}, sums.index)
    weights = np.where(abs(sums) > 1e-10 * abs(sums).to_numpy().max(axis=1, keepdims=True), sums, 0.0)
    low, centre, high = np.asarray(extremes(form, weights, np.sqrt(critical), bool(form.ties.is_tied.sum() == shared)))
    below, above = np.hypot([centre - low, high - centre], np.sqrt(critical * np.maximum(shared_variance, 0)))
    return pd.DataFrame({"ci_low": centre - below, "ci_high": centre + above}, sums.index)


def remark(table: pd.DataFrame) -> str:
    """Return the summary's sentence about 95% intervals from `intervals`."""
    parts = [
        f"{table.index.name} {label} " + (f"[{low:.3g}, {high:.3g}]" if np.isfinite(low) else "unbounded")
        for label, low, high in table.itertuples()
    ]
    found = "; ".join(parts) if np.isfinite(table["ci_low"]).any() else "all are unbounded"
    return (
        "Weak identification makes the standard errors unreliable. Robust 95% intervals for willingness to pay: "
        f"{found}. Proxies and instruments that are bands of several ages are stronger than single groups."
    )
