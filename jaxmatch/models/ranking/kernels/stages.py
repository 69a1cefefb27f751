"""The likelihoods that come before that of the lists: of offers, of first choices, and of prices with selection."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from jaxtyping import Bool, Float, Int

from jaxmatch.models.duration.kernels.hazards import Spell
from jaxmatch.models.ranking.kernels import choices
from jaxmatch.models.ranking.kernels.blocks import Blocks, over_choosers
from jaxmatch.models.ranking.kernels.choices import List
from jaxmatch.numerics.quadrature import unit_interval

Params = Mapping[str, Any]
_NODES = 32  # quadrature nodes of the bivariate normal's integral


class Offers(NamedTuple):
    """Each chooser's applications, by slot."""

    design: Float[Array, "N R K"]
    log_time: Float[Array, "N R"]
    offered: Float[Array, "N R"]
    is_made: Bool[Array, "N R"]


@jax.jit
def offers_loglik(params: Params, offers: Offers) -> Float[Array, " N"]:
    def one(log_k: Array, log_time: Array, offered: Array) -> Array:
        return Spell.of(log_k[None], params["shape"][None], None, log_time, offered[None]).loglik(jnp.zeros((1, 1)))[0]

    logs = jax.vmap(jax.vmap(one))(offers.design @ params["beta"], offers.log_time, offers.offered)
    return jnp.where(offers.is_made, logs, 0.0).sum(axis=1)


class Chances(NamedTuple):
    """The chance of an offer at each rank. Without a horizon, the design's one column holds those chances."""

    design: Blocks
    log_horizon: Blocks | None

    def at(self, params: Params) -> Float[Array, "info ranks J"]:
        """Return one chooser's chance of an offer, `1 - exp(-exp(x @ beta) * horizon**shape)`, by rank and option."""
        if self.log_horizon is None:
            return (self.design @ jnp.ones(1)).swapaxes(0, 1)
        own = params["acceptance"]
        return -jnp.expm1(-jnp.exp(self.design @ own["beta"] + self.log_horizon @ own["shape"][None])).swapaxes(0, 1)


class FirstChoices(NamedTuple):
    design: Blocks
    lists: List  # cut to their first slot
    unreported: Float[Array, "N J"]  # whether each option leaves its prices unreported


@jax.jit
def first_choice_loglik(params: Params, data: FirstChoices) -> Float[Array, " N"]:
    def one(own: FirstChoices) -> Array:
        return choices.log_probability((own.design @ params["beta"])[0, :1], own.lists, False)

    return over_choosers(one, data)


def _normal(x: Array) -> Array:
    return erfc(-x / np.sqrt(2)) / 2


def _density(x: Array) -> Array:
    return jnp.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


@jax.custom_jvp
def bivariate_normal(x: Float[Array, " K"], y: Array, correlation: Array) -> Float[Array, " K"]:
    """Return the bivariate normal distribution function, as an integral over the arcsine of the correlation.

    The method is that of Drezner and Wesolowsky (1990).
    """
    (nodes, weights), angle = unit_interval(_NODES), jnp.arcsin(correlation)
    sine, x = jnp.sin(angle * nodes)[None], x[:, None]
    density = jnp.exp(-(x**2 + y**2 - 2 * x * y * sine) / (2 * (1 - sine**2)))
    return _normal(x[:, 0]) * _normal(y) + angle / (2 * np.pi) * (density @ weights)


@bivariate_normal.defjvp
def _closed_form_slopes(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Return the value and its derivative, which needs no integral. The slope in the correlation is the joint density.

    That last fact is Plackett's identity.
    """
    x, y, correlation = primals
    spread = jnp.sqrt(1 - correlation**2)
    y_given_x, x_given_y = (y - correlation * x) / spread, (x - correlation * y) / spread
    slopes = (
        _density(x) * _normal(y_given_x),
        _density(y) * _normal(x_given_y),
        _density(x) * _density(y_given_x) / spread,
    )
    return bivariate_normal(*primals), sum(map(jnp.multiply, slopes, tangents), jnp.zeros_like(x))


class Prices(NamedTuple):
    design: Float[Array, "N K"]
    selection: Float[Array, "N S"] | None
    first: FirstChoices | None
    category: Int[Array, " N"]  # -1 if the price is missing

    @property
    def batches_itself(self) -> bool:
        return True

    def log_joint(self, params: Params) -> Float[Array, " categories"]:
        """Return one chooser's log probability of each category, jointly with whether the price was observed."""
        own = params["prices"]
        limits = own["cuts"] - self.design @ own["beta"]
        if self.selection is None:
            below = jnp.append(_normal(limits), 1.0)
        else:
            regressors, sign = self.selection, jnp.where(self.category < 0, -1.0, 1.0)
            if self.first is not None:
                values = (self.first.design @ params["first_choice"]["beta"])[0, 0]
                chances = jax.nn.softmax(jnp.where(self.first.lists.available[0], values, choices.IMPOSSIBLE))
                regressors = jnp.append(regressors, chances @ self.first.unreported)
            index = sign * (regressors @ own["selection"])
            below = jnp.append(bivariate_normal(limits, index, -sign * own["correlation"]), _normal(index))
        return jnp.log(jnp.maximum(jnp.diff(below, prepend=0.0), jnp.finfo(below.dtype).tiny ** 0.25))

    def log_shares(self, params: Params) -> Float[Array, " categories"]:
        """Return one chooser's log probability of each category, given that the price is missing.

        If the price is observed, every category holds the observed price, so the categories get equal shares.
        """
        return jax.nn.log_softmax(jnp.where(self.category < 0, self.log_joint(params), 0.0))


@jax.jit
def prices_loglik(params: Params, data: Prices, *inputs: Params) -> Float[Array, " N"]:
    def one(own: Prices) -> Array:
        logs = own.log_joint({"prices": params, **(inputs[0] if inputs else {})})
        return jnp.where(own.category < 0, jax.nn.logsumexp(logs), logs[own.category])

    options = 0 if data.first is None else data.first.unreported.shape[1]
    return over_choosers(one, data, entries=max(options, _NODES * len(params["cuts"])))
