"""A table of times and events, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import as_truth, complete_rows, numbers, refuse_rows, warn_of_lookalikes
from jaxmatch.frames.identifiers import find_label, label_index
from jaxmatch.frames.value_labels import label_codes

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
        truth = None if isinstance(censored, str | None) else as_truth(used[event])
        events = pd.Categorical(used[event] if truth is None or label_codes(used[event]) else truth)
        if isinstance(censored, int) and find_label(events.categories, censored) < 0 and str(censored) in events:
            censored = str(censored)  # the levels of a factor from R are text, even if they spell numbers
        codes, is_known = label_codes(events), find_label(events.categories, censored) >= 0
        if codes or events.categories.dtype.kind in "biuf":  # a code that no row has is no cause
            events = events.remove_unused_categories()
        labels = events.categories
        if labels.dtype.kind == "f" and np.all(labels == np.round(labels)):
            labels = labels.astype(int)
        is_cause = np.arange(len(labels)) != find_label(labels, censored)
        causes = label_index(labels[is_cause], event)
        if len(causes) > _MOST_CAUSES or not len(causes):
            raise InputError(
                f"Column {event!r} has {len(causes):,} causes. It must say which of a few risks ended each spell, or "
                f"hold {censored!r} if none did."
            )
        if causes.dtype.kind not in "iufb":
            warn_of_lookalikes(used[event])
        numbered = list(causes) if codes is None else [codes[label] for label in causes]
        is_plain = censored == 0 and numbered == list(range(1, len(causes) + 1))
        if is_cause.all() and censored is not None and not (is_plain or is_known):
            raise InputError(
                f"No row of {event!r} is {censored!r}, so all of {listing(causes)} would be causes. Name the label of "
                "censored spells with censored=, or pass censored=None if there are none."
            )
        cause = np.where(is_cause, np.cumsum(is_cause) - 1, -1)[events.codes]
        return cls(table.copy(), kept, times, cause, causes)

    @property
    def survival(self) -> str:
        """The label, beside the causes, of not having ended. It is bracketed if a cause has the same name."""
        label = "survival"
        while label in self.causes.tolist():
            label = f"({label})"
        return label

    def events(self, weights: np.ndarray) -> np.ndarray:
        """How many spells each cause ended."""
        counts = np.bincount(self.cause + 1, weights, len(self.causes) + 1)[1:]
        if not counts.all():
            raise InputError(
                f"No spell ends by {listing(self.causes[counts == 0])}, so its hazard cannot be estimated. Remove that "
                "category from the events."
            )
        return counts
