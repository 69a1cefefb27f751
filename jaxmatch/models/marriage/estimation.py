"""The choice among the marriage model's estimators, and what their fits have in common."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.inference import Fit, params_of
from jaxmatch.models.marriage import restrictions, survey
from jaxmatch.models.marriage.interactions import Interactions
from jaxmatch.models.marriage.min_distance import MinimumDistance
from jaxmatch.models.marriage.regression import regress
from jaxmatch.models.marriage.sampling import Sampling
from jaxmatch.models.marriage.specification import Specification
from jaxmatch.models.marriage.structural import data_owners, fit_equilibrium
from jaxmatch.models.marriage.tastes import fault_in
from jaxmatch.parallel.partition import DataOwners

METHODS = {"ols": "least squares", "iv": "instrumental variables", "ml": "maximum likelihood", "moments": "moments"}
METHODS["min_distance"] = "minimum distance"
_REGRESSIONS, _SEARCHES = ("ols", "iv"), ("ml", "moments")
_TAKEN_BY = {  # the methods that take each option, unless all do
    **dict.fromkeys(("absorb", "weights"), _REGRESSIONS),
    **dict.fromkeys(("sample_size", "fixed"), (*_SEARCHES, "min_distance")),
    **dict.fromkeys(("start", "device", "memory", "max_steps", "checkpoint", "optimizer"), _SEARCHES),
    "steps": ("min_distance",),
    "cov": (*_REGRESSIONS, *_SEARCHES),
}


def check_options(spec: Specification, method: str, given: set[str]) -> None:
    """Refuse a method that the model lacks, and any of the options `given` that the method does not take."""
    if method in _REGRESSIONS and not spec.has_regression:
        raise InputError('With scales, with nests or without singles, use method="ml" or "min_distance".')
    if method == "min_distance" and spec.exponents in (*restrictions.ESTIMATED, "dagsvik_menzel"):
        raise InputError(
            'method="min_distance" needs exponents="choo_siow", "heteroskedastic" or "nested", or singles=False.'
        )
    for name, methods in _TAKEN_BY.items():
        if name in given and method not in methods:
            others = " or ".join(f'"{own}"' for own in methods if spec.has_regression or own not in _REGRESSIONS)
            remedy = f", or use {others}" if others else ": this model has no regression"
            raise InputError(f"{name} does not apply to method={method!r}. Remove it{remedy}.")


def _from_counts(spec: Specification, owners: DataOwners, method: str, correction: str, **options: Any) -> Fit:
    """Fit by one of the methods whose rows are the kinds of household."""
    if not spec.labels():
        remedy = "Put at least one term in the gains formula."
        if not spec.markets.has_singles:
            remedy = 'Without singles the gains need an interaction of the two types, as in gains="I(man == woman)".'
        raise InputError(f"There is nothing to estimate. {remedy}")
    sampling = Sampling.of(spec, owners, *map(options.pop, ("sample_size", "market_weights", "cluster", "sample")))
    steps = options.pop("steps")
    if sampling.survey is not None and options["cov"] not in (None, "sampling"):
        remark = f"With cov={options['cov']!r}, the errors ignore the survey's strata and clusters. Leave cov out."
        sampling = sampling._replace(remarks=[remark])
    if method == "min_distance":
        fit = MinimumDistance.of(spec, sampling.copies, options["fixed"], steps).fit(spec, sampling, correction)
        if steps == 2 and spec.tastes is not None:
            fit = fit.with_remarks(
                "With many cells or small ones, two steps shrink the parameters. Compare without steps=2."
            )
        fit = fit.finalize()
    else:
        fit = fit_equilibrium(spec, owners, method == "moments", sampling, correction=correction, **options)
    if not owners.are_several:  # `with_cov` must not pair a column of the table with these rows
        index = pd.MultiIndex.from_arrays(np.nonzero(spec.counts), names=["market", "kind of household"])
        fit = fit.with_row_labels(index, check_order=len(index) == len(spec.markets.table))  # else lengths differ
    dropped = fit.diagnostics.dropped | {"rows with missing values": owners.total(int(np.sum(~spec.markets.complete)))}
    remarks = (*sampling.remarks, *fit.diagnostics.remarks)
    return replace(fit, diagnostics=replace(fit.diagnostics, dropped=dropped, remarks=remarks))


def _remarks(spec: Specification, fit: Fit, method: str) -> list[str]:
    remarks, params = [], params_of(fit)
    if isinstance(spec.design, Interactions) and (names := [x for x in spec.design.left_out if x != "Intercept"]):
        remarks.append(f"Without singles, the types' effects absorb {listing(names)}, which are left out.")
    if fault := fault_in(spec.tastes, params):
        remarks.append(f"{fault}, so there is no equilibrium to compute counterfactuals from.")
        if fit.converged:  # a fit that did not converge has warned already
            warn(f'{remarks[-1]} Use richer gains, fewer parameters for tastes, or method="ml".')
    if any(np.max(x) > 1 for name, x in params.items() if name.endswith("_nesting")):
        remarks.append(
            "A nesting parameter is above one, which agrees with utility maximisation only at some utilities."
        )
    if method in _REGRESSIONS and survey.is_tabulated(spec.markets.table):
        remarks.append(
            "A regression's errors come from its residuals, which hold the sampling noise, and not from the survey's "
            "design. If the survey's clusters span several cells, cluster by market."
        )
    return remarks


def estimate(
    spec: Specification, method: str, allow_single_market: bool, correction: str | None, **options: Any
) -> Fit:
    """Fit the model. The options are those of `Marriage.fit`, and have been checked against the method."""
    owners = data_owners(spec) if method in _SEARCHES else DataOwners()
    if owners.total(len(spec.counts)) == 1 and spec.estimates_exponents and not allow_single_market:
        raise InputError(
            "One market is too few to identify the exponents: any exponents fit it with suitable gains. Name the "
            'column of markets with market=, or fix the exponents, as with exponents="choo_siow". To rely on the '
            "form of the gains alone, pass allow_single_market=True."
        )
    if not isinstance(options["cov"], str | None):
        raise InputError(
            'cov must be a name, such as "robust". To allow for correlation over time, cluster the markets instead.'
        )
    regression = {name: options.pop(name) for name in ("absorb", "weights")}
    if method in _REGRESSIONS:
        regression |= {name: options[name] for name in ("market_weights", "cluster", "sample")}
        fit = regress(spec, method == "iv", cov=options["cov"] or "robust", **regression)
        fit = fit if correction is None else fit.with_cov(correction=correction)
    else:
        fit = _from_counts(spec, owners, method, correction or "clusters", **options)
    fit = fit.with_remarks(*_remarks(spec, fit, method)).with_description(
        f"{spec.title} by {METHODS[method]}", method=method, specification={"exponents": spec.exponents}
    )
    if spec.estimates_exponents:
        fit = fit.with_derived_rows(restrictions.ratios_and_sums(fit, spec.exponents))
    return fit
