"""Columns whose names differ from those asked for only in case or spacing."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from typing import Any

import pandas as pd

_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)(?![\w(])")  # in a formula, but not a function's


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def _names(mention: Any) -> Iterator[str]:
    if isinstance(mention, str):
        yield from (mention, *(quoted or bare for quoted, bare in _NAME.findall(mention)))
    elif isinstance(mention, Mapping | list | tuple) or is_dataclass(mention):
        parts = (
            mention
            if isinstance(mention, list | tuple)
            else (mention if isinstance(mention, Mapping) else vars(mention)).values()
        )
        for part in parts:
            yield from _names(part)


def with_other_spellings(table: pd.DataFrame, mentions: Any) -> pd.DataFrame:
    """The table with each column also under its lower-case name, and under any spelling of it in the `mentions`.

    Those are options and formulas. A name that fits several columns is not added, so nothing is guessed.
    """
    by_plain = defaultdict(list)
    for name in table.columns:
        if isinstance(name, str):
            by_plain[_plain(name)].append(name)
    sources = {name: by_plain.get(_plain(name), []) for name in (*by_plain, *_names(mentions))}
    added = {name: table[own[0]] for name, own in sources.items() if len(own) == 1 and name not in table.columns}
    return (
        pd.concat([table, pd.DataFrame({name: x.array for name, x in added.items()}, table.index)], axis=1)
        if added
        else table
    )
