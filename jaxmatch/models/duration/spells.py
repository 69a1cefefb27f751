"""A table of times and events, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import complete_rows, numbers, refuse_rows, warn_of_lookalikes

_MOST_CAUSES = 30


@dataclass(frozen=True, eq=False)
class Spells:
    table: pd.DataFrame  # every row given
    kept: np.ndarray
    time: np.ndarray  # of the rows kept
    cause: np.ndarray  # among `causes`, or -1 if censored
    causes: pd.Index

    @classmethod
    def of(
        cls, table: pd.DataFrame, time: str, event: str, censored: Any, others: Sequence[str], missing: str
    ) -> Spells:
        kept = complete_rows(table, [time, event, *others], missing)
        used = table if kept.all() else table[kept]
        times = numbers(used, time)
        refuse_rows(used, times <= 0, f"Column {time!r} is not positive", "Count a part of a period as a half.")
        events = pd.Categorical(used[event])
        labels = events.categories
        if labels.dtype.kind == "f" and np.all(labels == np.round(labels)):
            labels = labels.astype(int)
        causes = pd.Index([label for label in labels if label != censored], name=event)
        if len(causes) > _MOST_CAUSES or not len(causes):
            raise InputError(
                f"Column {event!r} has {len(causes):,} causes. It must say which of a few risks ended each spell, or "
                f"hold {censored!r} if none did."
            )
        if causes.dtype.kind not in "iufb":
            warn_of_lookalikes(used[event])
        is_plain = censored == 0 and list(causes) == list(range(1, len(causes) + 1))
        if len(causes) == len(labels) and censored is not None and not is_plain:
            raise InputError(
                f"No row of {event!r} is {censored!r}, so all of {listing(causes)} would be causes. Name the label of "
                "censored spells with censored=, or pass censored=None if there are none."
            )
        cause = pd.Index(causes, dtype=object).get_indexer(labels.astype(object))[events.codes]
        return cls(table.copy(), kept, times, cause, causes)

    def events(self, weights: np.ndarray) -> np.ndarray:
        """How many spells each cause ended."""
        counts = np.bincount(self.cause + 1, weights, len(self.causes) + 1)[1:]
        if not counts.all():
            raise InputError(
                f"No spell ends by {listing(self.causes[counts == 0])}, so its hazard cannot be estimated. Remove that "
                "category from the events."
            )
        return counts
