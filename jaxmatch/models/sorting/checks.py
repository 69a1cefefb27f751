"""Checks and warnings that link step 1 to steps 2 and 3, and the table that compares several fits."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import ConvergenceWarning, InputError, listing, warn
from jaxmatch.frames.formulas import dependent_columns
from jaxmatch.inference import Estimates, Fit, compare
from jaxmatch.models.sorting.data import Counts
from jaxmatch.models.sorting.kernels.values import FREE
from jaxmatch.models.sorting.roles import Roles
from jaxmatch.report.tables import Table

_FEWEST_MOVERS = 5
_SHARED = 0.1  # warn if the weights that two flow utilities put on the same groups' values overlap by more than this


def identifying(children: pd.DataFrame) -> pd.DataFrame:
    """Return the targets' children by grade, or raise an error if the grades' columns are collinear."""
    if found := dependent_columns(children.to_numpy()):
        raise InputError(
            f"The targets' children do not identify grade {listing(children.columns[found])}. Add targets with other "
            'mixes of grades, pool grades in the table of children, or pass by="group".'
        )
    return children


def with_first_step_remarked(
    fit: Fit, counts: Counts, groups: pd.DataFrame, transition: np.ndarray, roles: Roles
) -> Fit:
    """Return the fit with remarks on step 1, and warn of few movers, shared sampling error or non-convergence."""
    # For each target, proxy and instrument: the largest weight that its flow utility puts on each group's values.
    own = np.eye(len(transition)) + transition
    sources = [
        np.array([own[column > 0].max(axis=0) for column in x.T]).reshape(-1, len(own))
        for x in roles.averages(counts.groups)
    ]
    used = np.vstack(sources).any(axis=0)
    empty, lacking = counts.empty[used], "movers" if counts.origins == FREE else "households"
    remarks = [
        f"Step 1: origins are {counts.origins}; {empty.sum():,} of the {empty.size:,} cells used had no {lacking}."
    ]
    if (thinnest := np.median(counts.seen[1, used], axis=1).min()) < _FEWEST_MOVERS:
        remarks.append(
            f"Some group has only {thinnest:.2g} movers in its median neighbourhood. Flow utilities are then noisy and "
            "biased, which the errors do not allow for. Merge neighbourhoods if you can."
        )
        warn(remarks[-1])
    if roles.proxies and "price_slope" not in fit.params:
        remarks.append(f"The proxies share the price coefficient of group {roles.targets[0]}.")
    remarks += [f"Dropped {counts.dropped:,} rows of households with missing values."] * bool(counts.dropped)
    pairs = np.argwhere(sources[2] @ np.vstack(sources[:2]).T > _SHARED)
    if len(pairs):
        named = (f"{roles.instruments[a]} and {[*roles.targets, *roles.proxies][b]}" for a, b in pairs)
        remarks.append(
            f"Instruments share sampling error with proxies or targets ({listing(named, 8)}), since a flow utility "
            "holds the next group's values. That biases the estimates unless cells are large. Leave a group between "
            "them."
        )
        warn(remarks[-1])
    if (failed := used & ~groups["converged"].to_numpy()).any():
        failure = f"step 1 did not converge for group {listing(counts.groups[failed])}. Check its counts and origins."
        warn(f"The fit did not converge: {failure}", ConvergenceWarning)
        fit = replace(fit, converged=False, diagnostics=replace(fit.diagnostics, failure=failure))
    return fit.with_remarks(*remarks)


def _facts(fit: Fit) -> dict[str, str]:
    """Return a fit's entries in the lower rows of `Sorting.compare`."""
    if not isinstance(fit, Fit) or fit.moments is None or fit.r_squared is None:
        raise InputError("Pass the fits that Sorting.fit returns. For other estimates, use jm.compare.")
    (targets, proxies), controls = fit.params["proxy"].shape, fit.params["controls"].shape[1]
    columns = [
        re.sub(r"^.*? x group ", "", name) for name in fit.moments.index[controls + 2 : len(fit.moments) // targets]
    ]
    first = fit.first_stage
    return {
        "Controls": "yes" if controls > 1 else "no",
        "Proxies": "" if first is None else " ".join(name.removeprefix("group ") for name in first.index),
        "Instruments": " ".join(columns) if len(columns) < 4 else f"{len(columns)} groups",
        "J test, p-value": "" if fit.j_test is None else f"{fit.j_test.p_value:.3f}",
        "Lowest first-stage F": "" if first is None else f"{first['conditional_f'].min():.1f}",
        "Sum of lambda": f"{fit.params['proxy'][0].sum():.2f}" if proxies else "",
        "Adjusted R-squared": f"{1 - (1 - fit.r_squared) * (fit.n_obs - 1) / (fit.n_obs - controls - proxies - 2):.4f}",
        "Observations": f"{targets * fit.n_obs:,.0f}",
    }


def side_by_side(
    fits: Mapping[str, Fit], percentages: Mapping[str, Estimates], rise: float, notes: Any = (), **options: Any
) -> Table:
    legend = [
        f"Percent of mean rent, per child, for {100 * rise:g}% more school quality.",
        "Each F is conditional on the other proxies. Lambda is the first target's coefficients on the proxies.",
    ]
    usual: dict[str, Any] = {"digits": 2, "facts": [_facts(fit) for fit in fits.values()]}
    return compare(percentages, notes=[*legend, *([notes] if isinstance(notes, str) else notes)], **usual | options)
