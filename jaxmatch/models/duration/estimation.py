"""Starting values for hazards, and checks after a fit: of its quadrature, and of parameters that enter as squares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.frames.alignment import Labelled
from jaxmatch.frames.formulas import Design
from jaxmatch.inference import Fit, params_of
from jaxmatch.limits import MOST_DRAWS, MOST_NODES
from jaxmatch.models.duration.kernels.baselines import FAMILIES
from jaxmatch.models.duration.kernels.histories import HistoryData
from jaxmatch.models.duration.kernels.likelihood import DurationData, loglik
from jaxmatch.models.duration.kernels.predictions import Family

TITLES = {
    "burr": "Burr",
    "weibull": "Weibull",
    "loglogistic": "Log-logistic",
    "exponential": "Exponential",
    "piecewise": "Piecewise-constant",
}


def check_hazard(params: Any, hazard: str, has_frailty: bool) -> None:
    """Refuse a fit of another hazard. Labels alone cannot tell a Weibull fit from a log-logistic one."""
    fitted, own = params.specification if isinstance(params, Fit) else {}, {"hazard": hazard, "frailty": has_frailty}
    if "hazard" in fitted and fitted != own:
        raise InputError(
            f"The fit is of {params.title}, but this model's hazard is {hazard!r}: {title(hazard, has_frailty)}."
        )


def title(hazard: str, has_frailty: bool) -> str:
    return f"{TITLES[hazard]} competing risks{' with frailty' * has_frailty}"


def hazard_start(design: Design, causes: Sequence[Any], rates: np.ndarray) -> Labelled:
    """Return starting values: a `beta` that gives these rates, a shape of 1, and a gamma and frailty spread of 0.5."""
    ones, count = np.ones(len(design.matrix)), len(causes)
    is_constant = np.array(design.names) == "Intercept"
    level = is_constant if is_constant.any() else np.linalg.lstsq(design.matrix, ones)[0]
    return {
        "beta": pd.DataFrame(np.outer(level, np.log(rates)), design.names, causes),
        "shape": pd.Series(1.0, causes),
        "gamma": pd.Series(0.5, causes),
        "frailty_root": pd.DataFrame(0.5 * np.eye(count), causes, causes),
    }


def default_start(design: Design, causes: Sequence[Any], rates: np.ndarray, family: Family) -> Labelled:
    """Return `hazard_start` for the parameters that a family has."""
    pieces = [f"after {time:.12g}" for time in family.breaks]
    start = {**hazard_start(design, causes, rates), "baseline": pd.DataFrame(0.0, pieces, causes)}
    return {name: start[name] for name in ("beta", *FAMILIES[family.hazard], *["frailty_root"] * bool(family.nodes))}


def with_quadrature_checked(fit: Fit, data: DurationData | HistoryData, weights: np.ndarray) -> Fit:
    """Warn if a finer rule, within the limits on nodes, gives another log-likelihood."""
    nodes, risks = data.nodes, len(fit.params["frailty_root"])
    more = min(nodes + 2 + nodes // 3, MOST_NODES, int(MOST_DRAWS ** (1 / risks) + 1e-9))
    if more <= nodes:
        return fit.with_remarks("The quadrature was not checked, since a finer rule would be over the limit on nodes.")
    gap = abs(float(weights @ loglik(fit.params, replace(data, nodes=more))) + fit.objective)
    if gap < 0.05:
        return fit
    remark = f"More quadrature nodes change the log-likelihood by {gap:.2g}. Raise nodes from {nodes}."
    warn(remark)
    return fit.with_remarks(remark)


def covariances(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return the covariance matrix of each parameter whose name ends in `_root`, under the name without that ending."""
    return {name.removesuffix("_root"): x @ x.T for name, x in params.items() if name.endswith("_root")}


def with_zeros_remarked(fit: Fit) -> Fit:
    """Return the fit with a remark if a gamma, or a diagonal entry of a covariance's root, is near zero.

    Only their squares matter, so zero is a boundary of the model, although the optimiser meets no bound there.
    """
    errors = np.linalg.norm(fit.score_loadings, axis=1)  # by the Hessian, since the scores vanish there
    is_even = {
        key: np.eye(len(value), dtype=bool) if key.endswith("_root") else np.full(value.shape, key == "gamma")
        for key, value in params_of(fit).items()
    }
    near = np.concatenate([mask.ravel() for mask in is_even.values()]) & (np.abs(fit.vector) < 0.3 * errors)
    if not (near.any() and fit.converged):
        return fit
    return fit.with_remarks(
        f"At or near zero: {listing(np.array(fit.labels)[near])}. Only their squares matter, so z tests of them, "
        "and errors derived for variances built from them, are not valid. Use jm.profile for an interval."
    )


def with_positive_signs(fit: Fit) -> Fit:
    """Return the fit with every gamma, and every diagonal entry of a covariance's root, made non-negative.

    The likelihood must not depend on the sign of a gamma or of a root's column.
    """
    params, signs = params_of(fit), []
    for name, value in params.items():
        deciding = np.diag(value) if name.endswith("_root") else value if name == "gamma" else 1.0
        signs.append(np.broadcast_to(np.where(deciding < 0, -1.0, 1.0), value.shape).ravel())
    flips = np.concatenate(signs)
    if np.all(flips == 1) or np.any(fit.vector[fit.is_fixed & (flips < 0)]):
        return fit
    return fit.with_flipped_signs(flips < 0)
