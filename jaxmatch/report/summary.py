"""One fit as text and HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxmatch.report.characters import printable
from jaxmatch.report.grids import Grid, as_html, as_text, escape_html, number


class Summary(str):
    """The text that `fit.summary()` returns. It is a string, which a notebook shows as an HTML table.

    Examples:
        >>> wages = jm.published({"men": 3.0, "women": 2.5}, std_errors={"men": 0.03, "women": 0.04})
        >>> text = wages.summary()
        >>> isinstance(text, jm.Summary), text.splitlines()[0]
        (True, 'Published estimates')
    """

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarize(
    title: str,
    facts: Mapping[str, str],
    tidy: pd.DataFrame,
    remarks: Sequence[str],
    notes: Sequence[str],
    level: float,
    statistic: str = "z",
) -> Summary:
    """Lay out a title, facts about the fit, a row per parameter, and notes."""
    tail = 100 * (1 - level) / 2
    body = []
    for (name, *values), remark in zip(tidy.itertuples(), remarks, strict=True):
        estimate, error, z, p_value, low, high, *noise = values
        digits = 4 if not error > 0 else int(np.clip(1 - np.floor(np.log10(error)), 4, 8))
        if remark:
            body.append([str(name), number(estimate, digits), remark, *[""] * (len(values) - 2)])
        else:
            tests = ["", ""] if np.isnan(z) else [f"{z:.2f}", f"{p_value:.3f}"]
            body.append([str(name), *(number(x, digits) for x in (estimate, error, *noise)), *tests])
            body[-1] += [number(low, digits), number(high, digits)]
    errors = ["std. error", *["sim. noise"] * ("simulation_noise" in tidy)]
    grid = Grid(["", "estimate", *errors, statistic, "p", f"{tail:g}%", f"{100 - tail:g}%"], [body])
    lines = [printable(f"{name}: {value}") for name, value in facts.items()]
    wrapped = [textwrap.fill(printable(note), 120, subsequent_indent="  ") for note in notes]
    summary = Summary("\n".join([title, *lines, as_text(grid), *wrapped]))
    above, below = ("<br>".join(map(escape_html, part)) for part in (lines, notes))
    summary._html = f"<div><p><strong>{escape_html(title)}</strong><br>{above}</p>{as_html(grid)}<p>{below}</p></div>"
    return summary
