"""Several fits side by side, as a table or a plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxmatch.inference.results.comparison_facts import fact_rows
from jaxmatch.inference.results.comparison_rows import all_labels, by_heading, parameter_rows
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.limits import MOST_DIGITS, check_size
from jaxmatch.report import plots
from jaxmatch.report.convergence import NOT_CONVERGED, marks_unconverged
from jaxmatch.report.grids import Grid, number
from jaxmatch.report.latex import Latex, as_label, joined
from jaxmatch.report.names import as_renaming, check_renaming
from jaxmatch.report.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fits = Estimates | Sequence[Estimates] | Mapping[str, Estimates]

_STARS = (0.1, 0.05, 0.01)
_KEY_TO_STARS = Latex(
    r"\par $^{*}\,p<0.1$, $^{**}\,p<0.05$, $^{***}\,p<0.01$.", plain=" * p < 0.1, ** p < 0.05, *** p < 0.01."
)


def _cells(fit: Estimates, digits: int, stars: bool) -> list[tuple[str, str]]:
    """Return each parameter's estimate with its stars, and its standard error."""
    cells = []
    for row, remark in zip(fit.tidy().itertuples(), fit._remarks(), strict=True):
        marks = "*" * sum(row.p_value < limit for limit in _STARS) if stars and fit.converged else ""
        cells.append((number(row.estimate, digits) + marks, f"({remark or number(row.std_error, digits)})"))
    return cells


def compare(
    fits: Fits,
    *,
    keep: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: bool = True,
    rows: Mapping[str, Any] | None = None,
    facts: Sequence[Mapping[str, Any]] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
    show_zeros: bool = False,
    exact_labels: bool = False,
) -> Table:
    """Make a table with a column for each fit, and standard errors under the estimates.

    Below the estimates, the table shows whichever of these the fits have: absorbed effects, the number of observations,
    the objective, the first-stage F, the J test and the kind of covariance. All text is escaped for the output format,
    unless it is a `jm.Latex`.

    Args:
        fits: A fit, a list of fits, or a dict from column headings to fits. Derived estimates and bootstraps work too.
        keep: The parameters to show, in order: labels from `fit.labels`, or names of whole arrays. The default is all.
        rename: A dict from labels, names of arrays, or names of rows below the estimates to the text to show.
            Parameters of different fits that get the same text share a row.
        digits: The number of decimal places of the estimates and their standard errors.
        stars: Whether to mark p-values under 0.1, 0.05 and 0.01 with one, two and three stars.
        rows: Rows to add below the estimates, such as `{"Controls": [False, True]}`. Each has a list with a value for
            every fit, or a dict by column heading. `None` in place of the list removes one of the usual rows.
        facts: For each fit, a dict of rows to show below the estimates in place of all the usual ones.
        caption: The table's title. With a caption, the LaTeX is a whole `table` environment.
        label: The key by which a LaTeX document refers to the table, such as `"tab:wages"`. It needs a caption.
        notes: Sentences for the foot of the table.
        show_zeros: Whether to show entries that are fixed at zero, such as those above a Cholesky factor's diagonal.
        exact_labels: Whether to show `beta[sex[T.M], death]` as it is, and not as `beta: sex = M, death`.

    Returns:
        A `jm.Table`, which prints as text and can be saved as LaTeX, Markdown, HTML or Excel.

    Examples:
        >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
        >>> fits = {"Mean": jm.iv("y ~ 1", table), "Groups": jm.iv("y ~ x", table)}
        >>> print(jm.compare(fits, rename={"x": "Treated"}, digits=2))
        -----------------------------
                         Mean  Groups
        -----------------------------
        Intercept     4.00***  2.00**
                       (1.47)  (1.00)
        Treated                 4.00*
                               (2.24)
        -----------------------------
        Observations        4       4
        R-squared      0.0000  0.6154
        Covariance     robust  robust
        -----------------------------
        Standard errors in parentheses. * p < 0.1, ** p < 0.05, *** p < 0.01.
    """
    named, rename = by_heading(fits), as_renaming(rename)
    check_size("digits", digits, MOST_DIGITS, 0)
    below = fact_rows(named, facts, rows, digits, exact_labels)
    check_renaming(rename, [*all_labels(named), *below])
    cells = {heading: _cells(fit, digits, stars) for heading, fit in named.items()}
    body = [
        [first, *(cells[heading][positions[heading]][line] if heading in positions else "" for heading in named)]
        for name, positions in parameter_rows(named, keep, rename, show_zeros, exact_labels)
        for line, first in enumerate([name, ""])
    ]
    footer = [[rename.get(name, name), *values] for name, values in below.items()]
    if not all(fit.converged for fit in named.values()):
        footer.append(["Converged", *("yes" if fit.converged else NOT_CONVERGED for fit in named.values())])
    key = joined("Standard errors in parentheses.", _KEY_TO_STARS if stars else "")
    notes = [*map(as_label, [notes] if isinstance(notes, str) else notes), key]
    return Table(Grid(["", *named], [body, footer]), notes, None if caption is None else as_label(caption), label)


@marks_unconverged
def plot_coefficients(
    fits: Fits,
    *,
    keep: str | Sequence[str] | None = None,
    level: float = 0.95,
    rename: Mapping[str, str] | None = None,
    show_zeros: bool = False,
    exact_labels: bool = False,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw estimates with their confidence intervals, with a row for each parameter and a colour for each fit.

    Args:
        fits: A fit, a list of fits, or a dict of them by their names in the legend.
        keep: The parameters to show, in order: labels from `fit.labels`, or names of whole arrays. The default is all.
        level: The confidence level of the intervals.
        rename: The text to show for a label or an array's name. Parameters of different fits that get the same text
            share a row.
        show_zeros: Whether to show the entries that are fixed at zero.
        exact_labels: Whether to show `beta[sex[T.M], death]` as it is, and not as `beta: sex = M, death`.
        ax: The matplotlib axes to draw on. The default is a new figure.
        title: The title.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.

    Returns:
        The matplotlib figure.

    Examples:
        >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
        >>> figure = jm.plot_coefficients(jm.iv("y ~ x", table), rename={"x": "Treated"})
        >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
        ['Intercept', 'Treated']
    """
    named, rename = by_heading(fits), as_renaming(rename)
    # The names of a table's bottom rows are accepted too, so that one `rename` serves both the table and the plot.
    check_renaming(rename, [*all_labels(named), *fact_rows(named, None, None, 0, exact_labels)])
    rows, tables = parameter_rows(named, keep, rename, show_zeros, exact_labels), {}
    for heading, fit in named.items():
        table = fit.tidy(level).reset_index(drop=True).reindex([row.positions.get(heading, -1) for row in rows])
        tables[joined(heading, "" if fit.converged else " (not converged)")] = table
    canvas = plots.Canvas(ax, title, xlabel, ylabel, size=plots.size_for_intervals(len(rows), len(tables)))
    plots.intervals(canvas.panels[0], tables, [row.name for row in rows], level)
    return canvas.finish()
