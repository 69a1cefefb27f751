"""What the estimates imply in every market, as pure functions of the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxmatch.errors import InputError, suggestion
from jaxmatch.frames.alignment import by_label
from jaxmatch.frames.checks import complete_rows, numbers, require_columns
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.frames.identifiers import find_label
from jaxmatch.frames.responses import Response, response
from jaxmatch.models.demand.data import Specification
from jaxmatch.models.demand.kernels.pricing import Demand
from jaxmatch.models.demand.moments import Markets, Params
from jaxmatch.numerics.guarded import is_known
from jaxmatch.parallel.resources import map_in_batches


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Margin:
    """Markets in which one column can move, while each product's unobserved quality stays as it is."""

    markets: Markets
    observed: Float[Array, "*T J"]
    linear: Response
    nonlinear: Response


def margin(spec: Specification, column: str) -> Margin:
    if column not in spec.margins:
        require_columns(spec.products, [column])
        if not any(column in spec.columns_read(part) for part in (spec.linear, spec.nonlinear)):
            raise InputError(f"Neither formula reads {column!r}, so demand does not respond to it. Add it to one.")
        values = numbers(spec.products, column)
        if spec.is_absorbed(values):
            raise InputError(
                f"The absorbed effects hold the mean taste for {column!r}, so the response to it is not identified. "
                "Absorb fewer effects, and put it in the linear formula."
            )
        parts = [response(part, spec.products, column) for part in (spec.linear, spec.nonlinear)]
        padded = jax.tree.map(lambda leaf: leaf[spec.ragged.rows], (values, *parts))
        spec.margins[column] = Margin(spec.markets, *padded)
    return spec.margins[column]


@partial(jax.jit, static_argnames="outcome")
def _in_markets(outcome: Callable[..., Array], params: Params, margin: Margin, *arrays: Any) -> Array:
    def one(item: tuple[Margin, tuple[Any, ...]]) -> Array:
        (market, observed, linear, nonlinear), rest = vars(item[0]).values(), item[1]
        solved, tastes = market.invert(params), market.coefficients(params)
        beta = jnp.pad(params["beta"], (len(linear.factors) - len(params["beta"]), 0))  # an absorbed constant is first

        def utility(values: Array) -> Array:
            return (solved.value + (linear(values) - linear(observed)) @ beta)[:, None] + nonlinear(values) @ tastes

        found = outcome(Demand(utility, market.weights, market.present, market.outside_good), observed, *rest)
        return jnp.where(solved.converged, found, jnp.nan)

    return map_in_batches(one, (margin, arrays), margin.markets.entries)


def evaluate(
    spec: Specification, outcome: Callable[..., Array], params: Any, *arrays: Any, column: str | None = None
) -> Array:
    """`outcome(demand, observed prices, *arrays)` in every market, padded."""
    return _in_markets(outcome, spec.names.checked(params), margin(spec, column or spec.prices), *arrays)


def position(spec: Specification, market: Any) -> int:
    at = find_label(spec.labels, market)
    if at < 0:
        raise InputError(f"There is no market {market!r}.{suggestion(market, spec.labels)} See model.markets.")
    return at


def matrices(spec: Specification, outcome: Callable[..., Array], params: Any, market: Any, column: str | None) -> Array:
    """One market's square matrix, or all markets' one above another."""
    if market is None:
        return by_row(spec, evaluate(spec, outcome, params, column=column))
    params, at = spec.names.checked(params), position(spec, market)
    alone, size = (
        jax.tree.map(lambda leaf: leaf[at : at + 1], margin(spec, column or spec.prices)),
        spec.ragged.sizes[at],
    )
    return _in_markets(outcome, params, alone)[0, :size, :size]


def by_row(spec: Specification, padded: Array) -> Array:
    return padded[spec.ragged.group, spec.ragged.place]


def _one_per_row(spec: Specification, name: str, values: Any) -> Any:
    values = by_label(name, to_pandas(values), spec.products.index, of="products")
    if np.shape(values) != (len(spec.products),):
        raise InputError(f"{name} has shape {np.shape(values)}. Give one for each of the {len(spec.products):,} rows.")
    return values


def _as_column(spec: Specification, name: str, values: Any) -> pd.DataFrame:
    """A table of one column. Values that are not in an array keep their own types, so long identifiers stay exact."""
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    return pd.Series(values).set_axis(spec.products.index).to_frame(name)


def padded(spec: Specification, name: str, values: Any) -> Array | None:
    if values is None:
        return None
    values = _one_per_row(spec, name, values)
    if is_known(values):
        values = numbers(_as_column(spec, name, values), name)
    return jnp.asarray(values, float)[spec.ragged.rows]


def owners(spec: Specification, firms: Any) -> np.ndarray:
    """Codes of the owners, from a column's name or a label per row."""
    table, name = spec.products, spec.firm if firms is None else firms
    if isinstance(name, str):
        require_columns(table, [name], "Markups need the owner of each product: name its column with firm=.")
    else:
        table, name = _as_column(spec, "firms", _one_per_row(spec, "firms", firms)), "firms"
    complete_rows(table, [name], "raise", "Fill it in.")
    return pd.factorize(table[name])[0][spec.ragged.rows]


def own_elasticities(demand: Demand, observed: Array) -> Array:
    return jnp.diag(demand.elasticities(observed))


def shares(demand: Demand, observed: Array, prices: Array | None) -> Array:
    return demand.shares(observed if prices is None else prices)


def surplus(demand: Demand, observed: Array, prices: Array | None) -> Array:
    return demand.consumer_surplus(observed if prices is None else prices)


def markups(demand: Demand, observed: Array, firms: Array) -> Array:
    return 1 - demand.costs(observed, firms) / observed


def merger_prices(demand: Demand, observed: Array, after: Array, before: Array | None, costs: Array | None) -> Array:
    solved = demand.equilibrium(demand.costs(observed, before) if before is not None else costs, after, observed)  # type: ignore[arg-type]
    return jnp.where(solved.converged, solved.value, jnp.nan)


def require_linear_prices(spec: Specification) -> None:
    found = margin(spec, spec.prices)
    for part in (found.linear, found.nonlinear):
        for k, factors in enumerate(part.factors):
            if factors and (factors != (spec.prices,) or np.ptp(part.rest[..., k], axis=1).any()):
                raise InputError(
                    f"Consumer surplus needs each consumer to value money alike in every product, so {spec.prices!r} "
                    "must enter untransformed, and interact with nothing that varies within a market."
                )


@jax.jit
def _mean_utilities(params: Params, markets: Markets) -> Array:
    solved = map_in_batches(lambda market: market.invert(params), markets, markets.entries)
    return jnp.where(solved.converged[:, None], solved.value, jnp.nan)


def mean_utilities(spec: Specification, params: Any) -> Array:
    return by_row(spec, _mean_utilities(spec.names.checked(params), spec.data.markets))
