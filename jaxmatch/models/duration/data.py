"""A table of times and events, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.frames.checks import as_truth, complete_rows, numbers, refuse_rows, require_columns, warn_of_lookalikes
from jaxmatch.frames.identifiers import find_label, label_index
from jaxmatch.frames.units import Units
from jaxmatch.frames.value_labels import label_codes
from jaxmatch.models.duration.times import Times, read_times, rows_continue, time_columns, upper_limits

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


def _ends(table: pd.DataFrame, upper: Any, event: Any, censored: Any) -> tuple[np.ndarray, pd.Index, Any]:
    """Return each row's cause as in `_causes`, the causes' labels, and any upper limits.

    With one risk, a spell that has no finite upper limit is censored.
    """
    cause, causes = (np.zeros(len(table), int), pd.Index([1])) if event is None else _causes(table[event], censored)
    if upper is None:
        return cause, causes, None
    high = upper_limits(table, upper)
    is_open = (cause >= 0) & (high == np.inf)
    if event is not None:
        remedy = f"Give the time by which it had ended in {upper!r}, which for an exact end is the lower limit."
        is_unclear = is_open & (table[upper].isna().to_numpy() | (len(causes) > 1))
        refuse_rows(table, is_unclear, "A spell has a cause but no upper limit", remedy)
    return np.where(is_open, -1, cause), causes, high


def _until_incomplete(
    table: pd.DataFrame, is_complete: np.ndarray, spell: str, time: str, has_ended: Any
) -> np.ndarray:
    """Return the mask of the rows that come before their spell's first incomplete one, where it is then censored.

    Dropping whole spells would drop the long ones more often, since they have more rows.
    """
    stops = np.full(len(table), -np.inf)  # a row without a time may be its spell's first
    is_timed = table[time].notna().to_numpy()
    stops[is_timed] = numbers(table[[time]][is_timed], time)
    limits = pd.Series(np.where(is_complete, np.inf, stops)).groupby(pd.factorize(table[spell])[0]).transform("min")
    kept = is_complete & (stops <= limits.to_numpy())
    if (is_tied := kept & (stops == limits.to_numpy())).any():  # an end within an interval comes last
        kept[kept] = ~(has_ended(table[kept]) & is_tied[kept])
    if not kept.any():
        raise InputError(f"The first row of every spell of {spell!r} lacks a value. Fill those in.")
    return kept


@dataclass(frozen=True, eq=False)
class Spells:
    """A checked table of spells, with the times and the cause of each row that is used."""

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
        (low, upper), table = time_columns(time), table.copy()
        if upper is not None:  # as in R, an empty lower limit says that the spell ended before the upper one
            require_columns(table, [low])
            if (is_early := table[low].isna() & np.isfinite(upper_limits(table, upper))).any():
                table[low] = table[low].where(~is_early, 0)
        needed = [low, *(x for x in (event, entry, spell, group) if x is not None), *others]
        kept = complete_rows(table, needed, missing)
        if spell is not None and not kept.all():
            kept = _until_incomplete(table, kept, spell, low, lambda rows: _ends(rows, upper, event, censored)[0] >= 0)
        used = table if kept.all() else table[kept]
        cause, causes, high = _ends(used, upper, event, censored)
        spells = Units.of(table, kept, spell)
        units = spells if group is None else Units.of(table, kept, group)
        spells.check_constant(f"Column {group!r}", units.codes)
        times = read_times(used, low, high, entry, None if spell is None else spells.codes, cause >= 0)
        if group is not None and spell is None and rows_continue(times, units.codes):
            warn(
                f"Most late entries are at the time when another row of the same {group!r} stops, but each row is "
                "taken as a spell of its own, which biases the frailties. If those rows are one spell, name its "
                "column with spell=. If they are repeated spells, count each one's time from zero."
            )
        return cls(table, kept, times, cause, causes, units)

    @property
    def survival(self) -> str:
        """The label, beside the causes, of not having ended. It is bracketed if a cause has the same name."""
        label = "survival"
        while label in self.causes.tolist():
            label = f"({label})"
        return label

    def events(self, weights: np.ndarray) -> np.ndarray:
        """Return the weighted number of spells that each cause ended, and refuse a cause that ended none."""
        counts = np.bincount(self.cause + 1, weights, len(self.causes) + 1)[1:]
        if not counts.all():
            raise InputError(
                f"No spell ends by {listing(self.causes[counts == 0])}, so its hazard cannot be estimated. Remove that "
                "category from the events."
            )
        return counts

    def rates(self, weights: np.ndarray) -> np.ndarray:
        """Return each cause's events per unit of time at risk. An end within an interval is put at the middle."""
        exposure = (self.times.time + self.times.high) / 2 - self.times.entry
        return self.events(weights) / np.sum(weights * exposure)  # a product by BLAS would set its threads spinning
