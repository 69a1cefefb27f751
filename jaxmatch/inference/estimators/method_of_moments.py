"""The generalised method of moments (Hansen 1982)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, warn
from jaxmatch.frames.periods import NeweyWest
from jaxmatch.inference.covariance.identification import Identification, identify_moments
from jaxmatch.inference.covariance.inputs import CovarianceInputs
from jaxmatch.inference.covariance.variance import CORRECTIONS, Variance
from jaxmatch.inference.estimators import collinear_moments
from jaxmatch.inference.estimators.build_fit import build_fit, with_draws_shift
from jaxmatch.inference.estimators.collinear_moments import WhitenedObjective
from jaxmatch.inference.estimators.moment_system import MomentSystem
from jaxmatch.inference.estimators.preparation import check_enough_moments, prepare
from jaxmatch.inference.optimize.drivers import SearchResult, minimize
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.optimize.search import OptimizerOption, optimizers, search
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.derivatives import summed
from jaxmatch.inference.problem.moments_objective import MomentsObjective, unit_free_root
from jaxmatch.inference.problem.nonsmooth import BLURRED
from jaxmatch.inference.problem.problems import Problem
from jaxmatch.inference.problem.weight_matrix import by_moment, given_root
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.hypotheses import ChiSquaredTest
from jaxmatch.limits import MOST_REPEATS, check_size
from jaxmatch.numerics.factors import Factored
from jaxmatch.parallel import resources
from jaxmatch.parallel.resources import DeviceOption
from jaxmatch.report.checkpoints import Checkpoint, PathLike, checkpointing
from jaxmatch.report.progress import Progress

_MOST_ITERATIONS = 200


@resources.applied("processes")
def gmm(
    moments: Callable[..., Any],
    start: Any,
    data: Any,
    steps: int | str = 2,
    cluster: Any = None,
    *,
    cov: str | NeweyWest = "robust",
    weight_matrix: Any = None,
    initial_update: bool = False,
    center: bool = False,
    outside_variance: Callable[[Any], Any] | None = None,
    simulation_ratio: float | None = None,
    moment_names: Sequence[str] | None = None,
    weights: Any = None,
    weight_kind: str | None = None,
    inputs: Any = None,
    sample: str = "main",
    correction: str = "clusters",
    missing: str = "raise",
    optimizer: OptimizerOption = "trust_region",
    max_steps: int | None = None,
    starts: Any = 1,
    seed: int = 0,
    doubled_draws: Any = None,
    checkpoint: PathLike | None = None,
    device: DeviceOption = None,
    memory: float | None = None,
    executor: Executor | None = None,
    vectorize: bool = False,
) -> Fit:
    """Estimate parameters by the generalised method of moments, from a function that returns each row's moments.

    The estimates minimise `n g'Wg`, where n is the number of observations, g is the mean over rows of
    `moments(params, data)`, and W is the weight matrix. From the second step on, W is the efficient one: the inverse of
    the moments' variance. The covariance is always the sandwich, with that variance taken at the final estimate.

    Args:
        moments: A JAX function `moments(params, data)` that returns each observation's m moments, with shape (n, m).
            Their mean is zero at the true parameters. If the function solves an equilibrium, it may return
            `(values, solution.converged)`, and failures are then counted.
        start: The starting values: a number, an array, or a pytree such as a dict of these. Wrap a value in
            `jm.Positive`, `jm.Interval`, `jm.Simplex`, `jm.Covariance` or `jm.Fixed` to constrain it. A pandas Series
            names its entries. Given an earlier fit, the search starts from its estimates.
        data: Any pytree of arrays, or a pandas, polars or Arrow table, which your function sees as a dict of its
            numeric columns. Whole numbers and Booleans arrive as floats, unless they serve as indices or masks.
        steps: The number of GMM steps: 1, 2 or more; `"iterated"`, to update W until the estimates settle; or
            `"continuous"`, for continuous updating, in which W moves with the parameters.
        cluster: A cluster label for each row, or the name of a column of labels. A list of two gives two-way clusters.
            Clusters enter the efficient weight matrix as well as the covariance.
        cov: `"robust"`, or a `jm.NeweyWest` for rows that are correlated over time, which enters W too.
        weight_matrix: The first step's W: an (m, m) matrix, its diagonal, or `"identity"`. The default is the identity
            if that step is the only one, and otherwise one over each moment's mean square at `start`, so that the
            moments' units do not matter.
        initial_update: Whether the first step has the efficient weights at `start`, which must then be a good guess.
        center: Whether to subtract the moments' means in estimating their variance.
        outside_variance: For moments that compare the model with another sample's statistics, a function from the
            parameters to the (m, m) covariance that those statistics add to the moments' means. It enters W and the
            standard errors.
        simulation_ratio: For moments that subtract one simulated mean from every row, the simulated observations per
            real one. The moments' variance is multiplied by `1 + 1 / simulation_ratio`. Leave it out if each row has
            its own draws, since the rows then show that noise already. In minimum distance, every input that a
            distance depends on is taken to be a target whose counterpart in the model is simulated.
        moment_names: A label for each moment.
        weights: A weight for each row, or the name of a column of weights.
        weight_kind: `"frequency"`, the default, if a weight of 2 stands for two identical observations, or
            `"sampling"` for survey weights, of which only the relative sizes matter.
        inputs: An earlier fit, or a dict of fits. Your function then gets their parameters as a third argument, and
            the standard errors include their sampling error.
        sample: A name for the sample. When fits are combined, those with one name share their rows or clusters, and
            those with different names are independent.
        correction: The small-sample correction of the covariance: `"none"`; `"clusters"`, for the number of clusters;
            or `"full"`, for the number of parameters too.
        missing: What to do about NaN in the data that your function reads: `"raise"` an error, `"drop"` those rows,
            or `"allow"` it and leave it to the function.
        optimizer: `"trust_region"`, `"secant"`, `"lbfgs"`, `"lbfgsb"` or `"adam"`; an optimiser with options, such as
            `jm.TrustRegion(tolerance=1e-5)`; or a list of these to run in turn.
        max_steps: The most steps that each optimiser may take within one GMM step.
        starts: How many starting points to try, of which all but the first are drawn at random around `start`; or a
            list of further starting values. The best optimum is kept.
        seed: The seed of the starting points that are drawn.
        doubled_draws: For simulated moments, a copy of `data` with twice the draws. The diagnostics then report how
            far the estimates move when they are fitted to that copy.
        checkpoint: A file in which progress is kept. If the file exists, the fit resumes from it.
        device: Where to run: a name such as `"gpu"`, or one of `jax.devices()`. A list of devices, or a mesh, spreads
            the rows over them. Under `jax.distributed`, each process then gives the whole data or only its own rows.
        memory: The gigabytes of each device's memory that the fit may use. The default is all of it.
        executor: A `concurrent.futures` executor, on which to search from several `starts` at once.
        vectorize: Whether to search from several `starts` in compiled batches. Compiling takes some seconds, so this
            pays only with hundreds of starts.

    Returns:
        A `jm.Fit`. Besides the estimates, it has Hansen's `j_test`, the `moments` at the estimates, the
        `weight_matrix`, and the `sensitivity` of each estimate to each moment.

    Examples:
        A Poisson count's mean and variance both equal its rate, which gives two moments for one parameter.

        >>> def moments(rate, y):
        ...     return jnp.column_stack([y - rate, (y - rate) ** 2 - rate])
        >>> y = np.random.default_rng(0).poisson(3.0, 1000)  # simulated
        >>> fit = jm.gmm(moments, 2.0, y)
        >>> print(f"{fit.params:.2f} ({fit.std_errors:.2f}), J test: p = {fit.j_test.p_value:.2f}")
        3.01 (0.05), J test: p = 0.24
    """
    if isinstance(steps, str):
        check_choice("steps", steps, ("iterated", "continuous"))
    else:
        check_size("steps", steps, MOST_REPEATS)
    if not isinstance(cov, NeweyWest):
        check_choice("cov", cov, ("robust",))
    check_choice("correction", correction, CORRECTIONS)
    if simulation_ratio is not None and not simulation_ratio > 0:
        raise InputError(f"simulation_ratio must be positive, not {simulation_ratio!r}.")
    if isinstance(moments, Problem):
        moments._warn_of_unused("jm.gmm", optimizer=optimizer, steps=steps, weight_matrix=weight_matrix, center=center)
    chosen = optimizers(optimizer, max_steps)
    options = {"weights": weights, "weight_kind": weight_kind, "cluster": cluster, "missing": missing, "sample": sample}
    problem = prepare(moments, Space.of(start), data, axes=2, inputs=inputs, cov=cov, **options)
    raw, count = problem.space.start, problem.trace.shape[1]
    names = [f"moment {i}" for i in range(count)] if moment_names is None else [str(name) for name in moment_names]
    if len(names) != count:
        raise InputError(f"moment_names has {len(names)} labels, but there are {count} moments.")
    check_enough_moments(count, len(raw))
    if steps == "continuous" and (inputs is not None or len(problem.rows.clusters) > 1):
        raise InputError('Continuous updating takes neither inputs nor two-way clusters. Use steps="iterated".')
    if outside_variance is not None and (steps == "continuous" or simulation_ratio is not None):
        raise InputError('outside_variance goes with neither steps="continuous" nor simulation_ratio. Leave one out.')

    with problem.threads():
        system = MomentSystem(problem, center, 1 / (simulation_ratio or np.inf), outside_variance=outside_variance)
        first = system.objective(np.eye(count))
        at_start = first.evaluate(raw, 1)
        problem.check_start("A moment", at_start)
        system = system.with_distances(at_start.output, names)
        is_exact = count == len(raw)  # then the weights do not matter, and the best conditioned are used
        weight_matrix = by_moment(weight_matrix, names, are_named=moment_names is not None)
        weight_matrix = "identity" if weight_matrix is None and steps == 1 else weight_matrix
        given = weight_matrix.root if isinstance(weight_matrix, Factored) else given_root(weight_matrix, count)
        given = None if given is None else given / np.sqrt(system.total_weight)
        root = unit_free_root(system.spread(at_start), system.total_weight) if given is None or is_exact else given
        first = replace(first, weights=root, errors=system.spread)
        if initial_update and not is_exact and not at_start.failures:
            first = replace(first, weights=system.efficient_root(first, first.concentrated(raw))[0])

        identity = np.r_[
            raw, at_start.vector, at_start.jacobian.ravel(), first.weights.ravel(), seed, system.extra, center
        ]
        name = f"gmm of {problem.space.labels} on {problem.rows.used} rows in clusters {problem.rows.cluster_counts()}"
        with checkpointing(checkpoint, name, identity, Progress("Matching moments")) as record:
            # A first step only sets the weights. Small jumps make the last standard error or two of a search slow.
            is_rough = first.has_jumps and not (is_exact or steps == 1) and np.isscalar(starts) and starts == 1
            loose = [own._with(tolerance=max(own.tolerance, BLURRED)) for own in chosen] if is_rough else chosen
            found = search(first, loose, starts, seed, record, executor, vectorize)
            if not first.derivatives.batches_agree(found.point, lambda: first.evaluate(found.point, 1)):
                # The rows depend on one another after all.
                system = replace(system, may_batch=False)
                first = system.objective(first.weights)
                found = minimize(first, found.point, chosen, record, "whole rows")
            found = replace(found, start_objectives=tuple(2 * value for value in found.start_objectives))
            last, found, settled, weighted_by = (
                (first, found, True, None) if is_exact else _reweight(system, first, found, steps, chosen, record)
            )
            fit, whiten = _fit_at_optimum(system, last, found, names, correction, weighted_by)
            if whiten is not None:
                last = WhitenedObjective.like(found.resumed(last), whiten, whiten if is_exact else last.weights)
                found = _continued(found, minimize(last, found.point, chosen, record, "collinear moments"))
                better, _ = _fit_at_optimum(system, last, found, names, correction, weighted_by)
                fit = better if better.converged else fit
            problem.check_spread(found.point)
            failure = "" if settled else f"the weights had not settled in {_MOST_ITERATIONS} iterations. Use steps=2."
            is_interior = is_exact and not (fit.diagnostics.at_bound or fit.diagnostics.flat)
            if is_interior and _is_unsolved(fit, lambda: last.evaluate(found.point, 1).jacobian, at_start.jacobian):
                failure = "the moments are as many as the parameters, but no solution is near. Start elsewhere."
            fit = _failed(fit, failure)
            if doubled_draws is not None and fit.converged:
                trace = replace(system.sums, trace=problem.with_data(doubled_draws).trace).whole_trace()
                derivatives = replace(last.derivatives, trace=trace, batch=None)
                fit = with_draws_shift(
                    fit, MomentsObjective.of(derivatives, problem.space, last.weights, last.errors), found.point
                )
        kind = {1: "one-step", 2: "two-step", "iterated": "iterated", "continuous": "continuously updated"}
        title = f"GMM, {'exactly identified' if is_exact else kind.get(steps, f'{steps} steps')}"
        return replace(fit, _title=title, _specification={"center": True} if center else {}).finalize()


def _is_unsolved(fit: Fit, slopes: Callable[[], np.ndarray], first_slopes: np.ndarray) -> bool:
    """Return whether some moment is still far from zero, measured in its own standard error.

    If the model fits exactly, the moments and their errors are both rounding error, and the moments count as solved. If
    an outcome is perfectly predicted they are just as tiny, but their derivatives have vanished too.
    """
    assert fit.moments is not None
    means, errors = fit.moments.to_numpy().T
    if not np.any((np.abs(means) > 0.1 * errors) & (errors > 0)):
        return False
    return fit.objective > 1e-6 or bool(np.linalg.norm(slopes()) < 1e-6 * np.linalg.norm(first_slopes))


def _continued(found: SearchResult, again: SearchResult) -> SearchResult:
    return replace(
        again, steps=found.steps + again.steps, start_objectives=found.start_objectives, remarks=found.remarks
    )


def _reweight(
    system: MomentSystem,
    objective: MomentsObjective,
    found: SearchResult,
    steps: int | str,
    chosen: Sequence[Optimizer],
    record: Checkpoint,
) -> tuple[MomentsObjective, SearchResult, bool, Variance | None]:
    """Take the steps after the first.

    Returns the last objective, its optimum, whether iteration settled, and the variance that the last weights invert.
    """
    variance = None
    rounds = {"iterated": _MOST_ITERATIONS, "continuous": 3}.get(steps, steps)  # type: ignore[arg-type]
    for step in range(2, int(rounds) + 1):
        model = found.resumed(objective).model_for_convergence(found.point, found.tolerance, found.model)
        if not (model.is_finite and model.remaining <= max(found.tolerance, 0.1)):
            return objective, found, True, variance  # weights from a failed step mean nothing, and it is reported
        objective = found.resumed(objective)
        root, variance = system.efficient_root(objective, found.point)
        objective = replace(objective, weights=root)
        if steps == "continuous" and step == 3:
            objective = system.continuous_objective(objective.weights)
        again = minimize(objective, found.point, chosen, record, f"step {step}")
        moved = model.measure(again.point - found.point)
        found = _continued(found, again)
        if steps == "iterated" and moved <= 1e-7:
            return objective, found, True, variance
    return objective, found, steps != "iterated", variance


def _fit_at_optimum(
    system: MomentSystem,
    last: MomentsObjective,
    found: SearchResult,
    names: list[str],
    correction: str,
    weighted_by: Variance | None,
) -> tuple[Fit, np.ndarray | None]:
    """Return the fit. If collinear moments stopped the search too soon, also return the matrix that whitens them."""
    problem, raw = system.problem, found.point
    last = found.resumed(last)
    model = last.model_for_convergence(raw, found.tolerance, found.model)
    plain = last if last.derivatives.reduce is summed else system.objective(np.eye(len(names)))
    evaluation = plain.evaluate(raw, 1)
    scores, input_slopes, variance, root, simulation = system.linearized(plain, raw)
    weighting, efficient, remarks = last.weights if last is plain else root, weighted_by is not None, []
    identified = Identification.unknown(len(raw)).without_padding()
    loading, j_test, failure = np.zeros((len(raw), len(names))), None, ""
    if model.is_finite:
        slopes, spread, _ = plain.slopes(raw, evaluation)
        whiten = root if len(root) == len(names) else np.diag(1 / spread)
        identified = identify_moments(plain, raw, evaluation.vector, slopes, whiten).without_padding()
        moving = slopes @ identified.basis
        solving = whiten if len(names) == moving.shape[1] else weighting
        if _has_full_rank(solving @ moving):
            loading = -identified.basis @ _pseudo_solve(solving @ moving, solving)
        elif solving is weighting and not efficient and _has_full_rank(whiten @ moving):
            raise InputError(
                "weight_matrix ignores moments that are needed to identify the parameters. Give them weight."
            )
        else:
            identified = identified._replace(indefinite=np.True_)  # so that no parameter gets an error
            failure = "at the last point, too few of the moments vary to determine the parameters. Start elsewhere."
        if not (plain.has_jumps or failure):  # continuous updating searches on moments that are whitened already
            step = loading @ evaluation.vector * (last is plain)
            failure = collinear_moments.failure(root, spread, slopes, identified.basis, step, found.tolerance)
        tested = weighting if efficient else root  # J has the degrees of freedom of the weights that it is made with
        j_test = _j_test(tested, moving, evaluation.vector, 2 * float(model.value) if efficient else None)
        if len(names) > len(raw):
            remarks.append((weighted_by or variance).warn_if_indefinite("the moments"))
            if len(tested) < len(names) and (efficient or len(problem.rows.clusters) == 2):
                warn(f"Only {len(tested)} of the {len(names)} moments are independent, given the rows or clusters.")
            if len(tested) < len(names) and j_test is not None:
                remarks.append(f"The J test counts {len(tested)} independent moments of {len(names)}.")
    means, errors = (x / system.total_weight for x in (evaluation.vector, np.linalg.norm(variance.factor(), axis=1)))
    extra = 0.0 if simulation is not None and scores.any() else system.extra  # `simulation` has the rows' noise too
    weight_matrix = system.total_weight**2 / problem.rows.n_obs * weighting.T @ weighting
    if weighted_by is not None and weighted_by.was_indefinite:
        problem = replace(problem, rows=replace(problem.rows, _sums_ways=True))
    fit = build_fit(
        problem,
        plain,
        found,
        model,
        identified,
        evaluation,
        basis=CovarianceInputs(scores, loading, {}, Variance((), len(raw)), len(raw) - identified.flat.shape[1], extra),
        input_slopes=input_slopes,
        sums_in_inputs=input_slopes,
        cov="robust",
        correction=correction,
        method="gmm",
        objective=2 * float(last.total(last.evaluate(raw, 1).vector)),
        j_test=j_test,
        moments=pd.DataFrame({"mean": means, "std_error": errors}, index=names),
        weight_matrix=pd.DataFrame(weight_matrix, index=names, columns=names),
    ).with_remarks(*filter(None, remarks))
    if simulation is not None:
        fit = fit._with_added(simulation.mapped(fit._basis.loading))
        if problem.inputs is not None and len(problem.inputs._variance.samples) > 1:
            fit = fit.with_remarks("simulation_ratio takes every input that enters a distance as a simulated target.")
    sensitivity = np.where(fit._without_error[:, None], np.nan, fit._basis.loading * system.total_weight)
    fit = replace(fit, sensitivity=pd.DataFrame(sensitivity, index=list(fit._labels), columns=names))
    may_go_on = failure and fit.converged and last is plain and len(root) == len(names)
    return _failed(fit, failure), root if may_go_on else None


def _failed(fit: Fit, failure: str) -> Fit:
    """Mark a fit as not converged, if there is a reason and it has none yet."""
    if not (failure and fit.converged):
        return fit
    return replace(fit, converged=False, diagnostics=replace(fit.diagnostics, failure=failure))


def _has_full_rank(matrix: np.ndarray) -> bool:
    rows = matrix / np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)[:, None]
    return bool(np.linalg.matrix_rank(rows) >= matrix.shape[1])


def _pseudo_solve(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Least squares that stays accurate when a weight matrix makes some rows far larger than others."""
    from scipy.linalg import qr, solve_triangular

    order = np.argsort(-np.abs(matrix).max(axis=1, initial=0))
    left, triangle, pivots = qr(matrix[order], mode="economic", pivoting=True)
    return solve_triangular(triangle, left.T @ rhs[order])[np.argsort(pivots)]


def _j_test(root: np.ndarray, moving: np.ndarray, sums: np.ndarray, objective: float | None) -> ChiSquaredTest | None:
    """Return Hansen's J test, or None if there are no more moments than parameters.

    J is the objective under efficient weights. Under other weights, it is what the efficient objective would be after
    one Newton step.
    """
    df = len(root) - moving.shape[1]
    if df <= 0:
        return None
    if objective is None:
        left = np.linalg.qr(root @ moving)[0]
        objective = float(np.sum((root @ sums - left @ (left.T @ root @ sums)) ** 2))
    return ChiSquaredTest("J test of overidentification", objective, df)
