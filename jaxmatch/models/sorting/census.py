"""The checked tables of a sorting model, and step 1 on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd

from jaxmatch.frames.checks import numbers
from jaxmatch.models.sorting import data as tables
from jaxmatch.models.sorting import valuation
from jaxmatch.models.sorting.kernels import noise, system, values


@dataclass(frozen=True, eq=False)
class Census:
    counts: tables.Counts
    neighborhoods: pd.DataFrame | None
    transition: np.ndarray
    children: pd.DataFrame | None
    neighborhood: str
    quality: str
    price: str
    method: str
    discount: float

    @cached_property
    def first_step(self) -> tuple[noise.Estimated, noise.Noise, valuation.Valuation]:
        cells = jax.device_put(values.GroupCounts(self.counts.stayers, self.counts.movers, self.counts.origin))  # type: ignore[arg-type]
        x, shared, converged = values.solve(self.method, cells)
        estimated = noise.Estimated(x, cells.stayers, shared, jax.device_put(self.transition))
        errors = noise.noise(self.method, x, shared, cells)
        return (
            estimated,
            errors,
            valuation.tabulate(self.counts, estimated, errors, np.asarray(converged), self.discount),
        )

    def arrays(self) -> system.Neighborhoods:
        """Return each neighbourhood's flow utilities, and its quality and rent if the model has them."""
        flow = self.first_step[2].flow_utility.reindex(columns=self.counts.groups).fillna(0.0).to_numpy()
        table = self.neighborhoods
        quality, price = (None if table is None else numbers(table, name) for name in (self.quality, self.price))
        return system.Neighborhoods(*jax.device_put((flow, quality, price)))
