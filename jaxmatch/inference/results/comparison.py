"""Several fits side by side, as a table or a plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.limits import MOST_DIGITS, check_size
from jaxmatch.report import plots
from jaxmatch.report.grids import Grid, number
from jaxmatch.report.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fits = Estimates | Sequence[Estimates] | Mapping[str, Estimates]

_STARS = (0.1, 0.05, 0.01)


def _by_name(fits: Any) -> dict[str, Estimates]:
    fits = [fits] if isinstance(fits, Estimates) else fits
    named = {f"({i})": fit for i, fit in enumerate(fits, 1)} if isinstance(fits, list | tuple) else fits
    if not (isinstance(named, Mapping) and named and all(isinstance(fit, Estimates) for fit in named.values())):
        raise InputError('Pass a fit, a list of fits, or a dict of them such as {"OLS": fit1, "IV": fit2}.')
    return {str(name): fit for name, fit in named.items()}


def _chosen(fits: Mapping[str, Estimates], keep: str | Sequence[str] | None) -> list[str]:
    """The labels to show. An entry of `keep` is a label, or the name of a whole array or branch."""
    labels = list(dict.fromkeys(label for fit in fits.values() for label in fit._labels))
    if keep is None:
        return labels
    chosen = []
    for name in [keep] if isinstance(keep, str) else keep:
        matches = [label for label in labels if label == name or label.startswith((f"{name}[", f"{name}."))]
        if not matches:
            raise InputError(f"No fit has a parameter {name!r}.{suggestion(name, labels)} There are {listing(labels)}.")
        chosen += matches
    return list(dict.fromkeys(chosen))


def compare(
    fits: Fits,
    *,
    keep: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: bool = True,
    facts: Sequence[Mapping[str, Any]] | None = None,
    notes: str | Sequence[str] = (),
) -> Table:
    """A column per fit, with standard errors under the estimates.

    Args:
        fits: A list of fits, or a dict by column heading. Derived estimates and bootstraps count too.
        keep: The parameters to show, in order: labels, or names of whole arrays. The default is all.
        rename: Text to show in place of some labels.
        digits: Decimal places.
        stars: Whether to mark p-values under 0.1, 0.05 and 0.01.
        facts: For each fit, the rows to show under its column, such as `{"Controls": "yes"}`. The default has the
            observations, the objective and the covariance.
        notes: Sentences for the foot of the table.
    """
    named = _by_name(fits)
    facts = [fit._facts() for fit in named.values()] if facts is None else facts
    if len(facts) != len(named):
        raise InputError(f"facts needs a dict for each of the {len(named)} fits, not {len(facts)}.")
    check_size("digits", digits, MOST_DIGITS, 0)
    labels, rename = _chosen(named, keep), None if rename is None else dict(rename)
    _chosen(named, list(rename or ()))
    cells = []
    for fit in named.values():
        column = {}
        for row, remark in zip(fit.tidy().itertuples(), fit._remarks(), strict=True):
            marks = "*" * sum(row.p_value < limit for limit in _STARS) if stars and fit.converged else ""
            column[row.Index] = number(row.estimate, digits) + marks, f"({remark or number(row.std_error, digits)})"
        cells.append(column)
    body = [
        [
            (rename or {}).get(label, label) if line == 0 else "",
            *(column.get(label, ("", ""))[line] for column in cells),
        ]
        for label in labels
        for line in (0, 1)
    ]
    footer = [
        [name, *(str(own.get(name, "")) for own in facts)]
        for name in dict.fromkeys(key for own in facts for key in own)
    ]
    if not all(fit.converged for fit in named.values()):
        footer.append(["Converged", *("yes" if fit.converged else "NOT CONVERGED" for fit in named.values())])
    key = "Standard errors in parentheses." + (" * p < 0.1, ** p < 0.05, *** p < 0.01." if stars else "")
    return Table(Grid(["", *map(str, named)], [body, footer]), [*([notes] if isinstance(notes, str) else notes), key])


def plot_coefficients(fits: Fits, *, keep: str | Sequence[str] | None = None, level: float = 0.95) -> Figure:
    """Estimates and their intervals, for one fit or several. `fits` and `keep` are as for `compare`."""
    named = _by_name(fits)
    tables = {name + ("" if fit.converged else " (not converged)"): fit.tidy(level) for name, fit in named.items()}
    return plots.intervals(tables, _chosen(named, keep), level)
