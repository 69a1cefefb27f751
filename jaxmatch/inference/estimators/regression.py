"""Linear regression from a formula, with instruments and absorbed effects."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames import formulas, sampling
from jaxmatch.frames.checks import complete_rows, groupings, interaction_codes
from jaxmatch.frames.files import as_table
from jaxmatch.inference.estimators.two_stage import NamedColumns, Regression, fit_regression
from jaxmatch.inference.results.fit import Fit

_INSTRUMENTED = re.compile(r"\[([^\[\]]*?)~([^\[\]]*)\]")
_HIDE, _REVEAL = str.maketrans("~[]", "\x02\x03\x04"), str.maketrans("\x02\x03\x04", "~[]")


def iv(
    formula: str,
    table: Any,
    absorb: Any = None,
    weights: Any = None,
    cov: str = "robust",
    cluster: Any = None,
    *,
    weight_kind: str = "sampling",
    correction: str = "full",
    missing: str = "raise",
    sample: str = "main",
) -> Fit:
    """Two-stage least squares, or least squares if nothing is instrumented.

    Args:
        formula: `"y ~ 1 + x + [w ~ z]"`, where `z` instruments `w`. There is an intercept unless the formula has `0 +`
            or effects are absorbed. A formula is Python code: evaluate none that you do not trust.
        table: A pandas, polars or Arrow table, or the path of a file.
        absorb: Effects to project out, as in `"state + industry:year"` or `["state", "industry:year"]`.
        weights: A column's name, or a value per row.
        cov: `"robust"` or `"unadjusted"`. Giving `cluster` makes it cluster-robust.
        cluster: A column's name or a label per row, or a list of two for two-way clusters.
        weight_kind: `"sampling"`, where only relative weights matter, or `"frequency"`, where 2 is the row twice.
        correction: The small-sample convention: `"full"`, `"clusters"` or `"none"`.
        missing: `"raise"`, or `"drop"` to leave out and count the rows with a missing value.
        sample: Fits with the same name share their rows when combined; others are independent.

    Returns:
        A fit whose `params` is a dict by column name, with `first_stage`, `j_test`, `r_squared` and `residuals`.
    """
    table = as_table(table, formula, absorb, weights, cluster)
    outcome, exogenous, endogenous, instruments = _split(formula)
    effects = groupings("absorb", absorb)
    used = formulas.columns_used([*outcome, *exogenous, *endogenous, *instruments], table)
    complete = complete_rows(table, [*used, *(name for effect in effects for name in effect)], missing)
    weighting = sampling.weight_column(weights, table, len(table))
    clusters = sampling.cluster_columns(cluster, table, len(table))
    dropped = ~complete | sampling.missing_rows(weighting | clusters, table.index, missing)
    rows = sampling.describe_rows(table, dropped, weighting, weight_kind, clusters, sample)
    table = table[~dropped]

    left = formulas.outcome(outcome[0], table)
    if effects and "1" not in exogenous:  # the effects span a constant, so categories are coded against a base level
        exogenous = formulas.parse("1") + exogenous
    common = formulas.from_terms(exogenous, table)
    first = 1 if effects else 0
    equation = Regression(
        left,
        NamedColumns(common.matrix[:, first:], common.names[first:]),
        _added_columns(exogenous, len(common.names), endogenous, table),
        _added_columns(exogenous, len(common.names), instruments, table),
        rows,
        {":".join(effect): interaction_codes([table[name] for name in effect]) for effect in effects},
    )
    return fit_regression(equation, cov, correction, {"rows with missing values": int(dropped.sum())})._announced()


def _disguised(formula: str) -> str:
    """Hide each `~`, `[` and `]` that is part of a column's name or of a function's arguments."""
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos import tokenize

    characters = list(formula)
    with suppress(FormulaicError):  # which `formulas.parse` reports
        for token in tokenize(formula):
            if token.kind.value in ("name", "python"):
                span = slice(token.source_start, token.source_end + 1)
                characters[span] = formula[span].translate(_HIDE)
    return "".join(characters)


def _split(formula: str) -> tuple[list[Any], list[Any], list[Any], list[Any]]:
    """The terms of the outcome, the exogenous regressors, the endogenous ones and their instruments."""
    left, tilde, right = _disguised(formula).partition("~") if isinstance(formula, str) else ("", "", "")
    brackets = [[part.translate(_REVEAL) for part in pair] for pair in _INSTRUMENTED.findall(right)]
    if not tilde or left.strip() in ("", "0", "1") or "[" in left or len(brackets) > 1:
        raise InputError(f'Write the formula as "y ~ 1 + x + [w1 + w2 ~ z1 + z2]", not {formula!r}.')
    marker = "__instrumented__"
    terms = formulas.parse(_INSTRUMENTED.sub(marker, right).translate(_REVEAL))
    exogenous = [term for term in terms if term != marker]
    if any(marker in str(term) for term in exogenous):
        raise InputError('Write interactions inside the brackets, as in "[w + w:x ~ z + z:x]".')
    endogenous, instruments = (
        [term for term in formulas.parse(part) if term != "1"] for part in (brackets[0] if brackets else ("0", "0"))
    )
    repeated = [term for term in endogenous if term in exogenous]
    if repeated:
        raise InputError(f"{listing(repeated)} is both exogenous and instrumented. Keep it in one place.")
    if brackets and not endogenous:
        raise InputError(f"The brackets in {formula!r} name no regressor to instrument.")
    left = left.translate(_REVEAL)
    is_arithmetic = re.search(r"[-+*/^]", re.sub(r"`[^`]*`", "", left))
    return (
        formulas.parse(f"0 + I({left.strip()})" if is_arithmetic else f"0 + {left}"),
        exogenous,
        endogenous,
        [t for t in instruments if t not in exogenous],
    )


def _added_columns(exogenous: list[Any], width: int, terms: list[Any], table: pd.DataFrame) -> NamedColumns:
    """The columns that `terms` add to the exogenous ones."""
    if not terms:
        return NamedColumns(np.zeros((len(table), 0)), ())
    design = formulas.from_terms([*exogenous, *terms], table)
    return NamedColumns(design.matrix[:, width:], design.names[width:])
