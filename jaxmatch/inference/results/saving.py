"""Writing a fit or other estimates to a file, in the format that docs/saved-fits.md describes."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.variance import ScoreSource, Term, given, given_factor
from jaxmatch.inference.parameters.constraints import Covariance, Fixed, Interval, Parameter, Positive, Simplex
from jaxmatch.inference.parameters.held import HeldCovariance, HeldInterval, HeldSimplex
from jaxmatch.inference.results.diagnostics import Diagnostics
from jaxmatch.report import archive

PLAIN = ("method", "objective", "loglik", "r_squared", "residuals")
COMMON = ("title", "values", "fixed", "flat", "unknown")
TABLES = ("first_stage", "moments", "sensitivity", "weight_matrix")
# The keys of each saved record are listed here, so that renaming a field in the code cannot change the format.
_BASIS = ("scores", "loading", "rules", "estimated", "extra", "absorbed")
_SOURCE = ("scores", "kind", "assumed", "correction", "estimated", "extra", "absorbed")
_ROWS = ("count", "weights", "weight_kind", "kept", "sample", "stated_n_obs", "stated_clusters", "order")
_SERIAL = ("lags", "periods", "units")
_DIAGNOSTICS = (
    "adds_noise",
    "optimizer",
    "steps",
    "failure",
    "gradient",
    "remaining_step",
    "condition_number",
    "indefinite",
    "at_bound",
    "inner_failures",
    "start_objectives",
    "remarks",
)
CONSTRAINTS: dict[str, tuple[type[Parameter], tuple[str, ...]]] = {
    "free": (Parameter, ()),
    "positive": (Positive, ()),
    "interval": (Interval, ("low", "high")),
    "simplex": (Simplex, ()),
    "covariance": (Covariance, ()),
    "fixed": (Fixed, ("where",)),
    "fixed interval": (HeldInterval, ("low", "high", "where")),
    "fixed simplex": (HeldSimplex, ("where",)),
    "fixed covariance": (HeldCovariance, ("where",)),
}


def _record(item: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: getattr(item, key) for key in keys}


def save(estimates: Any, path: str | os.PathLike[str], scores: bool) -> None:
    """Write a `Fit`, a `Bootstrap` or other `Estimates` to a file.

    The three classes import this module, so it tells them apart by their fields and not by `isinstance`.
    """
    is_fit, replicates = hasattr(estimates, "_basis"), getattr(estimates, "_replicates", None)
    factor, own_factor = estimates._factor, estimates._given_factor
    # Derived values may be too many for a square matrix, and their factor determines it.
    covariance = estimates._matrix if is_fit or own_factor is None else None
    if not scores:
        factor = _narrow(factor)
        own_factor = None if own_factor is None else factor
        estimates = _without_rows(estimates, factor)
    inherited = estimates._basis.inherited.terms if is_fit else ()
    sources = list(dict.fromkeys(source for source, _ in estimates._variance.terms + inherited))

    def terms(own: Sequence[Term]) -> list[dict[str, Any]]:
        return [{"source": sources.index(source), "loading": loading} for source, loading in own]

    content = {name: getattr(estimates, f"_{name}") for name in COMMON} | {
        "kind": "fit" if is_fit else "estimates" if replicates is None else "bootstrap",
        "converged": estimates.converged,
        "labels": estimates._labels,
        "layout": estimates._layout.to_json(),
        "covariance": covariance,
        "covariance_factor": own_factor,
        "factor": factor,
        "slopes": estimates._given_slopes,
        "df": estimates._df,
        "ancestors": estimates._ancestors,
        "sources": [_source_out(source) for source in sources],
        "variance": terms(estimates._variance.terms),
    }
    if is_fit:
        content |= _fit_out(estimates) | {"basis": _record(estimates._basis, _BASIS) | {"inherited": terms(inherited)}}
    if replicates is not None:
        failures = list(replicates.failures.items())
        content["replicates"] = _record(replicates, ("values", "numbers")) | {"failures": failures}
    archive.write(path, "fit", content)


def _fit_out(fit: Any) -> dict[str, Any]:
    return {
        **_record(fit, PLAIN),
        **{name: _table_out(getattr(fit, name)) for name in TABLES},
        "specification": dict(fit._specification),
        "absorbed": fit.absorbed,
        "j_test": fit.j_test and _record(fit.j_test, ("name", "statistic", "df")),
        "diagnostics": _diagnostics_out(fit.diagnostics),
        "start": fit._space and [_leaf_out(leaf) for leaf in fit._space.leaves],
        "rows": _rows_out(fit._rows),
    }


def _narrow(factor: np.ndarray) -> np.ndarray:
    """Return a factor of the same covariance with no more columns than rows, so that none stands for an observation."""
    if factor.shape[1] <= len(factor) or not np.isfinite(factor).all():
        return factor
    return np.asarray(np.linalg.qr(factor.T, mode="r")).T


def _without_rows(estimates: Any, factor: np.ndarray) -> Any:
    """Return the estimates without anything stored for each row, and with `factor` in place of the scores.

    Empty arrays record that the fit had weights, clusters or earlier steps.
    """
    variance = estimates._variance
    if any(source.rows.count or source.scores is not None for source, _ in variance.terms):
        variance = given_factor(factor, variance.describe(), variance.samples)
    if not hasattr(estimates, "_basis"):
        return replace(estimates, _variance=variance)
    old, size, nothing = estimates._rows, len(estimates._values), np.zeros(0)
    weights, clusters = None if old.weights is None else nothing, (nothing,) * len(old.clusters)
    rows = Rows(0, weights, old.weight_kind, clusters, None, old.sample, old.n_obs, old.cluster_counts(), lags=old.lags)
    has_inputs = estimates._basis.has_inputs
    inherited = given(np.zeros((size, size)), "", [old.sample]) if has_inputs else estimates._basis.inherited
    basis = replace(estimates._basis, scores=None, inherited=inherited, absorbed=())
    return replace(estimates, residuals=None, _rows=rows, _basis=basis, _variance=variance)


def _source_out(source: ScoreSource) -> dict[str, Any]:
    return _record(source, _SOURCE) | {"rows": _rows_out(source.rows)}


def _table_out(table: pd.DataFrame | None) -> dict[str, Any] | None:
    return (
        None if table is None else {"data": table.to_numpy(float), "index": list(table.index), "columns": list(table)}
    )


# Labels are stored as values, never as keys, so that no label can be mistaken for part of the format.
def _diagnostics_out(diagnostics: Diagnostics) -> dict[str, Any]:
    pairs = {name: list(getattr(diagnostics, name).items()) for name in ("draws_shift", "simulation_noise", "dropped")}
    return (
        _record(diagnostics, _DIAGNOSTICS)
        | pairs
        | {"flat": [list(direction.items()) for direction in diagnostics.flat]}
    )


def _leaf_out(leaf: Parameter) -> dict[str, Any]:
    """A user's subclass of a constraint is saved as the constraint that it extends."""
    name = next(name for base in type(leaf).__mro__ for name, (kind, _) in CONSTRAINTS.items() if base is kind)
    return {"constraint": name, "value": leaf.value} | {key: getattr(leaf, key) for key in CONSTRAINTS[name][1]}


def _rows_out(rows: Rows) -> dict[str, Any]:
    clusters = []
    for labels in rows.clusters:
        codes, levels = pd.factorize(labels)
        if levels.dtype == object:
            levels = [x if isinstance(x, str | int | float | np.number | np.bool_) else str(x) for x in levels]
        clusters.append({"codes": codes, "levels": levels})
    return _record(rows, _ROWS + _SERIAL) | {"clusters": clusters, "sums_ways": rows._sums_ways}
