"""Reading saved estimates. Every release must read all earlier versions of the format in docs/saved-fits.md."""

from __future__ import annotations

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.inputs import CovarianceInputs
from jaxmatch.inference.covariance.variance import ScoreSource, Variance
from jaxmatch.inference.parameters.constraints import Parameter
from jaxmatch.inference.parameters.layout import Layout
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.parameters.templates import with_classes_of
from jaxmatch.inference.resampling.bootstrap import Bootstrap
from jaxmatch.inference.resampling.replicates import Replicates
from jaxmatch.inference.results.diagnostics import Diagnostics
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.hypotheses import ChiSquaredTest
from jaxmatch.inference.results.saving import COMMON, CONSTRAINTS, PLAIN, TABLES
from jaxmatch.report import archive

_KINDS: dict[str, type[Estimates]] = {"fit": Fit, "bootstrap": Bootstrap, "estimates": Estimates}


def load(path: str | os.PathLike[str], *, like: Any = None) -> Any:
    """Read a fit, a bootstrap or other estimates from a file that `save` wrote. Nothing in the file is run as code.

    Args:
        path: The file.
        like: A pytree with the structure of the parameters, such as the fit's `start`. The parameters come back in the
            classes that `like` uses. Without it, parameters that were in a named tuple, a dataclass or an Equinox
            module come back in a plain named tuple.

    Returns:
        A `Fit`, a `Bootstrap` or `Estimates`, whichever was saved.

    Examples:
        >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
        >>> fit = jm.iv("y ~ x", table)
        >>> fit.save("wages.jmfit")
        >>> jm.load("wages.jmfit").summary() == fit.summary()
        True
    """
    with archive.reading(path, "fit") as saved:
        layout, labels = Layout.from_json(saved["layout"]), tuple(saved["labels"])
        _check_sizes(saved, layout.size)
        layout = layout if like is None else with_classes_of(like, layout, labels)
        sources = [ScoreSource(**source | {"rows": _rows_in(source["rows"])}) for source in saved["sources"]]

        def variance(terms: list[dict[str, Any]]) -> Variance:
            return Variance(tuple((sources[term["source"]], term["loading"]) for term in terms), len(labels))

        fields: dict[str, Any] = {
            **{f"_{name}": saved[name] for name in COMMON},
            "converged": saved["converged"],
            "_labels": labels,
            "_layout": layout,
            "_given_factor": saved["covariance_factor"],
            "_given_slopes": saved.get("slopes"),
            "_df": saved.get("df", np.inf),
            "_ancestors": tuple(saved["ancestors"]),
            "_variance": variance(saved["variance"]),
        }
        kind = _KINDS[saved.get("kind", "fit")]
        if kind is Fit:
            fields |= _fit_in(saved, layout, variance(saved["basis"]["inherited"]))
        if kind is Bootstrap:
            draws = saved["replicates"]
            fields["_replicates"] = Replicates(draws["values"], draws["numbers"], dict(draws["failures"]))
        loaded = kind(**fields)
        # Use the saved covariance and do not recompute it, so that every release reports the same standard errors.
        computed = {"_matrix": saved["covariance"], "_factor": saved.get("factor")}
        vars(loaded).update({name: value for name, value in computed.items() if value is not None})
    return loaded


def _check_sizes(saved: dict[str, Any], size: int) -> None:
    lengths = [len(saved[key]) for key in ("labels", "values", "factor") if key in saved]
    lengths += () if saved["covariance"] is None else saved["covariance"].shape
    lengths += [saved["replicates"]["values"].shape[1]] if "replicates" in saved else []
    if set(lengths) != {size}:
        raise ValueError("its parts differ in size")


def _fit_in(saved: dict[str, Any], layout: Layout, inherited: Variance) -> dict[str, Any]:
    """Return the fields that a `Fit` has beyond those of all estimates."""
    basis = saved["basis"]
    return {
        **{name: saved[name] for name in PLAIN},
        **{name: saved.get(name) and pd.DataFrame(**saved[name]) for name in TABLES},
        "absorbed": tuple(saved["absorbed"]),
        "j_test": saved["j_test"] and ChiSquaredTest(**saved["j_test"]),
        "diagnostics": _diagnostics_in(saved["diagnostics"]),
        "_specification": saved.get("specification") or _specification_from(saved["title"]),
        "_space": saved["start"] and Space(layout, [_leaf_in(leaf) for leaf in saved["start"]], saved["labels"]),
        "_rows": _rows_in(saved["rows"]),
        "_basis": CovarianceInputs(**basis | {"inherited": inherited, "absorbed": tuple(basis["absorbed"])}),
    }


def _diagnostics_in(saved: dict[str, Any]) -> Diagnostics:
    parts: dict[str, Any] = saved | {name: tuple(saved[name]) for name in ("at_bound", "start_objectives", "remarks")}
    parts |= {name: dict(saved.get(name, ())) for name in ("draws_shift", "simulation_noise", "dropped")}
    parts["flat"] = tuple(map(dict, saved["flat"]))
    return Diagnostics(**parts)


def _leaf_in(saved: dict[str, Any]) -> Parameter:
    kind, keys = CONSTRAINTS[saved["constraint"]]
    return kind(saved["value"], *(saved[key] for key in keys))


def _rows_in(saved: dict[str, Any]) -> Rows:
    ways = [(way["levels"], way["codes"]) for way in saved["clusters"]]
    clusters = tuple(np.asarray(levels, dtype=getattr(levels, "dtype", object))[codes] for levels, codes in ways)
    plain = {key: value for key, value in saved.items() if key not in ("clusters", "sums_ways")}
    return Rows(**plain, clusters=clusters, _sums_ways=saved.get("sums_ways", False))


def _specification_from(title: str) -> dict[str, Any]:
    """Version 0.1.0 recorded the hazard of a duration model and the exponents of a marriage model only in the title."""
    if found := re.match(r"(Burr|Weibull|Log-logistic|Exponential) competing risks", title):
        return {"hazard": found[1].lower().replace("-", ""), "frailty": title.endswith("with frailty")}
    found = re.match(r"Marriage matching \((\w+)\)", title)
    return {"exponents": found[1]} if found else {}
