"""How the hazards change with time: the Burr family, or a constant between each pair of breaks.

Both classes have the same methods. Each takes `log_k`, the log of every risk's scale, with the risks first.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmatch.models.duration.kernels import outcomes
from jaxmatch.models.duration.kernels.hazards import integrated_hazard

Params = Mapping[str, Any]

# Each family's parameters besides beta.
FAMILIES = {
    "burr": ("shape", "gamma"),
    "weibull": ("shape",),
    "loglogistic": ("shape",),
    "exponential": (),
    "piecewise": ("baseline",),
}
INTERVAL_NODES = 48  # quadrature nodes for the probability that each Burr risk ends a spell within an interval


class Burr(NamedTuple):
    """The hazard `k * shape * t**(shape - 1) / (1 + gamma**2 * k * t**shape)`. A gamma of None is zero."""

    shape: Float[Array, " R"]
    gamma: Float[Array, " R"] | None

    @property
    def gammas(self) -> Array:
        return jnp.zeros_like(self.shape) if self.gamma is None else self.gamma

    def integrated(self, log_k: Float[Array, "R S"], time: Array) -> Float[Array, "R S"]:
        """Return each hazard's integral from zero to `time`."""
        index = jnp.where(time > 0, log_k + self.shape[:, None] * _log(time), 0.0)
        found = integrated_hazard(jnp.exp(index), None if self.gamma is None else self.gamma[:, None])
        return jnp.where(time > 0, found, 0.0)

    def log_hazard(self, log_k: Float[Array, "R S"], time: Array) -> Float[Array, "R S"]:
        weibull = log_k + (jnp.log(self.shape) + (self.shape - 1) * _log(time))[:, None]
        return weibull if self.gamma is None else weibull - self.gamma[:, None] ** 2 * self.integrated(log_k, time)

    def endings(self, log_k: Float[Array, " R"], low: Array, high: Array) -> Float[Array, " R"]:
        """Return the probability that each risk ends a spell by `high`, given that it has lasted until `low`."""
        total = -jnp.expm1((self.integrated(log_k[:, None], low) - self.integrated(log_k[:, None], high)).sum())
        if len(log_k) == 1:
            return total[None]
        index, earliest = log_k + self.shape * _log(high), jnp.where(low > 0, _log(low) - _log(high), -1e3)
        x, weights = outcomes.time_nodes(index, self.shape, INTERVAL_NODES, earliest)
        logs = outcomes.log_densities(index[:, None] + self.shape[:, None] * x[None], self.shape, self.gammas)
        masses = jnp.exp(logs - jax.lax.stop_gradient(logs.max())) @ weights
        return total * masses / masses.sum()

    def incidence(self, log_k: Float[Array, " R"], times: Float[Array, " T"]) -> Float[Array, "R T"]:
        """Return the probability of ending by each risk before each of some rising times that lie close together."""
        return outcomes.incidence(log_k, self.shape, self.gammas, jnp.log(times))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Piecewise:
    """The hazard `k` up to and including the first break, and `k * exp(levels[p])` after break p."""

    levels: Float[Array, "P R"]
    breaks: tuple[float, ...] = field(metadata={"static": True})

    @property
    def _log_rates(self) -> Float[Array, "P+1 R"]:
        return jnp.pad(self.levels, [(1, 0), (0, 0)])

    def _exposure(self, time: Array) -> Float[Array, " P+1"]:
        """Return how much of the span from zero to `time` lies in each piece."""
        edges = np.array([0.0, *self.breaks, np.inf])
        return jnp.where(time > edges[1:], np.diff(edges), jnp.where(time > edges[:-1], time - edges[:-1], 0.0))

    def integrated(self, log_k: Float[Array, "R S"], time: Array) -> Float[Array, "R S"]:
        return jnp.exp(log_k) * (self._exposure(time) @ jnp.exp(self._log_rates))[:, None]

    def log_hazard(self, log_k: Float[Array, "R S"], time: Array) -> Float[Array, "R S"]:
        return log_k + self._log_rates[jnp.sum(time > np.array(self.breaks))][:, None]

    def endings(self, log_k: Float[Array, " R"], low: Array, high: Array) -> Float[Array, " R"]:
        log_rates = log_k[None] + self._log_rates
        integrals = jnp.exp(log_rates).sum(axis=1) * (self._exposure(high) - self._exposure(low))
        reached = jnp.exp(-jnp.cumsum(jnp.pad(integrals[:-1], (1, 0))))
        return (reached * -jnp.expm1(-integrals)) @ jax.nn.softmax(log_rates, axis=1)

    def incidence(self, log_k: Float[Array, " R"], times: Float[Array, " T"]) -> Float[Array, "R T"]:
        return jax.vmap(lambda time: self.endings(log_k, jnp.zeros(()), time), out_axes=1)(times)


Baseline = Burr | Piecewise


def _log(time: Array) -> Array:
    """Return the log of a positive time, and zero for any other."""
    return jnp.log(jnp.where(time > 0, time, 1.0))


def burr(params: Params, hazard: str) -> Burr:
    """Return any family but the piecewise one as a case of the Burr."""
    ones = jnp.ones(np.shape(params["beta"])[1])
    gamma = jnp.asarray(params["gamma"]) if hazard == "burr" else ones if hazard == "loglogistic" else None
    return Burr(ones if hazard == "exponential" else jnp.asarray(params["shape"]), gamma)


def baseline_of(params: Params, hazard: str, breaks: tuple[float, ...]) -> Baseline:
    return Piecewise(jnp.asarray(params["baseline"]), breaks) if hazard == "piecewise" else burr(params, hazard)
