"""Cells of text, before they have types, and the cells that mean a missing value."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = ("", ".", "NA", "N/A", "#N/A", "NaN", "nan", "NULL")  # in any column
# These are missing only among numbers, dates, or true and false. Among labels, "n/a" or "-" may be an answer.
MISSING_AMONG_NUMBERS = r"(?i:|\.+|\.[a-z]|n/?a|n\.a\.?|#n/?a|<na>|-?nan|nat|null|\\N)"
PERHAPS_MISSING = (  # these may also mean zero, or a formula that failed
    "(?:[$€£]? *[-\u2013\u2014]+|[?:]|None|(?i:missing|n[.]d[.]|k[.]a[.])"
    "|#(?:DIV/0!|VALUE!|REF!|NAME[?]|NUM!|NULL!|NV))"
)

Row = tuple[int, list[str]]  # a line number and its cells


class Batch(NamedTuple):
    """Consecutive rows of a table, with no spaces around their cells."""

    lines: np.ndarray
    columns: list[Any]  # an Arrow array of strings for each column


@dataclass(frozen=True)
class Cells:
    """The body of a table in a text file or a worksheet."""

    names: list[str]  # empty for a column that has none
    batches: Callable[[], Iterator[Batch]]  # each call starts again from the first row
    delimiter: str | None = None
    doubts: dict[str, None] = field(default_factory=dict)  # warnings, each kept once however often the rows are read
    stored_numbers: Mapping[int, set[str]] = field(default_factory=dict)  # by column, a workbook's numeric cells
    quotes_na: Callable[[], bool] = lambda: False  # whether the file has "NA" within quotes


class TextColumn(NamedTuple):
    """A column as its distinct values, so that each is examined once. If hardly any repeats, they are its cells."""

    labels: Any  # an Arrow array of strings
    codes: np.ndarray  # each row's position in `labels`, or -1 for a missing value

    @classmethod
    def of(cls, pieces: list[Any]) -> TextColumn:
        """Return the column that is made of several Arrow arrays of strings."""
        cells = pa.chunked_array(pieces, pa.string())
        if _seldom_repeats(cells):
            return cls(cells.combine_chunks(), np.arange(len(cells), dtype=np.int32))
        chunks = cells.dictionary_encode().chunks
        codes = np.concatenate([chunk.indices.to_numpy() for chunk in chunks])
        return cls(chunks[-1].dictionary, codes)

    def without(self, is_missing: np.ndarray) -> TextColumn:
        """Return the column in which the marked labels are missing values."""
        if not is_missing.any():
            return self
        positions = np.append(np.where(is_missing, -1, np.cumsum(~is_missing) - 1), -1).astype(np.int32)
        return TextColumn(self.labels.filter(~is_missing), positions[self.codes])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return each row's value, given each label's. With a missing value, the result is floats."""
        return (np.append(values, np.nan) if self.codes.min() < 0 else values)[self.codes]

    def rows_with(self, is_chosen: np.ndarray) -> np.ndarray:
        """Return the mask of the rows that hold one of the chosen labels."""
        return np.append(is_chosen, False)[self.codes]


def _seldom_repeats(cells: Any) -> bool:
    """Return whether a long column is like a list of names, in which finding the repeats would cost more than it saves.

    If every value came twice, a random sample of m among n rows would have about m**2 / (2 n) repeats.
    """
    if len(cells) < 100_000 or len(cells[:1000].unique()) < 900:
        return False
    size = int((400 * len(cells)) ** 0.5)  # for 200 repeats in that case
    rows = np.sort(np.random.default_rng(0).choice(len(cells), size, replace=False))
    sample = cells.take(rows)
    return size - len(sample.unique()) < 20


def thread_count() -> int:
    """Return how many threads share the reading. pyarrow and NumPy work without Python's lock."""
    return min(pa.cpu_count(), 8)


def matches(texts: Any, pattern: str) -> np.ndarray:
    """Return the mask of the texts that a regular expression matches whole."""
    return contains(texts, f"^(?:{pattern})$")


def contains(texts: Any, pattern: str) -> np.ndarray:
    """Return the mask of the texts in which a regular expression is found."""
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def is_among(texts: Any, choices: Any) -> np.ndarray:
    """Return the mask of the texts that are one of the choices."""
    return pc.is_in(texts, pa.array(list(choices), pa.string())).to_numpy(zero_copy_only=False)


def bytes_of(texts: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the bytes of an Arrow array of strings, and the offsets between which each string lies."""
    _, offsets, content = texts.buffers()
    offsets = np.frombuffer(offsets, np.int32)[texts.offset : texts.offset + len(texts) + 1]
    return np.frombuffer(content or b"", np.uint8)[offsets[0] : offsets[-1]], offsets - offsets[0]
