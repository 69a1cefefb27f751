"""The compiled part of `jm.estimate` for moments: the GMM steps, the covariance and their derivatives."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatch.inference.covariance.identification import Identification, identify_moments
from jaxmatch.inference.covariance.sandwich import inverse_within, variance_of_sum
from jaxmatch.inference.estimators.task import Optimum, Task, differentiable_minimum, is_optimum
from jaxmatch.inference.optimize.drivers import minimize
from jaxmatch.inference.problem.derivatives import summed
from jaxmatch.inference.problem.evaluation import Evaluation
from jaxmatch.inference.problem.moments_objective import MomentsObjective, moment_errors, unit_free_root
from jaxmatch.inference.problem.objective import CarriedState
from jaxmatch.numerics.factors import inverse_root


def _objective(task: Task, root: Array) -> MomentsObjective:
    return MomentsObjective.of(task.derivatives(summed), task.space, root)


def _sums(task: Task, point: Array) -> Evaluation:
    return task.derivatives(summed).evaluate(point, 0)


def _first_root(task: Task) -> Array:
    """Return the root of the first step's weight matrix, for moments that are summed over rows."""
    if task.first_root is not None:
        return task.first_root / jnp.sqrt(task.weights.sum())
    return unit_free_root(moment_errors(_sums(task, task.space.start)), task.weights.sum())


def _variance(task: Task, evaluation: Evaluation, is_corrected: bool = False) -> Array:
    means = task.settings.center * evaluation.vector / task.weights.sum()
    return variance_of_sum(evaluation.output - means[None], task.weights, task.clusters, is_corrected)


class _Step(NamedTuple):
    """What one step of GMM leaves for the next."""

    point: Array
    root: Array  # of the efficient weight matrix at the point
    memory: CarriedState


def solve(task: Task) -> Optimum:
    """Minimise the criterion under each step's weight matrix in turn, and find the covariance."""
    first = _objective(task, _first_root(task))

    def step(before: _Step, _: None) -> tuple[_Step, Any]:
        objective = replace(first, weights=before.root, memory=before.memory)
        found = minimize(objective, before.point, task.settings.optimizers)
        objective = found.resumed(objective)
        model = objective.model_for_convergence(found.point, found.tolerance, found.model)
        after = _Step(found.point, inverse_root(_variance(task, objective.probe(found.point))), found.memory)
        return after, (found.point, before.root, found.steps, found.tolerance, model)

    last, found = lax.scan(step, _Step(task.space.start, first.weights, first.memory), length=task.settings.steps)
    points, roots, steps, tolerances, models = found
    model, objective = jax.tree.map(lambda leaf: leaf[-1], models), replace(first, memory=last.memory)
    evaluation = objective.evaluate(last.point, 1)
    slopes, errors, _ = objective.slopes(last.point, evaluation)
    whiten = jnp.where(last.root.any(axis=1).all(), last.root, jnp.diag(1 / errors))
    identified = identify_moments(objective, last.point, evaluation.vector, slopes, whiten)
    identified = identified._replace(basis=_orthonormal_under(roots[-1] @ slopes, identified.basis))
    converged = is_optimum(model, tolerances[-1], identified) & _is_sound(task, evaluation, identified, model.value)
    converged &= jnp.all(models.remaining <= jnp.maximum(tolerances, 0.1)) & jnp.isfinite(identified.basis).all()
    covariance = _covariance(task, evaluation, roots[-1].T @ roots[-1], identified.basis)
    return Optimum(points, roots, identified, 2 * model.value, covariance, converged, steps.sum())


def _orthonormal_under(weighted_slopes: Array, basis: Array) -> Array:
    """Return a basis of the same directions in which the Gauss-Newton curvature is the identity."""
    is_used = basis.any(axis=0)
    triangle = jnp.linalg.qr(jnp.vstack([weighted_slopes @ basis, jnp.diag(~is_used * 1.0)]), mode="r")
    return lax.linalg.triangular_solve(triangle, basis) * is_used[None]


def _is_sound(task: Task, evaluation: Evaluation, identified: Identification, value: Array) -> Array:
    """Return false if a moment is the same in every row, or if as many moments as parameters have no solution."""
    rows, (_, count), size = evaluation.output, task.settings.shape, len(identified.scale)
    is_constant = (rows == rows[:1]).all(axis=0) & evaluation.jacobian.any(axis=1)
    errors = jnp.sqrt(_variance(task, evaluation).diagonal())
    is_far = jnp.any((abs(evaluation.vector) > 0.1 * errors) & (errors > 0)) & (2 * value > 1e-6)
    return ~is_constant.any() & ~(is_far & (count == size) & identified.basis.any(axis=0).all())


def _covariance(task: Task, evaluation: Evaluation, weight_matrix: Array, basis: Array) -> Array:
    weighted = evaluation.jacobian.T @ weight_matrix
    loading = inverse_within(weighted @ evaluation.jacobian, basis) @ weighted
    return loading @ _variance(task, evaluation, is_corrected=True) @ loading.T


def _last_step(task: Task, optimum: Optimum) -> tuple[Array, Array]:
    """Return the last step's point and weight matrix, with derivatives that pass through every step."""
    assert optimum.roots is not None
    root = _first_root(task)
    weight_matrix = root.T @ root
    for step, found in enumerate(optimum.points):
        point = differentiable_minimum(partial(_criterion, task, weight_matrix), found, optimum)
        if step + 1 < len(optimum.points):
            weight_matrix = inverse_within(_variance(task, _sums(task, point)), optimum.roots[step + 1].T)
    return point, weight_matrix


def _criterion(task: Task, weight_matrix: Array, point: Array) -> Array:
    sums = task.weights @ task.call(point)[0]
    return sums @ weight_matrix @ sums


def point_and_objective(task: Task, optimum: Optimum) -> tuple[Array, Array]:
    """Return the optimum's coordinates and value again, as differentiable functions of the task."""
    point, weight_matrix = _last_step(task, optimum)
    return point, _criterion(task, weight_matrix, point)


def covariance(task: Task, optimum: Optimum) -> Array:
    """Return the optimum's covariance again, as a differentiable function of the task."""
    point, weight_matrix = _last_step(task, optimum)
    return _covariance(task, task.derivatives(summed).evaluate(point, 1), weight_matrix, optimum.identified.basis)
