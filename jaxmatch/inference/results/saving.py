"""Writing a fit to a file, in the format that docs/saved-fits.md describes."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.variance import ScoreSource, Variance, given
from jaxmatch.inference.parameters.constraints import Covariance, Fixed, Interval, Parameter, Positive, Simplex
from jaxmatch.inference.results.diagnostics import Diagnostics
from jaxmatch.report import archive

PLAIN = ("method", "converged", "objective", "loglik", "r_squared", "residuals")
ARRAYS = ("values", "fixed", "flat", "unknown")
TABLES = ("first_stage", "moments", "sensitivity")
# The keys of each saved record are listed here, so that renaming a field in the code cannot change the format.
_BASIS = ("scores", "loading", "rules", "estimated", "extra", "absorbed")
_SOURCE = ("scores", "kind", "assumed", "correction", "estimated", "extra", "absorbed")
_ROWS = ("count", "weights", "weight_kind", "kept", "sample", "stated_n_obs", "stated_clusters", "order")
_DIAGNOSTICS = (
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
}


def _record(item: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: getattr(item, key) for key in keys}


def save(fit: Any, path: str | os.PathLike[str], scores: bool) -> None:
    covariance = fit._matrix
    fit = fit if scores else _without_rows(fit)
    sources = list(dict.fromkeys(source for source, _ in fit._variance.terms + fit._basis.inherited.terms))

    def terms(variance: Variance) -> list[dict[str, Any]]:
        return [{"source": sources.index(source), "loading": loading} for source, loading in variance.terms]

    basis = fit._basis
    content = _record(fit, PLAIN) | {name: getattr(fit, f"_{name}") for name in ARRAYS}
    content |= {name: _table_out(getattr(fit, name)) for name in TABLES}
    content |= {
        "title": fit._title,
        "specification": dict(fit._specification),
        "labels": fit._labels,
        "layout": fit._layout.to_json(),
        "covariance": covariance,
        "covariance_factor": fit._given_factor,
        "absorbed": fit.absorbed,
        "ancestors": fit._ancestors,
        "j_test": fit.j_test and _record(fit.j_test, ("name", "statistic", "df")),
        "diagnostics": _diagnostics_out(fit.diagnostics),
        "start": fit._space and [_leaf_out(leaf) for leaf in fit._space.leaves],
        "rows": _rows_out(fit._rows),
        "sources": [_source_out(source) for source in sources],
        "variance": terms(fit._variance),
        "basis": _record(basis, _BASIS) | {"inherited": terms(basis.inherited)},
    }
    archive.write(path, "fit", content)


def _without_rows(fit: Any) -> Any:
    """Empty arrays record that there were weights, clusters or earlier steps."""
    old, size, nothing = fit._rows, len(fit._values), np.zeros(0)
    weights, clusters = None if old.weights is None else nothing, (nothing,) * len(old.clusters)
    rows = Rows(0, weights, old.weight_kind, clusters, None, old.sample, old.n_obs, old.cluster_counts())
    inherited = given(np.zeros((size, size)), "", [old.sample]) if fit._basis.inherited.terms else Variance((), size)
    basis = replace(fit._basis, scores=None, inherited=inherited, absorbed=())
    variance = given(fit._matrix, fit._variance.describe(), fit._variance.samples)
    return replace(fit, residuals=None, _rows=rows, _basis=basis, _variance=variance)


def _source_out(source: ScoreSource) -> dict[str, Any]:
    return _record(source, _SOURCE) | {"rows": _rows_out(source.rows)}


def _table_out(table: pd.DataFrame | None) -> dict[str, Any] | None:
    return (
        None if table is None else {"data": table.to_numpy(float), "index": list(table.index), "columns": list(table)}
    )


# Labels are stored as values, never as keys, so that no label can be mistaken for part of the format.
def _diagnostics_out(diagnostics: Diagnostics) -> dict[str, Any]:
    pairs = {name: list(getattr(diagnostics, name).items()) for name in ("draws_shift", "dropped")}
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
    return _record(rows, _ROWS) | {"clusters": clusters}
