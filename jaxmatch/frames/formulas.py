"""Formulas to design matrices. formulaic parses the terms and codes the categories; the factors are evaluated here."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, as_errors, listing, warn
from jaxmatch.frames import variables
from jaxmatch.frames.checks import complete_rows, numbers, refuse_rows, require_columns
from jaxmatch.frames.factors import Columns, FittedFactor, width_of
from jaxmatch.frames.files import as_table
from jaxmatch.frames.terms import columns_used as columns_used
from jaxmatch.frames.terms import doubts_of, factors_of
from jaxmatch.frames.terms import parse as parse
from jaxmatch.limits import MOST_COLUMNS, MOST_ENTRIES, MOST_SPARSE_LEVELS


@dataclass(frozen=True, eq=False)
class _Recipe:
    """Everything that a formula took from the fitted table."""

    formula: Any  # formulaic's list of terms
    columns: dict[str, variables.FittedColumn]  # those that it reads
    factors: tuple[FittedFactor, ...] = ()
    coding: Any = None  # formulaic's ModelSpec, with the levels and contrasts; None if the terms are columns of numbers

    def levels(self, factor: FittedFactor) -> list[Any] | None:
        return self.coding.encoder_state.get(factor.name, (None, {}))[1].get("categories")


@dataclass(frozen=True, eq=False)
class Design:
    """The matrix of regressors that `jm.design` made from a formula and a table.

    Attributes:
        matrix: The regressors as floats, with a row for each row of the table.
        names: The name of each column of the matrix.

    Examples:
        >>> made = jm.design("age", pd.DataFrame({"age": [30, 40]}))
        >>> isinstance(made, jm.Design), made.names, made.matrix.tolist()
        (True, ('Intercept', 'age'), [[1.0, 30.0], [1.0, 40.0]])
    """

    matrix: np.ndarray = field(repr=False)
    names: tuple[str, ...]
    _spec: _Recipe = field(repr=False)

    def apply(self, table: pd.DataFrame) -> np.ndarray:
        """Return the regressors for new rows, coded as the original table's were.

        Categories keep their levels, and a summary such as `age.mean()` keeps its original value. A level that the
        original table lacked is an error.

        Args:
            table: The new rows, with the columns that the formula uses.

        Returns:
            A matrix with a row for each new row, and the columns in `names`.

        Examples:
            >>> people = pd.DataFrame({"age": [30, 40, 80], "town": ["Ely", "York", "Ely"]})
            >>> made = jm.design("town + I(age - age.mean())", people)
            >>> made.apply(pd.DataFrame({"age": [60], "town": ["York"]})).tolist()  # centred on the original mean, 50
            [[1.0, 1.0, 10.0]]
        """
        table, recipe = _frame(table), self._spec
        complete_rows(table, recipe.columns, "raise", "Fill it in, or remove those rows.")
        columns = {name: fitted.read(table[name]) for name, fitted in recipe.columns.items()}
        if recipe.coding is None:
            matrix = _stacked(columns, len(table), len(self.names))
        else:
            values = {f.name: f.on(columns, table.index, recipe.levels(f)) for f in recipe.factors}
            matrix = _expanded(recipe.coding, values, len(table))[0]
        _refuse_infinite(matrix, self.names, table)
        return matrix

    def _meaning(self) -> str:
        """Return text that identifies the coding: the columns, and any means or base levels taken from the table."""
        recipe = self._spec
        return repr((self.names, [(factor.memory, recipe.levels(factor)) for factor in recipe.factors]))

    def _terms(self) -> list[Any]:
        """The term behind each column."""
        terms, coding = list(self._spec.formula), self._spec.coding
        if coding is None:
            return terms
        return [term for term, row in zip(terms, coding.structure, strict=True) for _ in row.columns]


def design(formula: str, table: pd.DataFrame) -> Design:
    """Make a matrix of regressors from a table and a formula such as `"age + C(region) + log(income)"`.

    There is an intercept unless the formula has `0 +`. Missing values, values that are not finite, and collinear
    columns are errors. A formula is Python code: evaluate none that you do not trust.

    Args:
        formula: The terms, joined by `+`, with no outcome and no `~`. A column of text gives dummies for its levels.
        table: A pandas, polars or Arrow table, or the path of a file.

    Returns:
        A `jm.Design`, with the `matrix`, its columns' `names`, and a method `apply` for new rows.

    Examples:
        >>> people = pd.DataFrame({"age": [30, 40, 80], "town": ["Ely", "York", "Ely"]})
        >>> made = jm.design("town + age", people)
        >>> made.names
        ('Intercept', 'town[T.York]', 'age')
        >>> made.matrix.tolist()
        [[1.0, 0.0, 30.0], [1.0, 1.0, 40.0], [1.0, 0.0, 80.0]]
    """
    return independent(from_terms(parse(formula), _frame(table)))


def _frame(table: Any) -> pd.DataFrame:
    return table if isinstance(table, pd.DataFrame) else as_table(table)


def independent(result: Design) -> Design:
    """Refuse a design with collinear columns."""
    found = dependent_columns(result.matrix)
    if found:
        raise InputError(describe_collinear([result.names[i] for i in found]))
    return result


def from_terms(terms: Sequence[Any], table: pd.DataFrame) -> Design:
    """Evaluate terms in the order given, so that later terms never change how earlier ones are coded."""
    import formulaic
    from formulaic.parser.types import Factor, Term

    columns = _columns(terms, table)
    fitted = {name: variables.FittedColumn.of(column) for name, column in columns.items()}
    recipe = _Recipe(formulaic.SimpleFormula(terms, _ordering="none"), fitted)
    written = [[factor.expr for factor in term.factors] for term in terms]
    has_constant = ["1"] in written
    is_bare = written == [["1"]] * has_constant + [[name] for name in columns]
    if is_bare and all(x.dtype.kind in "biuf" for x in columns.values()):  # which need no evaluating
        _check_size(terms, {}, {}, len(table))
        matrix, names = _stacked(columns, len(table), len(terms)), ["Intercept"] * has_constant + list(columns)
    else:
        columns = {name: fitted[name].marked(column) for name, column in columns.items()}
        found = [FittedFactor.of(factor, columns, table.index) for factor in factors_of(terms)]
        values, is_category = {f.name: x for f, x in found}, {f.name: f.kind == "category" for f, _ in found}
        _check_size(
            terms, {name: width_of(x, is_category[name]) for name, x in values.items()}, is_category, len(table)
        )
        lookups = [Term([Factor(f.expr, eval_method="lookup") if f in values else f for f in t.factors]) for t in terms]
        coding = formulaic.ModelSpec(formula=formulaic.SimpleFormula(lookups, _ordering="none"))
        matrix, coding = _expanded(coding, values, len(table))
        recipe = replace(recipe, factors=tuple(factor for factor, _ in found), coding=coding)
        names = [name for row in coding.structure for name in row.columns]
    categories = {factor.name for factor in recipe.factors if factor.kind == "category"}
    for doubt in doubts_of(terms):
        if not doubt.factors & categories:
            warn(doubt.message)
    _refuse_infinite(matrix, names, table)
    return Design(matrix, _distinct(names, has_constant), recipe)


def outcome(term: Any, table: pd.DataFrame) -> np.ndarray:
    """Evaluate the left side of a regression. A labelled number gives its codes, and true and false give 1 and 0."""
    factor, *others = term.factors
    if factor.eval_method.value == "lookup" and not others:
        try:
            return numbers(table, factor.expr)
        except InputError as error:
            raise InputError(f"The outcome must be one column of numbers. {error}") from None
    found = from_terms([term], table)
    if len(found.names) != 1 or any(factor.kind == "category" for factor in found._spec.factors):
        raise InputError(f"The outcome must be one column of numbers, but it gives {listing(found.names)}.")
    return found.matrix[:, 0]


def _columns(terms: Sequence[Any], table: pd.DataFrame) -> Columns:
    names = columns_used(terms, table)
    require_columns(table, names)
    columns = {name: table[name] for name in names}
    if table.empty or any(pd.isna(column.array).any() for column in columns.values()):
        complete_rows(table, names, "raise")
    return {name: variables.plain(column) for name, column in columns.items()}


def _stacked(columns: Columns, rows: int, width: int) -> np.ndarray:
    """Return columns of numbers side by side, after a column of ones if `width` leaves room for it."""
    matrix = np.empty((rows, width), order="F")
    matrix[:, : width - len(columns)] = 1
    for position, column in enumerate(columns.values(), width - len(columns)):
        matrix[:, position] = column.to_numpy()
    return matrix


def _expanded(coding: Any, values: dict[str, Any], rows: int) -> tuple[np.ndarray, Any]:
    """Have formulaic make the dummies and multiply each term's factors. Return the matrix, and how it was coded."""
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with as_errors(DataMismatchWarning), np.errstate(all="ignore"):
            no_columns = pd.DataFrame(index=pd.RangeIndex(rows))
            result = coding.get_model_matrix(no_columns, context=values, na_action="ignore", output="numpy")
        return np.asarray(result, dtype=float).reshape(rows, -1), result.model_spec
    except DataMismatchWarning as mismatch:
        raise InputError(
            f"The table has a level that the formula was not built on: {str(mismatch).split('. They')[0]}. "
            "Remove those rows, or recode them to a known level."
        ) from None
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"The formula cannot be evaluated: {error}") from None


def _refuse_infinite(matrix: np.ndarray, names: Sequence[str], table: pd.DataFrame) -> None:
    finite = np.isfinite(matrix)
    for name, good in zip(names, finite.T, strict=True) if not finite.all() else ():
        refuse_rows(table, ~good, f"{name} is not a finite number", "Change the formula, or remove those rows.")


def _distinct(names: list[str], has_constant: bool) -> tuple[str, ...]:
    """Return the columns' names. Beside the constant, a table's own column `Intercept` keeps its backticks."""
    if has_constant:
        names = [names[0], *("`Intercept`" if name == "Intercept" else name for name in names[1:])]
    for name in (name for name, count in Counter(names).items() if count > 1):
        raise InputError(f"The formula makes two columns named {name}. Rename the table's column, or remove a term.")
    return tuple(names)


def _check_size(terms: Sequence[Any], widths: dict[str, int], is_category: dict[str, bool], rows: int) -> None:
    """Count the columns before making them, since a category that is an identifier can ask for terabytes."""
    remedy = "Absorb that term where the estimator can, or use fewer categories."
    most = {str(term): math.prod(widths.get(f.expr, 1) for f in term.factors) for term in terms}
    widest = max(most, key=most.__getitem__, default="")
    if (width := sum(most.values())) > MOST_COLUMNS or width * rows > MOST_ENTRIES:
        raise InputError(
            f"The formula would make {rows:,} rows by about {width:,} columns, most of them for {widest}. The limits "
            f"are {MOST_COLUMNS:,} columns and {MOST_ENTRIES:,} entries. {remedy}"
        )
    for name, levels in widths.items():
        if is_category[name] and levels > max(MOST_SPARSE_LEVELS, 0.9 * rows):
            raise InputError(
                f"{name} has {levels:,} levels in {rows:,} rows, so nearly every row would get a dummy of its own. The "
                f"limit for such a variable is {MOST_SPARSE_LEVELS:,} levels. Make it numeric, or leave it out."
            )
    free = {name: size - is_category[name] for name, size in widths.items()}
    least = sum(math.prod(free.get(f.expr, 1) for f in term.factors) for term in terms)
    if least > max(MOST_SPARSE_LEVELS, rows):
        raise InputError(
            f"The formula would make at least {least:,} columns from only {rows:,} rows, and the limit is then "
            f"{MOST_SPARSE_LEVELS:,}. Its widest term is {widest}. Use fewer interactions or fewer categories."
        )


def dependent_columns(matrix: np.ndarray, tolerance: float = 1e-9) -> list[int]:
    """Return the positions of the first set of collinear columns, or an empty list if there is none.

    The last position is that of the first column that is a combination of earlier ones. The rest are those it combines.
    """
    rows, width = matrix.shape
    if width == 0:
        return []
    width = min(width, rows + 1)  # so many columns are always dependent
    matrix = np.asarray(matrix[:, :width], dtype=float)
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
