"""Text files in any encoding, as UTF-8."""

from __future__ import annotations

import codecs
import io
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

from jaxmatch.errors import InputError, warn

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Utf8Text(NamedTuple):
    """Valid UTF-8 that can be read several times."""

    open: Callable[[], IO[bytes]]
    size: int  # in bytes


def as_utf8(file: Path, path: Path, encoding: str | None) -> Utf8Text:
    """Return the text of `file`, which messages call `path`. A file of plain UTF-8 is never held in memory whole."""
    if encoding in (None, "utf-8", "utf8") and file.is_file() and _is_plain_utf8(file):
        return Utf8Text(lambda: file.open("rb"), file.stat().st_size)
    content = _decode(file.read_bytes(), path, encoding).encode()
    return Utf8Text(lambda: io.BytesIO(content), len(content))


def _is_plain_utf8(file: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    with file.open("rb") as stream:
        try:
            while piece := stream.read(2**16):
                if not piece.isascii() or decoder.getstate()[0]:
                    decoder.decode(piece)
                if b"\0" in piece or piece.endswith(b"\x1a"):
                    return False
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return False
    return True


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    found = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    zeros = [content[first:2000:2].count(0) for first in (0, 1)]
    if found is None and max(zeros) > max(min(len(content), 2000) / 4, 9 * min(zeros)):  # UTF-16 with no mark
        found = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    option = 'encoding="cp1250" in Python, --encoding cp1250 in a command'
    remedy = f"Save it as UTF-8, or give its encoding, such as {option}."
    try:
        text = content.decode(encoding or found or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known. {remedy}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        text = content.decode("cp1252", "replace")
        is_partly_utf8 = not content.decode("utf-8", "ignore").isascii()
        if encoding or found or is_partly_utf8 or "\ufffd" in text:
            raise InputError(f"Line {line} of {path} is not {encoding or found or 'utf-8'} text. {remedy}") from None
        if "\0" not in text:
            shown = text[max(error.start - 12, 0) : error.start + 12]
            warn(
                f"{path} is not Unicode, and was read as cp1252. If {shown!r} in line {line} is wrong, give another, "
                f"such as {option}."
            )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path} is not text: line {line} has a NUL character. If it is in another encoding: {remedy}")
    return text.lstrip("\ufeff").rstrip("\x1a")
