"""From a `Likelihood` or `Moments` to a `Fit`."""

from __future__ import annotations

from typing import Any

from jaxmatch.inference.estimators.maximum_likelihood import mle
from jaxmatch.inference.estimators.method_of_moments import gmm
from jaxmatch.inference.problem.problems import Likelihood, Moments
from jaxmatch.inference.results.fit import Fit


def fit_problem(problem: Likelihood | Moments, data: Any, **options: Any) -> Fit:
    """Run `jm.mle` or `jm.gmm` on a problem, with its own starting values.

    Args:
        problem: A `jm.Likelihood` or a `jm.Moments`. Its fields are the defaults of the options of the same names.
        data: What the problem's function takes.
        options: Any of that estimator's.
    """
    options["optimizer"] = options.get("optimizer") or problem.optimizer
    cov = options.pop("cov", None)
    if isinstance(problem, Likelihood):
        return mle(problem._with_default_options(), problem._space, data, cov or "hessian", **options)
    own = {"steps": problem.steps, "weight_matrix": problem.weight_matrix, "center": problem.center}
    return gmm(problem._with_default_options(), problem._space, data, cov=cov or "robust", **own | options)
