"""From checked spells to the arrays of the likelihood."""

from __future__ import annotations

import jax
import numpy as np

from jaxmatch.frames.ragged import Ragged
from jaxmatch.models.duration.data import Spells
from jaxmatch.models.duration.kernels.histories import Episodes, HistoryData
from jaxmatch.models.duration.kernels.likelihood import DurationData
from jaxmatch.models.duration.kernels.predictions import Family


def _size_classes(sizes: np.ndarray) -> np.ndarray:
    """Assign each spell or group to a block, given its number of rows. A block is padded to its longest member.

    Each block is compiled separately, so there are several only if one block would be mostly padding.
    """
    if sizes.max() * len(sizes) <= max(3 * sizes.sum(), 4096):
        return np.zeros(len(sizes), int)
    return np.unique(np.floor(np.log(sizes.max() / sizes) / np.log(4)), return_inverse=True)[1]


def arrays_of(spells: Spells, design: np.ndarray, family: Family) -> DurationData | HistoryData:
    """Return `DurationData` if every spell is one row with an exact time from zero, and otherwise `HistoryData`."""
    entry, time, high, is_first = spells.times
    ended, unit = (spells.cause[:, None] == np.arange(len(spells.causes))).astype(float), spells.units.codes
    has_intervals = bool(np.any(high > time))
    if spells.units.count == len(time) and time.all() and not (entry.any() or has_intervals or family.breaks):
        return DurationData.of(design, np.log(time), ended, family.hazard, family.nodes)
    delay = entry * is_first * bool(family.nodes)  # given its frailty, a spell is followed from time zero
    entry, delay = (x if x.any() else None for x in (entry - delay, delay))  # type: ignore[assignment]
    rows = Episodes(design, entry, time, high if has_intervals else None, ended, delay)  # type: ignore[arg-type]
    classes, blocks = _size_classes(np.bincount(unit)), []
    for number in range(classes.max() + 1):
        is_own = classes[unit] == number
        ragged = Ragged.of(np.unique(unit[is_own], return_inverse=True)[1], int(np.sum(classes == number)))
        blocks.append(jax.tree.map(lambda x, ragged=ragged, is_own=is_own: ragged.pad(x[is_own]), rows))
    order = np.argsort(np.argsort(classes, kind="stable")) if len(blocks) > 1 else None
    return jax.device_put(HistoryData(tuple(blocks), order, family.hazard, family.breaks, family.nodes))  # type: ignore[arg-type]
