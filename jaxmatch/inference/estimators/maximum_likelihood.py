"""Maximum likelihood."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, check_choice, warn
from jaxmatch.frames.periods import NeweyWest
from jaxmatch.inference.covariance.across_jumps import differenced_bread
from jaxmatch.inference.covariance.identification import identify_likelihood
from jaxmatch.inference.covariance.inputs import CovarianceInputs
from jaxmatch.inference.covariance.variance import CORRECTIONS, Variance
from jaxmatch.inference.estimators.build_fit import build_fit, with_draws_shift
from jaxmatch.inference.estimators.preparation import prepare
from jaxmatch.inference.estimators.prepared import PreparedProblem
from jaxmatch.inference.estimators.simulation_noise import Noise
from jaxmatch.inference.optimize.drivers import SearchResult, minimize
from jaxmatch.inference.optimize.search import OptimizerOption, optimizers, search
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.composition import Joint, Mixture
from jaxmatch.inference.problem.likelihood_objective import LikelihoodObjective
from jaxmatch.inference.problem.nonsmooth import longest_steps
from jaxmatch.inference.problem.problems import Problem
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.inference.results.diagnostics import ACROSS_JUMPS
from jaxmatch.inference.results.fit import Fit
from jaxmatch.numerics.factors import generalized_inverse, gram
from jaxmatch.parallel import resources
from jaxmatch.parallel.resources import DeviceOption
from jaxmatch.report.checkpoints import PathLike, checkpointing
from jaxmatch.report.progress import Progress


@resources.applied("processes")
def mle(
    loglik: Callable[..., Any],
    start: Any,
    data: Any,
    cov: str | NeweyWest = "hessian",
    cluster: Any = None,
    weights: Any = None,
    *,
    weight_kind: str | None = None,
    inputs: Any = None,
    sample: str = "main",
    correction: str = "clusters",
    missing: str = "raise",
    optimizer: OptimizerOption = "trust_region",
    max_steps: int | None = None,
    starts: Any = 1,
    seed: int = 0,
    fewer_draws: Any = None,
    doubled_draws: Any = None,
    fresh_draws: Any = None,
    add_noise: bool = False,
    checkpoint: PathLike | None = None,
    device: DeviceOption = None,
    memory: float | None = None,
    executor: Executor | None = None,
    vectorize: bool = False,
) -> Fit:
    """Estimate parameters by maximum likelihood, from a function that returns each observation's log-likelihood.

    The estimates maximise `sum(weights * loglik(params, data))`. Derivatives come from automatic differentiation. The
    fit is checked for convergence and identification, and a warning names any problem that is found.

    Args:
        loglik: A JAX function `loglik(params, data)` that returns each observation's log-likelihood, with shape (n,).
            If it solves an equilibrium, it may return `(values, solution.converged)`, and failures are then counted.
        start: The starting values: a number, an array, or a pytree such as a dict of these. Wrap a value in
            `jm.Positive`, `jm.Interval`, `jm.Simplex`, `jm.Covariance` or `jm.Fixed` to constrain it. A pandas Series
            names its entries. Given an earlier fit, the search starts from its estimates.
        data: Any pytree of arrays, or a pandas, polars or Arrow table, which your function sees as a dict of its
            numeric columns. Whole numbers and Booleans arrive as floats, unless they serve as indices or masks.
        cov: How to estimate the covariance: `"hessian"`, `"opg"` (the outer product of the scores), `"robust"` (the
            sandwich) or a `jm.NeweyWest`. Clusters, sampling weights and `inputs` each make it robust.
        cluster: A cluster label for each row, or the name of a column of labels. A list of two gives two-way clusters.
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
        optimizer: `"trust_region"`, `"bhhh"`, `"secant"`, `"lbfgs"`, `"lbfgsb"`, `"adam"` or `"em"`; an optimiser with
            options, such as `jm.TrustRegion(tolerance=1e-5)`; or a list of these to run in turn. If the default search
            struggles with a likelihood that is not concave, other methods are tried, and the best optimum is kept.
        max_steps: The most steps that each optimiser may take. The two stages of `"secant"` or `"em"` share the limit.
        starts: How many starting points to try, of which all but the first are drawn at random around `start`; or a
            list of further starting values. The best optimum is kept.
        seed: The seed of the starting points that are drawn.
        fewer_draws: For a simulated likelihood, a copy of `data` with fewer simulation draws. The search from each
            start runs on this cheaper copy first, and the best one is finished on `data`.
        doubled_draws: A copy of `data` with twice the draws. The diagnostics then report how far the estimates move
            when they are fitted to that copy.
        fresh_draws: A copy of `data` with new draws, which must be independent between rows. The summary then shows
            each estimate's simulation noise: its standard deviation over sets of draws, with the data held fixed.
            For several such copies, give an iterator, as in `iter([first, second])`.
        add_noise: Whether the standard errors include the simulation noise. The diagnostics then also report, from
            one Newton step, how far doubling the draws would move the estimates. Robust errors with frequency
            weights include only part of the noise.
        checkpoint: A file in which progress is kept. If the file exists, the fit resumes from it.
        device: Where to run: a name such as `"gpu"`, or one of `jax.devices()`. A list of devices, or a mesh, spreads
            the rows over them. Under `jax.distributed`, each process then gives the whole data or only its own rows.
        memory: The gigabytes of each device's memory that the fit may use. The default is all of it.
        executor: A `concurrent.futures` executor, on which to search from several `starts` at once.
        vectorize: Whether to search from several `starts` in compiled batches. Compiling takes some seconds, so this
            pays only with hundreds of starts.

    Returns:
        A `jm.Fit`. Its `params` and `std_errors` are shaped like `start`, and `summary()` gives the usual table.

    Examples:
        The estimate of an exponential rate is one over the mean, and its standard error is `rate / sqrt(n)`.

        >>> def loglik(params, times):  # of exponential waiting times
        ...     return jnp.log(params["rate"]) - params["rate"] * times
        >>> times = np.array([1.0, 2.0, 2.0, 3.0])
        >>> fit = jm.mle(loglik, {"rate": jm.Positive(1.0)}, times)
        >>> print(f"{fit.params['rate']:.3f} ({fit.std_errors['rate']:.3f})")
        0.500 (0.250)
    """
    if not isinstance(cov, NeweyWest):
        check_choice("cov", cov, ("hessian", "opg", "robust"))
    check_choice("correction", correction, CORRECTIONS)
    if add_noise and fresh_draws is None:
        raise InputError("add_noise=True needs fresh_draws, from which the noise is measured.")
    if isinstance(loglik, Problem):
        loglik._warn_of_unused("jm.mle", optimizer=optimizer)
    chosen = optimizers(optimizer, max_steps)
    options = {"weights": weights, "weight_kind": weight_kind, "cluster": cluster, "missing": missing, "sample": sample}
    problem = prepare(loglik, Space.of(start), data, axes=1, inputs=inputs, cov=cov, **options)
    with problem.threads():
        objective = likelihood_objective(problem)
        raw = problem.space.start
        model = objective.quadratic(raw, chosen[0].curvature if isinstance(chosen[0], TrustRegion) else "bhhh")
        problem.check_start("The log-likelihood", objective.evaluate(raw, 0))
        objective = objective.scaled_to(objective.evaluate(raw, 0))

        identity = np.r_[raw, model.value, model.scale, model.gradient / model.scale, seed]
        name = f"mle of {problem.space.labels} on {problem.rows.used} rows"
        with checkpointing(checkpoint, name, identity, Progress("Maximising")) as record:
            if fewer_draws is None:
                found = search(objective, chosen, starts, seed, record, executor, vectorize)
            else:
                rough = likelihood_objective(problem.with_data(fewer_draws))
                loose = chosen[0]._with(tolerance=max(chosen[0].tolerance, 0.03))
                first = search(rough, [loose], starts, seed, record, executor, vectorize)
                objective = replace(objective, correction=first.correction)
                found = minimize(objective, first.point, chosen, record, "all draws")
                found = replace(found, steps=first.steps + found.steps, remarks=first.remarks)
            objective = found.resumed(objective)
            if not objective.derivatives.batches_agree(found.point, lambda: objective.evaluate(found.point, 0)):
                # The rows depend on one another after all.
                objective = replace(objective, derivatives=replace(objective.derivatives, batch=None))
                objective.forget()
                found = minimize(objective, found.point, chosen, record, "whole rows")
            problem.check_spread(found.point)
            found = replace(found, failure=chosen[-1].failure_at(objective, found.point))
            sets = fresh_draws if isinstance(fresh_draws, Iterator) else [fresh_draws]
            fresh = None if fresh_draws is None else map(problem.with_data, sets)
            kind = cov if isinstance(cov, str) else "robust"
            fit = _fit_at_optimum(problem, objective, found, kind, correction, fresh, add_noise)
            if doubled_draws is not None and fit.converged:
                doubled = replace(likelihood_objective(problem.with_data(doubled_draws)), correction=found.correction)
                is_secant = getattr(chosen[0], "curvature", None) == "secant"
                fit = with_draws_shift(fit, doubled, found.point, "secant" if is_secant else None)
        if (
            isinstance(problem.function, Joint)
            and problem.function.same_rows
            and not fit._variance.terms[0][0].is_sandwich
        ):
            fit = fit.with_remarks(
                'These errors take the parts of a row as independent. If they are not, use cov="robust".'
            )
        return fit.finalize()


def likelihood_objective(problem: PreparedProblem) -> LikelihoodObjective:
    function, derivatives = problem.function, problem.derivatives().batched(problem.space.start)
    components = problem.with_function(function.log_joint).trace if isinstance(function, Mixture) else None
    return LikelihoodObjective.of(derivatives, problem.space, components)


def _rows_at(raw: np.ndarray, directions: np.ndarray, problem: PreparedProblem) -> tuple[np.ndarray, np.ndarray]:
    evaluation = likelihood_objective(problem).evaluate(raw, 1)
    return evaluation.output, evaluation.scores @ directions


def _across_jumps(
    objective: LikelihoodObjective, model: Quadratic, directions: np.ndarray, outer: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    def change_after(step: np.ndarray) -> np.ndarray:
        evaluation = objective.derivatives.evaluate(model.point + step, 1, inner=objective.memory.inner)
        return np.where(evaluation.failures, np.nan, evaluation.jacobian[0] + model.gradient)

    logarithmic = objective.space.logarithmic
    longest = longest_steps(model.point, model.memory.largest_curvature, logarithmic)
    with np.errstate(all="ignore"):
        found = differenced_bread(change_after, directions, outer, longest, logarithmic)
    if np.isfinite(found).all():
        return found, [ACROSS_JUMPS]
    remark = "The likelihood is undefined near the estimates, so the errors take the model as right."
    warn(remark)
    return directions, [remark]


def _fit_at_optimum(
    problem: PreparedProblem,
    objective: LikelihoodObjective,
    found: SearchResult,
    cov: str,
    correction: str,
    fresh: Iterator[PreparedProblem] | None,
    add_noise: bool,
) -> Fit:
    raw, weights = found.point, problem.multipliers
    is_rough, model = objective.has_jumps, objective.model_for_convergence(raw, found.tolerance, found.model)
    evaluation = objective.evaluate(raw, 1 if is_rough else 2)
    objective.forget()
    output = np.zeros(0) if fresh is None else evaluation.output
    scores, value = evaluation.scores, float(objective.total(evaluation.vector))
    identified = identify_likelihood(objective, model, lambda: scores, weights).without_padding()

    # Scores are kept in directions where the Hessian is the identity. Large ones are overwritten block by block.
    directions = identified.basis
    rank, rows = directions.shape[1], problem.rows
    is_sandwich = cov == "robust" or rows.are_dependent or rows.weight_kind == "sampling" or problem.inputs is not None
    if cov == "opg" and is_sandwich and not is_rough:
        warn(
            'cov="opg" is not used, since clusters, sampling weights and inputs each need the robust covariance. For '
            "the outer product alone, leave those out, and treat the estimates of any inputs as known numbers."
        )
    if is_rough and is_sandwich and cov != "opg" and found.is_at_minimum(model):
        directions, remarks = _across_jumps(objective, model, directions, gram(scores @ directions, weights))
        found = replace(found, remarks=(*found.remarks, *remarks))
    if not scores.flags.writeable:
        scores = scores @ directions
    else:
        for first in range(0, len(scores), 4096):
            scores[first : first + 4096, :rank] = (directions.T @ scores[first : first + 4096].T).T
    scores = scores[:, :rank]
    root, _ = generalized_inverse(gram(scores, weights))
    rules = {"hessian": np.eye(rank), "opg": root.T @ root if len(root) == rank else np.full((rank, rank), np.nan)}
    if is_rough:
        rules, cov = {"opg": rules["opg"]}, "opg" if cov == "hessian" else cov
    noise = None
    if fresh is not None and model.is_finite:
        noise = Noise.of((output, scores), map(partial(_rows_at, raw, directions), fresh), weights)
        rules = noise.added_to(rules) if add_noise else rules
    scores = scores if problem.cells is None else scores[problem.cells]
    slopes, sums_in_inputs = np.zeros((rank, 0)), np.zeros((1, 0))
    if problem.inputs is not None:
        in_inputs = objective.derivatives.evaluate(raw, 2, inner=evaluation.inner, in_inputs=True)
        slopes, sums_in_inputs = directions.T @ in_inputs.hessian, in_inputs.jacobian
    fit = build_fit(
        problem,
        objective,
        found,
        model,
        identified,
        evaluation,
        basis=CovarianceInputs(scores, directions, rules, Variance((), len(raw)), len(raw) - identified.flat.shape[1]),
        input_slopes=slopes,
        sums_in_inputs=sums_in_inputs,
        cov=cov,
        correction=correction,
        method="mle",
        objective=value,
        loglik=-value,
        _title="Maximum likelihood",
    )
    return fit if noise is None or not fit.converged else noise.reported(fit, add_noise)
