"""Compressed files, unpacked within a limit on their size."""

from __future__ import annotations

import bz2
import gzip
import lzma
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZipFile, ZipInfo

from jaxmatch import limits
from jaxmatch.errors import InputError, listing

_STREAMS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_TABLES = (".csv", ".tsv", ".tab", ".dat", ".xlsx", ".xlsm", ".parquet", ".pq", ".dta", ".sav", ".zsav")
_SIGNATURES = {b"PAR1": ".parquet", b"<stata_dta>": ".dta", b"$FL2": ".sav", b"$FL3": ".zsav", b"PK\3\4": ".xlsx"}
_BEST_GZIP_RATIO = 1032


def check_file_size(path: Path, size: int, most: int) -> None:
    """Refuse a file whose content takes more than `most` bytes."""
    if size > most:
        raise InputError(
            f"{path} holds {size / 1e9:.1f} GB, and the limit for its format is {most / 1e9:.0f} GB. Read the "
            "columns that you need with pandas, and pass the DataFrame."
        )


def check_unpacked_size(path: Path, size: int) -> None:
    """Refuse an archive of which `size` bytes are already too many."""
    if size > limits.MOST_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to at least {size / 1e9:.1f} GB, and the limit is {limits.MOST_UNPACKED_BYTES / 1e9:.0f} "
            "GB. Save the table as Parquet, or read the columns that you need with pandas and pass the DataFrame."
        )


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Give a temporary file with an archive's content, whose suffix tells its format. Other paths pass through."""
    suffix = path.suffix.lower()
    if suffix != ".zip" and suffix not in _STREAMS:
        yield path
        return
    with ExitStack() as stack:
        if suffix == ".zip":
            archive = stack.enter_context(ZipFile(path))
            member = _only_table(archive, path)
            check_unpacked_size(path, member.file_size)
            source, name = stack.enter_context(archive.open(member)), member.filename
        else:
            check_unpacked_size(path, _declared_gzip_size(path) if suffix == ".gz" else 0)
            source, name = stack.enter_context(_STREAMS[suffix](path)), path.stem
        piece = source.read(2**20)
        inner = PurePosixPath(name).suffix or next((x for mark, x in _SIGNATURES.items() if piece.startswith(mark)), "")
        target = Path(stack.enter_context(TemporaryDirectory(prefix="jaxmatch-")), f"table{inner}")
        with target.open("wb") as stream:
            while piece:  # a declared size may be absent or wrong, so the bytes are counted too
                check_unpacked_size(path, stream.tell() + len(piece))
                stream.write(piece)
                piece = source.read(2**20)
        yield target


def _declared_gzip_size(path: Path) -> int:
    """Return the size in a gzip file's last four bytes, or 0 if the file is too small to unpack to that."""
    with path.open("rb") as stream:
        size = stream.seek(0, 2)
        stream.seek(max(size - 4, 0))
        declared = int.from_bytes(stream.read(), "little")
    return declared if declared <= _BEST_GZIP_RATIO * size else 0


def _only_table(archive: ZipFile, path: Path) -> ZipInfo:
    """Return the one table in a zip file, passing over a read-me and the hidden files that macOS adds."""
    files = [x for x in archive.infolist() if not x.is_dir() and not PurePosixPath(x.filename).name.startswith(".")]
    tables = [x for x in files if x.filename.lower().endswith(_TABLES)]
    tables = tables or [x for x in files if x.filename.lower().endswith(".txt") and "readme" not in x.filename.lower()]
    found = tables or files
    if len(found) != 1:
        held = listing(x.filename for x in found) or "no file"
        raise InputError(f"{path} holds {held}, where one table is needed. Unpack it, and give that table's path.")
    if found[0].flag_bits & 1:
        raise InputError(f"{path} needs a password. Unpack it, and give the table's path.")
    return found[0]
