"""The text above and under the table of estimates in a fit's summary."""

from __future__ import annotations

import numpy as np

from jaxmatch.inference.results.fit_record import SHOWN, FitRecord

_NOTED_NOISE, WARNED_NOISE = 0.5, 1.0  # noise ratios at which a 95% interval covers only 92% and 83% of the time


def facts(fit: FitRecord) -> dict[str, str]:
    """Return the lines above the table, as texts by name: the sample, the objective and the model's own facts."""
    weighted = "" if fit._rows.weights is None else f" ({fit._rows.weight_kind} weights)"
    lines = {"Observations": f"{fit.n_obs:,.0f}{weighted}"}
    if fit.absorbed:
        lines["Absorbed"] = ", ".join(fit.absorbed)
    if fit.loglik is not None:
        lines["Log-likelihood"] = f"{fit.loglik:,.3f}"
    elif fit.r_squared is not None:
        lines["R-squared"] = f"{fit.r_squared:.4f}"
    else:
        lines["Objective"] = f"{fit.objective:.6g}"
    lines |= {key.removeprefix(SHOWN): x for key, x in fit._specification.items() if key.startswith(SHOWN)}
    return lines


def notes(fit: FitRecord) -> list[str]:
    """Return the sentences under the table: tests, cautions about clusters and instruments, and diagnostics."""
    lines = [] if fit.j_test is None else [repr(fit.j_test)]
    steps = [fit._rows, *(source.rows for source, _ in fit._variance.terms)]
    fewest = min((count for rows in steps for count in rows.cluster_counts()), default=0)
    if fit.j_test is not None and 0 < fewest < max(20, 5 * fit.j_test.df):
        lines.append(f"With only {fewest} clusters, the J test is unreliable.")
    if 0 < fewest < 20 and fit._df == np.inf:
        lines.append(
            f"With only {fewest} clusters, these normal intervals are likely to be too narrow. Use "
            'fit.with_cov(distribution="t").'
        )
    if fit.first_stage is not None:
        weakest = fit.first_stage["conditional_f"].fillna(-np.inf).idxmin()
        statistic = fit.first_stage["conditional_f"][weakest]
        if np.isnan(statistic):
            lines.append(f"There is no first-stage F for {weakest}: the instruments outnumber the clusters or rows.")
        else:
            # An F from summed one-way variances errs on the small side, so a low one gives no verdict.
            is_exact = not any("variance of the first stage" in remark for remark in fit.diagnostics.remarks)
            remedy = " Use jm.anderson_rubin(fit, table)." if "formula" in fit._specification else ""
            caution = f" The instruments are weak.{remedy}" if statistic < 10 and is_exact else ""
            lines.append(f"Lowest conditional first-stage F: {statistic:,.1f}, for {weakest}.{caution}")
    if fit._earlier_covariance:
        lines.append(
            f"The tests above use the covariance that was fitted, {fit._earlier_covariance}. Refit to change it."
        )
    return (
        lines
        + fit.diagnostics._lines()
        + noise_above(fit, WARNED_NOISE if fit.diagnostics.adds_noise else _NOTED_NOISE)
    )


def noise_above(fit: FitRecord, limit: float) -> list[str]:
    """Return a list with one sentence on the largest noise ratio if it exceeds `limit`, or else an empty list."""
    ratio, label = max(((ratio, label) for label, ratio in fit.noise_ratios.items()), default=(0.0, ""))
    unit = "times its sampling error" if fit.diagnostics.adds_noise else "standard errors"
    return [f"The simulation noise of {label} is {ratio:.2f} {unit}. Use more draws."] * int(ratio > limit)
