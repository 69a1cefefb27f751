"""The fast way to read a column: numbers that are written so plainly that there is nothing to decide.

Each batch becomes floats at once, so the column's text is never held. At anything else the column is given up, and
`numbers` reads it from its text.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from jaxmatch.frames.reading.cells import MISSING, bytes_of, is_among, matches

_PROVES_NO_MARK = r"[^.,]*|[-+]?[1-9]\d{0,2}[.,]\d{3}"
_ZERO = np.uint8(ord("0"))


class PlainNumbers:
    """A column of numbers such as `12`, `-0.5` and `1e-9`, with one decimal mark that the column itself proves."""

    def __init__(self, decimal: str | None, declared_missing: list[str]) -> None:
        self.mark = ""  # stays empty if no number has one
        self.values = np.empty(0)
        self._decimal, self._declared = decimal, declared_missing
        self._pieces: list[np.ndarray] = []
        self._is_whole = True
        self._has_short = self._has_padded = False  # 1.1 and 1.10, which may be two codes

    def add(self, cells: Any) -> bool:
        """Add an Arrow array of strings. Return False if the column needs the careful reading."""
        text, is_present = _Bytes(cells), None
        if self._declared or text.may_lack_numbers():
            is_present = ~is_among(cells, [*MISSING, *self._declared])
            text = _Bytes(cells := cells.filter(is_present))
        values = self._parse(cells, text) if len(cells) else np.empty(0)
        if values is None:
            return False
        if is_present is not None and not is_present.all():
            present, values, self._is_whole = values, np.full(len(is_present), np.nan), False
            values[is_present] = present
        self._pieces.append(values)
        return True

    def joined(self) -> PlainNumbers:
        """Set `values` after the last batch: integers if every cell is written as one, and otherwise floats."""
        self.values = np.concatenate(self._pieces, dtype=np.int64 if self._is_whole else float, casting="unsafe")
        self._pieces = []
        return self

    def _parse(self, cells: Any, text: _Bytes) -> np.ndarray | None:
        raw = text.content.tobytes()
        mark = "," if b"," in raw else "." if b"." in raw else ""
        if mark and (mark != (self._decimal or self.mark or mark) or (mark == "," and b"." in raw)):
            return None
        if b"E" in raw and (b"E+1" in raw or not mark):  # perhaps identifiers, shortened or with a letter
            return None
        self._is_whole &= not (mark or b"e" in raw or b"E" in raw)
        pointed = cells
        if mark == ",":
            buffers = map(pa.py_buffer, (text.offsets, raw.replace(b",", b".")))
            pointed = pa.StringArray.from_buffers(len(cells), *buffers)
        kind = pa.int64() if self._is_whole and b"+" not in raw and text.content.max() <= ord("9") else pa.float64()
        try:
            pointed[:8].cast(kind)  # a cast is slow to fail on a whole column of words
            values = pointed.cast(kind).to_numpy()
        except pa.ArrowInvalid:
            return None
        if not -1e15 < values.min() <= values.max() < 1e15 or text.has_leading_zero():
            return None
        needs_proof = mark and not self.mark and not self._decimal
        if needs_proof and all(matches(part, _PROVES_NO_MARK).all() for part in (cells[:100], cells)):
            return None
        if mark:
            self.mark = mark
            self._has_padded = self._has_padded or text.has_padded_tenths(ord(mark))
            self._has_short = self._has_short or text.has_tenths(ord(mark))
        return None if self._has_short and self._has_padded else values


class _Bytes:
    """Tests on the first and last characters of many strings, which are several times faster than a pattern."""

    def __init__(self, cells: Any) -> None:
        self.content, self.offsets = bytes_of(cells)
        edges = self.offsets.astype(np.intp)
        self._starts, self._ends = edges[:-1], edges[1:]
        self._last = self._at(self._ends - 1) if self.content.size else self.content

    def _at(self, positions: np.ndarray) -> np.ndarray:
        return self.content.take(positions, mode="clip")

    def may_lack_numbers(self) -> bool:
        """Return whether some string is empty, or does not end in a digit."""
        return bool((self._starts == self._ends).any() or (self._last - _ZERO > 9).any())

    def has_leading_zero(self) -> bool:
        """Return whether some number starts like 01 or -01."""
        starts, firsts = self._starts, self._at(self._starts)
        if firsts.min() > _ZERO:
            return False
        if firsts.min() < ord("."):  # a sign
            starts = starts + (firsts < ord("."))
            firsts = self._at(starts)
        seconds = starts + 1
        return bool(((firsts == _ZERO) & (self._at(seconds) - _ZERO <= 9) & (seconds < self._ends)).any())

    def has_tenths(self, mark: int) -> bool:
        """Return whether some number may end like 1.1."""
        return bool(((self._at(self._ends - 2) == mark) & (self._last != _ZERO)).any())

    def has_padded_tenths(self, mark: int) -> bool:
        """Return whether some number may end like 1.10."""
        ends = self._ends[self._last == _ZERO]
        return bool(((self._at(ends - 3) == mark) & (self._at(ends - 2) != _ZERO)).any())
