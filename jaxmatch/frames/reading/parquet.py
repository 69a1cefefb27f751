"""A Parquet file, or a folder of them in Hive's layout, such as `spells/year=2011/part-0.parquet`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset

from jaxmatch import limits
from jaxmatch.errors import InputError
from jaxmatch.frames.conversion import from_arrow
from jaxmatch.frames.reading import numbers
from jaxmatch.frames.reading.archives import check_file_size
from jaxmatch.frames.reading.cells import matches
from jaxmatch.frames.reading.options import ReadOptions


def read_parquet(file: Path, path: Path, options: ReadOptions) -> pd.DataFrame:
    """Return the table in `file`, which messages call `path`."""
    file.stat()  # for the system's own message if it is absent
    files = pyarrow.dataset.dataset(file)
    if not files.files:
        raise InputError(f"{path} is a folder without Parquet files. Give the path of a table.")
    folders = [part for name in files.files for part in Path(name).relative_to(file).parts[:-1]]
    keys = dict.fromkeys(part.partition("=")[0] for part in folders if "=" in part)
    stored = _common_schema(files)
    keys = {key: None for key in keys if key not in stored.names}
    named = pa.schema([(key, pa.string()) for key in keys])  # as text, since pyarrow would drop the zero of state=01
    partitioning = pyarrow.dataset.partitioning(named, flavor="hive") if keys else None
    files = pyarrow.dataset.dataset(file, pa.schema([*stored, *named], stored.metadata), partitioning=partitioning)
    check_file_size(path, 8 * files.count_rows() * len(files.schema), limits.MOST_BINARY_BYTES)
    content = files.to_table()
    table = from_arrow(content.drop_columns(list(keys)))
    for key in keys:
        table[key] = _partition_key(content[key], options.is_text(key)).array
    return table


def _common_schema(files: Any) -> Any:
    """Return every file's columns, in types that hold all their values. pyarrow would take the first file's."""
    schemas = [part.physical_schema for part in files.get_fragments()]
    if all(schema.equals(schemas[0]) for schema in schemas):
        return schemas[0]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").remove_metadata()  # pandas' types, of the first
    except pa.ArrowTypeError as error:
        raise ValueError(f"its files give a column different types ({error})") from None


def _partition_key(column: Any, is_text: bool) -> pd.Series:
    """Return the values in the folders' names as numbers, as true and false, or else as categories."""
    labels = column.unique().drop_null()
    texts = column.to_pandas()
    values = None if is_text or not len(labels) or numbers.are_codes(labels) else numbers.parse_numbers(labels, ".")
    if values is None and not is_text and matches(labels, "(?i:true|false)").all():
        values = matches(labels, "(?i:true)") * (1.0 if column.null_count else True)
    if values is not None:
        return texts.map(dict(zip(labels.to_pylist(), values, strict=True)))
    return texts if matches(labels, r"\d{4}-\d\d-\d\d.*").all() else texts.astype("category")
