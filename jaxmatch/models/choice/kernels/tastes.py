"""Random coefficients: from parameters and draws to each person's tastes."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf
from jaxtyping import Float

Params = dict[str, Array]

SIGNS = {"positive_lognormal": 1.0, "negative_lognormal": -1.0}
BOUNDED = ("uniform", "triangular")


@dataclass(frozen=True)
class Tastes:
    """How each of the K coefficients is distributed over people."""

    distributions: tuple[str | None, ...]  # None for a coefficient that is the same for everyone
    price: int | None = None  # in willingness-to-pay space, the position of the price

    @property
    def random(self) -> list[int]:
        """The positions of the random coefficients."""
        return [k for k, name in enumerate(self.distributions) if name is not None]

    @property
    def signs(self) -> np.ndarray:
        """For each coefficient, its sign if it is lognormal, and otherwise zero."""
        return np.array([SIGNS.get(name or "", 0.0) for name in self.distributions])

    def drawn(self, params: Params, normal: Float[Array, "random R"]) -> Float[Array, "K R"]:
        """Return the coefficients for each standard normal draw. `params` must have passed through `with_root`."""
        names, standard = np.array([self.distributions[k] for k in self.random])[:, None], normal
        even = erf(normal / 2**0.5)  # between -1 and 1
        if "uniform" in names:
            standard = jnp.where(names == "uniform", even, standard)
        if "triangular" in names:
            triangular = jnp.sign(even) * (1 - jnp.sqrt(1 - abs(even)))
            standard = jnp.where(names == "triangular", triangular, standard)
        deviations = params["root"] @ standard if "root" in params else params["sd"][:, None] * standard
        if len(self.random) < len(self.distributions):
            deviations = jnp.dot(np.eye(len(self.distributions))[:, self.random], deviations)
        values, signs = params["beta"][:, None] + deviations, self.signs[:, None]
        return jnp.where(signs != 0, signs * jnp.exp(values * abs(signs)), values) if signs.any() else values

    def in_utility(self, coefficients: Float[Array, "K R"]) -> Float[Array, "K R"]:
        """Return marginal utilities. In willingness-to-pay space, utility is `b * (price - w @ x)`."""
        if self.price is None:
            return coefficients
        is_price = np.arange(len(coefficients))[:, None] == self.price
        return jnp.where(is_price, 1.0, -coefficients) * coefficients[self.price][None]

    def mean_willingness_to_pay(self, params: Params, price: int) -> Array:
        """Return the mean over people of `-coefficient / price's coefficient`, for every coefficient."""
        beta, signs = params["beta"], self.signs
        if not self.random:
            return beta if self.price is not None else -beta / beta[price][None]
        placed = np.eye(len(beta))[:, self.random]
        covariance = placed @ (params["covariance"] if "covariance" in params else jnp.diag(params["sd"] ** 2))
        covariance = covariance @ placed.T
        if self.price is None and signs[price]:  # dividing by a lognormal shifts the mean of whatever it covaries with
            beta = beta - covariance[price]
        means = jnp.where(signs != 0, signs * jnp.exp((beta + jnp.diag(covariance) / 2) * abs(signs)), beta)
        return means if self.price is not None else -means * self.mean_inverse(params, price)

    def mean_inverse(self, params: Params, k: int) -> Array:
        """Return the mean of one over a coefficient. It is NaN if a bounded coefficient can be zero."""
        centre, name = params["beta"][k], self.distributions[k]
        if name is None:
            return 1 / centre
        at = self.random.index(k)
        if name in SIGNS:
            variance = params["covariance"][at, at] if "covariance" in params else params["sd"][at] ** 2
            return SIGNS[name] * jnp.exp(variance / 2 - centre)
        is_narrow = abs(params["sd"][at] / centre) < 1e-5
        width = jnp.where(is_narrow, 0.5, params["sd"][at] / centre)
        if name == "uniform":
            factor = jnp.arctanh(width) / width
        else:
            factor = ((1 + width) * jnp.log1p(width) + (1 - width) * jnp.log1p(-width)) / width**2
        return jnp.where(is_narrow, 1.0, factor) / centre


def with_root(params: Params) -> Params:
    """Return the parameters with any covariance replaced by its Cholesky root, so that it is factorised only once."""
    others = {name: jnp.asarray(value, dtype=float) for name, value in params.items() if name != "covariance"}
    return others | ({"root": jnp.linalg.cholesky(params["covariance"])} if "covariance" in params else {})
