"""The parameters that users pass, as a fit or as a dict, checked against a model's labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.alignment import Labelled
from jaxmatch.inference import align_known_params, params_of


@dataclass(frozen=True)
class Names:
    """The columns of a model's three formulas, which label `beta`, `sigma` and `pi`."""

    linear: tuple[str, ...]
    nonlinear: tuple[str, ...]
    demographics: tuple[str, ...]

    def like(self, params: Any) -> Labelled:
        """Zeros with the parameters' labels. `sigma` is only a diagonal if it is so in `params`."""
        values, tastes = params_of(params), list(self.nonlinear)
        like: Labelled = {"beta": pd.Series(0.0, list(self.linear))}
        if tastes:
            is_diagonal = isinstance(values, Mapping) and len(_shape(values.get("sigma"))) == 1
            like["sigma"] = pd.Series(0.0, tastes) if is_diagonal else pd.DataFrame(0.0, tastes, tastes)
        if self.demographics:
            like["pi"] = pd.DataFrame(0.0, tastes, list(self.demographics))
        return like

    def checked(self, params: Any) -> dict[str, Any]:
        """Return the model's own parameters in its order. Others, such as a supply side's, are left out."""
        values, like = params_of(params), self.like(params)
        if not isinstance(values, Mapping):
            raise InputError("params must be a fit of this model, or a dict such as fit.params.")
        for name, table in like.items():
            if name not in values or _shape(values[name]) != table.shape:
                raise InputError(f"params must hold {name!r} with shape {table.shape}. Pass a fit of this model.")
        for name, formula in {"sigma": "nonlinear", "pi": "demographics"}.items():
            if name in values and name not in like and 0 not in _shape(values[name]):
                raise InputError(f"params has {name!r}, but the model has no `{formula}` formula. Pass its own fit.")
        found = align_known_params(params, like)
        return {name: found[name] for name in like}


def _shape(value: Any) -> tuple[int, ...]:
    """Unlike `np.shape`, this takes a list of traced numbers."""
    return (len(value), *_shape(value[0])) if isinstance(value, list | tuple) and value else np.shape(value)
