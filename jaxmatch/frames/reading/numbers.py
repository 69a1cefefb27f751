"""Numbers as people write them, such as `1,234.5`, `1.234,5`, `12%`, `$1.00` and `(300)`."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxmatch.frames.reading.cells import contains, is_among, matches

_GAPS = " '\u00a0\u202f\u2009\u2019"  # thousands separators that are never a decimal mark
_SPACE = "[ \u00a0\u202f]*"
_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|SEK|NOK|DKK|PLN|INR|BRL|kr|zł|Kč)"
_TO_ASCII = {0x2212: "-", 0x2013: "-"} | {0xFF00 + i: chr(0x20 + i) for i in (5, 11, 12, 13, 14, *range(16, 26))}


def _patterns(mark: str) -> tuple[str, str]:
    """Return the regular expressions for a bare number, and for one with a unit or an accountant's minus."""
    point, separator = re.escape(mark), f"[{_GAPS}{',' if mark == '.' else '.'}]"
    simple = rf"(?:\d+(?:{point}\d*)?|{point}\d+)"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    grouped = rf"(?:[1-9]\d{{0,2}}(?:{separator}\d{{3}})+{lakhs})(?:{point}\d*)?"
    digits = f"(?:{simple}|{grouped})"
    amount = f"(?:{digits}|{_CURRENCY}{_SPACE}{digits}|{digits}{_SPACE}(?:%|{_CURRENCY}))"
    bare = rf"[-+]?(?:{simple}(?:[eE][-+]?\d+)?|{grouped}|(?i:inf|infinity))"
    inner_sign = rf"{_CURRENCY}{_SPACE}(?:[-+]{digits}|\({digits}\))|\({digits}\){_SPACE}(?:%|{_CURRENCY})"
    return bare, rf"[-+]?{amount}|\({amount}\)|{amount}-|{inner_sign}"


_PATTERNS = {mark: _patterns(mark) for mark in ".,"}
_ANY_NUMBER = "|".join(pattern for pair in _PATTERNS.values() for pattern in pair)


def _in_ascii(texts: Any) -> Any:
    """Return texts with the typographic minus and full-width digits replaced by the ordinary ones."""
    if not contains(texts, "[\u2212\u2013\uff05-\uff19]").any():
        return texts
    return pa.array([text.translate(_TO_ASCII) for text in texts.to_pylist()], pa.string())


def look_like_numbers(texts: Any) -> np.ndarray:
    """Return the mask of the texts that are each a number under one decimal mark or the other."""
    return matches(_in_ascii(texts), _ANY_NUMBER)


def are_codes(texts: Any) -> bool:
    """Return whether texts that look like numbers would lose something as numbers.

    Those are codes with leading zeros, identifiers with more digits than a float holds, and `(1)`, `(2)` as labels.
    """
    if matches(texts, r"[-+]?0\d+(?:[eE][-+]?\d+)?").any() or matches(texts, r"\(\d+\)|\d+-").all():
        return True
    if contains(texts, r"^0\d").any() and not contains(texts, r"^[-+]|^00[.,]|[%\p{Sc}]").any():
        return True  # 01.11 is an industry and 01.2011 a month, but beside -01.50 or 00.25 they are padded numbers
    is_long = matches(texts, r"[-+]?(?:\d{16,}|(?:9\d{15}|\d{17,})\.0+)")
    return bool(is_long.any() and matches(texts, r"[-+]?\d+(?:\.0+)?").all())


def units_of(texts: Any) -> list[str]:
    """Return the distinct percent and currency signs of some numbers. Beside percents, no sign counts as one too."""
    texts = _in_ascii(texts)
    has_unit = contains(texts, f"%|{_CURRENCY}")
    units = pc.replace_substring_regex(texts.filter(has_unit), rf"[-+()\d.,{_GAPS}]", "").unique().to_pylist()
    return [*units, "no sign"] if "%" in units and contains(texts.filter(~has_unit), "[1-9]").any() else units


def parse_numbers(texts: Any, mark: str, stored: Collection[str] = (), strict: bool = True) -> np.ndarray | None:
    """Return texts as numbers under one decimal mark. They are integers if each is written as one.

    Args:
        texts: An Arrow array of strings.
        mark: The decimal mark, `"."` or `","`.
        stored: Texts that Python made from a workbook's numeric cells, to which the mark does not apply.
        strict: Whether a text that is not a number makes the result None, or is NaN within it.
    """
    texts, (bare, formatted) = _in_ascii(texts), _PATTERNS[mark]
    is_stored = is_among(texts, stored)
    is_bare = is_stored | matches(texts, bare)
    is_number = is_bare if is_bare.all() else is_bare | matches(texts, formatted)
    if strict and not is_number.all():
        return None
    digits = texts
    if not is_bare.all():
        inner = pc.replace_substring_regex(texts, r"^[^\d.,]+|[^\d.,]+$", "")
        sign = pc.if_else(contains(texts, r"[-(]"), "-", "")
        exponent = pc.if_else(contains(texts, "%"), "e-2", "")  # 12.3e-2 is exactly 0.123, while 12.3 / 100 is not
        digits = pc.if_else(is_bare, texts, pc.binary_join_element_wise(sign, inner, exponent, ""))
    digits = pc.replace_substring_regex(digits, rf"^\+|[{_GAPS}{',' if mark == '.' else '.'}]", "")
    digits = pc.if_else(is_stored, texts, pc.replace_substring(digits, ",", "."))
    digits = pc.if_else(is_number, digits, "nan")
    values = np.array(pc.cast(digits, pa.float64()))
    is_whole = matches(digits, r"-?\d+").all() and np.abs(values).max(initial=0) < 2**53
    return values.astype(np.int64) if is_whole else values
