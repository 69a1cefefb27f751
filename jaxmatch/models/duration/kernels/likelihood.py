"""The likelihood of spells under competing risks, and the predictions that go with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmatch.models.duration.kernels import outcomes
from jaxmatch.models.duration.kernels.frailty import Posterior
from jaxmatch.models.duration.kernels.hazards import Spell
from jaxmatch.numerics.quadrature import standard_normal
from jaxmatch.numerics.scores import with_local_jacobian, with_row_scores
from jaxmatch.parallel.resources import map_in_batches

Params = Mapping[str, Any]

# Each family's parameters besides beta.
FAMILIES = {"burr": ("shape", "gamma"), "weibull": ("shape",), "loglogistic": ("shape",), "exponential": ()}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DurationData:
    """The arrays of a `CompetingRisks` model."""

    columns: Float[Array, "rows K+1"]  # the design, and then the log time
    ended: Float[Array, "rows R"]
    hazard: str = field(metadata={"static": True})
    nodes: int = field(metadata={"static": True})  # for each frailty; zero without them
    labels: Any = field(default=None, metadata={"static": True})  # of the parameters, in the data that users get

    @property
    def cheap_scores(self) -> bool:
        return bool(self.nodes)

    @classmethod
    def of(cls, design: np.ndarray, log_time: np.ndarray, ended: np.ndarray, hazard: str, nodes: int) -> DurationData:
        return cls(*jax.device_put((np.column_stack([design, log_time]), ended)), hazard, nodes)  # type: ignore[call-arg]


def shapes(params: Params, hazard: str) -> tuple[Array, Array | None]:
    """The Burr's `shape` and `gamma` in any family. A gamma of None is zero."""
    ones = jnp.ones(np.shape(params["beta"])[1])
    gamma = jnp.asarray(params["gamma"]) if hazard == "burr" else ones if hazard == "loglogistic" else None
    return ones if hazard == "exponential" else jnp.asarray(params["shape"]), gamma


def _integrated(copies: Params, data: DurationData) -> Float[Array, " rows"]:
    nodes, weights = standard_normal(data.nodes, data.ended.shape[1])

    def row(item: tuple[Params, Array, Array]) -> Array:
        params, columns, ended = item
        spell = Spell.of(columns[:-1] @ params["beta"], *shapes(params, data.hazard), columns[-1], ended)
        logs = Posterior.of(spell, params["frailty_root"]).sample(jnp.asarray(nodes.T))[1]
        return jax.nn.logsumexp(logs + np.log(weights))

    return map_in_batches(jax.checkpoint(row), (copies, data.columns, data.ended), nodes.size)


_with_frailties = with_row_scores(_integrated)


@jax.jit
def _without_frailties(params: Params, data: DurationData) -> Float[Array, " rows"]:
    shape, gamma = shapes(params, data.hazard)

    # One product gives the whole index, with the rows last. Its Hessian then takes two passes over them.
    index = jnp.tensordot(jnp.vstack([params["beta"], shape]), data.columns, (0, 1))
    constant = jnp.log(shape) @ data.ended.T - data.ended.sum(axis=1) * data.columns[:, -1]

    def row(index: Array, ended: Array, constant: Array) -> Array:
        return Spell(index, ended, gamma, constant).loglik(jnp.zeros((len(shape), 1)))[0]

    return jax.vmap(row, (1, 0, 0))(index, data.ended, constant)


def loglik(params: Params, data: DurationData) -> Float[Array, " rows"]:
    """Any frailties are integrated by Gauss-Hermite quadrature, adapted to each row."""
    if not data.nodes:
        return _without_frailties(params, data)
    return _with_frailties(len(data.ended), {name: jnp.asarray(x, dtype=float) for name, x in params.items()}, data)


def over_frailties(
    f: Callable[..., Array], params: Params, hazard: str, nodes: int, design: Array, given: Array, entries: int
) -> Array:
    """For each row, the mean of `f(log_k, shape, gamma, its part of given)`, whose largest array has `entries`."""
    shape, gamma = shapes(params, hazard)
    gamma = jnp.zeros_like(shape) if gamma is None else gamma
    points, weights = standard_normal(nodes or 1, len(shape))

    def mean(point: tuple[Any, ...], given: Array) -> Array:
        log_k, shape, gamma, root = point
        moved = log_k[None] if root is None else log_k[None] + points @ root.T
        return jnp.tensordot(weights, jax.vmap(lambda x: f(x, shape, gamma, given))(moved), 1)

    def row(item: tuple[Array, Array]) -> Array:
        return with_local_jacobian(mean, (item[0], shape, gamma, params["frailty_root"] if nodes else None), item[1])

    return map_in_batches(row, (design @ params["beta"], given), 4 * entries * len(points))


@partial(jax.jit, static_argnames=("hazard", "nodes"))
def incidence(params: Params, hazard: str, nodes: int, design: Array, log_times: Array) -> Float[Array, "rows R T"]:
    times = jnp.broadcast_to(log_times, (len(design), len(log_times)))
    return over_frailties(outcomes.incidence, params, hazard, nodes, design, times, 8 * len(log_times) + 128)
