"""`jm.estimate`: estimation as a pure JAX function of the data."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.interpreters.ad import JVPTracer

from jaxmatch.errors import InputError, check_choice, warn
from jaxmatch.frames import sampling
from jaxmatch.frames.value_labels import without_value_labels
from jaxmatch.inference.covariance.identification import carry_flat, without_rounding
from jaxmatch.inference.estimators import estimate_likelihood, estimate_moments
from jaxmatch.inference.estimators.preparation import check_data_labels, check_enough_moments, check_shape
from jaxmatch.inference.estimators.task import Optimum, StaticOptions, Task
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.optimize.search import OptimizerOption, optimizers
from jaxmatch.inference.problem.composition import Mixture
from jaxmatch.inference.problem.data import as_arrays, naming_columns, with_pandas
from jaxmatch.inference.problem.index_check import warn_of_bad_index
from jaxmatch.inference.problem.problems import Likelihood, Moments, Problem
from jaxmatch.inference.problem.trace import Trace, trace_function
from jaxmatch.inference.problem.weight_matrix import given_root
from jaxmatch.inference.problem.whole_numbers import with_floats
from jaxmatch.inference.results.estimate import Estimate, errors_from
from jaxmatch.inference.results.steps import Step, record
from jaxmatch.numerics.control_flow import array_module, is_traced
from jaxmatch.numerics.guarded import is_known
from jaxmatch.numerics.implicit import with_derivatives_of
from jaxmatch.numerics.platform import is_cpu, quick_compiling
from jaxmatch.parallel import resources


def estimate(
    problem: Likelihood | Moments,
    data: Any,
    weights: Any = None,
    *,
    cov: str | None = None,
    cluster: Any = None,
    optimizer: OptimizerOption | None = None,
    max_steps: int | None = None,
) -> Estimate:
    """Estimate a model as a pure JAX function, which works under `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jacfwd`.

    Derivatives of the estimates come from the first-order conditions, and are NaN if the search did not converge. A
    compiled function cannot raise an error about values, so check the result's `converged`. `jm.mle` and `jm.gmm` run
    the same optimiser, but also look for missing values and for jumps in the function, and search a hard likelihood a
    second time. Use one of those for the fit that you report.

    Args:
        problem: A `jm.Likelihood`, a `jm.Moments`, or a model's `problem()`.
        data: Any pytree of arrays, or a table, which the function sees as a dict of its numeric columns.
        weights: How many observations each row stands for. They replace any weights that the problem has.
        cov: For a likelihood, `"hessian"` (the default), `"opg"` (the outer product of the scores) or `"robust"` (the
            sandwich). Moments always get the sandwich.
        cluster: A whole number for each row, which names its cluster. The errors are then cluster-robust.
        optimizer: The search algorithm, in place of the problem's own: a name, a `jm.Optimizer`, or a list of these.
        max_steps: The most steps that each optimiser may take, in place of its own limit.

    Returns:
        A `jm.Estimate`, with `params`, `std_errors`, `cov`, `objective`, `converged` and `steps`.

    Examples:
        The estimate of a mean rises by 1/n when any one observation rises by one.

        >>> problem = jm.Likelihood(lambda mean, y: -((y - mean) ** 2) / 2, 0.0)
        >>> jax.grad(lambda y: jm.estimate(problem, y).params)(jnp.array([1.0, 2.0, 6.0, 7.0])).round(6).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    if not isinstance(problem, Likelihood | Moments):
        raise InputError(
            "The first argument must be a problem, such as jm.Likelihood(loglik, start) or model.problem()."
        )
    named = optimizers(problem.optimizer if optimizer is None else optimizer, max_steps)
    chosen = tuple(own._with() for own in named)  # copies, since they become keys of compiled programs
    if weights is not None and problem._warning_of_weights:
        warn(problem._warning_of_weights)
    task = _task(problem, with_pandas(data), problem._own_weights if weights is None else weights, cluster, cov, chosen)
    search = _search if is_traced(jax.device_put(0.0), *jax.tree.leaves(task)) else _outermost_search(is_cpu())
    optimum, values, covariance, is_flat = search(lax.stop_gradient(task))
    objective, found = optimum.objective, (task, optimum)
    if not is_known(task):
        values = with_derivatives_of(_values, found, values)
        objective = with_derivatives_of(_objective, found, objective)
        covariance = partial(with_derivatives_of, _covariance, found, covariance)
        if any(isinstance(leaf, JVPTracer) for leaf in jax.tree.leaves(task)):
            covariance = covariance()  # `jax.jvp` ends its trace before it reads the result, so this cannot wait
    space = problem._space
    labels = tuple(space.labels)
    errors = None if callable(covariance) else errors_from(covariance)
    arrays = objective, optimum.converged, optimum.steps, values, is_flat, covariance
    result = Estimate(*arrays, space.layout, labels, errors)
    is_replaced = weights is not None and problem.weights is not None
    record(
        Step(
            result,
            is_replaced and (task.weights == 1).all() & array_module(problem.weights).any(problem.weights != 1),
            task.clusters,
        )
    )
    return result


def _task(
    problem: Problem, data: Any, weights: Any, cluster: Any, cov: str | None, chosen: tuple[Optimizer, ...]
) -> Task:
    """Check everything that does not depend on values, and gather the arrays."""
    function, space = problem.function, problem._space

    def traced(function: Any, arrays: Any) -> Trace:
        return trace_function(function, arrays, space, problem._traits, is_pure=True)

    with naming_columns(data):
        arrays, trace = with_floats(function, as_arrays(data, function), partial(traced, function))
    check_shape(trace, problem._axes)
    check_data_labels(function, data, space, count := trace.shape[0])
    if not is_traced(jax.device_put(0.0), *jax.tree.leaves((trace.call, space))):
        warn_of_bad_index(trace, space.start)
    components = traced(function.log_joint, arrays).call if isinstance(function, Mixture) else None
    weights = np.ones(count) if weights is None else _by_row("weights", weights, data, count).astype(float)
    cluster = None if cluster is None else _by_row("cluster", cluster, data, count)
    if is_traced(cluster):  # a missing code cannot be refused, so it makes the search fail
        weights = jnp.where(jnp.isnan(cluster), jnp.nan, weights)
    clusters = None if cluster is None else _cluster_codes(cluster)

    has_hessian = isinstance(problem, Likelihood) and trace.traits.smoothness != "small_jumps"
    offered = ("robust",) if isinstance(problem, Moments) else ("hessian", "opg", "robust")[not has_hessian :]
    check_choice("cov", cov := offered[0] if cov is None else cov, offered)
    sizes = trace.shape, trace.width, trace.first_width, trace.traits, resources.largest_array()
    settings, root = StaticOptions(*sizes, chosen, cov if clusters is None else "robust"), None
    if isinstance(problem, Moments):
        check_enough_moments(trace.shape[1], len(space.start))
        settings = settings._replace(center=problem.center)
        if trace.shape[1] > len(space.start):  # otherwise the weights do not matter, and the best conditioned are used
            given = "identity" if problem.weight_matrix is None and problem.steps == 1 else problem.weight_matrix
            settings, root = settings._replace(steps=problem.steps), given_root(given, trace.shape[1])
    return Task(trace.call, components, space, weights, clusters, root, settings)


def _by_row(option: str, values: Any, data: Any, count: int) -> Any:
    values = sampling.named_column(option, data, values) if isinstance(values, str) else values
    if not isinstance(values, jax.Array):
        return sampling.per_row(option, without_value_labels(values), count, data)
    if values.shape != (count,):
        raise InputError(f"{option} has shape {values.shape}, but it needs one entry for each of the {count:,} rows.")
    return values


def _cluster_codes(labels: Any) -> Any:
    """Return codes from zero that are all below the number of rows."""
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=len(labels))[1]
    sampling.missing_rows({"cluster": np.asarray(labels)}, pd.RangeIndex(len(labels)), None)
    return pd.factorize(np.asarray(labels))[0]


def _method(task: Task) -> Any:
    return estimate_likelihood if len(task.settings.shape) == 1 else estimate_moments


@jax.jit
def _search(task: Task) -> tuple[Optimum, Array, Array, Array]:
    """Return the optimum, its parameters and their covariance in natural units, and which of them are not identified.

    A CPU takes the members of a `vmap` one at a time. That is faster there, since none waits for the slowest search.
    """

    def search(task: Task) -> tuple[Optimum, Array, Array, Array]:
        optimum = _method(task).solve(task)
        optimum = optimum._replace(converged=optimum.converged & jnp.all(task.weights >= 0) & task.weights.any())
        values, jacobian = task.space.natural(optimum.points[-1])
        found = optimum.identified
        is_flat = (carry_flat(jacobian, without_rounding(found.flat, found.scale)) != 0).any(axis=1)
        is_failed = (
            found.indefinite | ~jnp.isfinite(optimum.objective) | jnp.isnan(found.condition_number)
        ) & ~task.space.fixed
        has_no_error = is_flat | task.space.pinned(found.at_bound, values) | is_failed
        covariance = jacobian @ optimum.covariance @ jacobian.T
        return optimum, values, jnp.where(has_no_error[:, None] | has_no_error[None], jnp.nan, covariance), is_flat

    return (sequential_vmap(search) if is_cpu() else search)(task)


@cache
def _outermost_search(on_a_cpu: bool) -> Any:
    """Return `_search` jitted with options for quick compiling, which JAX accepts only outside any other trace."""
    return jax.jit(_search, compiler_options=quick_compiling(fewer_passes=False) if on_a_cpu else None)


@jax.jit
def _values(found: tuple[Task, Optimum]) -> Array:
    return found[0].space.natural(_method(found[0]).point_and_objective(*found)[0])[0]


@jax.jit
def _objective(found: tuple[Task, Optimum]) -> Array:
    return _method(found[0]).point_and_objective(*found)[1]


@jax.jit
def _covariance(found: tuple[Task, Optimum]) -> Array:
    jacobian = found[0].space.natural(_method(found[0]).point_and_objective(*found)[0])[1]
    return jacobian @ _method(found[0]).covariance(*found) @ jacobian.T
