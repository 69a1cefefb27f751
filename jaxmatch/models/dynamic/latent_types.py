"""Unobserved types that last for a unit's whole history (Arcidiacono and Miller 2011)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.ragged import Ragged
from jaxmatch.inference import Fixed, Simplex
from jaxmatch.limits import check_size
from jaxmatch.models.dynamic.data import Panel
from jaxmatch.models.dynamic.likelihood import Histories
from jaxmatch.models.dynamic.primitives import SHARES, Primitives

_MOST_TYPES = 100


def check_types(types: Any, type_shares: Any, has_long_run: bool) -> None:
    if types is None:
        if type_shares is not None:
            raise InputError("type_shares is for a model with unobserved types. Give their number, as in types=2.")
        return
    check_size("types", types, _MOST_TYPES, 2)
    if not (type_shares is None or callable(type_shares) or np.array_equal(type_shares, "stationary")):
        raise InputError(
            f'type_shares must be "stationary" or a function of the parameters. To hold the shares, fit with '
            f'fixed={{"{SHARES}": ...}}.'
        )
    if isinstance(type_shares, str) and not has_long_run:
        raise InputError('type_shares="stationary" needs a long run, which a horizon or an ending rules out.')


def histories_of(panel: Panel) -> Histories:
    """Return each unit's distinct choices with their counts, and its first state."""
    distinct, counts = np.unique(np.column_stack([panel.units.codes, *panel.cells]), axis=0, return_counts=True)
    ragged = Ragged.of(distinct[:, 0], panel.units.count)
    widths = (0, 0), (0, -ragged.shape[1] % 8)  # so that similar panels share a compiled program
    cells = tuple(np.pad(own[ragged.rows], widths, mode="edge") for own in distinct.T[1:])
    return jax.device_put(Histories(cells, np.pad(ragged.pad(1.0 * counts), widths), panel.cells[-2][panel.first_rows]))  # type: ignore[arg-type]


def with_type_shares(start: Any, primitives: Primitives) -> dict[str, Any]:
    """Return `start` with the types' shares on a simplex."""
    assert primitives.types is not None
    if not isinstance(start, Mapping):
        raise InputError(f"With types, start must be a dict, to which the model adds {SHARES!r}.")
    shares = start.get(SHARES, np.full(primitives.types, 1 / primitives.types))
    if not isinstance(shares, Simplex | Fixed):
        shares = Simplex(shares if isinstance(shares, pd.Series) else np.asarray(shares, float))
    return {**start, SHARES: shares}


def initial_conditions(panel: Panel, primitives: Primitives) -> list[str]:
    """Return a remark if the model takes first states to say nothing about types, although they differ."""
    if primitives.types is None or primitives.type_shares is not None or primitives.is_stationary:
        return []
    return [
        "Units start in different states, and these are taken to say nothing about their types. If earlier choices "
        "led to them, the estimates are biased: see the option type_shares."
    ] * bool(np.ptp(panel.cells[-2][panel.first_rows]))
