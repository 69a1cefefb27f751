"""Columns whose names differ from those asked for only in case or spacing."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import is_dataclass
from typing import Any

import pandas as pd

_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d]\w*)(?![\w(.])")  # in a formula, but not a function's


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


def with_other_spellings(table: pd.DataFrame, mentions: Any, taken: Collection[Any] = ()) -> pd.DataFrame:
    """The table with columns also under the spelling that the `mentions` use, or if they use none, in lower case.

    Those are options and formulas. Nothing is added for a name that fits several columns, or is `taken` by another
    table; nor for a column that is spelt in two ways, since a model would take it for two columns.
    """
    columns, spellings = defaultdict(list), defaultdict(set)
    for name in (name for name in table.columns if isinstance(name, str)):
        columns[_plain(name)].append(name)
    for name in _names(mentions):
        spellings[_plain(name)].add(name)
    added = {}
    for plain, (column, *rivals) in columns.items():
        name, *others = spellings[plain] or [plain]
        if not (rivals or others or name == column or name in taken or name == "np"):
            added[name] = table[column].array
    return pd.concat([table, pd.DataFrame(added, table.index)], axis=1) if added else table
