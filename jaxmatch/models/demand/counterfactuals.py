"""What the estimates imply in every market, as pure functions of the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.checks import numbers
from jaxmatch.inference import fit_behind
from jaxmatch.models.demand.data import Specification
from jaxmatch.models.demand.kernels.pricing import Demand, Owners
from jaxmatch.models.demand.markets import Margin, Markets, Params
from jaxmatch.models.demand.moments import in_markets
from jaxmatch.models.demand.ownership import as_column, one_per_row, owners_of
from jaxmatch.numerics.guarded import is_known
from jaxmatch.parallel.resources import map_in_batches


@partial(jax.jit, static_argnames="outcome")
def _in_markets(outcome: Callable[..., Any], params: Params, markets: Markets, margin: Margin, *arrays: Any) -> Any:
    def one(item: tuple[Any, ...]) -> Any:
        market, margin, *rest = item
        solved = market.invert(params)
        demand = margin.demand(market, params, solved.value)
        is_valid = solved.converged & (demand.rule.scale > 0).all()
        return jax.tree.map(lambda x: jnp.where(is_valid, x, jnp.nan), outcome(demand, margin.observed, *rest))

    return map_in_batches(one, (markets, margin, *arrays), markets.entries)


def evaluate(
    spec: Specification,
    outcome: Callable[..., Any],
    params: Any,
    *arrays: Any,
    column: str | None = None,
    at: Any = None,
) -> Any:
    """Return `outcome(demand, observed prices, *arrays)` for each market, padded to the largest market.

    `column` names a characteristic that takes the place of prices. `at` selects markets by position.
    """
    params = spec.names.checked(params)
    items = spec.markets, spec.moving_prices() if column in (None, spec.prices) else spec.margin(str(column)), *arrays
    return _in_markets(outcome, params, *(items if at is None else jax.tree.map(lambda x: x[np.asarray(at)], items)))


def matrices(
    spec: Specification,
    outcome: Callable[..., Array],
    params: Any,
    market: Any,
    *arrays: Any,
    column: str | None = None,
) -> Array:
    """Return one market's square matrix of an outcome, or all markets' matrices stacked by the rows of `products`."""
    if market is None:
        return by_row(spec, evaluate(spec, outcome, params, *arrays, column=column))
    at = spec.position(market)
    size = spec.ragged.sizes[at]
    return evaluate(spec, outcome, params, *arrays, column=column, at=[at])[0, :size, :size]


def by_row(spec: Specification, padded: Array) -> Array:
    """Turn an array with axes of markets and padded products into one with the rows of `products`."""
    return padded[spec.ragged.group, spec.ragged.place]


def padded(spec: Specification, name: str, values: Any) -> Array | None:
    """Check the user's numbers for each row, and arrange them by market and product. None stays None."""
    if values is None:
        return None
    values = one_per_row(spec.products, name, values)
    if is_known(values):
        values = numbers(as_column(spec.products, name, values), name)
    return jnp.asarray(values, float)[spec.ragged.rows]


def removed(spec: Specification, without: Any) -> np.ndarray | None:
    """Check the user's mask of withdrawn products, and arrange it by market and product. None stays None."""
    if without is None:
        return None
    mask = np.asarray(one_per_row(spec.products, "without", without))
    if not np.isin(mask, (0, 1)).all():
        raise InputError('without must be True for each row to take away, as in products["product_ids"] == "minivan".')
    return mask.astype(bool)[spec.ragged.rows]


def owners(spec: Specification, firms: Any) -> Owners:
    return owners_of(spec.products, spec.ragged, firms, spec.firm)


def negative_costs(spec: Specification, costs: Any) -> str:
    """Return a message that counts the negative costs, or an empty string if there are none."""
    if not (count := int(np.sum(np.asarray(costs) < 0))):
        return ""
    return (
        f"{count:,} of the {len(spec.products):,} implied marginal costs are negative. Demand for those products is "
        "too inelastic for Bertrand pricing. If they are many, use stronger instruments or estimate a supply side."
    )


def warn_of_negative_costs(spec: Specification, params: Any, before: Owners) -> None:
    """Warn if the implied costs are negative. Under `fit.derive`, whose parameters are traced, check the estimates."""
    if is_known(values := spec.names.checked(fit_behind(params))):
        with jax.ensure_compile_time_eval():
            costs = np.asarray(_in_markets(Demand.costs, values, spec.markets, spec.margin(spec.prices), before))
        if message := negative_costs(spec, costs[spec.ragged.present]):
            warn(message)


def costs(spec: Specification, params: Any, firms: Any) -> Array:
    """Return each row's implied marginal cost, with a warning if any are negative."""
    before = owners(spec, firms)
    found = by_row(spec, evaluate(spec, Demand.costs, params, before))
    if not is_known(found):
        warn_of_negative_costs(spec, params, before)
    elif message := negative_costs(spec, found):
        warn(message)
    return found


def _without(demand: Demand, gone: Array | None) -> Demand:
    return demand if gone is None else replace(demand, rule=replace(demand.rule, present=demand.rule.present & ~gone))


def own_elasticities(demand: Demand, observed: Array) -> Array:
    return jnp.diag(demand.elasticities(observed))


def shares(demand: Demand, observed: Array, prices: Array | None, gone: Array | None) -> Array:
    return _without(demand, gone).shares(observed if prices is None else prices)


def surplus(demand: Demand, observed: Array, prices: Array | None, gone: Array | None) -> Array:
    return _without(demand, gone).consumer_surplus(observed if prices is None else prices)


def merger_prices(demand: Demand, observed: Array, after: Owners, costs: Any, gone: Array | None) -> Array:
    """Return one market's prices under the owners `after`. `costs` is an array, or the old owners that imply costs."""
    costs = demand.costs(observed, costs) if isinstance(costs, Owners) else costs
    solved = _without(demand, gone).equilibrium(costs, after, observed)
    return jnp.where(solved.converged, solved.value, jnp.nan)


def merger(
    demand: Demand, observed: Array, before: Owners, after: Owners, savings: Array, gone: Array | None
) -> dict[str, Array]:
    """Return the prices, shares and profits, and the surplus, each with a first axis for before and after."""
    old = demand.costs(observed, before)
    costs, later = jnp.stack([old, old * (1 - savings)]), _without(demand, gone)
    prices = jnp.stack([observed, merger_prices(demand, observed, after, costs[1], gone)])
    sold = jnp.stack([demand.shares(observed), later.shares(prices[1])])
    welfare = jnp.stack([demand.consumer_surplus(observed), later.consumer_surplus(prices[1])])
    return {"price": prices, "share": sold, "profit": (prices - costs) * sold, "surplus": welfare}


def has_linear_prices(spec: Specification) -> bool:
    """Return whether each consumer's marginal utility of money is one constant across a market's products."""
    found = spec.margin(spec.prices)
    for part in (found.linear, found.nonlinear):
        for k, factors in enumerate(part.factors):
            is_plain = factors in ((spec.prices,), (f"I(-{spec.prices})",))
            if factors and (not is_plain or np.ptp(part.rest[..., k], axis=1).any()):
                return False
    return True


def require_linear_prices(spec: Specification) -> None:
    if not has_linear_prices(spec):
        raise InputError(
            f"Consumer surplus needs each consumer to value money alike in every product, so {spec.prices!r} "
            "must enter untransformed, and interact with nothing that varies within a market."
        )


@jax.jit
def _mean_utilities(params: Params, markets: Markets) -> Array:
    found = in_markets(params, markets)
    return jnp.where(found["converged"][:, None], found["utilities"], jnp.nan)


def mean_utilities(spec: Specification, params: Any) -> Array:
    return by_row(spec, _mean_utilities(spec.names.checked(params), spec.data.markets))
