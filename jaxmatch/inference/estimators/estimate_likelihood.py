"""The compiled part of `jm.estimate` for a likelihood: the search, the covariance and their derivatives."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxmatch.inference.covariance.identification import identify_likelihood
from jaxmatch.inference.covariance.sandwich import inverse_within, variance_of_sum
from jaxmatch.inference.estimators.task import Optimum, Task, differentiable_minimum, is_optimum
from jaxmatch.inference.optimize.drivers import minimize
from jaxmatch.inference.problem.likelihood_objective import LikelihoodObjective


def _objective(task: Task) -> LikelihoodObjective:
    components = None if task.components is None else task.trace(task.components)
    return LikelihoodObjective.of(task.derivatives(), task.space, components)


def solve(task: Task) -> Optimum:
    """Search for the maximum, and find its covariance."""
    start, objective = task.space.start, _objective(task)
    objective = objective.scaled_to(objective.probe(start))
    found = minimize(objective, start, task.settings.optimizers)
    objective = found.resumed(objective)
    model = objective.model_for_convergence(found.point, found.tolerance, found.model)
    identified = identify_likelihood(objective, model, lambda: objective.evaluate(found.point, 1).scores, task.weights)
    covariance = _covariance(task, objective, found.point, identified.basis, identified.basis @ identified.basis.T)
    converged = is_optimum(model, found.tolerance, identified)
    return Optimum(found.point[None], None, identified, model.value, covariance, converged, found.steps)


def _covariance(
    task: Task, objective: LikelihoodObjective, point: Array, basis: Array, inverse_hessian: Array
) -> Array:
    if task.settings.cov == "hessian":
        return inverse_hessian
    scores = objective.evaluate(point, 1).scores
    if task.settings.cov == "opg":
        return inverse_within(variance_of_sum(scores, task.weights, None), basis)
    return variance_of_sum(scores @ inverse_hessian, task.weights, task.clusters)


def point_and_objective(task: Task, optimum: Optimum) -> tuple[Array, Array]:
    """Return the optimum's coordinates and value again, as differentiable functions of the task."""
    objective = _objective(task)
    point = differentiable_minimum(objective, optimum.points[0], optimum)
    return point, objective(point)


def covariance(task: Task, optimum: Optimum) -> Array:
    """Return the optimum's covariance again, as a differentiable function of the task."""
    objective, point, basis = _objective(task), point_and_objective(task, optimum)[0], optimum.identified.basis
    if objective.has_jumps:
        information = variance_of_sum(objective.evaluate(point, 1).scores, task.weights, None)
    else:
        information = -jnp.asarray(objective.evaluate(point, 2).hessian)
    return _covariance(task, objective, point, basis, inverse_within(information, basis))
