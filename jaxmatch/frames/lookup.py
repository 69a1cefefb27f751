"""Finding what a user typed, such as `market=1990`, among a model's labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.frames.identifiers import locate


def find_labels(labels: Iterable[Any], values: Iterable[Any]) -> np.ndarray:
    """Return the position of each value among distinct labels, or -1 where it is absent.

    The rules are those of `locate`. Besides, a date may be given as text, and what cannot be a label is absent.
    """
    items = [x if pd.api.types.is_hashable(x) else None for x in values]
    found = locate(labels, items)
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        for at in np.flatnonzero(found < 0):
            found[at] = labels.get_indexer([items[at]])[0] if isinstance(items[at], str | np.datetime64) else -1
    return found


def find_label(labels: Iterable[Any], value: Any) -> int:
    """Return the position of one value, as `find_labels` does."""
    return int(find_labels(labels, [value])[0])
