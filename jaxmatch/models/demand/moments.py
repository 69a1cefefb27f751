"""From parameters to the mean utilities of all markets, and to the moments."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxmatch.inference import InstrumentedMoments
from jaxmatch.models.demand.kernels.inversion import solve_market
from jaxmatch.models.demand.kernels.shares import Factored
from jaxmatch.numerics.fixed_effects import Effects
from jaxmatch.numerics.outputs import WarmStart
from jaxmatch.numerics.solvers import Solution
from jaxmatch.parallel.resources import map_in_batches
from jaxmatch.parallel.shards import Shards

Params = Mapping[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Markets:
    """Padded arrays with a leading axis of markets, or without it for one market."""

    shares: Float[Array, "*T J"]
    present: Bool[Array, "*T J"]
    characteristics: Float[Array, "*T J K"]
    nodes: Float[Array, "*T I N"]
    demographics: Float[Array, "*T I D"]
    weights: Float[Array, "*T I"]
    has_own_nodes: bool = field(metadata={"static": True})  # drawn here, with a column for each characteristic
    outside_good: bool = field(metadata={"static": True})
    method: str = field(metadata={"static": True})
    tolerance: float = field(metadata={"static": True})
    max_steps: int = field(metadata={"static": True})

    @property
    def entries(self) -> int:
        """The size of the largest array that one market's equations need."""
        products = self.shares.shape[-1]
        return products * max(products, self.weights.shape[-1])

    def coefficients(self, params: Params) -> Float[Array, "K I"]:
        """Each consumer's tastes less the mean: `sigma @ nodes + pi @ demographics`.

        As in PyBLP, a column of `sigma` that is all zero takes no column of the nodes that a user gave.
        """
        count, nodes = self.characteristics.shape[-1], self.nodes.shape[-1]
        sigma = jnp.asarray(params.get("sigma", jnp.zeros(count)), dtype=float)
        sigma = jnp.diag(sigma) if sigma.ndim == 1 else sigma
        pi = jnp.asarray(params.get("pi", jnp.zeros((count, 0))), dtype=float)
        used = (sigma != 0).any(axis=0) | self.has_own_nodes
        taken = used[:, None] & (jnp.cumsum(used)[:, None] == jnp.arange(1, nodes + 1)[None])
        loadings = jnp.hstack([sigma @ jnp.where(used.sum() <= nodes, taken, jnp.nan), pi])
        return loadings @ jnp.hstack([self.nodes, self.demographics]).T

    def invert(self, params: Params, start: Array | None = None) -> Solution:
        """One market's mean utilities."""
        arrays = (
            self.shares,
            Factored(self.characteristics, self.coefficients(params)),
            self.weights,
            self.present,
            start,
        )
        return solve_market(*arrays, self.outside_good, self.method, self.tolerance, self.max_steps)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DemandData:
    """The arrays of a `RandomCoefficients` model. Absorbed effects are already out of the two matrices."""

    markets: Markets | Shards
    start: WarmStart
    slots: Int[Array, " rows"]
    effects: Effects
    regressors: Float[Array, "rows L"]
    instruments: Float[Array, "rows M"]
    labels: Any = field(default=None, metadata={"static": True})  # of the parameters, in the data that users get


def _inverted(params: Params, markets: Markets, start: Array) -> Solution:
    return map_in_batches(lambda item: item[0].invert(params, item[1]), (markets, start), markets.entries)


@jax.jit
def absorbed_utilities(params: Params, data: DemandData) -> tuple[Float[Array, " rows"], Any]:
    """The mean utilities without the absorbed effects; and each market's flag, with the next call's start."""
    markets, start = data.markets, data.start.value
    solved = markets.map(_inverted, params, start) if isinstance(markets, Shards) else _inverted(params, markets, start)
    return data.effects.remove(solved.value.ravel()[data.slots]), (solved.converged, WarmStart(solved.value))


MOMENTS = InstrumentedMoments(absorbed_utilities)


def warm_moments(params: Params, data: DemandData) -> tuple[Array, Any]:
    """Return the moments with their flags, for a search that does not concentrate `beta` out."""
    return MOMENTS(params, replace(data, labels=None))
