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

    def without(self, is_missing: np.ndarray) -> TextColumn:
        """Return the column in which the marked labels are missing values."""
        if not is_missing.any():
            return self
        positions = np.append(np.where(is_missing, -1, np.cumsum(~is_missing) - 1), [-1]).astype(np.int32)
        return TextColumn(self.labels.filter(~is_missing), positions[self.codes])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return each row's value, given each label's. With a missing value, the result is floats."""
        return (np.append(values, [np.nan]) if self.codes.min() < 0 else values)[self.codes]

    def rows_with(self, is_chosen: np.ndarray) -> np.ndarray:
        """Return the mask of the rows that hold one of the chosen labels."""
        return np.append(is_chosen, False)[self.codes]


class TextPieces:
    """Collects a column of text batch by batch. If the first batch repeats its values, each is kept only as codes."""

    def __init__(self) -> None:
        self._pieces: list[Any] = []
        self._repeats = False

    def add(self, cells: Any) -> bool:
        """Add an Arrow array of strings. Return True, since any cell can be text."""
        if not self._pieces:
            self._repeats = 2 * len(cells.unique()) < len(cells)
        self._pieces.append(cells.dictionary_encode() if self._repeats else cells)
        return True

    def joined(self) -> TextColumn:
        """Return the whole column, after the last batch."""
        cells, self._pieces = pa.chunked_array(self._pieces), []
        if not self._repeats and _seldom_repeats(cells):
            return TextColumn(cells.combine_chunks(), np.arange(len(cells), dtype=np.int32))
        chunks = (cells.unify_dictionaries() if self._repeats else cells.dictionary_encode()).chunks
        return TextColumn(chunks[-1].dictionary, np.concatenate([chunk.indices.to_numpy() for chunk in chunks]))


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
    choices = pa.array(list(choices), pa.string())
    if len(texts) > 1000 and texts.type == pa.string() and not texts.null_count:
        # The choices are usually short markers such as NA, and a length is quicker to find than a hash.
        is_short = np.diff(bytes_of(texts)[1]) <= np.diff(bytes_of(choices)[1]).max(initial=0)
        if 4 * np.count_nonzero(is_short) < len(texts):
            is_short[is_short] = pc.is_in(texts.filter(is_short), choices).to_numpy(zero_copy_only=False)
            return is_short
    return pc.is_in(texts, choices).to_numpy(zero_copy_only=False)


def bytes_of(texts: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the bytes of an Arrow array of strings, and the offsets between which each string lies."""
    _, offsets, content = texts.buffers()
    offsets = np.frombuffer(offsets, np.int32)[texts.offset : texts.offset + len(texts) + 1]
    return np.frombuffer(content or b"", np.uint8)[offsets[0] : offsets[-1]], offsets - offsets[0]
