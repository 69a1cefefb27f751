"""From a `Likelihood` or `Moments` to a `Fit`."""

from __future__ import annotations

from typing import Any

from jaxmatch.inference.estimators.maximum_likelihood import mle
from jaxmatch.inference.estimators.method_of_moments import gmm
from jaxmatch.inference.problem.problems import Likelihood, Moments
from jaxmatch.inference.results.fit import Fit


def fit_problem(problem: Likelihood | Moments, data: Any, **options: Any) -> Fit:
    """Fit a `jm.Likelihood` by `jm.mle`, or a `jm.Moments` by `jm.gmm`, from the problem's own starting values.

    Args:
        problem: What to estimate. Its optimiser, and for moments its `steps`, `weight_matrix` and `center`, are the
            defaults of the options of those names.
        data: The data that the problem's function takes.
        options: Any other options of `jm.mle` or `jm.gmm`.

    Returns:
        A `jm.Fit`.

    Examples:
        >>> def loglik(mean, y):
        ...     return -((y - mean) ** 2) / 2
        >>> y = np.array([1.0, 2.0, 6.0])
        >>> fit = jm.inference.fit_problem(jm.Likelihood(loglik, 0.0), y, cov="robust")
        >>> round(float(fit.params), 3)
        3.0
    """
    options["optimizer"] = options.get("optimizer") or problem.optimizer
    cov = options.pop("cov", None)
    if isinstance(problem, Likelihood):
        return mle(problem._with_default_options(), problem._space, data, cov or "hessian", **options)
    own = {"steps": problem.steps, "weight_matrix": problem.weight_matrix, "center": problem.center}
    return gmm(problem._with_default_options(), problem._space, data, cov=cov or "robust", **own | options)
