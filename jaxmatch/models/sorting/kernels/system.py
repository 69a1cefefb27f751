"""Steps 2 and 3: the GMM moments of proxy IV by grade, and the sampling error that they inherit from step 1."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatch.models.sorting.kernels.noise import Estimated, Noise, responses

Params = Mapping[str, Any]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """A wrapper that carries a value that is not an array through `jit` unchanged."""

    value: Any


class PriceTies(NamedTuple):
    """The price coefficients of the proxies and of some targets, as multiples of a few shared parameters."""

    targets: Any  # (targets, shared), with a row of zeros for a target that has its own coefficient
    proxies: Any  # (proxies, shared)

    @property
    def is_tied(self) -> Any:
        return self.targets.any(axis=1)


class SystemData(NamedTuple):
    """The arrays of steps 2 and 3. Neighbourhoods are the first axis, except in `children`."""

    targets: Array  # flow utilities, like the next two
    proxies: Array
    instruments: Array
    quality: Array
    price: Array
    controls: Array  # with the intercept
    children: Array | None  # (targets, grades), if the parameters are by grade
    labels: Static | None = None  # of the parameters, for `Sorting.moments` to check
    trends: PriceTies | None = None  # if price coefficients are linear in age


def price_coefficients(params: Params, data: SystemData) -> tuple[Array, Array]:
    """Return the targets' price coefficients and the proxies'. Without trends, the proxies have the first target's."""
    if data.trends is None:
        return params["price"], jnp.full(data.proxies.shape[1], params["price"][0])
    shared = jnp.concatenate([params["price_level"], params["price_slope"]])
    return jnp.where(data.trends.is_tied, data.trends.targets @ shared, params["price"]), data.trends.proxies @ shared


@jax.jit
def residuals(params: Params, data: SystemData) -> Array:
    """Return the residual of each target's equation, with shape (neighbourhoods, targets)."""
    price, of_proxies = price_coefficients(params, data)
    quality = params["quality"] if data.children is None else -price * (data.children @ params["willingness_to_pay"])
    fitted = jnp.outer(data.quality, quality) + jnp.outer(data.price, price - params["proxy"] @ of_proxies)
    return data.targets - fitted - data.proxies @ params["proxy"].T - data.controls @ params["controls"].T


def exogenous(data: SystemData) -> Array:
    return jnp.column_stack([data.controls, data.quality, data.price, data.instruments])


def moments(params: Params, data: SystemData) -> Array:
    """Return each residual times each exogenous column, with a row per neighbourhood."""
    return (residuals(params, data)[:, :, None] * exogenous(data)[:, None]).reshape(len(data.price), -1)


class Neighborhoods(NamedTuple):
    """The arrays of a `Sorting` model that do not depend on the groups' roles."""

    flow_utility: Array  # (neighbourhoods, groups), and zero for a group that has no successor
    quality: Array
    price: Array


def moments_of_groups(roles: Any, controls: Array, children: Any, params: Params, data: Neighborhoods) -> Array:
    """Return `moments`, where `roles` has the matrices that average groups into targets, proxies and instruments."""
    targets, proxies, instruments = (data.flow_utility @ role for role in roles)
    return moments(params, SystemData(targets, proxies, instruments, data.quality, data.price, controls, children))


class Origins(NamedTuple):
    """Step 1's results, from which a system's flow utilities and their sampling error are computed."""

    estimated: Estimated
    noise: Noise
    discount: Array
    sizes: Array  # (groups,): the households behind each group's shares of successors and of children by grade
    roles: tuple[Any, ...]  # the matrices that average groups into targets, proxies and instruments
    is_printed: Static  # whether flow utilities are as the paper prints them


@jax.jit
def shared_variance(params: Params, data: SystemData, origins: Origins, loading: Array, weights: Array) -> Array:
    """Return the part of the variance of `loading @ summed moments` that clustering by neighbourhood misses.

    The matrix need not be positive semidefinite.
    """

    def summed(estimated: Estimated, children: Array | None) -> Array:
        flow = estimated.flow(origins.discount, origins.is_printed.value)
        targets, proxies, instruments = (flow.T @ role for role in origins.roles)
        own = data._replace(targets=targets, proxies=proxies, instruments=instruments, children=children)
        return (residuals(params, own).T @ (weights[:, None] * exogenous(own))).ravel()

    _, pull = jax.vjp(summed, origins.estimated, data.children)

    def one(row: Array) -> tuple[Array, Array]:
        slopes, in_children = pull(row)
        whole, own = responses(slopes, origins.estimated, origins.noise, origins.sizes)
        if data.children is None:
            return whole, own
        part = data.children % 1  # part * (1 - part) is the least variance that a count with this mean can have
        return jnp.append(
            whole, in_children * jnp.sqrt(part * (1 - part) / (origins.sizes @ origins.roles[0])[:, None])
        ), own

    whole, own = jax.lax.map(one, loading)
    return whole @ whole.T - own @ own.T
