"""The rows under the estimates in a comparison table: absorbed effects, the user's own, and each fit's statistics."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.inference.results.fit import Fit
from jaxmatch.report.grids import number
from jaxmatch.report.latex import as_label
from jaxmatch.report.names import default_names

Facts = dict[str, list[str]]  # a cell for each fit, by the row's name


def _cell(value: Any, digits: int) -> str:
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}" if abs(int(value)) >= 10_000 else str(value)  # a year has no comma
    if isinstance(value, Real):
        return number(float(value), digits)
    return "" if value is None else as_label(value)


def _as_rows(columns: Sequence[Mapping[str, Any]]) -> Facts:
    names = dict.fromkeys(name for column in columns for name in column)
    return {as_label(name): [as_label(column.get(name, "")) for column in columns] for name in names}


def _effects(fits: Sequence[Estimates], exact_labels: bool) -> Facts:
    """Return a row of yes and no for each absorbed effect. Derived estimates record none, so their cells are blank."""
    absorbed = [fit.absorbed if isinstance(fit, Fit) else None for fit in fits]
    names = default_names((effect for own in absorbed for effect in own or ()), exact_labels)
    return {
        f"{name} effects": ["" if own is None else "yes" if effect in own else "no" for own in absorbed]
        for effect, name in names.items()
    }


def _statistics(fit: Estimates) -> dict[str, str]:
    """Return the facts from a fit's summary. Minimum distance has one row of moments, and so no observation count."""
    is_distance = isinstance(fit, Fit) and fit.method == "gmm" and fit.n_obs == 1
    return {name: text for name, text in fit._facts().items() if not (is_distance and name == "Observations")}


def _tests(fit: Estimates) -> dict[str, str]:
    """Return a fit's first-stage F and J test as texts by row name."""

    def shown(value: float, digits: int) -> str:
        return "undefined" if np.isnan(value) else f"{value:,.{digits}f}"

    tests = {}
    if isinstance(fit, Fit) and fit.first_stage is not None:
        strength = fit.first_stage["conditional_f"]  # which for one regressor is the usual F
        name = "First-stage F" if len(strength) == 1 else "Lowest conditional first-stage F"
        tests[name] = shown(strength.min(skipna=False), 1)
    if isinstance(fit, Fit) and fit.j_test is not None:
        tests["J statistic (df)"] = f"{shown(fit.j_test.statistic, 2)} ({fit.j_test.df})"
        tests["J p-value"] = shown(fit.j_test.p_value, 3)
    if isinstance(fit, Fit) and fit._earlier_covariance:
        tests["Covariance of F and J"] = fit._earlier_covariance
    return tests


def _own_rows(rows: Mapping[str, Any], headings: list[str], digits: int) -> Facts:
    """Return the cells of the rows that the user added with `rows=`."""
    found = {}
    for name, values in rows.items():
        if hasattr(values, "items"):
            given = {str(heading): value for heading, value in values.items()}
            for heading in given.keys() - set(headings):
                raise InputError(
                    f"rows[{name!r}] has {heading!r}, but the columns are {listing(headings)}."
                    f"{suggestion(heading, headings)} Use those names, or give a list."
                )
            values = [given.get(heading) for heading in headings]
        is_list = isinstance(values, Iterable) and not isinstance(values, str | set) and getattr(values, "ndim", 1) == 1
        if not (is_list and len(values := list(values)) == len(headings)):
            raise InputError(
                f"rows[{name!r}] needs a list with a value for each of the {len(headings)} fits, or a dict by column."
            )
        found[as_label(name)] = [_cell(value, digits) for value in values]
    return found


def fact_rows(
    fits: Mapping[str, Estimates],
    facts: Sequence[Mapping[str, Any]] | None,
    rows: Mapping[str, Any] | None,
    digits: int,
    exact_labels: bool,
) -> Facts:
    """Return the rows for the foot of the table. The arguments are those of `compare`."""
    if not isinstance(rows, Mapping | None):
        raise InputError('rows must be a dict with a list for each row, such as {"Controls": ["no", "yes"]}.')
    if facts is None:
        effects = _effects(list(fits.values()), exact_labels)
        statistics = _as_rows([_statistics(fit) for fit in fits.values()])
        statistics.pop("Absorbed", None)
        statistics |= _as_rows([_tests(fit) for fit in fits.values()])
        first, last = ("Observations",), ("J statistic (df)", "J p-value", "Covariance of F and J", "Covariance")
        order = sorted(statistics, key=lambda name: last.index(name) + 1 if name in last else -(name in first))
        statistics = {name: statistics[name] for name in order}
    elif isinstance(facts, Mapping) or len(facts) != len(fits) or not all(isinstance(x, Mapping) for x in facts):
        raise InputError(f"facts needs a dict for each of the {len(fits)} fits. To add a row to the table, use rows=.")
    else:
        effects, statistics = {}, _as_rows(facts)
    usual, removed = effects | statistics, [name for name, values in (rows or {}).items() if values is None]
    for name in (name for name in removed if name not in usual):
        raise InputError(
            f"There is no row {name!r} to remove.{suggestion(name, usual)} There are {listing(usual, 12)}."
        )
    own = _own_rows({name: x for name, x in (rows or {}).items() if x is not None}, list(fits), digits)
    found = effects | {name: cells for name, cells in own.items() if name not in usual} | statistics | own
    return {name: cells for name, cells in found.items() if name not in removed}
