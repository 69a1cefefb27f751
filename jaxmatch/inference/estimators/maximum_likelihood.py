"""Maximum likelihood."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmatch.errors import InputError, check_choice
from jaxmatch.inference.covariance import identification
from jaxmatch.inference.covariance.variance import CORRECTIONS, Variance
from jaxmatch.inference.estimators.build_fit import conclude, with_draws_shift
from jaxmatch.inference.estimators.preparation import prepare
from jaxmatch.inference.estimators.prepared import Problem
from jaxmatch.inference.optimize.search import Found, OptimizerOption, descend, optimizers, search
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.calls import Call, compiled
from jaxmatch.inference.problem.composition import Joint, Mixture
from jaxmatch.inference.problem.objective import RowSum
from jaxmatch.inference.results.fit import Basis, Fit
from jaxmatch.inference.results.hypotheses import ChiSquaredTest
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
    cov: str = "hessian",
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
    checkpoint: PathLike | None = None,
    device: DeviceOption = None,
    memory: float | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Maximise `sum(weights * loglik(params, data))`.

    Args:
        loglik: A JAX function that returns each observation's log-likelihood, shape (n,). It may return a pair of
            that and boolean flags, such as `solution.converged`, which the diagnostics then count.
        start: A pytree of numbers and arrays. A leaf may be constrained by `Positive`, `Interval`, `Simplex`,
            `Covariance` or `Fixed`, and a pandas Series names its entries. An earlier fit starts from its estimates.
        data: Any pytree of arrays, or a pandas, polars or Arrow table, which `loglik` sees as a dict of its numeric
            columns. Whole numbers and Booleans arrive as floats, unless `loglik` uses them as indices or masks.
        cov: `"hessian"`, `"opg"` or `"robust"`. Clusters, sampling weights and inputs each make it robust.
        cluster: A label per row or a column's name, or a list of two for two-way clusters.
        weights: A value per row, or a column's name.
        weight_kind: `"frequency"` (the default: 2 is the row twice) or `"sampling"` (only relative weights matter).
        inputs: An earlier fit, or a dict of them. `loglik(params, data, inputs)` then gets their parameters, and the
            standard errors carry their uncertainty.
        sample: Fits with the same name share their rows or cluster labels when combined; others are independent.
        correction: The small-sample convention: `"none"`, `"clusters"` or `"full"`.
        missing: What to do about NaN in data that `loglik` reads: `"raise"`, `"drop"` the rows, or `"allow"`.
        optimizer: `"trust_region"`, `"bhhh"`, `"secant"`, `"lbfgs"`, `"lbfgsb"`, `"adam"` or `"em"`; an optimiser with
            options, such as `jm.TrustRegion(tolerance=1e-5)`; or a list of these to run in turn.
        max_steps: Replaces each optimiser's own limit.
        starts: How many starts to try, the others being drawn around `start`; or a list of further starting values.
        seed: For drawn starts.
        fewer_draws: For a simulated likelihood, `data` with fewer draws. The search starts there, from each start.
        doubled_draws: Likewise with twice the draws. The diagnostics report the shift.
        checkpoint: A file in which progress is kept. If it exists, the fit resumes from it.
        device: Where to run: a name such as `"gpu"`, or one of `jax.devices()`. A list of those, or a mesh, spreads the
            rows over them. Under `jax.distributed`, each process then gives the whole data or only its own rows.
        memory: The gigabytes on each device that batches should fit. The default is all that it has.
        executor: Any `concurrent.futures` executor, on which to search from several `starts` at once.
    """
    check_choice("cov", cov, ("hessian", "opg", "robust"))
    check_choice("correction", correction, CORRECTIONS)
    chosen = optimizers(optimizer, max_steps)
    options = {"weights": weights, "weight_kind": weight_kind, "cluster": cluster, "missing": missing, "sample": sample}
    problem = prepare(loglik, Space.of(start), data, axes=1, inputs=inputs, **options)
    with problem.threads():
        objective = likelihood_objective(problem)
        raw = problem.space.start
        model = objective.quadratic(raw, chosen[0].curvature if isinstance(chosen[0], TrustRegion) else "bhhh")
        problem.check_start("The log-likelihood", objective.evaluate(raw, 0))
        objective.unit = min(1.0, model.magnitude) or 1.0

        identity = np.r_[raw, model.value, model.scale, model.gradient / model.scale, seed]
        name = f"mle of {problem.space.labels} on {problem.rows.used} rows"
        with checkpointing(checkpoint, name, identity, Progress("Maximising")) as book:
            if fewer_draws is None:
                found = search(objective, chosen, starts, seed, book, executor)
            else:
                rough = likelihood_objective(problem.with_data(fewer_draws))
                loose = replace(chosen[0], tolerance=max(chosen[0].tolerance, 0.03))
                first = search(rough, [loose], starts, seed, book, executor)
                objective.correction = rough.correction
                found = descend(objective, first.point, chosen, book, "all draws")
                found = replace(found, steps=first.steps + found.steps, remarks=first.remarks)
            if not objective.derivatives.batches_agree(found.point, lambda: objective.evaluate(found.point, 0)):
                # The rows depend on one another after all.
                objective.derivatives = replace(objective.derivatives, batch=None)
                objective.forget()
                found = descend(objective, found.point, chosen, book, "whole rows")
            problem.check_spread(found.point)
            fit = _conclude(problem, objective, found, cov, correction)
            if doubled_draws is not None and fit.converged:
                doubled = likelihood_objective(problem.with_data(doubled_draws))
                doubled.correction = objective.correction
                is_secant = getattr(chosen[0], "curvature", None) == "secant"
                fit = with_draws_shift(fit, doubled, found.point, "secant" if is_secant else None)
        if isinstance(loglik, Joint) and loglik.same_rows and not fit._variance.terms[0][0].is_sandwich:
            fit = fit._remarked(
                'These errors take the parts of a row as independent. If they are not, use cov="robust".'
            )
        return fit._announced()


def likelihood_objective(problem: Problem) -> RowSum:
    derivatives = problem.derivatives().batched(problem.space.start)
    objective = RowSum(derivatives, problem.space)
    if isinstance(problem.function, Mixture):
        components = replace(derivatives, trace=problem.with_function(problem.function.log_joint).trace)
        space, call = problem.space, components.whole_trace().call

        def expected(raw: np.ndarray) -> RowSum:
            weights = compiled(call.program, _posterior)(call, np.r_[raw, components.inputs], components.weights)
            return RowSum(replace(components, weights=weights), space)

        objective.expected = expected
    return objective


def _posterior(call: Call, x: Array, weights: Array) -> Array:
    return jax.nn.softmax(call(x)[0], axis=1) * weights[:, None]


def _conclude(problem: Problem, objective: RowSum, found: Found, cov: str, correction: str) -> Fit:
    raw, weights = found.point, problem.multipliers
    is_rough, model = objective.roughness is not None, objective.quadratic(raw)
    evaluation = objective.evaluate(raw, 1 if is_rough else 2)
    objective.forget()
    scores, value = evaluation.scores, objective._total(evaluation.vector)
    identified = identification.Identification.unknown(len(raw))
    if model.is_finite:
        assert model.matrix is not None
        near_bound = problem.space.near_bound(raw)
        matrix = objective.information(raw, gram(scores, weights)) if is_rough else model.matrix
        identified, scale = identification.from_hessian(matrix, scores, weights, near_bound, objective.unit)

        def rise(other: np.ndarray) -> float:
            return abs(objective._total(objective.elsewhere(other).vector) - value)

        with np.errstate(all="ignore"):
            identified = identification.probed(identified, scale, raw, rise)

    # Scores are kept in directions where the Hessian is the identity. Large ones are overwritten block by block.
    directions = identified.basis
    rank = directions.shape[1]
    if not scores.flags.writeable:
        scores = scores @ directions
    else:
        for first in range(0, len(scores), 65_536):
            scores[first : first + 65_536, :rank] = scores[first : first + 65_536] @ directions
    scores = scores[:, :rank]
    root, _ = generalized_inverse(gram(scores, weights))
    rules = {"hessian": np.eye(rank), "opg": root.T @ root if len(root) == rank else np.full((rank, rank), np.nan)}
    if is_rough:
        rules, cov = {"opg": rules["opg"]}, "opg" if cov == "hessian" else cov
    scores = scores if problem.cells is None else scores[problem.cells]
    slopes = np.zeros((rank, 0))
    if problem.inputs is not None:
        slopes = directions.T @ objective.derivatives.evaluate(raw, 2, in_inputs=True).hessian
    return conclude(
        problem,
        objective,
        found,
        model,
        identified,
        evaluation.failures,
        basis=Basis(scores, directions, rules, Variance((), len(raw)), len(raw) - identified.flat.shape[1]),
        input_slopes=slopes,
        cov=cov,
        correction=correction,
        method="mle",
        objective=value,
        loglik=-value,
        _title="Maximum likelihood",
    )


def check_true_likelihood(fit: Fit, purpose: str) -> None:
    """Refuse a fit for which twice a log-likelihood difference is not chi-squared."""
    if not isinstance(fit, Fit) or fit.loglik is None:
        raise InputError(f"{purpose} needs a maximum-likelihood fit. Use fit.wald for other estimators.")
    if not fit.converged:
        raise InputError(f"{purpose} needs a fit that converged.")
    if fit._rows.clusters or fit._rows.weight_kind == "sampling" or fit._basis.inherited.terms:
        raise InputError(
            f"{purpose} is not valid with clusters, sampling weights or earlier steps. Use fit.wald or jm.bootstrap."
        )


def lr_test(restricted: Fit, full: Fit) -> ChiSquaredTest:
    """The likelihood-ratio test of a model against one that nests it, fitted on the same observations.

    The degrees of freedom are the difference in identified free parameters. Where the restriction puts a parameter on
    a bound, such as a variance of zero, the statistic is not chi-squared and the p-value is usually too large.
    """
    for fit in (restricted, full):
        check_true_likelihood(fit, "A likelihood-ratio test")
    if not np.isclose(restricted.n_obs, full.n_obs, rtol=1e-12):
        raise InputError(
            f"The fits have {restricted.n_obs:,.0f} and {full.n_obs:,.0f} observations. Use the same ones."
        )
    first, second = restricted._rows, full._rows
    other_table = first.order and second.order and first.count == second.count and first.order[0] != second.order[0]
    is_aligned = first.count == second.count and tuple(first.order) == tuple(second.order)
    if other_table or (is_aligned and not np.array_equal(first.positions, second.positions)):
        raise InputError(
            "The fits use different rows, by their tables' indexes or the rows dropped. Use the same ones."
        )
    df = full._basis.estimated - restricted._basis.estimated
    if df <= 0:
        raise InputError(
            "The first fit must have fewer free parameters than the second. Pass the restricted one first."
        )
    statistic = 2 * (restricted.objective - full.objective)
    if statistic < -1e-6 - 1e-10 * abs(full.objective):
        raise InputError(
            "The restricted model fits better than the full one. Either they are not nested, or the full fit is at a "
            "local optimum: start it from the restricted estimates."
        )
    return ChiSquaredTest("Likelihood-ratio test", max(statistic, 0.0), df)
