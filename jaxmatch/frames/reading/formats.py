"""A path to a table, by the reader for its format."""

from __future__ import annotations

import csv
import lzma
import struct
import zlib
from pathlib import Path
from zipfile import BadZipFile

import pandas as pd

from jaxmatch import limits
from jaxmatch.errors import InputError
from jaxmatch.frames.reading.archives import check_file_size, unpacked
from jaxmatch.frames.reading.columns import typed_table
from jaxmatch.frames.reading.delimited import read_delimited
from jaxmatch.frames.reading.excel import read_excel
from jaxmatch.frames.reading.options import ReadOptions
from jaxmatch.frames.reading.typed import tidied

_NOT_READ: tuple[str, ...] = (
    ".xls",
    ".ods",
    ".rds",
    ".rda",
    ".rdata",
    ".sas7bdat",
    ".tar",
    ".tgz",
    ".7z",
    ".zip",
    ".gz",
    ".bz2",
    ".xz",
)
_NOT_READ += (".xlsb", ".numbers", ".feather", ".arrow", ".fst", ".por", ".xpt", ".zst", ".rar")
_DAMAGED = (ValueError, KeyError, SyntaxError, EOFError, NotImplementedError)
_DAMAGED_CONTAINER = (BadZipFile, csv.Error, struct.error, zlib.error, lzma.LZMAError)


def read_file(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Return the table at a path. Any failure is an `InputError` that names the path."""
    try:
        with unpacked(path) as file:
            return _read(file, path, options)
    except InputError:
        raise
    except (OSError, *_DAMAGED, *_DAMAGED_CONTAINER) as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise InputError(f"{path} cannot be opened: {error.strerror or error}. Check the path.") from None
        kind = "folder of Parquet files" if path.is_dir() else f"{path.suffix or 'text'} table"
        raise InputError(f"{path} cannot be read as a {kind}: {error}. Export it again.") from None


def _read(file: Path, path: Path, options: ReadOptions) -> pd.DataFrame:
    suffix = file.suffix.lower()
    if suffix in _NOT_READ:
        raise InputError(f"{path} is in a format that is not read. Save it as .csv, .xlsx, .parquet, .dta or .sav.")
    if suffix in (".parquet", ".pq") or file.is_dir():
        from jaxmatch.frames.reading.parquet import read_parquet

        return tidied(read_parquet(file, path, options), path, options)
    if suffix in (".dta", ".sav", ".zsav"):
        from jaxmatch.frames.reading.labelled import read_spss, read_stata

        check_file_size(path, file.stat().st_size, limits.MOST_BINARY_BYTES)
        return tidied((read_stata if suffix == ".dta" else read_spss)(file, path, options), path, options)
    if suffix in (".xlsx", ".xlsm"):
        return typed_table(read_excel(file, path, options), path, options)
    check_file_size(path, file.stat().st_size, limits.MOST_TEXT_BYTES)
    return typed_table(read_delimited(file, path, options), path, options)
