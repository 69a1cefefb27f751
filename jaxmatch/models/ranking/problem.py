"""The last stage of a fit of lists as a problem for `jm.estimate`, with the earlier stages taken as known."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
from jax import Array

from jaxmatch.inference import Likelihood, Moments, TrustRegion, changed_start
from jaxmatch.models.ranking import estimation, starts
from jaxmatch.models.ranking.kernels import likelihood
from jaxmatch.models.ranking.kernels.likelihood import RankingData
from jaxmatch.models.ranking.search import given_stages
from jaxmatch.models.ranking.specification import Specification


def _moments(stages: dict[str, Any], entries: Array, params: Any, data: RankingData) -> Array:
    return likelihood.em_moments(params, (replace(data, labels=None), entries), stages)


def last_stage(spec: Specification, start: Any, fixed: Any, method: str | None) -> Likelihood | Moments:
    is_ccp = estimation.uses_ccp(spec, method)
    start = None if start is None else spec.labels.aligned(start, "start")
    stages = estimation.first_stages(
        spec, estimation.Sample.of(spec.lists, None, None, None, "main", "clusters").options
    )
    first = starts.first_values(spec, start, fixed, is_ccp, None, stages)
    point = starts.spread_starts(spec, first, 1, 0, "shift" in (start or ()))[0]
    space = changed_start(starts.constrained(first), point)
    if not is_ccp:
        return given_stages(stages, space)
    known = {name: fit.params for name, fit in stages.items()}
    moments = jax.tree_util.Partial(_moments, known, estimation.em_equations(first)[0])
    return Moments(moments, space, 1, optimizer=TrustRegion(tolerance=1e-4), smoothness="smooth")
