"""Saved fits. docs/saved-fits.md describes the format, and every release must read all earlier versions of it."""

from __future__ import annotations

import os
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.inference import archive
from jaxmatch.inference.diagnostics import Diagnostics
from jaxmatch.inference.fit import Basis, Fit
from jaxmatch.inference.hypotheses import ChiSquaredTest
from jaxmatch.inference.layout import Layout
from jaxmatch.inference.parameters import Covariance, Fixed, Interval, Parameter, Positive, Simplex
from jaxmatch.inference.space import Space
from jaxmatch.inference.variance import Rows, Source, Variance, given

_PLAIN = ("method", "converged", "objective", "loglik", "r_squared", "residuals")
_ARRAYS = ("values", "fixed", "flat", "unknown")
_TABLES = ("first_stage", "moments", "sensitivity")
_CONSTRAINTS: dict[str, tuple[type[Parameter], tuple[str, ...]]] = {
    "free": (Parameter, ()),
    "positive": (Positive, ()),
    "interval": (Interval, ("low", "high")),
    "simplex": (Simplex, ()),
    "covariance": (Covariance, ()),
    "fixed": (Fixed, ("where",)),
}


def save(fit: Fit, path: str | os.PathLike[str], scores: bool) -> None:
    covariance = fit._matrix
    fit = fit if scores else _without_rows(fit)
    sources = list(dict.fromkeys(source for source, _ in fit._variance.terms + fit._basis.inherited.terms))

    def terms(variance: Variance) -> list[dict[str, Any]]:
        return [{"source": sources.index(source), "loading": loading} for source, loading in variance.terms]

    basis = fit._basis
    content = {name: getattr(fit, name) for name in _PLAIN} | {name: getattr(fit, f"_{name}") for name in _ARRAYS}
    content |= {name: _table_out(getattr(fit, name)) for name in _TABLES}
    content |= {
        "title": fit._title,
        "labels": fit._labels,
        "layout": fit._layout.to_json(),
        "covariance": covariance,
        "covariance_factor": fit._given_factor,
        "absorbed": fit.absorbed,
        "ancestors": fit._ancestors,
        "j_test": fit.j_test and asdict(fit.j_test),
        "diagnostics": _diagnostics_out(fit.diagnostics),
        "start": fit._space and [_leaf_out(leaf) for leaf in fit._space.leaves],
        "rows": _rows_out(fit._rows),
        "sources": [_source_out(source) for source in sources],
        "variance": terms(fit._variance),
        "basis": vars(basis) | {"inherited": terms(basis.inherited)},
    }
    archive.write(path, "fit", content)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a file that `Fit.save` wrote. Nothing in it is run as code.

    Parameters held in a named tuple, dataclass or module come back in a named tuple with the same fields.
    """
    with archive.reading(path, "fit") as saved:
        layout, labels = Layout.from_json(saved["layout"]), saved["labels"]
        sources = [Source(**source | {"rows": _rows_in(source["rows"])}) for source in saved["sources"]]

        def variance(terms: list[dict[str, Any]]) -> Variance:
            return Variance(tuple((sources[term["source"]], term["loading"]) for term in terms), len(labels))

        basis = saved["basis"]
        fit = Fit(
            **{name: saved[name] for name in _PLAIN},
            **{f"_{name}": saved[name] for name in _ARRAYS},
            **{name: saved[name] and pd.DataFrame(**saved[name]) for name in _TABLES},
            absorbed=tuple(saved["absorbed"]),
            j_test=saved["j_test"] and ChiSquaredTest(**saved["j_test"]),
            diagnostics=_diagnostics_in(saved["diagnostics"]),
            _title=saved["title"],
            _labels=tuple(labels),
            _layout=layout,
            _given_factor=saved["covariance_factor"],
            _ancestors=tuple(saved["ancestors"]),
            _space=saved["start"] and Space(layout, [_leaf_in(leaf) for leaf in saved["start"]], labels),
            _rows=_rows_in(saved["rows"]),
            _variance=variance(saved["variance"]),
            _basis=Basis(**basis | {"inherited": variance(basis["inherited"]), "absorbed": tuple(basis["absorbed"])}),
        )
        if not (layout.size == len(labels) == len(fit._values) and saved["covariance"].shape == (len(labels),) * 2):
            raise ValueError("its parts differ in size")
        vars(fit)["_matrix"] = saved["covariance"]  # the errors are those that were saved, whatever the release
    return fit


def _without_rows(fit: Fit) -> Fit:
    """Empty arrays record that there were weights, clusters or earlier steps."""
    old, size, nothing = fit._rows, len(fit._values), np.zeros(0)
    weights, clusters = None if old.weights is None else nothing, (nothing,) * len(old.clusters)
    rows = Rows(0, weights, old.weight_kind, clusters, None, old.sample, old.n_obs, old.cluster_counts())
    inherited = given(np.zeros((size, size)), "", [old.sample]) if fit._basis.inherited.terms else Variance((), size)
    basis = replace(fit._basis, scores=None, inherited=inherited, absorbed=())
    variance = given(fit._matrix, fit._variance.describe(), fit._variance.samples)
    return replace(fit, residuals=None, _rows=rows, _basis=basis, _variance=variance)


def _source_out(source: Source) -> dict[str, Any]:
    return {field.name: getattr(source, field.name) for field in fields(source)} | {"rows": _rows_out(source.rows)}


def _table_out(table: pd.DataFrame | None) -> dict[str, Any] | None:
    return (
        None if table is None else {"data": table.to_numpy(float), "index": list(table.index), "columns": list(table)}
    )


# Labels are stored as values, never as keys, so that no label can be mistaken for part of the format.
def _diagnostics_out(diagnostics: Diagnostics) -> dict[str, Any]:
    pairs = {name: list(getattr(diagnostics, name).items()) for name in ("draws_shift", "dropped")}
    return vars(diagnostics) | pairs | {"flat": [list(direction.items()) for direction in diagnostics.flat]}


def _diagnostics_in(saved: dict[str, Any]) -> Diagnostics:
    parts: dict[str, Any] = saved | {name: tuple(saved[name]) for name in ("at_bound", "start_objectives", "remarks")}
    parts |= {name: dict(saved[name]) for name in ("draws_shift", "dropped")}
    parts["flat"] = tuple(map(dict, saved["flat"]))
    return Diagnostics(**parts)


def _leaf_out(leaf: Parameter) -> dict[str, Any]:
    name = next(name for name, (kind, _) in _CONSTRAINTS.items() if type(leaf) is kind)
    return {"constraint": name, "value": leaf.value} | {key: getattr(leaf, key) for key in _CONSTRAINTS[name][1]}


def _leaf_in(saved: dict[str, Any]) -> Parameter:
    kind, keys = _CONSTRAINTS[saved["constraint"]]
    return kind(saved["value"], *(saved[key] for key in keys))


def _rows_out(rows: Rows) -> dict[str, Any]:
    clusters = []
    for labels in rows.clusters:
        codes, levels = pd.factorize(labels)
        if levels.dtype == object:
            levels = [x if isinstance(x, str | int | float | np.number | np.bool_) else str(x) for x in levels]
        clusters.append({"codes": codes, "levels": levels})
    return {key: value for key, value in vars(rows).items() if key != "index"} | {"clusters": clusters}


def _rows_in(saved: dict[str, Any]) -> Rows:
    ways = [(way["levels"], way["codes"]) for way in saved["clusters"]]
    clusters = tuple(np.asarray(levels, dtype=getattr(levels, "dtype", object))[codes] for levels, codes in ways)
    return replace(Rows(**saved), clusters=clusters)
