"""Which parameters a comparison of fits shows, and under which names. Its table and its plot share these rules."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.report.latex import as_label
from jaxmatch.report.names import is_within, shown_names


class Row(NamedTuple):
    name: str
    positions: dict[str, int]  # the parameter's position in each fit that has it, by the fit's heading


def by_heading(fits: Any) -> dict[str, Estimates]:
    """Return one fit, a list of them or a dict of them as a dict by the heading of each one's column."""
    fits = [fits] if isinstance(fits, Estimates) else fits
    named = {f"({i})": fit for i, fit in enumerate(fits, 1)} if isinstance(fits, list | tuple) else fits
    if not (isinstance(named, Mapping) and named and all(isinstance(fit, Estimates) for fit in named.values())):
        raise InputError('Pass a fit, a list of fits, or a dict of them such as {"OLS": fit1, "IV": fit2}.')
    headed = {as_label(name): fit for name, fit in named.items()}
    if len(headed) < len(named):
        raise InputError(f"Two of the fits' names read alike: {listing(map(repr, named))}. Give each its own.")
    return headed


def all_labels(fits: Mapping[str, Estimates]) -> list[str]:
    return list(dict.fromkeys(label for fit in fits.values() for label in fit.labels))


def _kept(labels: list[str], keep: Sequence[str]) -> list[str]:
    """Return the labels that `keep` selects, in its order. Each entry is a label, or names a whole array or dict."""
    chosen = []
    for name in keep:
        matches = [label for label in labels if is_within(label, name)]
        if not matches:
            raise InputError(f"No fit has a parameter {name!r}.{suggestion(name, labels)} There are {listing(labels)}.")
        chosen += matches
    return list(dict.fromkeys(chosen))


def parameter_rows(
    fits: Mapping[str, Estimates],
    keep: str | Sequence[str] | None,
    rename: Mapping[str, str],
    show_zeros: bool,
    exact_labels: bool,
) -> list[Row]:
    """Return the rows in order. Parameters of different fits share a row if they are shown under one name."""
    labels = all_labels(fits)
    asked = [] if keep is None else [keep] if isinstance(keep, str) else list(keep)
    kept, names = labels if keep is None else _kept(labels, asked), shown_names(labels, rename, exact_labels)
    places: dict[str, list[tuple[str, int]]] = {label: [] for label in labels}
    for heading, fit in fits.items():
        for position, label in enumerate(fit.labels):
            places[label].append((heading, position))
    is_zero = {heading: fit._fixed & (fit._values == 0) for heading, fit in fits.items()}
    shown = {label: [(heading, at) for heading, at in places[label] if not is_zero[heading][at]] for label in kept}
    if show_zeros or not any(shown.values()):
        shown = places
    rows: dict[tuple[str, int], Row] = {}
    for label in kept:
        repeats: Counter[str] = Counter()  # a fit that has one label twice gets two rows
        for heading, position in shown[label] or (places[label] if label in asked else []):
            row = rows.setdefault((names[label], repeats[heading]), Row(names[label], {}))
            if heading in row.positions:
                other = fits[heading].labels[row.positions[heading]]
                raise InputError(
                    f"rename gives {other} and {label} the one name {names[label]!r}, but both are parameters of the "
                    f"fit {heading!r}, and a row holds one estimate from each fit. Give them different names, or leave "
                    "one out with keep=."
                )
            row.positions[heading] = position
            repeats[heading] += 1
    return list(rows.values())
