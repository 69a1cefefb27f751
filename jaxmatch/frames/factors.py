"""One factor of a formula, such as `region` or `log(income)`, on the fitted rows and then on new ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, held_warnings, listing, warn
from jaxmatch.frames.checks import interaction_codes, refuse_rows
from jaxmatch.frames.evaluation import FactorEvaluation, Memory
from jaxmatch.frames.expressions import resolve
from jaxmatch.frames.variables import as_number, check_categories, in_days, is_date, plain

Columns = dict[str, pd.Series]  # each with the index 0, 1, 2, ...


@dataclass(frozen=True, eq=False)
class FittedFactor:
    """How a factor was read in the fitted table, so that new rows can be coded in the same way."""

    name: str
    is_column: bool  # and not an expression
    reads: list[str]
    kind: Literal["number", "category", "date"]
    memory: Memory
    fitted_columns: Columns | None = None  # kept only if a row's value depends on other rows, as a rank does

    @classmethod
    def of(cls, factor: Any, columns: Columns, index: pd.Index) -> tuple[FittedFactor, Any]:
        """Evaluate one of formulaic's factors on the fitted rows. Return its record and its values."""
        name, memory = factor.expr, Memory()
        if factor.eval_method.value == "lookup":
            value, is_by_row, reads = columns[name], True, [name]
        else:
            found = FactorEvaluation(name, columns, len(index), memory, is_fitting=True)
            value, is_by_row, reads = _by_row(name, found.value, len(index)), found.is_by_row, resolve(name, columns)[1]
        record = cls(name, factor.eval_method.value == "lookup", reads, _kind(value), memory)
        if not (is_by_row or record._treats_rows_alone(value, columns, len(index))):
            record = replace(record, fitted_columns={column: columns[column] for column in reads})
        coded = record._coded(value, index, None)
        if record.kind == "date":
            counted = "in days" if value.dtype.kind == "m" else "as a trend, in days since 1 January 1970"
            warn(
                f"{name} holds dates or spans of time, and enters the formula {counted}. Write C({name}) for a dummy "
                "for each value, or make a column of numbers in the unit that you want."
            )
        elif record.kind == "category" and not _is_declared(value) and (record.is_column or name == f"I({value.name})"):
            check_categories(value.set_axis(index))
        return record, coded

    def on(self, columns: Columns, index: pd.Index, levels: list[Any] | None) -> Any:
        """Return the factor's values for new rows. `levels` are the fitted ones, if the factor is a category."""
        if self.fitted_columns is None:
            value = self._value(columns, len(index))
        else:
            value = self._looked_up(self.fitted_columns, columns, len(index))
        return self._coded(value, index, levels)

    def _value(self, columns: Columns, rows: int) -> Any:
        if self.is_column:
            return columns[self.name]
        own = {name: columns[name] for name in self.reads}
        return _by_row(self.name, FactorEvaluation(self.name, own, rows, self.memory, is_fitting=False).value, rows)

    def _treats_rows_alone(self, value: Any, columns: Columns, rows: int) -> bool:
        """Test whether a few rows, evaluated apart from the rest, keep their values."""
        spread = np.unique(np.linspace(0, rows - 1, min(200, (rows + 1) // 2)).astype(int))[::-1]
        for chosen in (spread, np.array([0]), np.array([rows // 2]), np.array([rows - 1])):
            try:
                with held_warnings():
                    part = self._value({name: _take(columns[name], chosen) for name in self.reads}, len(chosen))
            except InputError:
                return False
            if not _is_same(part, _take(value, chosen)):
                return False
        return True

    def _looked_up(self, fitted: Columns, columns: Columns, rows: int) -> Any:
        """Give each new row the value of a fitted row with the same inputs. Failing that, compute afresh and warn."""
        if fitted:
            count = len(fitted[self.reads[0]])
            both = [np.concatenate([np.asarray(x[name], object) for x in (fitted, columns)]) for name in self.reads]
            old, new = np.split(interaction_codes(both), [count])
            value, first = self._value(fitted, count), np.unique(old, return_index=True)[1]
            if np.array_equal(old, new):
                return value
            if new.max() < len(first) and _is_same(_take(value, first[old]), value):
                return _take(value, first[new])
        warn(
            f"The value of {self.name} in a row depends on other rows, so it is computed afresh from the new rows, and "
            "may not mean what it did in the fit. Make it a column of both tables to decide that yourself."
        )
        return self._value(columns, rows)

    def _coded(self, value: Any, index: pd.Index, levels: list[Any] | None) -> Any:
        """Return floats, or categories that formulaic turns into dummies."""
        from formulaic.materializers.types import FactorValues

        if self.kind == "date":
            return in_days(value.set_axis(index)).to_numpy()
        if self.kind == "number":
            if not isinstance(value, pd.Series):
                return value
            if (numbers := as_number(value)).dtype.kind not in "biuf":
                raise InputError(f"{self.name} must give real numbers, not {value.iloc[0]!r}. Correct its columns.")
            return numbers.to_numpy(float, na_value=np.nan)
        column = _in_row_order(pd.Series(_unwrapped(value)))
        remedy = "Change the formula so that every row has a level, or remove those rows."
        refuse_rows(pd.DataFrame(index=index), column.isna().to_numpy(), f"{self.name} has no value", remedy)
        if levels is not None:
            column = self._in_levels(column, levels)
        return FactorValues(column, metadata=value.__formulaic_metadata__) if _is_declared(value) else column

    def _in_levels(self, column: pd.Series, levels: list[Any]) -> pd.Series:
        codes, distinct = pd.factorize(column)
        known = {level: position for position, level in enumerate(levels)}
        if unseen := [value for value in distinct.tolist() if value not in known]:
            raise InputError(
                f"The table has a level that the formula was not built on: {self.name} is "
                f"{listing(map(repr, unseen))}, and was {listing(map(repr, levels))}. Remove those rows, or recode "
                "them to a known level."
            )
        return pd.Series(pd.Categorical.from_codes(np.array([known[x] for x in distinct.tolist()])[codes], levels))


def width_of(values: Any, is_category: bool) -> int:
    """Return the number of columns that a factor's values make, with a dummy for every level."""
    values = _unwrapped(values)
    if is_category:
        return values.nunique()
    return len(values) if isinstance(values, dict) else int(np.prod(np.shape(values)[1:]))


def _unwrapped(value: Any) -> Any:
    """Return a value without the wrapper in which formulaic's transforms name or code their columns."""
    return getattr(value, "__wrapped__", value) if hasattr(value, "__formulaic_metadata__") else value


def _is_declared(value: Any) -> bool:
    """Whether `C()` has marked a value as categories."""
    return hasattr(value, "__formulaic_metadata__") and value.__formulaic_metadata__.kind.value == "categorical"


def _kind(value: Any) -> Literal["number", "category", "date"]:
    if _is_declared(value):
        return "category"
    if not isinstance(value, pd.Series) or value.dtype.kind in "biufc":
        return "number"
    return "date" if is_date(value) else "category"


def _by_row(name: str, value: Any, rows: int) -> Any:
    """Return one column as a Series, with a single number repeated. Several columns are returned as they are."""
    if isinstance(_unwrapped(value), dict):
        return value
    if np.isscalar(value):
        value = np.full(rows, value)
    if np.shape(_unwrapped(value))[:1] != (rows,):
        raise InputError(f"{name} does not give a value for each of the {rows:,} rows. Correct that term.")
    if _is_declared(value):
        return value
    if np.ndim(value) > 1:
        return value if hasattr(value, "__formulaic_metadata__") else value.astype(float)
    column = _in_row_order(pd.Series(_unwrapped(value)))
    if column.dtype == object and pd.api.types.infer_dtype(column) == "integer" and column.abs().max() >= 2**63:
        column = column.astype(float)  # Python's own arithmetic, which `plain` would take for long identifiers
    return column if column.hasnans else plain(column)


def _in_row_order(column: pd.Series) -> pd.Series:
    """Undo any sorting by a method such as `rolling`, whose result keeps the rows' labels."""
    rows = pd.RangeIndex(len(column))
    if not column.index.equals(rows) and column.index.dtype.kind == "i" and column.index.sort_values().equals(rows):
        column = column.sort_index()
    return column.reset_index(drop=True)


def _take(value: Any, rows: np.ndarray) -> Any:
    from formulaic.materializers.types import FactorValues

    if hasattr(value, "__formulaic_metadata__"):
        return FactorValues(_take(_unwrapped(value), rows), metadata=value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {key: _take(column, rows) for key, column in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[rows].reset_index(drop=True)
    return np.asarray(value)[rows]


def _is_same(first: Any, second: Any) -> bool:
    first, second = _unwrapped(first), _unwrapped(second)
    if isinstance(first, dict):
        return all(_is_same(first[key], second[key]) for key in first)
    first, second = np.asarray(first), np.asarray(second)
    if first.shape == second.shape and first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        return np.allclose(first, second, rtol=1e-10, atol=0, equal_nan=True)
    return np.array_equal(first, second)
