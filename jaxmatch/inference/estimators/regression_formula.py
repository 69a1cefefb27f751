"""The formula of a regression with instruments, and the arrays that it makes of a table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames import formulas
from jaxmatch.frames.checks import complete_rows, groupings, interaction_codes
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.estimators.linear_equation import NamedColumns, Regression

_INSTRUMENTED = re.compile(r"\[([^\[\]]*?)~([^\[\]]*)\]")
_HIDE, _REVEAL = str.maketrans("~[]", "\x02\x03\x04"), str.maketrans("\x02\x03\x04", "~[]")


class RegressionFormula(NamedTuple):
    """The terms of each part of a formula, and the columns of each absorbed effect."""

    outcome: list[Any]
    exogenous: list[Any]
    endogenous: list[Any]
    instruments: list[Any]
    effects: Sequence[tuple[str, ...]]

    @classmethod
    def parse(cls, formula: str, absorb: Any) -> RegressionFormula:
        return cls(*_split(formula), groupings("absorb", absorb))

    def columns_used(self, table: pd.DataFrame) -> list[str]:
        used = formulas.columns_used([*self.outcome, *self.exogenous, *self.endogenous, *self.instruments], table)
        return [*used, *(name for effect in self.effects for name in effect)]

    def effect_codes(self, table: pd.DataFrame) -> dict[str, np.ndarray]:
        return {":".join(effect): interaction_codes([table[name] for name in effect]) for effect in self.effects}

    def equation(self, table: pd.DataFrame, rows: Rows) -> Regression:
        """Evaluate the formula on a table that has only the rows used."""
        complete_rows(table, [name for effect in self.effects for name in effect], "raise", "Fill it in.")
        outcome, exogenous = formulas.outcome(self.outcome[0], table), self.exogenous
        if self.effects and "1" not in exogenous:  # they span a constant, so categories are coded against a base level
            exogenous = formulas.parse("1") + exogenous
        regressors = formulas.from_terms([*exogenous, *self.endogenous], table)
        width = len(regressors.names) - sum(term in self.endogenous for term in regressors._terms())
        instruments = NamedColumns(np.zeros((len(table), 0)), ())
        if self.instruments:
            instruments = _columns(formulas.from_terms([*exogenous, *self.instruments], table), slice(width, None))
        return Regression(
            outcome,
            _columns(regressors, slice(1 if self.effects else 0, width)),
            _columns(regressors, slice(width, None)),
            instruments,
            rows,
            self.effect_codes(table),
        )


def _columns(design: formulas.Design, part: slice) -> NamedColumns:
    return NamedColumns(design.matrix[:, part], design.names[part])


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
