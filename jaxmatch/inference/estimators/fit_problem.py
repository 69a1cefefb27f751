"""From a `Likelihood` or `Moments` to a `Fit`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jaxmatch.errors import check_choice
from jaxmatch.inference.estimators.maximum_likelihood import mle
from jaxmatch.inference.estimators.method_of_moments import gmm
from jaxmatch.inference.problem.problems import Likelihood, Moments
from jaxmatch.inference.results.fit import Fit


def fit_problem(problem: Likelihood | Moments, data: Any, **options: Any) -> Fit:
    """Run `jm.mle` or `jm.gmm` on a problem. Its own fields are the defaults of the options of the same names."""
    options["optimizer"] = options.get("optimizer") or problem.optimizer
    cov = options.pop("cov", None)
    if isinstance(problem, Likelihood):
        return mle(problem, problem._space, data, cov or "hessian", **options)
    check_choice("cov", cov or "robust", ("robust",))
    own = {"steps": problem.steps, "weight_matrix": problem.weight_matrix, "center": problem.center}
    return gmm(problem, problem._space, data, **own | options)


def smooth(function: Callable[..., Any], start: Any) -> Likelihood:
    """Return a likelihood that is known to have no jumps, so that `jm.mle` need not test for them."""
    return Likelihood(function, start, smoothness="smooth")
