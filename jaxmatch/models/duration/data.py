"""A table of times and events, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.frames.checks import as_truth, complete_rows, refuse_rows, warn_of_lookalikes
from jaxmatch.frames.identifiers import find_label, label_index
from jaxmatch.frames.units import Units
from jaxmatch.frames.value_labels import label_codes
from jaxmatch.models.duration.times import Times, read_times, time_columns, upper_limits

_MOST_CAUSES = 30


def _causes(column: pd.Series, censored: Any) -> tuple[np.ndarray, pd.Index]:
    """Return each row's position among the causes, which is -1 if it is censored, and the causes' labels."""
    event = column.name
    truth = None if isinstance(censored, str | None) else as_truth(column)
    events = pd.Categorical(column if truth is None or label_codes(column) else truth)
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
        warn_of_lookalikes(column)
    numbered = list(causes) if codes is None else [codes[label] for label in causes]
    if is_cause.all() and censored is not None and not is_known:
        if not (censored == 0 and numbered == list(range(1, len(causes) + 1))):
            raise InputError(
                f"No row of {event!r} is {censored!r}, so all of {listing(causes)} would be causes. Name the label of "
                "censored spells with censored=, or pass censored=None if there are none."
            )
        if len(causes) == 2:
            warn(
                f"Column {event!r} holds only 1 and 2, so both are taken as causes and no spell as censored. If 1 "
                "means censored, as it often does in R, pass censored=1. If both are causes, pass censored=None."
            )
    return np.where(is_cause, np.cumsum(is_cause) - 1, -1)[events.codes], causes


@dataclass(frozen=True, eq=False)
class Spells:
    table: pd.DataFrame  # every row given
    kept: np.ndarray
    times: Times  # of the rows kept
    cause: np.ndarray  # among `causes`, or -1 if censored
    causes: pd.Index
    units: Units  # the independent observations: groups, or else spells

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        time: Any,
        event: str | None,
        censored: Any,
        others: Sequence[str],
        missing: str,
        entry: str | None = None,
        spell: str | None = None,
        group: str | None = None,
    ) -> Spells:
        low, upper = time_columns(time)
        kept = complete_rows(
            table, [low, *(x for x in (event, entry, spell, group) if x is not None), *others], missing
        )
        if spell is not None and not kept.all():  # what is left of a spell might lack its end
            kept &= ~table[spell].isin(table[spell][~kept]).to_numpy(bool)
            if not kept.any():
                raise InputError(f"Every spell of {spell!r} has a row that lacks a value. Fill those in.")
        used = table if kept.all() else table[kept]
        high = None if upper is None else upper_limits(used, upper)
        cause, causes = (np.zeros(len(used), int), pd.Index([1])) if event is None else _causes(used[event], censored)
        if high is not None:
            is_open = (cause >= 0) & (high == np.inf)
            remedy = f"Give the time by which it had ended in {upper!r}, or count it as censored."
            refuse_rows(used, is_open & (len(causes) > 1), "A spell has a cause but no upper limit", remedy)
            cause = np.where(is_open, -1, cause)
        table = table.copy()
        spells = Units.of(table, kept, spell)
        units = spells if group is None else Units.of(table, kept, group)
        spells.check_constant(f"Column {group!r}", units.codes)
        times = read_times(used, low, high, entry, None if spell is None else spells.codes, cause >= 0)
        return cls(table, kept, times, cause, causes, units)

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

    def rates(self, weights: np.ndarray) -> np.ndarray:
        """Each cause's events per unit of time at risk. An end within an interval is put at its middle."""
        return self.events(weights) / (weights @ ((self.times.time + self.times.high) / 2 - self.times.entry))
