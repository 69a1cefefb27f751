"""The likelihood of histories: late entry, ends within intervals, several rows to a spell, and shared frailties.

A unit is one independent observation. It is a group if frailties are shared, and otherwise a spell.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxmatch.models.duration.kernels.baselines import INTERVAL_NODES, Baseline, Params, baseline_of
from jaxmatch.models.duration.kernels.frailty import Posterior
from jaxmatch.numerics.quadrature import standard_normal
from jaxmatch.numerics.scores import with_row_scores
from jaxmatch.parallel.resources import map_in_batches


class Episodes(NamedTuple):
    """Spans of time over which the covariates are constant. Padding is all zeros, and adds nothing."""

    design: Float[Array, "*rows K"]
    entry: Float[Array, " *rows"] | None  # None if all are zero
    time: Float[Array, " *rows"]  # until which the spell is known to have lasted
    high: Float[Array, " *rows"] | None  # above `time` where the spell ended between the two
    ended: Float[Array, "*rows R"]
    delay: Float[Array, " *rows"] | None = None  # with frailties, a spell's late entry, in its first row alone


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HistoryData:
    """The arrays of a `CompetingRisks` model whose spells are not all single rows with exact times from zero."""

    blocks: tuple[Episodes, ...]  # each is padded to (units, rows), and holds units of similar sizes
    order: Int[Array, " units"] | None  # the position of each unit in the blocks, if there are several
    hazard: str = field(metadata={"static": True})
    breaks: tuple[float, ...] = field(metadata={"static": True})
    nodes: int = field(metadata={"static": True})  # for each frailty; zero without them
    labels: Any = field(default=None, metadata={"static": True})  # the parameters' labels, set in `model.data`

    cheap_scores = True


def _log_survival(baseline: Baseline, log_k: Float[Array, "R S"], row: Episodes) -> Float[Array, "R S"]:
    earlier = 0.0 if row.entry is None else baseline.integrated(log_k, row.entry)
    return earlier - baseline.integrated(log_k, row.time)


def _upper_limit(row: Episodes) -> Array:
    """Return `high`, or for an exact time a stand-in that keeps every derivative finite."""
    assert row.high is not None
    return jnp.where(row.high > row.time, row.high, jnp.where(row.time > 0, 1.1 * row.time, 1.0))


def _loglik(baseline: Baseline, log_k: Float[Array, "R S"], row: Episodes) -> Float[Array, " S"]:
    end = row.ended @ baseline.log_hazard(log_k, row.time)
    if row.high is not None:
        is_interval = row.high > row.time
        chances = jax.vmap(baseline.endings, (1, None, None))(log_k, row.time, _upper_limit(row)) @ row.ended
        end = jnp.where(is_interval, jnp.log(jnp.where(is_interval, chances, 1.0)), end)
    return _log_survival(baseline, log_k, row).sum(axis=0) + end


def _by_risk(baseline: Baseline, log_k: Float[Array, "R 1"], row: Episodes) -> Float[Array, " R"]:
    """Return each risk's part of `_loglik`, as if no other risk acted within the interval in which the spell ended."""
    end = baseline.log_hazard(log_k, row.time)
    if row.high is not None:
        within = baseline.integrated(log_k, _upper_limit(row)) - baseline.integrated(log_k, row.time)
        end = jnp.where(row.high > row.time, jnp.log(-jnp.expm1(-jnp.maximum(within, 1e-30))), end)
    return _log_survival(baseline, log_k, row)[:, 0] + row.ended * end[:, 0]


class _Unit(NamedTuple):
    """One unit's likelihood as a function of its frailties, in the form that `Posterior` takes."""

    baseline: Baseline
    log_k: Float[Array, "rows R"]
    rows: Episodes

    def _summed(self, f: Any, frailty: Float[Array, "R S"]) -> Array:
        return jax.vmap(partial(f, self.baseline))(self.log_k[:, :, None] + frailty[None], self.rows).sum(axis=0)

    def loglik(self, frailty: Float[Array, "R S"]) -> Float[Array, " S"]:
        return self._summed(_loglik, frailty)

    def slopes(self, frailty: Float[Array, " R"]) -> tuple[Array, Array]:
        def first(x: Array) -> Array:
            return jax.jvp(lambda y: self._summed(_by_risk, y[:, None]), (x,), (jnp.ones_like(x),))[1]

        slope, second = jax.jvp(first, (frailty,), (jnp.ones_like(frailty),))
        return slope, jnp.maximum(-second, 0.0)

    def integrated(self, root: Array, count: int) -> Array:
        """Return the log-likelihood with the frailties integrated out, using `count` nodes for each frailty."""
        nodes, weights = standard_normal(count, len(root))
        return jax.nn.logsumexp(Posterior.of(self, root).sample(jnp.asarray(nodes.T))[1] + np.log(weights))


def _one_unit(data: HistoryData, item: tuple[Params, Episodes]) -> Array:
    params, rows = item
    unit = _Unit(baseline_of(params, data.hazard, data.breaks), rows.design @ params["beta"], rows)
    if not data.nodes:
        return unit.loglik(jnp.zeros((rows.ended.shape[1], 1)))[0]
    found = unit.integrated(params["frailty_root"], data.nodes)
    if rows.delay is None:
        return found
    # The frail are less likely to last until they are seen, so the likelihood is divided by the chance of that.
    waiting = Episodes(rows.design, None, rows.delay, None, jnp.zeros_like(rows.ended))
    return found - unit._replace(rows=waiting).integrated(params["frailty_root"], data.nodes)


def _block(copies: Params, data: HistoryData) -> Float[Array, " units"]:
    (rows,) = data.blocks
    _, length, risks = rows.ended.shape
    inner = 1 + len(data.breaks) if rows.high is None or risks == 1 or data.breaks else INTERVAL_NODES
    entries = length * risks * max(data.nodes, 1) ** risks * inner
    return map_in_batches(jax.checkpoint(partial(_one_unit, data)), (copies, rows), entries)


_with_scores = with_row_scores(_block)


def loglik(params: Params, data: HistoryData) -> Float[Array, " units"]:
    """Return each unit's log-likelihood. Any frailties are integrated by adaptive Gauss-Hermite quadrature."""
    params = {name: jnp.asarray(x, dtype=float) for name, x in params.items()}
    parts = (HistoryData((rows,), None, data.hazard, data.breaks, data.nodes) for rows in data.blocks)
    found = jnp.concatenate([_with_scores(len(part.blocks[0].time), params, part) for part in parts])
    return found if data.order is None else found[data.order]
