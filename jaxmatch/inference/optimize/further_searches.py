"""Searching a hard likelihood again, from the same start by other routes, and keeping the best optimum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxmatch.inference.optimize.drivers import SearchResult, minimize
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.optimize.saddle_free_newton import SaddleFreeNewton
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.problem.likelihood_objective import LikelihoodObjective
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.report.checkpoints import Checkpoint

_LONG_SEARCH = 25  # steps, beyond which a search through negative curvature may have wandered to another optimum
_ROUTES = SaddleFreeNewton(), TrustRegion(curvature="bhhh", tolerance=1.0, max_steps=100)


def with_further_searches(
    objective: Objective, start: np.ndarray, chosen: Sequence[Optimizer], first: SearchResult, record: Checkpoint
) -> SearchResult:
    """Return `first`, or a better result by another route if the default search had a hard time.

    It had one if it met negative curvature, and then took long or did not end at a strict minimum; or if it ran out of
    steps. A likelihood that was concave wherever the search went gives no reason to expect another optimum.
    """
    if not (isinstance(objective, LikelihoodObjective) and list(chosen) == [TrustRegion()]):
        return first
    if objective.components is not None or objective.space.near_bound(first.point).any():
        return first  # a mixture's higher optima may be spikes, and running to a bound takes many steps in any case
    if not (first.met_saddle or first.exhausted) or (_is_strict_minimum(first) and first.steps <= _LONG_SEARCH):
        return first

    steps, is_scale, results = first.steps, objective.space.logarithmic, [first]
    objective.forget()
    if is_scale.any() and not is_scale.all():  # a variance that starts far off distorts every other step
        scales = minimize(replace(objective, held=~is_scale), start, [TrustRegion(tolerance=0.1)], record, "scales")
        start, steps = scales.point, steps + scales.steps
    for number, route in enumerate(_ROUTES, 2):
        results.append(minimize(objective, start, [route, *chosen], record, f"search {number}"))
        steps += results[-1].steps
        settled = [result for result in results if result.is_at_minimum(_model(result))]
        values = [_model(result).value for result in settled or results]
        margin = 1e-6 * _model(first).unit + _model(first).noise
        best = (settled or results)[int(np.argmax(np.array(values) <= min(values) + margin))]
        if _is_strict_minimum(best):
            break

    remarks = []
    if settled and max(values) > min(values) + margin:
        remarks.append(
            f"Searches from this start ended up to {max(values) - min(values):.3g} apart in log-likelihood, and the "
            "highest is shown. There may be still other optima: try starts=20."
        )
    if any(_model(result).value < min(values) - margin for result in results):
        remarks.append("Another search from this start went higher without converging. Try starts=20.")
    return replace(best, steps=steps, remarks=tuple(remarks))


def _model(result: SearchResult) -> Quadratic:
    assert result.model is not None  # the default trust region keeps its last one
    return result.model


def _is_strict_minimum(result: SearchResult) -> bool:
    return result.is_at_minimum(_model(result)) and bool(_model(result).is_clearly_convex)
