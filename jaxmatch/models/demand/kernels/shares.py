"""Market shares of the mixed logit."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmatch.numerics.axes import matching_labels


def logit(utility: Float[Array, "J I"], outside_good: bool) -> tuple[Float[Array, "J I"], Float[Array, " I"]]:
    """Each consumer's choice probabilities, and the log of their denominator. An absent product has utility `-inf`."""
    peak = lax.stop_gradient(jnp.max(utility, axis=0, initial=0.0 if outside_good else -jnp.finfo(utility.dtype).max))
    terms = jnp.exp(utility - peak[None])
    total = terms.sum(axis=0) + (jnp.exp(-peak) if outside_good else 0.0)
    if not outside_good:
        peak, total = jnp.where(total == 0, 0.0, peak), jnp.where(total == 0, 1.0, total)
    return terms * (1 / total)[None], jnp.log(total) + peak


@matching_labels(mean_utilities="J", deviations="JI", weights="I")
def market_shares(
    mean_utilities: ArrayLike, deviations: ArrayLike, weights: ArrayLike, *, outside_good: bool = True
) -> Float[Array, " J"]:
    """`sum over i of weights[i] * exp(u[j, i]) / (1 + sum over k of exp(u[k, i]))`, u being the sum of the first two.

    The shapes are (J,), (J, I) and (I,). Without an outside good the 1 is left out. Series and DataFrames are
    matched to one another by their labels, and the result is in the order of `mean_utilities`.
    """
    utility = jnp.asarray(mean_utilities, dtype=float)[:, None] + jnp.asarray(deviations)
    return logit(utility, outside_good)[0] @ jnp.asarray(weights)


class Factored(NamedTuple):
    """Deviations that are `characteristics @ tastes`."""

    characteristics: Float[Array, "J K"]
    tastes: Float[Array, "K I"]


def in_full(deviations: Array | Factored) -> Float[Array, "J I"]:
    return deviations.characteristics @ deviations.tastes if isinstance(deviations, Factored) else deviations


def choices(x: Array, deviations: Array | Factored, present: Array, outside_good: bool) -> tuple[Array, Array]:
    """`logit` among the products that are present."""
    return logit(jnp.where(present[:, None], x[:, None] + in_full(deviations), -jnp.inf), outside_good)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def factored_shares(outside_good: bool, x: Array, deviations: Factored, weights: Array, present: Array) -> Array:
    """Shares whose derivative is a few thin matrix products, in place of a (J, I) array for every parameter."""
    return choices(x, deviations, present, outside_good)[0] @ weights


@factored_shares.defjvp
def _factored_shares_jvp(outside_good: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, (characteristics, tastes), weights, present = primals
    dx, (dcharacteristics, dtastes), dweights, _ = tangents
    probabilities = choices(x, primals[1], present, outside_good)[0]
    weighted, shares = probabilities * weights[None], probabilities @ weights
    # A share rises with its buyers' utility from it, and falls with their expected utility from all products.
    own = dx * shares + jnp.sum(dcharacteristics * (weighted @ tastes.T) + characteristics * (weighted @ dtastes.T), 1)
    by_taste = (dcharacteristics.T @ probabilities) * tastes + (characteristics.T @ probabilities) * dtastes
    return shares, own - weighted @ (dx @ probabilities + by_taste.sum(axis=0)) + probabilities @ dweights
