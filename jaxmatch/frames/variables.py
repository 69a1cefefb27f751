"""What a column means in a formula: a number, a category or a date."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.checks import as_truth, complete_rows, refuse_rows, widened
from jaxmatch.frames.conversion import exact_numbers
from jaxmatch.frames.dates import KNOWN_ORDER, as_dates, looks_like_dates, proved_order
from jaxmatch.frames.dates import is_date as is_spelt_as_date
from jaxmatch.frames.value_labels import ValueLabel, label_codes, without_value_labels

_SIGN = r"(?:[A-Z]{0,2}[$£€¥₹₩₽₺₪¢%‰]|USD|EUR|GBP)?"
_FORMATTED = rf"\s*[-+−(]?\s*{_SIGN}\s*[-−(]?(?:\d[\d.,'’\s]*|[.,]\d+)\)?\s*{_SIGN}\)?\s*"  # noqa: RUF001
_MARKED = (
    r"\s*[<>≤≥~'≈]?=?\s*[-+]?[$£€¥]?\d[\d.,]*(?:[dD][-+]\d+|(?::\d\d){1,2})?"  # as in <5 or 10:30
    r"\s?(?:[^\W\d]{1,7}\.?)?[*†+]*\s*"  # as in $1.2M or 3.1*
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_YEAR = r"(?:19|20)\d\d"
_PERIOD = rf"(?i){_YEAR}(?:[-/](?:0\d|1[0-2])|[- ]?[mqw]\d\d?)|(?:q\d[- /]?|\d\d?/){_YEAR}|{_MONTH}[- ](?:\d\d){{1,2}}"
_QUANTITY = re.compile(r"(?:\[\d+\] |\d+\. )?-?(?!0\d)\d[\d.,]*(?P<unit>\D*)")  # Stata's numlabel adds the prefix
_PLAIN = frozenset(map(np.dtype, (np.float64, np.int64, bool)))
_ANSWERS = {"yes": True, "y": True, "no": False, "n": False}
_FEW_LEVELS = 20  # so many values such as 5% and 10% may well be the arms of an experiment


def plain(column: pd.Series) -> pd.Series:
    """Return a column without missing values as 64-bit NumPy numbers, dates, text, or categories that all have rows."""
    if isinstance(column.dtype, np.dtype) and column.dtype in _PLAIN:
        return column
    column = column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if dtype.kind not in "biufmM" and not isinstance(dtype, pd.PeriodDtype):
        column = column.astype(object)
        inferred = column.infer_objects()
        column = inferred if inferred.dtype.kind in "biufmM" else exact_numbers(column)
    if column.dtype.kind in "biuf":
        column = column.astype(getattr(column.dtype, "numpy_dtype", column.dtype))
        return widened(column.to_frame(0))[0].rename(column.name) if column.dtype.kind != "b" else column
    return column


def is_text(value: Any) -> bool:
    """Whether a value is a string or a column of strings. A labelled number is not text."""
    if not isinstance(value, pd.Series) or label_codes(value):
        return isinstance(value, str)
    values = value.cat.categories if isinstance(value.dtype, pd.CategoricalDtype) else value
    return values.dtype.kind in "OTU" and pd.api.types.infer_dtype(values) in ("string", "mixed", "mixed-integer")


def as_number(value: Any) -> Any:
    """Return a column ready for arithmetic, if it is a labelled number, categories of numbers, true or false, or dates.

    Anything else is returned as it is.
    """
    if not isinstance(value, pd.Series) or value.dtype.kind in "biufmM":
        return value
    column = without_value_labels(value)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    column = plain(column)
    if column.dtype != object:
        return column
    if (truth := as_truth(column)) is not None:
        return truth
    return as_dates(column) if looks_like_dates(column) else value


def flags(table: pd.DataFrame, column: str) -> np.ndarray:
    """Return a column of 1 and 0, true and false, or yes and no as Booleans. Anything else is an error."""
    complete_rows(table, [column], "raise", "Fill it in.")
    values = table[column]
    if values.dtype.kind not in "biuf":
        codes, labels = pd.factorize(values)
        answers = [_ANSWERS.get(str(label).strip().lower()) for label in labels]
        if None not in answers:
            return np.array(answers, dtype=bool)[codes]
        values = as_number(values)
    is_true = (values == 1).to_numpy(dtype=bool)
    is_neither = ~is_true & (values != 0).to_numpy(dtype=bool)
    if is_neither.any() and values.dtype.kind not in "biuf":  # name the stray words, and not every row
        is_stray = ~values.astype(str).str.strip().str.lower().isin([*_ANSWERS, "0", "1", "true", "false"]).to_numpy()
        is_neither = is_stray if is_stray.any() else is_neither
    refuse_rows(table, is_neither, f"Column {column!r} is neither true nor false", "Use 1 and 0.")
    return is_true


def is_date(column: pd.Series) -> bool:
    """Whether a column holds dates or spans of time, perhaps as text. Declared categories are never dates."""
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    return column.dtype == object and looks_like_dates(column)


def in_days(column: pd.Series) -> pd.Series:
    """Return dates as days since the start of 1970, and spans of time as days."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind != "m":
        column = as_dates(column).dt.tz_localize(None) - pd.Timestamp("1970-01-01")
    return column / pd.Timedelta(days=1)


def share_of_numbers(column: pd.Series) -> float:
    """Return the share of a column of text that is written as plain numbers."""
    return float(pd.to_numeric(column.astype(str), errors="coerce").notna().mean())


def check_categories(column: pd.Series) -> None:
    """Refuse, or warn of, a column that would get a dummy for each value but seems to hold numbers or dates."""
    name = column.name
    remedy = f"Make the column numeric, or write C({name}) if it holds categories."
    if isinstance(column.dtype, pd.CategoricalDtype):  # pandas reads a partly labelled Stata variable as one of these
        if column.cat.ordered and _count_quantities(column.cat.categories) > max(10, len(column.cat.categories) / 2):
            remedy = f"Write I({name} + 0) for its codes, or C({name}) for dummies." if label_codes(column) else remedy
            warn(f"Column {name!r} is a pandas Categorical of numbers, so each value gets a dummy. {remedy}")
        return
    codes, distinct = pd.factorize(column)
    text = pd.Series(distinct, dtype=object).astype(str)
    if text.str.match(r"0\d+$").any():  # leading zeros mark codes
        return
    is_plain = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    is_number = is_plain | text.astype(object).str.fullmatch(_FORMATTED).to_numpy(bool)
    kind = "numbers"
    if is_number[codes].mean() <= 0.5:
        is_number, kind = np.array([is_spelt_as_date(x.strip()) for x in text]), "dates"
    if is_number[codes].mean() <= 0.5:
        _warn_of_many_quantities(name, text.astype(object), remedy)
        return
    odd = next(rows for rows in (~is_number[codes], ~is_plain[codes], is_plain[codes]) if rows.any())
    problem = f"Column {name!r} holds {text[codes[odd][0]]!r} as text, though most of it looks like {kind},"
    if is_plain[codes].mean() > 0.5 or len(text) > _FEW_LEVELS:
        refuse_rows(column.to_frame(), odd, problem, remedy)
    warn(f"{problem} so each value gets a dummy. {remedy}")


def _count_quantities(levels: pd.Index) -> int:
    """Return how many levels are numbers, or are written as numbers in the most common unit, as `18 years` is."""
    found = (_QUANTITY.fullmatch(level) for level in levels if isinstance(level, str))
    units = Counter(match["unit"] for match in found if match)
    return sum(isinstance(x, int | float | np.number) for x in levels) + max(units.values(), default=0)


def _warn_of_many_quantities(name: Any, distinct: pd.Series, remedy: str) -> None:
    """Warn of many levels that are nearly all periods, or numbers with a mark, whatever most rows hold."""
    for kind, pattern, fewest in (
        ("months or quarters", _PERIOD, 8),
        ("numbers", f"{_FORMATTED}|{_MARKED}", _FEW_LEVELS),
    ):
        found = distinct[distinct.str.fullmatch(pattern).to_numpy(bool)]
        if len(found) > max(fewest, 0.8 * len(distinct)):
            warn(
                f"Column {name!r} holds {kind} such as {found.iloc[0]!r} as text, so each value gets a dummy. {remedy}"
            )
            return


class FittedColumn(NamedTuple):
    """What a column was in the fitted table. A few new rows may not show it, so it is remembered."""

    dtype: Any  # as `plain` gave it
    date_order: str | None  # of day and month, in dates that are written as text
    spellings: dict[Any, str]  # of the numbers in a column of text, such as "01" for 1

    @classmethod
    def of(cls, column: pd.Series) -> FittedColumn:
        """Describe a column that `plain` returned."""
        if not is_text(column):
            return cls(column.dtype, None, {})
        distinct = column.unique().tolist()
        texts = pd.Series(distinct if all(isinstance(x, str) for x in distinct) else [], dtype=object)
        values = pd.to_numeric(texts, errors="coerce").astype(float)
        is_exact = (values.abs() < 2**53) & ~values.duplicated(keep=False)
        return cls(column.dtype, proved_order(column), dict(zip(values[is_exact], texts[is_exact], strict=True)))

    def read(self, column: pd.Series) -> pd.Series:
        """Return new values, none of them missing, as the same kind of variable."""
        column = plain(column)
        may_be_codes = self.spellings and not (is_text(column) or label_codes(column))
        if may_be_codes and (values := as_number(column)).dtype.kind in "iuf":
            spelt = {x: self.spellings.get(x, str(x)) for x in values.unique().tolist()}
            column = values.map(spelt).astype(object)
        return self.marked(_as_type(column, self.dtype))

    def marked(self, column: pd.Series) -> pd.Series:
        """Return a column with the index 0, 1, 2, ..., whose dates are read in the fitted order."""
        column = column.reset_index(drop=True)
        column.attrs = {KNOWN_ORDER: self.date_order} if self.date_order else {}
        return column


def _as_type(column: pd.Series, fitted: Any) -> pd.Series:
    if isinstance(fitted, pd.CategoricalDtype):
        return _as_categories(column, fitted)
    if fitted.kind in "biuf":
        numbers = as_number(column)
        if is_text(numbers) and share_of_numbers(numbers) == 1:
            numbers = pd.to_numeric(numbers.astype(object))
        if numbers.dtype.kind not in "biuf":
            raise InputError(
                f"Column {column.name!r} must hold numbers, as before, not {column.iloc[0]!r}. Correct it."
            )
        is_truth = fitted.kind == "b" and numbers.isin([0, 1, False, True]).all()
        return numbers.astype(bool if is_truth else np.int64 if numbers.dtype == bool else numbers.dtype)
    if fitted.kind in "mM" and column.dtype.kind != fitted.kind:
        if fitted.kind == "m" or column.dtype.kind in "biufm":
            wanted = "dates" if fitted.kind == "M" else "spans of time"
            raise InputError(
                f"Column {column.name!r} must hold {wanted}, as before, not {column.iloc[0]!r}. Correct it."
            )
        return as_dates(column.astype(object))
    return column.astype(object) if fitted == np.dtype(object) and column.dtype.kind != "M" else column


def _as_categories(column: pd.Series, fitted: pd.CategoricalDtype) -> pd.Series:
    """Give values the fitted categories, in their order. A labelled number may come as labels or as codes."""
    positions, distinct = pd.factorize(column)
    levels = fitted.categories.tolist()
    is_labelled = bool(label_codes(pd.Series(dtype=fitted)))
    known = {level: i for i, level in enumerate(levels)}
    if is_labelled:
        known |= {level.code: i for i, level in enumerate(levels)}
    found = []
    for value in distinct:
        code = getattr(value, "code", np.nan if isinstance(value, str) else value)
        position = known.get(value, None if is_labelled else known.get(code))
        if position is None:  # which is an error only where the formula makes dummies of the column
            position = len(levels)
            levels.append(ValueLabel(str(value), code) if is_labelled else value)
        found.append(position)
    if len(levels) > len(fitted.categories):
        fitted = pd.CategoricalDtype(pd.Index(levels, dtype=object if is_labelled else None), fitted.ordered)
    return pd.Series(
        pd.Categorical.from_codes(np.array(found)[positions], dtype=fitted), column.index, name=column.name
    )
