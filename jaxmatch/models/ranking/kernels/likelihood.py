"""The likelihood of a list, as a mixture over latent types, missing prices, and truthful or strategic behaviour.

The model is that of De Groote and Rho (2024). There are T latent types and P price categories. The last axis of a joint
probability has the truthful (naive) behaviour first, and then the strategic. The "logit of stopping" predicts whether a
strategic chooser's list ends in each slot, and replaces backward induction under `method="ccp"`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxmatch.models.ranking.kernels import choices, induction
from jaxmatch.models.ranking.kernels.blocks import Blocks, CommonColumns, over_choosers
from jaxmatch.models.ranking.kernels.choices import List, StoppingRegressors
from jaxmatch.models.ranking.kernels.stages import Chances, Params, Prices
from jaxmatch.numerics.platform import default_device, quick_compiling
from jaxmatch.numerics.scores import with_row_scores

_WITH_DERIVATIVES = 16  # EM's equations are computed with their Jacobian, so smaller batches stay in the cache


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RankingData:
    """The arrays of a `RankedChoice` model.

    A function in this file takes one chooser's part of the arrays if its argument is called `own`.
    """

    lists: List
    design: Blocks
    varying: Blocks | None
    price: Blocks | None
    prices: Prices | None
    chances: Chances | None  # None if everyone is truthful
    strategic: Float[Array, "N K"] | None  # traits that predict being strategic; None if all or none are
    stopping: Float[Array, "N K"]
    shrinkage: Float[Array, "N stopping"]  # each chooser's share of the penalty on the logit of stopping
    outside: bool = field(metadata={"static": True})
    labels: Any = field(default=None, metadata={"static": True})  # of the parameters, for `RankedChoice.loglik`

    @property
    def cheap_scores(self) -> bool:
        return not (self.varying is None and self.chances is None and self.prices is None)

    @property
    def batches_itself(self) -> bool:
        return self.cheap_scores


class EStep(NamedTuple):
    """What a round of EM takes as given."""

    log_stop: Float[Array, "T P R-1 J"]
    seen: StoppingRegressors
    weights: Float[Array, "T P"]  # the posterior probability of being strategic and of each type
    loglik: Array


def utility(params: Params, own: RankingData) -> Float[Array, "T P info J"]:
    """Return one chooser's utilities, in units of the shocks' scale.

    If `params` has a `price_slope` in place of the scale, the utilities are linear in the parameters.
    """
    found = own.design @ params["beta"]
    if own.price is not None:
        found -= own.price @ jnp.reshape(params.get("price_slope", 1.0), 1)
    shifts = (
        [own.varying @ shift for shift in params["shift"].T] if own.varying is not None and "shift" in params else []
    )
    found = jnp.stack(jnp.broadcast_arrays(found, *(found + shift for shift in shifts))) / params.get("scale", 1.0)
    categories = 1 if own.prices is None else len(params["prices"]["cuts"]) + 1
    return jnp.broadcast_to(found, (len(found), categories, found.shape[2], len(own.lists.listed_at)))


def cost(params: Params) -> Array:
    return params["cost"] / params.get("scale", 1.0)


def acceptance(params: Params, own: RankingData) -> Float[Array, "info R J"]:
    assert own.chances is not None
    found = own.chances.at(params)
    return jnp.broadcast_to(found, (len(found), *own.lists.is_open.shape))


def log_prior(params: Params, own: RankingData) -> Float[Array, "T P 2"]:
    """Return one chooser's log probability of each type, price category and behaviour, before the list is seen."""
    types = jax.nn.log_softmax(jnp.log(params["type_share"])) if "type_share" in params else jnp.zeros(1)
    categories = jnp.zeros(1) if own.prices is None else own.prices.log_shares(params)
    if own.strategic is None:
        behaviours = jnp.array([[choices.IMPOSSIBLE, 0.0] if own.chances is not None else [0.0, choices.IMPOSSIBLE]])
    else:
        index = params["strategic"][: len(types)] + own.strategic @ params["strategic"][len(types) :]
        behaviours = jax.nn.log_sigmoid(jnp.stack([-index, index], axis=1))
    return types[:, None, None] + categories[None, :, None] + behaviours[:, None]


def stopping_in_theory(types: int, slots: int, traits: int) -> np.ndarray:
    """Return the theoretical coefficients of the logit of stopping: one on its two regressors, and zero on the rest."""
    return np.r_[np.zeros(types + slots - 2), 1.0, 1.0, np.zeros(traits)]


def _going_on(params: Params, own: RankingData, prospects: StoppingRegressors) -> Array:
    """Return the log odds that a list goes on, from constants by type and slot, two regressors, and any traits."""
    types, _, slots, *_ = prospects.odds.shape
    by_type, by_slot, (odds, loss), rest = jnp.split(params["stopping"], np.cumsum([types, slots - 1, 2]))
    level = by_type[:, None, None] + jnp.pad(by_slot, (1, 0))[None, None] + own.stopping @ rest
    return jnp.expand_dims(level, range(3, prospects.odds.ndim)) + odds * prospects.odds + loss * prospects.loss


def predicted_stops(
    params: Params, own: RankingData, values: Array
) -> tuple[Float[Array, "T P R-1 J"], StoppingRegressors]:
    """Return the log probability of stopping in the next slot, and the regressors for the slots that were observed."""
    seen, foreseen = choices.prospects(values, acceptance(params, own), cost(params), own.lists)
    has_others = own.lists.is_open[:-1].sum(axis=1) > 1
    return jnp.where(has_others[None, None, :, None], -jax.nn.softplus(_going_on(params, own, foreseen)), 0.0), seen


def log_joint(params: Params, own: RankingData, log_stop: Array | None = None) -> Float[Array, "T P 2"]:
    """Return the log probability of one chooser's list jointly with each type, price category and behaviour.

    A strategic chooser's problem is solved exactly, unless `params` has a logit of stopping. `log_stop` then replaces
    that logit's predictions, if it is given.
    """
    values = utility(params, own)
    naive = strategic = jnp.zeros(values.shape[:2])
    if own.chances is None or own.strategic is not None:
        naive = choices.log_probability(values, own.lists, own.outside)
    if own.chances is not None:
        chances = acceptance(params, own)
        if "stopping" in params:
            log_stop = predicted_stops(params, own, values)[0] if log_stop is None else log_stop
            later = choices.later_values(log_stop, cost(params))
        else:
            later = jax.vmap(jax.vmap(lambda x: induction.later_along(x, chances, cost(params), own.lists)))(values)
        strategic = choices.log_probability(choices.strategic_values(values, chances, later), own.lists, True)
    return log_prior(params, own) + jnp.stack([naive, strategic], axis=2)


def held(params: Params, own: RankingData) -> EStep:
    """Return one chooser's E step: the predictions and posterior weights that a round of EM holds fixed."""
    log_stop, seen = predicted_stops(params, own, utility(params, own))
    joint = log_joint(params, own, log_stop)
    total = jax.nn.logsumexp(joint)
    return EStep(log_stop, seen, jnp.exp(joint[:, :, 1] - total), total)


def _stops_loglik(params: Params, own: RankingData, seen: StoppingRegressors, weights: Float[Array, "T P"]) -> Array:
    """Return the log-likelihood of the logit of stopping, weighted by the posterior of each strategic type.

    A penalty shrinks the logit towards its theoretical coefficients, since it wanders when few choosers are strategic.
    """
    lists = own.lists
    logs = jax.nn.log_sigmoid(jnp.where(lists.chosen[1:] < 0, -1.0, 1.0)[None, None] * _going_on(params, own, seen))
    counts = (lists.active & lists.is_open.any(axis=1))[1:].astype(logs.dtype)
    gaps = params["stopping"] - stopping_in_theory(len(logs), len(lists.chosen), len(own.stopping))
    return jnp.sum(weights * (logs @ counts)) - own.shrinkage @ gaps**2 / 2


def _row(params: Params, own: RankingData, given: EStep | None) -> Array:
    """Return one chooser's log-likelihood. In a round of EM, the log-likelihood of the logit of stopping is added."""
    if given is None:
        return jax.nn.logsumexp(log_joint(params, own))
    stops = _stops_loglik(params, own, given.seen, given.weights)
    return jax.nn.logsumexp(log_joint(params, own, given.log_stop)) + stops


def _entries(params: Params, data: RankingData) -> int:
    """Return the number of entries in the largest array that one chooser's likelihood needs."""
    slots, options = data.lists.chosen.shape[1], data.lists.listed_at.shape[1]
    is_exact = data.chances is not None and "stopping" not in params
    types = params["type_share"].shape[-1] if "type_share" in params else 1
    types *= 1 if data.prices is None else params["prices"]["cuts"].shape[-1] + 1
    return types * (induction.work(options, slots) if is_exact else options * (1 if data.chances is None else slots))


def _rows(copies: Params, data: tuple[RankingData, EStep | None]) -> Float[Array, " N"]:
    return over_choosers(jax.checkpoint(_row), copies, *data, entries=_entries(copies, data[0]))


_with_scores = with_row_scores(_rows)


def _joined(params: Params, inputs: tuple[Params, ...]) -> Params:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype=float), {**params, **(inputs[0] if inputs else {})})


@jax.jit
def _plain(params: Params, data: RankingData) -> Float[Array, " N"]:
    return over_choosers(lambda own: choices.log_probability(utility(params, own)[0, 0], own.lists, own.outside), data)


def is_plain(params: Params, data: RankingData) -> bool:
    """Return whether the model is a plain rank-ordered logit, with no mixture of any kind."""
    return data.chances is None and data.prices is None and "shift" not in params


def loglik(params: Params, data: RankingData, *inputs: Params) -> Float[Array, " N"]:
    params = _joined(params, inputs)
    return _plain(params, data) if is_plain(params, data) else _with_scores(len(data.stopping), params, (data, None))


def round_loglik(params: Params, data: tuple[RankingData, EStep], *inputs: Params) -> Float[Array, " N"]:
    return _with_scores(len(data[0].stopping), _joined(params, inputs), data)


@jax.jit(static_argnums=0)
def for_each(f: Any, params: Params, data: RankingData) -> Any:
    """Apply `f` to the parameters and each chooser's data, and return its results with a row per chooser."""
    return over_choosers(f, CommonColumns(params), data, entries=_entries(params, data))


@cache
def _compiled_e_step(_: Any) -> Any:
    """Return the compiled E step. The argument is the platform, on which the compiler's options depend."""
    return jax.jit(partial(for_each, held), compiler_options=quick_compiling(fewer_passes=True))


def e_step(params: Params, data: RankingData) -> EStep:
    """Return what the next round of EM takes as given, for every chooser. It cannot be called under `jax.jit`."""
    return _compiled_e_step(default_device().platform)(params, data)


@jax.jit
def em_moments(params: Params, data: tuple[RankingData, Array], *inputs: Params) -> Float[Array, "N free"]:
    """Return each chooser's scores in a round of EM that starts at `params`. They sum to zero where EM converges.

    `data` holds the model's arrays, and the positions of the scores to keep.
    """
    everything = _joined(params, inputs)

    def one(own: RankingData) -> Array:
        log_stop, seen = predicted_stops(everything, own, utility(everything, own))
        joint, pull = jax.vjp(lambda moving: log_joint({**everything, **moving}, own, log_stop), params)
        posterior = jax.nn.softmax(joint, axis=None)
        of_stops = jax.grad(_stops_loglik)(params, own, seen, posterior[:, :, 1])
        return ravel_pytree(jax.tree.map(jnp.add, pull(posterior)[0], of_stops))[0]

    found = over_choosers(jax.checkpoint(one), data[0], entries=_WITH_DERIVATIVES * _entries(everything, data[0]))
    return found[:, data[1]]
