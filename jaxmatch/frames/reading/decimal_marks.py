"""Whether `1.713` is less than two or more than a thousand.

A column's own values settle its decimal mark wherever they can: `0.5` and `1.713,5` can each be read in only one
way. For a column that leaves the mark open, no other column is enough, since `47.11` may be an industry's code. The
mark is taken without a warning only if it is the usual one for the file's delimiter, and a column that cannot hold
codes has it too.
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmatch.errors import InputError, warn

_REMEDY = 'Give the decimal mark: decimal="." or "," in Python, --decimal in a command.'


class Proof(NamedTuple):
    """A column that can be read under one decimal mark only."""

    name: str
    mark: str
    values: np.ndarray
    is_formatted: bool = False  # with a percent or currency sign, or with both marks in one number


class OpenColumn(NamedTuple):
    """A column that gives other numbers under each decimal mark."""

    name: str
    example: str
    rows: str  # where the example is


def _is_quantity(proof: Proof) -> bool:
    """Return whether a column must hold amounts, and not codes like `47.11` or lists of answers like `1,2`."""
    values = proof.values[np.isfinite(proof.values) & (proof.values != np.round(proof.values))]
    decimals, largest = (4, np.inf) if proof.mark == "." else (1, 10)
    return proof.is_formatted or bool(((values < 1) | (values > largest) | (values != values.round(decimals))).any())


def settle_mark(proofs: list[Proof], open_columns: list[OpenColumn], delimiter: str | None, path: Path) -> str:
    """Return the decimal mark for the columns that leave it open. A workbook has no `delimiter`."""
    proved = {proof.mark: proof.name for proof in proofs}
    if len(proved) == 2:
        conflict = f"In {path}, {proved['.']!r} has decimal points and {proved[',']!r} decimal commas."
        if open_columns or not any(map(_is_quantity, proofs)):
            raise InputError(f"{conflict} {_REMEDY} Columns with the other mark then stay text.")
        warn(f"{conflict} Each was read by its own mark. If one holds codes, name it in text=, or --text in a command.")
    usual = "," if delimiter == ";" else "."
    mark = next(iter(proved), usual)
    if not open_columns or (mark == usual and any(map(_is_quantity, proofs))):
        return mark
    doubtful = []
    for column in open_columns:
        is_thousands = mark not in column.example
        if (not proved and (is_thousands or usual == ",")) or (is_thousands and mark != usual):
            raise InputError(
                f"In {path}, column {column.name!r} has {column.example!r} in {column.rows}: its mark may mean "
                f"thousands or decimals. {_REMEDY}"
            )
        if is_thousands or not (delimiter == "," and mark == "."):  # between commas, 1.234 is a decimal
            doubtful.append(column)
    if doubtful:
        name, example, _ = doubtful[0]
        reading = "a decimal. It may mean thousands" if mark in example else "thousands. It may be a decimal"
        others = f" So may those of {len(doubtful) - 1} more columns." if len(doubtful) > 1 else ""
        warn(f"In {path}, column {name!r} has {example!r}, read as {reading}.{others} {_REMEDY}")
    return mark
