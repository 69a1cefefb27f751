"""Delimited text, split into cells.

The delimiter and the header are found on a sample. pyarrow then splits the body block by block, for as long as each
line is one whole row. From the first block where that fails, and always for the last rows, where a footer may be,
Python's csv module takes over. The two give the same cells, so only the speed depends on which is used.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxmatch.frames.reading import layout
from jaxmatch.frames.reading.cells import Batch, Cells, Row, bytes_of, contains, thread_count
from jaxmatch.frames.reading.encodings import Utf8Text, as_utf8
from jaxmatch.frames.reading.options import ReadOptions

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 1000, 100_000
_BLOCK_BYTES = 6 * 2**20  # shared among the threads, so that memory does not grow with their number
_FEWEST_BLOCK_LINES = 200  # blocks shrink towards the end of the file, down to about this many lines
_SPACES = "".join(x for x in map(chr, range(0x3001)) if x.isspace())  # what str.strip removes


class _Dialect(NamedTuple):
    delimiter: str
    skips_spaces: bool = True  # after a delimiter; between spaces, this makes a run of them one delimiter

    def split(self, lines: Iterable[str]) -> Any:
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.skips_spaces)


def read_delimited(file: Path, path: Path, options: ReadOptions) -> Cells:
    """Return the cells of the text in `file`, which messages call `path`."""
    text, skipped = as_utf8(file, path, options.encoding), (options.header or 1) - 1
    doubts: dict[str, None] = {}
    with _lines(text.open()) as lines:
        sample = list(islice(lines, skipped, skipped + 3))
        sample += lines.readlines(_SAMPLE_CHARACTERS)[:_SAMPLE_LINES]
    dialect = _detect_dialect(sample)
    with _lines(text.open()) as lines:
        rows = _rows(islice(lines, skipped, None), skipped, dialect, path, {})
        head = list(islice(layout.filled_rows(rows), layout.HEAD_ROWS))
    declared = [marker for markers in options.na_values.values() for marker in markers]
    raw_lines = dict(enumerate(sample, skipped + 1))
    header = layout.find_header(head, path, doubts, options.header, declared, dialect.delimiter, raw_lines)
    with io.TextIOWrapper(text.open(), "utf-8", newline="") as lines:
        start = sum(len(line.encode()) for line in islice(lines, header.last_line))
    smallest = _FEWEST_BLOCK_LINES * sum(map(len, sample)) // len(sample)
    fields = max(len(head[-1][1]), len(header.names))

    def split(block: tuple[int, bytes]) -> tuple[int, list[Any] | None]:
        return block[0], _split_block(block[1], dialect.delimiter, fields, header)

    def batches() -> Iterator[Batch]:
        position, line, held = start, header.last_line, None
        with text.open() as stream:
            stream.seek(start)
            blocks = _blocks(stream, text.size, smallest) if dialect != _Dialect(" ") else iter(())
            with closing(_in_threads(split, blocks)) as found:
                for begin, columns in found:
                    if columns is None:
                        break
                    if held is not None:  # enough rows follow it that it holds no footer
                        yield Batch(np.arange(line + 1, line + 1 + len(held[0])), held)
                        position, line = begin, line + len(held[0])
                    held = columns
            stream.seek(position)
            with io.TextIOWrapper(stream, "utf-8", newline="") as rest:
                rows = layout.filled_rows(_rows(rest, line, dialect, path, doubts))
                yield from layout.body_batches(rows, header, path, doubts)

    return Cells(header.names, batches, dialect.delimiter, doubts, quotes_na=lambda: _quotes_na(text))


def _blocks(stream: IO[bytes], size: int, smallest: int) -> Iterator[tuple[int, bytes]]:
    """Yield the rest of a file in pieces of whole lines, each with its position."""
    while (begin := stream.tell()) < size:
        wanted = max(min(_BLOCK_BYTES // thread_count(), (size - begin) // 2), smallest)
        stream.seek(begin + wanted)
        length = wanted + len(stream.readline())  # found first, since joining two pieces would copy the block
        stream.seek(begin)
        yield begin, stream.read(length)


def _in_threads(work: Callable[[Any], Any], items: Iterator[Any]) -> Generator[Any, None, None]:
    """Yield the work's results in order, while threads do the next few."""
    threads = thread_count()
    with ThreadPoolExecutor(threads) as pool:
        pending = deque(pool.submit(work, item) for item in islice(items, threads))
        while pending:
            result = pending.popleft().result()
            pending.extend(pool.submit(work, item) for item in islice(items, 1))
            yield result


def _lines(stream: IO[bytes]) -> io.TextIOWrapper:
    """Return the lines of a file from its start, without byte-order marks."""
    start = 0
    while stream.read(3) == codecs.BOM_UTF8:
        start += 3
    stream.seek(start)
    return io.TextIOWrapper(stream, "utf-8", newline="")


def _quotes_na(text: Utf8Text) -> bool:
    with text.open() as stream:
        return any(b'"NA"' in block for block in iter(lambda: stream.read(2**20) + stream.readline(), b""))


def _detect_dialect(sample: list[str]) -> _Dialect:
    """Choose the delimiter that gives the most lines one width. Spaces need more evidence, since labels hold them."""
    if _is_one_column(lines := [line.strip() for line in sample if line.strip() and not layout.is_note(line)]):
        return _Dialect(";" if any("," in line for line in lines) else "\t")
    scores = {dialect: _regularity(dialect, sample) for dialect in map(_Dialect, "\t;|,")}
    best = max(scores, key=scores.__getitem__)
    filled = sum(bool(line.strip()) for line in sample)
    if scores[best][0] == filled:
        return best
    for dialect, lines in ((_Dialect(" ", False), sample), (_Dialect(" "), [line.strip() for line in sample])):
        count, width = _regularity(dialect, lines)
        if count >= max(scores[best][0], filled / 2) and _is_spaced_table(list(dialect.split(lines)), width, sample):
            return dialect
    return best


def _is_one_column(lines: list[str]) -> bool:
    """Return whether lines are a name above numbers, whose commas do not follow a count of the rows."""
    if len(lines) < 2 or re.search("[\t;|, ]", lines[0]):
        return False
    is_counted = any(all(x.startswith(f"{i},") for i, x in enumerate(lines[1:], first)) for first in (0, 1))
    return not (is_counted and len(lines) > 4) and all(re.fullmatch(r"-?\d+([.,]\d+)?", x) for x in lines[1:])


def _regularity(dialect: _Dialect, lines: list[str]) -> tuple[int, int]:
    """Return how many rows have the most common width above one, and that width."""
    try:
        widths = Counter(len(cells) for cells in dialect.split(lines) if len(cells) > 1)
    except csv.Error:  # under the wrong delimiter, a quote may open a cell that never ends
        return 0, 0
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _is_spaced_table(rows: list[list[str]], width: int, sample: list[str]) -> bool:
    """Return whether rows that were split at spaces have names above numbers, and are not one column of phrases."""
    for position, names in enumerate(rows[: layout.HEAD_ROWS]):
        is_quoted = sample[position].startswith('"')
        if len(names) != width and not (len(names) == width - 1 and (width > 2 or is_quoted)):
            continue
        if not any(names) or not all(names[1:]) or any(layout.is_number(x) or re.search("[\t;|,]", x) for x in names):
            continue
        body = [cells for cells in rows[position + 1 :] if any(cells)]
        while body and len(body[-1]) != width and not any(map(layout.is_number, body[-1][:1])):
            body.pop()  # a footer
        full = [cells for cells in body if len(cells) == width]
        columns = ([cell for cell in column if cell] for column in zip(*full, strict=True))
        has_numbers = any(sum(map(layout.is_number, column)) > len(column) / 2 for column in columns)
        return len(full) > 0.9 * len(body) and (has_numbers or is_quoted)
    return False


def _rows(lines: Iterable[str], before: int, dialect: _Dialect, path: Path, doubts: dict[str, None]) -> Iterator[Row]:
    """Yield each row with the number of its last line, where `before` lines precede `lines`."""
    reader, previous = dialect.split(lines), before
    for cells in reader:
        line = before + reader.line_num
        if line > previous + 1 and len(cells) > 1:
            inner = (later for cell in cells for later in cell.splitlines()[1:])
            if any(later.count(dialect.delimiter) == len(cells) - 1 for later in inner):
                doubts[
                    f"In {path}, one cell runs from line {previous + 1} to {line}, and seems to hold whole rows. "
                    "Check for a stray quote there."
                ] = None
        previous = line
        yield line, cells


def _split_block(block: bytes, delimiter: str, fields: int, header: layout.Header) -> list[Any] | None:
    """Return a block's columns, or None unless it is many lines that are each a filled row of `fields` cells."""
    if block.startswith(codecs.BOM_UTF8) or len(block) > 2**30:
        return None
    names = list(map(str, range(fields)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows <= layout.MOST_FOOTER_ROWS:
        return None
    columns, has_quotes = [], b'"' in block
    for chunks in table.columns:
        column = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
        content, offsets = bytes_of(column)
        if np.diff(offsets).max() >= csv.field_size_limit():
            return None
        if content.size and content.view(np.int8).min() <= ord(" "):  # a space, or a byte outside ASCII
            raw = content.tobytes() if has_quotes else b""
            if b"\n" in raw or b"\r" in raw or (b'"' in raw and contains(column, '^ +"').any()):
                return None
            ends = (content.take(at, mode="clip").view(np.int8) for at in (offsets[:-1], offsets[1:] - 1))
            column = pc.utf8_trim(column, _SPACES) if any(x.min() <= ord(" ") for x in ends) else column
        columns.append(column)
    width = len(header.names)
    if any(bytes_of(column)[0].size for column in columns[width:]):
        return None
    if _has_row(columns, [""] * fields) or _has_row(columns, header.cells):
        return None
    return columns[:width]


def _has_row(columns: list[Any], cells: list[str]) -> bool:
    """Return whether some row starts with these cells."""
    found = None
    for column, cell in zip(columns, cells, strict=False):
        found = pc.equal(column, cell) if found is None else pc.and_(found, pc.equal(column, cell))
        if not found.true_count:
            return False
    return True
