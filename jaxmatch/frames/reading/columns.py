"""Cells of text to a table whose columns are numbers, true and false, or labels."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.frames.checks import name_rows, plain_label, warn_of_lookalikes
from jaxmatch.frames.dates import is_date, read_dates
from jaxmatch.frames.reading import numbers
from jaxmatch.frames.reading.cells import (
    MISSING,
    MISSING_AMONG_NUMBERS,
    PERHAPS_MISSING,
    Batch,
    Cells,
    TextColumn,
    TextPieces,
    bytes_of,
    contains,
    is_among,
    matches,
    thread_count,
)
from jaxmatch.frames.reading.decimal_marks import OpenColumn, Proof, settle_mark
from jaxmatch.frames.reading.options import ReadOptions
from jaxmatch.frames.reading.plain_numbers import PlainNumbers
from jaxmatch.frames.reading.totals import total_rows

_NEVER_LABELS = ("", ".", "#N/A")
_COMBINING = r"[\pM\x{1100}-\x{11FF}]"  # accents, and the parts of Korean syllables
_FEWEST_ROWS_FOR_THREADS = 5000
_FIRST_LABELS = 200  # enough to see that a column holds words, without examining the rest


def typed_table(cells: Cells, path: Path, options: ReadOptions) -> pd.DataFrame:
    """Return the table that a file's cells hold, indexed by line."""
    names = [unicodedata.normalize("NFC", name) or f"column {i + 1}" for i, name in enumerate(cells.names)]
    index, columns = _gather(cells, names, options, path)
    for doubt in cells.doubts:
        warn(doubt)
    positions = {}
    for position, (name, column) in enumerate(zip(names, columns, strict=True)):
        if name in positions:
            raise InputError(f"{path} has two columns named {name!r}. Rename one.")
        if cells.names[position] or not _is_blank(column):
            positions[name] = position
    kept = list(filter(options.is_text, positions))
    is_total = total_rows({name: columns[i] for name, i in positions.items()}, index, kept, path)
    if is_total.any():
        index, columns = _gather(cells, names, options, path, left_out=index[is_total])

    table, proofs, open_columns = dict[str, Any](), list[Proof](), dict[OpenColumn, dict[str, np.ndarray]]()
    for name, position in positions.items():
        column, columns[position] = columns[position], None  # frees its text once it is read
        if isinstance(column, PlainNumbers):
            table[name] = column.values
            proofs += [Proof(name, column.mark, table[name])] if column.mark else []
            continue
        reader = _ColumnReader(name, column, index, path, options)
        readings = reader.as_numbers(cells.stored_numbers.get(position, ()))
        if not readings:
            table[name] = reader.as_other_type(cells.quotes_na)
            continue
        (mark, table[name]), *other = readings.items()
        if not other:
            proofs.append(Proof(name, mark, table[name], reader.is_formatted()))
        elif (differs := (table[name] != other[0][1]) & ~np.isnan(table[name])).any():
            example = column.labels[column.codes[differs.argmax()]].as_py()
            open_columns[OpenColumn(name, example, name_rows(index, differs))] = readings
    if options.decimal is None:
        mark = settle_mark(proofs, list(open_columns), cells.delimiter, path)
        table |= {column.name: readings[mark] for column, readings in open_columns.items()}
    for name, values in table.items():
        if (declared := options.missing_numbers(name)) and values.dtype.kind in "if":
            is_missing = np.isin(values, declared)  # 99 also stands for 99.0
            table[name] = np.where(is_missing, np.nan, values) if is_missing.any() else values
    return pd.DataFrame(table, index, copy=False)


def _gather(
    cells: Cells, names: list[str], options: ReadOptions, path: Path, left_out: Collection[int] = ()
) -> tuple[pd.Index, list[Any]]:
    """Return the lines, and each column as plain numbers if it is that throughout, or else as text."""
    columns: dict[int, PlainNumbers | TextPieces] = {}
    for position, name in enumerate(names):
        may_be_plain = cells.names[position] and position not in cells.stored_numbers
        if may_be_plain and not (options.is_text(name) or options.keeps_usual_markers(name)):
            columns[position] = PlainNumbers(options.decimal, options.missing_texts(name))
        else:
            columns[position] = TextPieces()
    lines, given_up_late, rows = list[np.ndarray](), list[int](), 0

    def batches() -> Iterator[Batch]:
        for batch in cells.batches():
            if len(left_out):
                is_kept = ~np.isin(batch.lines, np.asarray(left_out))
                batch = Batch(batch.lines[is_kept], [column.filter(is_kept) for column in batch.columns])
            if len(batch.lines):
                yield batch

    def add(position: int, batch: Batch) -> None:
        if position not in given_up_late and not columns[position].add(batch.columns[position]):
            columns[position] = TextPieces()
            if rows:
                given_up_late.append(position)
            else:
                columns[position].add(batch.columns[position])

    with ThreadPoolExecutor(thread_count()) as pool:
        for batch in batches():
            each: Any = pool.map if len(batch.lines) > _FEWEST_ROWS_FOR_THREADS else map
            list(each(add, range(len(names)), repeat(batch)))
            lines.append(batch.lines)
            rows += len(batch.lines)
        if not rows:
            raise InputError(f"{path} has no rows of data. It needs a header and a row for each observation.")
        for batch in batches() if given_up_late else ():  # their earlier cells are needed as text after all
            for position in given_up_late:
                columns[position].add(batch.columns[position])
        each = pool.map if rows > _FEWEST_ROWS_FOR_THREADS else map
        return pd.Index(np.concatenate(lines), name="line"), list(each(lambda x: x.joined(), columns.values()))


def _is_blank(column: TextColumn) -> bool:
    return len(column.labels) == 1 and not column.labels[0].as_py()


def _are_words(labels: Any) -> bool:
    """Return whether some labels are too many to be markers of missing values, and none is a number or a date."""
    if len(labels) < _FIRST_LABELS:
        return False
    return not (numbers.look_like_numbers(labels).any() or any(map(is_date, labels.to_pylist())))


class _ColumnReader:
    """The careful reading of one column, which examines each distinct value."""

    def __init__(self, name: str, column: TextColumn, index: pd.Index, path: Path, options: ReadOptions) -> None:
        self._name, self._index, self._path, self._options = name, index, path, options
        self._column = column.without(is_among(column.labels, ["", *options.missing_texts(name)]))
        self._values, self._is_doubtful = self._column, np.zeros(0, bool)
        self._is_text = options.is_text(name) or _are_words(self._column.labels[:_FIRST_LABELS])
        if not self._is_text:
            self._is_doubtful = matches(self._column.labels, PERHAPS_MISSING)
            self._values = self._column.without(self._is_doubtful | matches(self._column.labels, MISSING_AMONG_NUMBERS))
            self._is_text = not len(self._values.labels)
        self._text_remedy = f"pass text={name!r} to jm.read_table, or --text in a command"

    def as_numbers(self, stored: Collection[str]) -> dict[str, np.ndarray]:
        """Return the column under each decimal mark that makes every value a number."""
        labels = self._values.labels
        if self._is_text or not numbers.look_like_numbers(labels[:_FIRST_LABELS]).any():
            return {}
        is_number = numbers.look_like_numbers(labels)
        if not is_number.all():
            self._warn_of_stray_words(is_number)
            return {}
        if numbers.are_codes(labels):
            return {}
        if len(units := numbers.units_of(labels)) > 1:
            self._warn(f"mixes numbers with {listing(units)}, so it stays text. Write them all in one unit.")
            return {}
        marks = self._options.decimal or ".,"
        found = {mark: x for mark in marks if (x := numbers.parse_numbers(labels, mark, stored)) is not None}
        if found:
            self._warn_of_doubtful_markers()
            self._warn_of_merged_codes()
            self._warn_of_shortened_identifiers()
        elif self._options.decimal is None:
            self._warn("has both decimal points and decimal commas, so it stays text. Write its numbers in one way.")
        return {mark: self._values.spread(values) for mark, values in found.items()}

    def is_formatted(self) -> bool:
        """Return whether some number has a percent or currency sign, or both a decimal mark and a separator."""
        return bool(contains(self._values.labels, r"[%\p{Sc}]|\..*,|,.*\.").any())

    def as_other_type(self, quotes_na: Callable[[], bool]) -> Any:
        """Return a column that is not numbers as true and false, as dates, or as labels."""
        labels = self._values.labels
        if not self._is_text and len(labels) < 10 and matches(labels, "(?i:true|false)").all():
            self._warn_of_doubtful_markers()
            return self._values.spread(matches(labels, "(?i:true)"))
        if not self._is_text and is_date(labels[0].as_py()):
            dates = read_dates(
                labels.to_pandas(), self._values.codes, self._index, self._name, self._path, self._options.dates
            )
            if dates is not None:
                self._warn_of_doubtful_markers()
                return dates
        column = self._without_markers(quotes_na)
        if not len(column.labels):
            return np.full(len(self._index), np.nan)
        self._warn_of_units(column.labels)
        labels = column.labels
        if bytes_of(labels)[0].max() >= 0xCC and contains(labels, _COMBINING).any():  # macOS stores é as two characters
            labels = pa.array([unicodedata.normalize("NFC", label) for label in labels.to_pylist()], pa.string())
        texts = labels.to_pandas()
        if 2 * len(labels) <= len(self._index) and len(set(map(plain_label, labels.to_pylist()))) < len(labels):
            codes, distinct = pd.factorize(texts)
            categories = pd.Categorical.from_codes(np.append(codes, [-1])[column.codes], distinct)
            warn_of_lookalikes(pd.Series(categories, self._index, name=self._name))
        is_every_row = len(labels) == len(self._index)
        return pd.Series(texts.array if is_every_row else texts.array.take(column.codes, allow_fill=True), self._index)

    def _without_markers(self, quotes_na: Callable[[], bool]) -> TextColumn:
        """Return a column of labels without `NA` and the like, unless an option keeps them."""
        column = self._column
        if self._options.keeps_usual_markers(self._name):
            return column
        is_marker = is_among(column.labels, MISSING)
        if not is_marker.any():
            return column
        others = column.labels.filter(~is_marker)
        if self._options.is_text(self._name):
            is_missing = is_among(column.labels, _NEVER_LABELS)
            if (is_marker & ~is_missing).any() and len(others) and contains(others, r"^\d").all():
                self._warn(
                    f"has {self._example(column, is_marker & ~is_missing)}, which is kept as a label. If it means a "
                    "missing value, list it in na_values= in Python, or --na-values in a command."
                )
            return column.without(is_missing)
        is_na = is_among(column.labels, ["NA"])
        if is_na.any() and len(others) and (matches(others, "[A-Z]{2}").mean() > 0.5 or quotes_na()):
            self._warn(
                f"has {self._example(column, is_na)}, read as missing. If it is a label, such as Namibia's, "
                f'{self._text_remedy}. If it is missing, na_values="NA" or --na-values NA says so.'
            )
        return column.without(is_marker)

    def _warn(self, message: str) -> None:
        warn(f"In {self._path}, column {self._name!r} {message}")

    def _example(self, column: TextColumn, is_chosen: np.ndarray) -> str:
        first = int(is_chosen.argmax())
        return f"{column.labels[first].as_py()!r} in {name_rows(self._index, column.codes == first)}"

    def _warn_of_doubtful_markers(self) -> None:
        if self._is_doubtful.any():
            self._warn(
                f"has {self._example(self._column, self._is_doubtful)}, read as missing. If it means zero, write 0. "
                "If it is missing, list it in na_values= in Python, or --na-values in a command."
            )

    def _warn_of_stray_words(self, is_number: np.ndarray) -> None:
        """Warn of words among numbers such as `12,5` or `$3`. A model itself refuses words among plain numbers."""
        found = self._values.labels.filter(is_number)
        if is_number.mean() > 0.5 and not matches(found, r"[-+]?[\d.]+(?:[eE][-+]?\d+)?").all():
            self._warn(
                f"holds numbers, but stays text because of {self._example(self._values, ~is_number)}. Correct it, or "
                f"list it in na_values= if it means a missing value. If these are labels, {self._text_remedy}."
            )

    def _warn_of_units(self, labels: Any) -> None:
        pattern = r"[-+]?\d[\d.,]* ?[\pL°][\pL/²³]*"
        if self._options.is_text(self._name) or not all(matches(x, pattern).all() for x in (labels[:9], labels)):
            return
        units = pc.replace_substring_regex(labels, r"^[-+\d., ]+", "").unique().to_pylist()
        is_measured = contains(labels, r"\d[.,]\d").any() or (len(labels) > 10 and contains(labels, " ").all())
        if len(units) == 1 and is_measured:
            self._warn(
                f"has the unit {units[0]!r} beside each number, so it stays text. Remove the unit. If these are "
                f"labels, {self._text_remedy}."
            )

    def _warn_of_shortened_identifiers(self) -> None:
        labels, pattern = self._values.labels, r"\d(?:[.,]\d{1,5})?E\+1[1-9]"
        if len(labels) < np.sum(self._values.codes >= 0) and all(
            matches(x, pattern).all() for x in (labels[:9], labels)
        ):
            self._warn(
                f"repeats values such as {labels[0].as_py()}, as a spreadsheet shortens long numbers. If they are "
                "identifiers, some have merged: export them again as text."
            )

    def _warn_of_merged_codes(self) -> None:
        """Warn if a column has both 1.1 and 1.10, which are probably two codes that would become one number."""
        labels = self._values.labels
        if (is_lettered := matches(labels, r"\d{2,}E\d+")).any() and matches(labels, r"\d+(?:E\d+)?").all():
            self._warn(
                f"has {self._example(self._values, is_lettered)}, read as a power of ten. If these are identifiers, "
                f"{self._text_remedy}."
            )
        padded = pc.utf8_slice_codeunits(labels.filter(contains(labels, "[.,][1-9]0$")), 0, -1)
        if short := min(padded.filter(pc.is_in(padded, labels)).to_pylist(), default=None):
            self._warn(
                f"has both {short} and {short}0, which are read as one number. If they are codes, {self._text_remedy}."
            )
