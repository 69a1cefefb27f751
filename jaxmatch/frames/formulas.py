"""Formulas to design matrices, through formulaic."""

from __future__ import annotations

import math
import re
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import complete_rows, refuse_rows, require_columns, widened

_MOST_COLUMNS, _MOST_ENTRIES = 50_000, 4 * 10**9
_filtering = threading.RLock()  # filters of warnings belong to the whole process


@dataclass(frozen=True, eq=False)
class Design:
    """A formula evaluated on a table.

    Attributes:
        matrix: (rows, columns) floats.
        names: The name of each column.
    """

    matrix: np.ndarray = field(repr=False)
    names: tuple[str, ...]
    _spec: Any = field(repr=False)

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        """The same columns for other rows. A level that the first table lacked is an error."""
        found = _evaluate(self._spec, table)
        if found.names != self.names:
            raise InputError(f"Columns {listing(set(self.names) - set(found.names))} must hold numbers, as before.")
        return found.matrix

    def _meaning(self) -> str:
        """The columns, and whatever their transforms took from the table, such as a mean or a base level."""
        return repr((self.names, self._spec.transform_state, self._spec.encoder_state))

    def _terms(self) -> list[Any]:
        """The term behind each column."""
        structure = self._spec.structure
        return list(self._spec.formula) if structure is None else [row.term for row in structure for _ in row.columns]


def design(formula: str, table: pd.DataFrame) -> Design:
    """Evaluate a one-sided formula such as `"age + C(region) + log(income)"`.

    There is an intercept unless the formula has `0 +`. Missing values, values that are not finite, and collinear
    columns are errors. A formula is Python code: evaluate none that you do not trust.
    """
    return independent(from_terms(parse(formula), table))


def independent(result: Design) -> Design:
    """Refuse a design with collinear columns."""
    found = dependent_columns(result.matrix)
    if found:
        raise InputError(describe_collinear([result.names[i] for i in found]))
    return result


def parse(formula: str, *, as_written: bool = False) -> list[Any]:
    """The terms of a one-sided formula, by degree or as written. Any intercept is first."""
    if not isinstance(formula, str):
        raise InputError(f'A formula is text such as "age + C(region)", not {formula!r}.')
    return sorted(_parse(formula), key=lambda term: min(term.degree, 1) if as_written else term.degree)


@lru_cache(maxsize=256)
def _parse(formula: str) -> tuple[Any, ...]:
    import formulaic

    try:
        parsed = formulaic.Formula(formula, _ordering="none")
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise InputError(f"The formula {formula!r} cannot be read: {str(error).splitlines()[0]}") from None
    _refuse_arithmetic(formula)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"The formula {formula!r} must be a sum of terms, without `~` or `|`.")
    return tuple(parsed)


def _refuse_arithmetic(formula: str) -> None:
    """In a formula `age**2` is just `age` and `a - b` just `a`, which is rarely what was meant."""
    from formulaic.parser.algos import tokenize

    shape = "".join(
        t.token if t.kind.value in ("operator", "context") or t.token == "1" else "x" for t in tokenize(formula)
    )
    shape = re.sub(r"\([^()]*\+[^()]*\)(\*\*|\^)", "", shape)  # a power of a sum lists its interactions
    if re.search(r"\*\*|\^|-(?!1)", shape):
        raise InputError(
            f"In the formula {formula!r}, a power or a minus sign would be read as an operation on terms, not as "
            "arithmetic. Write arithmetic inside I(), as in I(age**2) or I(a - b)."
        )


def columns_used(terms: Sequence[Any], table: pd.DataFrame) -> list[str]:
    """The columns that some terms read. A name that is neither a column nor a function is an error."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.variables import get_expression_variables

    used: list[str] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            used.append(factor.expr)
        elif factor.eval_method.value == "python":
            quoted = factor.expr.split("`")
            used += quoted[1::2]
            for variable in sorted(get_expression_variables("0".join(quoted[::2]), {})):
                name = variable.split(".")[0]
                is_function = name in TRANSFORMS or any(role.value == "callable" for role in variable.roles)
                if (name in table.columns and (name != variable or not _called(name, factor.expr))) or not is_function:
                    used.append(name)
    require_columns(table, used, "In a formula, put a name with spaces in backticks.")
    return list(dict.fromkeys(used))


def _called(name: str, expression: str) -> bool:
    return f"{name}(" in expression


def from_terms(terms: Sequence[Any], table: pd.DataFrame) -> Design:
    """Evaluate terms in the order given, so that later terms never change how earlier ones are coded."""
    import formulaic

    return _evaluate(formulaic.ModelSpec(formula=formulaic.SimpleFormula(terms, _ordering="none")), table)


def _evaluate(spec: Any, table: pd.DataFrame) -> Design:
    from formulaic.errors import DataMismatchWarning, FormulaicError

    columns = columns_used(spec.formula, table)
    _check_size(spec, table)
    written = [str(term) for term in spec.formula]
    if spec.structure is None and written in (columns, ["1", *columns]):  # bare columns need no evaluating
        bare = table[columns]
        if all(isinstance(dtype, np.dtype) and dtype.kind in "if" for dtype in bare.dtypes):
            constant = ["Intercept"] * (written != columns)
            matrix = np.hstack([np.ones((len(bare), len(constant))), bare.to_numpy(dtype=float)])
            if np.isfinite(matrix).all():
                return Design(matrix, (*constant, *columns), spec)
    complete_rows(table, columns, "raise")
    data = _plain(widened(table[columns]).reset_index(drop=True))
    whole = {factor.expr for term in spec.formula for factor in term.factors}
    for name in (name for name in columns if name in whole and data[name].dtype == object):
        _refuse_numbers_as_text(table, name)
    if any("^" in expression for expression in whole if expression not in columns):
        raise InputError("Inside a formula's functions `^` is Python's exclusive or. Write powers with `**`.")
    try:
        with _filtering, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            result = spec.get_model_matrix(data, context={}, na_action="ignore", output="numpy")
        matrix = np.asarray(result, dtype=float).reshape(len(table), -1)
    except DataMismatchWarning as mismatch:
        raise InputError(
            f"The table has a level that the formula was not built on: {str(mismatch).split('. They')[0]}. "
            "Remove those rows, or recode them to a known level."
        ) from None
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"The formula cannot be evaluated: {error}") from None
    names = tuple(result.model_spec.column_names)
    finite = np.isfinite(matrix)
    for name, good in zip(names, finite.T, strict=True) if not finite.all() else ():
        refuse_rows(table, ~good, f"{name} is not a finite number", "Change the formula, or remove those rows.")
    return Design(matrix, names, result.model_spec)


def _check_size(spec: Any, table: pd.DataFrame) -> None:
    """Count the columns before making them, since a category that is an identifier can ask for terabytes."""
    dtypes = dict(zip(table.columns, table.dtypes, strict=True))

    def levels(factor: Any) -> int:
        inner = re.match(r"C\(\s*`?([^`,()]+?)`?\s*[,)]", factor.expr)
        name = inner[1] if inner else factor.expr
        is_category = name in dtypes and (inner or not pd.api.types.is_numeric_dtype(dtypes[name]))
        return table[name].nunique() if is_category else 1

    widths = {str(term): math.prod(map(levels, term.factors)) for term in spec.formula}
    if (width := sum(widths.values())) > _MOST_COLUMNS or width * len(table) > _MOST_ENTRIES:
        raise InputError(
            f"The formula would make {len(table):,} rows by about {width:,} columns, most of them for "
            f"{max(widths, key=widths.__getitem__)}. The limits are {_MOST_COLUMNS:,} columns and {_MOST_ENTRIES:,} "
            "entries. Absorb that term where the estimator can, or use fewer categories."
        )


def _refuse_numbers_as_text(table: pd.DataFrame, name: str) -> None:
    """One stray word turns a column of numbers into text, which a formula would quietly read as categories."""
    text = table[name].astype(str)
    is_number = pd.to_numeric(text, errors="coerce").notna()
    if is_number.mean() > 0.5 and not text.str.match(r"0\d+$").any():  # leading zeros mark codes
        odd = is_number if is_number.all() else ~is_number
        problem = f"Column {name!r} holds {text[odd].iloc[0]!r} as text, though most of it looks like numbers,"
        refuse_rows(table, odd, problem, f"Make the column numeric, or write C({name}) if it holds categories.")


def _plain(data: pd.DataFrame) -> pd.DataFrame:
    """Give formulaic numbers and categories only, and no category without rows."""
    for name, dtype in data.dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            data[name] = data[name].cat.remove_unused_categories()
        elif not pd.api.types.is_numeric_dtype(dtype):
            column = data[name].infer_objects()
            data[name] = column if pd.api.types.is_numeric_dtype(column) else column.astype(object)
    return data


def dependent_columns(matrix: np.ndarray, tolerance: float = 1e-9) -> list[int]:
    """The first column that is a combination of earlier ones, after those earlier ones; empty if there is none."""
    rows, width = matrix.shape
    if width == 0:
        return []
    matrix = np.asarray(matrix, dtype=float)
    products = matrix.T @ matrix
    lengths = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
    if np.linalg.eigvalsh(products / np.outer(lengths, lengths))[0] > 1e-10:  # which spares the factorisation
        return []
    triangle = np.asarray(np.linalg.qr(matrix / lengths, mode="r"))
    small = np.flatnonzero(np.abs(np.diag(triangle)) < tolerance)
    last = int(small[0]) if small.size else rows
    if last >= width:
        return []
    weights = np.linalg.solve(triangle[:last, :last], triangle[:last, last])
    return [*np.flatnonzero(np.abs(weights) > 1e-7).tolist(), last]


def describe_collinear(names: Sequence[str], also: str = "") -> str:
    """The error for the columns that `dependent_columns` found."""
    if len(names) == 1:
        return f"Column {names[0]} is zero in every row used. Remove it from the formula."
    return (
        f"Column {names[-1]} is a combination of {listing(names[:-1], 12)}{also} in the rows used, so their "
        "coefficients are not identified. Remove one of them from the formula."
    )
