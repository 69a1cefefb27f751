"""The likelihood of spells under competing risks, where each is one row with an exact time from zero."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmatch.models.duration.kernels import histories
from jaxmatch.models.duration.kernels.baselines import Params, burr
from jaxmatch.models.duration.kernels.frailty import Posterior
from jaxmatch.models.duration.kernels.hazards import Spell
from jaxmatch.numerics.platform import empty_for_device
from jaxmatch.numerics.quadrature import standard_normal
from jaxmatch.numerics.scores import with_row_scores
from jaxmatch.parallel.resources import map_in_batches


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DurationData:
    """The arrays of a `CompetingRisks` model."""

    columns: Float[Array, "rows K+1"]  # the design, and then the log time
    ended: Float[Array, "rows R"]
    hazard: str = field(metadata={"static": True})
    nodes: int = field(metadata={"static": True})  # for each frailty; zero without them
    labels: Any = field(default=None, metadata={"static": True})  # the parameters' labels, set in `model.data`

    @property
    def cheap_scores(self) -> bool:
        return bool(self.nodes)

    @classmethod
    def of(cls, design: np.ndarray, log_time: np.ndarray, ended: np.ndarray, hazard: str, nodes: int) -> DurationData:
        columns = empty_for_device((len(design), design.shape[1] + 1))
        columns[:, :-1], columns[:, -1] = design, log_time
        return cls(*jax.device_put((columns, ended)), hazard, nodes)  # type: ignore[call-arg]


def _integrated(copies: Params, data: DurationData) -> Float[Array, " rows"]:
    nodes, weights = standard_normal(data.nodes, data.ended.shape[1])

    def row(item: tuple[Params, Array, Array]) -> Array:
        params, columns, ended = item
        spell = Spell.of(columns[:-1] @ params["beta"], *burr(params, data.hazard), columns[-1], ended)
        logs = Posterior.of(spell, params["frailty_root"]).sample(jnp.asarray(nodes.T))[1]
        return jax.nn.logsumexp(logs + np.log(weights))

    return map_in_batches(jax.checkpoint(row), (copies, data.columns, data.ended), nodes.size)


_with_frailties = with_row_scores(_integrated)


@jax.jit
def _without_frailties(params: Params, data: DurationData) -> Float[Array, " rows"]:
    shape, gamma = burr(params, data.hazard)

    # One product gives the whole index, with the rows last. Its Hessian then takes two passes over them.
    index = jnp.tensordot(jnp.vstack([params["beta"], shape]), data.columns, (0, 1))
    constant = jnp.log(shape) @ data.ended.T - data.ended.sum(axis=1) * data.columns[:, -1]

    def row(index: Array, ended: Array, constant: Array) -> Array:
        return Spell(index, ended, gamma, constant).loglik(jnp.zeros((len(shape), 1)))[0]

    return jax.vmap(row, (1, 0, 0))(index, data.ended, constant)


def loglik(params: Params, data: DurationData | histories.HistoryData) -> Float[Array, " rows"]:
    """Return each observation's log-likelihood. Any frailties are integrated by adaptive Gauss-Hermite quadrature."""
    if isinstance(data, histories.HistoryData):
        return histories.loglik(params, data)
    if not data.nodes:
        return _without_frailties(params, data)
    return _with_frailties(len(data.ended), {name: jnp.asarray(x, dtype=float) for name, x in params.items()}, data)
