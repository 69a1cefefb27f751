"""The parameters that users pass, as a fit or as a dict, checked against a model's labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.alignment import Labelled
from jaxmatch.inference import align_known_params, fit_behind, params_of


@dataclass(frozen=True)
class Names:
    """The columns of a model's formulas, and its nests, which label the parameters."""

    linear: tuple[str, ...]
    nonlinear: tuple[str, ...]
    demographics: tuple[str, ...]
    nests: tuple[Any, ...] | None = None
    costs: tuple[str, ...] | None = None
    lognormal: tuple[str, ...] = ()

    @property
    def choices(self) -> dict[str, Any]:
        """The options that a fit records, so that a model with other nests or lognormal tastes can refuse the fit."""
        return {"nests": len(self.nests or ()), "lognormal": ", ".join(self.lognormal)}

    def like(self, params: Any) -> Labelled:
        """Return zeros with the parameters' labels. `sigma` and `rho` take the shapes that they have in `params`."""
        values, tastes = params_of(params), list(self.nonlinear)
        like: Labelled = {"beta": pd.Series(0.0, list(self.linear))}
        if tastes:
            is_diagonal = isinstance(values, Mapping) and len(_shape(values.get("sigma"))) == 1
            like["sigma"] = pd.Series(0.0, tastes) if is_diagonal else pd.DataFrame(0.0, tastes, tastes)
        if self.demographics:
            like["pi"] = pd.DataFrame(0.0, tastes, list(self.demographics))
        if self.nests is not None and isinstance(values, Mapping) and _shape(values.get("rho")):
            like["rho"] = pd.Series(0.0, list(self.nests))
        if self.costs is not None:
            like["gamma"] = pd.Series(0.0, list(self.costs))
        return like

    def checked(self, params: Any, with_costs: bool = False) -> dict[str, Any]:
        """Return the model's own parameters in its order. Others, such as a joined model's, are left out."""
        values, like = params_of(params), self.like(params)
        if not isinstance(values, Mapping):
            raise InputError("params must be a fit of this model, or a dict such as fit.params.")
        if not (with_costs or "gamma" in values):  # only the supply side's moments need gamma
            like.pop("gamma", None)
        for name, table in like.items():
            if name not in values or _shape(values[name]) != table.shape:
                raise InputError(f"params must hold {name!r} with shape {table.shape}. Pass a fit of this model.")
        for name, formula in {"sigma": "nonlinear", "pi": "demographics"}.items():
            if name in values and name not in like and 0 not in _shape(values[name]):
                raise InputError(f"params has {name!r}, but the model has no `{formula}` formula. Pass its own fit.")
        if self.nests is not None and "rho" not in values:
            raise InputError("params must hold 'rho', since the model has nests. Pass a fit of this model.")
        recorded = getattr(fit_behind(params), "specification", {})
        for name in ("nests", "lognormal"):
            if name in recorded and recorded[name] != self.choices.get(name):
                raise InputError(f"This fit is of a model with another choice of {name}. Use the model that made it.")
        found = align_known_params(params, like)
        return {name: found[name] for name in [*like, *["rho"] * (self.nests is not None)]}


def _shape(value: Any) -> tuple[int, ...]:
    """Return a value's shape. Unlike `np.shape`, this accepts a list of traced numbers."""
    return (len(value), *_shape(value[0])) if isinstance(value, list | tuple) and value else np.shape(value)
