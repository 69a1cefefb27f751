"""The fast way to read a column: numbers that are written so plainly that there is nothing to decide.

Each batch becomes floats at once, so the column's text is never held. At anything else the column is given up, and
`numbers` reads it from its text.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmatch.frames.reading.cells import MISSING, bytes_of, is_among, matches

_PROVES_NO_MARK = r"[^.,]*|[-+]?[1-9]\d{0,2}[.,]\d{3}"
_ZERO = np.uint8(ord("0"))


class PlainNumbers:
    """A column of numbers such as `12`, `-0.5` and `1e-9`, with one decimal mark that the column itself proves."""

    def __init__(self, decimal: str | None, declared_missing: list[str]) -> None:
        self.mark = ""  # stays empty if no number has one
        self._decimal, self._declared = decimal, declared_missing
        self._pieces: list[np.ndarray] = []
        self._is_whole = True
        self._has_short = self._has_padded = False  # 1.1 and 1.10, which may be two codes

    def add(self, cells: Any) -> bool:
        """Add an Arrow array of strings. Return False if the column needs the careful reading."""
        content, offsets = bytes_of(cells)
        is_present = None
        if self._declared or not np.diff(offsets).all() or (content.take(offsets[1:] - 1) - _ZERO > 9).any():
            is_present = ~is_among(cells, [*MISSING, *self._declared])
            cells = cells.filter(is_present)
        values = self._parse(cells) if len(cells) else np.empty(0)
        if values is None:
            return False
        if is_present is not None and not is_present.all():
            present, values, self._is_whole = values, np.full(len(is_present), np.nan), False
            values[is_present] = present
        self._pieces.append(values)
        return True

    def values(self) -> np.ndarray:
        """Return the column: integers if every cell is written as one, and otherwise floats."""
        if len(self._pieces) > 1 or self._is_whole:
            self._pieces = [np.concatenate(self._pieces, dtype=np.int64 if self._is_whole else float, casting="unsafe")]
        return self._pieces[0]

    def _parse(self, cells: Any) -> np.ndarray | None:
        content, offsets = bytes_of(cells)
        raw = content.tobytes()
        mark = "," if b"," in raw else "." if b"." in raw else ""
        if mark and (mark != (self._decimal or self.mark or mark) or (mark == "," and b"." in raw)):
            return None
        if b"E" in raw and b"E+1" in raw:  # perhaps identifiers that a spreadsheet has shortened
            return None
        pointed = cells
        if mark == ",":
            pointed = pa.StringArray.from_buffers(len(cells), *map(pa.py_buffer, (offsets, raw.replace(b",", b"."))))
        try:
            pc.cast(pointed[:8], pa.float64())  # a cast is slow to fail on a whole column of words
            values = np.array(pc.cast(pointed, pa.float64()))
        except pa.ArrowInvalid:
            return None
        if not np.abs(values).max() < 1e15 or _has_leading_zero(content, offsets):
            return None
        needs_proof = mark and not self.mark and not self._decimal
        if needs_proof and all(matches(part, _PROVES_NO_MARK).all() for part in (cells[:100], cells)):
            return None
        if mark:
            self.mark, ends = mark, offsets[1:]
            last, second, third = (content.take(ends - back, mode="clip") for back in (1, 2, 3))
            self._has_short |= bool(((second == ord(mark)) & (last != _ZERO)).any())
            self._has_padded |= bool(
                ((third == ord(mark)) & (second != _ZERO) & (last == _ZERO) & (np.diff(offsets) > 2)).any()
            )
        self._is_whole &= not (mark or b"e" in raw or b"E" in raw)
        return None if self._has_short and self._has_padded else values


def _has_leading_zero(content: np.ndarray, offsets: np.ndarray) -> bool:
    first = content.take(offsets[:-1])
    starts = offsets[:-1] + ((first == ord("-")) | (first == ord("+")))
    is_padded = (content.take(starts) == _ZERO) & (content.take(starts + 1, mode="clip") - _ZERO <= 9)
    return bool((is_padded & (starts + 1 < offsets[1:])).any())
