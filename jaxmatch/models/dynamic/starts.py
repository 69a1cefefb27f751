"""Starting values, from a dict or from an earlier fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.inference import Estimates, changed_start
from jaxmatch.models.dynamic import latent_types
from jaxmatch.models.dynamic.frequencies import KEY
from jaxmatch.models.dynamic.primitives import SHARES, Primitives


def starting_space(start: Any, fixed: Any, primitives: Primitives, has_frequencies: bool, inputs: Any = None) -> Any:
    """Return the parameters to search over. They include any types' shares, but nothing from an earlier step."""
    adds_shares = primitives.types is not None and primitives.type_shares is None
    if isinstance(start, Estimates) and (adds_shares or has_frequencies) and isinstance(start.params, Mapping):
        is_whole = getattr(start, "records_constraints", False) and (SHARES in start.params or not adds_shares)
        if not is_whole:
            known, held = {KEY, *getattr(inputs, "params", ())}, np.flatnonzero(start.is_fixed)
            own = {start.labels[at]: start.vector[at] for at in held if start.labels[at].partition("[")[0] not in known}
            names = [name for name in start.params if name not in known]
            start, fixed = {name: _labelled(start, name) for name in names}, own | dict(fixed or {}) or None
    if has_frequencies and isinstance(start, Mapping):
        start = {name: x for name, x in start.items() if name != KEY}
    if adds_shares and not isinstance(start, Estimates):
        start = latent_types.with_type_shares(start, primitives)
    return changed_start(start, fixed=fixed, inputs=inputs)


def _labelled(fit: Estimates, name: str) -> Any:
    """Return a fit's parameter, with the labels of its entries."""
    value, inside = fit.params[name], [x[len(name) + 1 : -1] for x in fit.labels if x.startswith(f"{name}[")]
    if getattr(value, "ndim", None) == 1:
        return pd.Series(np.asarray(value), inside)
    if getattr(value, "ndim", None) == 2 and all(x.count(", ") == 1 for x in inside):
        pairs = np.reshape([x.split(", ") for x in inside], (*value.shape, 2))
        return pd.DataFrame(np.asarray(value), pairs[:, 0, 0], pairs[0, :, 1])
    return value


def further_starts(starts: Any, first: Any, primitives: Primitives) -> Any:
    """Return the option `starts`, with the types' shares of the `first` start added to each dict that lacks them."""
    if not (isinstance(starts, list | tuple) and primitives.types is not None and SHARES in first):
        return starts
    return [{**own, SHARES: own.get(SHARES, first[SHARES])} if isinstance(own, Mapping) else own for own in starts]
