"""From parameters to the residuals of demand, of supply and of any surveys, and to the moments."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmatch.inference import InstrumentedMoments
from jaxmatch.models.demand.kernels.micro import Parts, expected_sums
from jaxmatch.models.demand.kernels.pricing import Owners, implied_markups
from jaxmatch.models.demand.kernels.sums import Utility
from jaxmatch.models.demand.markets import Margin, Markets, Params
from jaxmatch.numerics.fixed_effects import Effects
from jaxmatch.numerics.outputs import WarmStart
from jaxmatch.numerics.platform import CACHE_ENTRIES
from jaxmatch.parallel.resources import map_in_batches
from jaxmatch.parallel.shards import Shards


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Supply:
    """The arrays and options of the supply side."""

    margin: Margin
    owners: Owners
    is_log: bool = field(metadata={"static": True})
    floor: float | None = field(metadata={"static": True})

    def outcome(self, market: Markets, params: Params, utility: Utility) -> Float[Array, " J"]:
        """Return one market's implied marginal costs, after any floor and log, as the outcome of the cost equation."""
        slopes = self.margin.slopes(params, utility.deviations.tastes)
        markups = implied_markups(utility, slopes, market.weights, market.rule(params), self.owners)
        costs = self.margin.observed - markups
        costs = jnp.where(market.present, costs if self.floor is None else jnp.maximum(costs, self.floor), 1.0)
        return jnp.log(costs) if self.is_log else costs


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Surveys:
    """The arrays of all surveys' micro moments."""

    parts: Parts
    observed: Float[Array, " moments"]
    statistics: Any = field(metadata={"static": True})  # a function from the parts' sums to the moments' values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DemandData:
    """The arrays of a `RandomCoefficients` model. Fixed effects are projected out of regressors and instruments."""

    markets: Markets | Shards
    start: WarmStart
    slots: Int[Array, " rows"]
    effects: tuple[Effects, ...]  # of demand, and of any supply
    regressors: Float[Array, "rows L"]
    instruments: Float[Array, "rows M"]
    equations: tuple[int, ...] = field(metadata={"static": True})  # the equation of each instrument
    supply: Supply | None = None
    surveys: Surveys | None = None
    labels: Any = field(default=None, metadata={"static": True})  # the parameters' labels, only in `model.data`

    @property
    def batches_itself(self) -> bool:
        """Whether the markets of a joint fit are solved a few at a time, in arrays that stay in a CPU's cache."""
        is_joint = self.supply is not None or self.surveys is not None
        return is_joint and isinstance(self.markets, Markets) and self.markets.entries <= 4 * CACHE_ENTRIES

    small_operations = batches_itself


def _in_market(params: Params, item: tuple[Markets, Any, Supply | None, Parts | None]) -> dict[str, Array]:
    market, start, supply, parts = item
    deviations = market.deviations(params)
    solved = market.invert(params, start, deviations)
    found = {"utilities": solved.value, "converged": solved.converged}
    found["start"] = solved.value + market.nesting_term(params)
    utility = Utility(solved.value, deviations)
    if supply is not None:
        found["costs"] = supply.outcome(market, params, utility)
    if parts is not None:
        found["sums"] = expected_sums(parts, market.rule(params), utility, market.weights)
    return found


def in_markets(
    params: Params, markets: Markets, start: Any = None, supply: Supply | None = None, parts: Parts | None = None
) -> dict[str, Array]:
    """Return each market's mean utilities, convergence flag and next warm start, and any costs and survey sums."""
    has_pairs = parts is not None and parts.second is not None and markets.nests is not None
    entries = markets.entries * (markets.shares.shape[-1] if has_pairs else 1 if supply is None else 4)
    return map_in_batches(partial(_in_market, params), (markets, start, supply, parts), entries)


@jax.jit
def residuals(params: Params, data: DemandData) -> tuple[Float[Array, "rows equations"], Any]:
    """Return the residuals, and a pair of the markets' convergence flags and the next warm start.

    The residuals' columns are the unobserved qualities, any cost shocks, and each micro moment's observed less
    predicted value.
    """
    markets, start, count = data.markets, data.start.value, len(params["beta"])
    if isinstance(markets, Shards):
        found = markets.map(in_markets, params, start)
    else:
        found = in_markets(params, markets, start, data.supply, data.surveys.parts if data.surveys else None)
    linear = [data.regressors[:, :count] @ params["beta"]]
    linear += [] if data.supply is None else [data.regressors[:, count:] @ params["gamma"]]
    columns = [
        (effects.remove(found[name].ravel()[data.slots]) - fitted)[:, None]
        for name, effects, fitted in zip(("utilities", "costs"), data.effects, linear, strict=False)
    ]
    if data.surveys is not None:
        gaps = data.surveys.observed - data.surveys.statistics(found["sums"].sum(axis=0))
        columns.append(jnp.broadcast_to(gaps, (len(data.slots), len(gaps))))
    return jnp.hstack(columns), (found["converged"], WarmStart(found["start"]))


def warm_moments(params: Params, data: DemandData) -> tuple[Array, Any]:
    """Return the moments, with convergence flags and the next warm start, for a search over all the parameters."""
    return InstrumentedMoments(residuals, data.equations)(params, replace(data, labels=None))
