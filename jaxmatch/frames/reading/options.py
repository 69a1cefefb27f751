"""The options of `read_table`, checked once and shared by every format."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from jaxmatch.errors import InputError, check_choice, check_count
from jaxmatch.frames.dates import ORDERS


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. The fields are the arguments of `read_table`."""

    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    text: Any = ()
    na_values: Any = None
    header: int | None = None
    value_labels: bool = True

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.dates is not None:
            check_choice("dates", self.dates, ORDERS)
        if self.header is not None:
            check_count("header, the line of the column names counted from 1,", self.header)
        if not isinstance(self.value_labels, bool):
            raise InputError(f"value_labels must be True or False, not {self.value_labels!r}.")
        object.__setattr__(self, "text", tuple(map(str, _listed(self.text))))
        given = self.na_values
        by_column = given if isinstance(given, Mapping) else {} if given is None else {None: given}
        object.__setattr__(self, "na_values", {name: _markers(values) for name, values in by_column.items()})

    def named_columns(self) -> list[str]:
        """Return the columns that `text` and `na_values` name."""
        return [*self.text, *(str(name) for name in self.na_values if name is not None)]

    def is_text(self, column: Any) -> bool:
        """Return whether a column is to stay text."""
        return str(column).lower() in map(str.lower, self.text)

    def missing_texts(self, column: Any) -> list[str]:
        """Return the values that the user declared missing in a column, as text."""
        return [marker for markers in self._marker_lists(column) for marker in markers]

    def missing_numbers(self, column: Any) -> list[float]:
        """Return the numbers among the values that the user declared missing in a column."""
        numbers = []
        for marker in self.missing_texts(column):
            with contextlib.suppress(ValueError):
                numbers.append(float(marker))
        return [number for number in numbers if not math.isnan(number)]

    def keeps_usual_markers(self, column: Any) -> bool:
        """Return whether an empty list in `na_values` says that `NA` and the like are labels in a column."""
        return any(not any(markers) for markers in self._marker_lists(column))

    def _marker_lists(self, column: Any) -> list[tuple[str, ...]]:
        return [x for name, x in self.na_values.items() if name is None or str(name).lower() == str(column).lower()]


def _listed(values: Any) -> list[Any]:
    if values is None:
        return []
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _markers(values: Any) -> tuple[str, ...]:
    values = _listed(values)
    for value in values:
        if not isinstance(value, str | Real):
            raise InputError(
                f'na_values holds {value!r}. Give numbers or text, as in [-9, "Refused"] or {{"age": [98, 99]}}.'
            )
    return tuple(str(value).strip() for value in values)
