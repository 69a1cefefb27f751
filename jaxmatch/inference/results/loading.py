"""Reading a saved fit. Every release must read all earlier versions of the format, which docs/saved-fits.md gives."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.variance import ScoreSource, Variance
from jaxmatch.inference.parameters.constraints import Parameter
from jaxmatch.inference.parameters.layout import Layout
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.results.diagnostics import Diagnostics
from jaxmatch.inference.results.fit import CovarianceInputs, Fit
from jaxmatch.inference.results.hypotheses import ChiSquaredTest
from jaxmatch.inference.results.saving import ARRAYS, CONSTRAINTS, PLAIN, TABLES
from jaxmatch.report import archive


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a file that `Fit.save` wrote. Nothing in it is run as code.

    Parameters held in a named tuple, dataclass or module come back in a named tuple with the same fields.
    """
    with archive.reading(path, "fit") as saved:
        layout, labels = Layout.from_json(saved["layout"]), saved["labels"]
        sources = [ScoreSource(**source | {"rows": _rows_in(source["rows"])}) for source in saved["sources"]]

        def variance(terms: list[dict[str, Any]]) -> Variance:
            return Variance(tuple((sources[term["source"]], term["loading"]) for term in terms), len(labels))

        basis = saved["basis"]
        fit = Fit(
            **{name: saved[name] for name in PLAIN},
            **{f"_{name}": saved[name] for name in ARRAYS},
            **{name: saved[name] and pd.DataFrame(**saved[name]) for name in TABLES},
            absorbed=tuple(saved["absorbed"]),
            j_test=saved["j_test"] and ChiSquaredTest(**saved["j_test"]),
            diagnostics=_diagnostics_in(saved["diagnostics"]),
            _title=saved["title"],
            _specification=saved.get("specification") or _specification_from(saved["title"]),
            _labels=tuple(labels),
            _layout=layout,
            _given_factor=saved["covariance_factor"],
            _ancestors=tuple(saved["ancestors"]),
            _space=saved["start"] and Space(layout, [_leaf_in(leaf) for leaf in saved["start"]], labels),
            _rows=_rows_in(saved["rows"]),
            _variance=variance(saved["variance"]),
            _basis=CovarianceInputs(
                **basis | {"inherited": variance(basis["inherited"]), "absorbed": tuple(basis["absorbed"])}
            ),
        )
        if not (layout.size == len(labels) == len(fit._values) and saved["covariance"].shape == (len(labels),) * 2):
            raise ValueError("its parts differ in size")
        vars(fit)["_matrix"] = saved["covariance"]  # the errors are those that were saved, whatever the release
    return fit


def _diagnostics_in(saved: dict[str, Any]) -> Diagnostics:
    parts: dict[str, Any] = saved | {name: tuple(saved[name]) for name in ("at_bound", "start_objectives", "remarks")}
    parts |= {name: dict(saved[name]) for name in ("draws_shift", "dropped")}
    parts["flat"] = tuple(map(dict, saved["flat"]))
    return Diagnostics(**parts)


def _leaf_in(saved: dict[str, Any]) -> Parameter:
    kind, keys = CONSTRAINTS[saved["constraint"]]
    return kind(saved["value"], *(saved[key] for key in keys))


def _rows_in(saved: dict[str, Any]) -> Rows:
    ways = [(way["levels"], way["codes"]) for way in saved["clusters"]]
    clusters = tuple(np.asarray(levels, dtype=getattr(levels, "dtype", object))[codes] for levels, codes in ways)
    return replace(Rows(**saved), clusters=clusters)


def _specification_from(title: str) -> dict[str, Any]:
    """Version 0.1.0 recorded the hazard of a duration model and the exponents of a marriage model only in the title."""
    if found := re.match(r"(Burr|Weibull|Log-logistic|Exponential) competing risks", title):
        return {"hazard": found[1].lower().replace("-", ""), "frailty": title.endswith("with frailty")}
    found = re.match(r"Marriage matching \((\w+)\)", title)
    return {"exponents": found[1]} if found else {}
