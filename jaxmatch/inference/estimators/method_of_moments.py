"""The generalised method of moments (Hansen 1982)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, check_choice, listing, warn
from jaxmatch.frames.checks import interaction_codes
from jaxmatch.inference.covariance import identification
from jaxmatch.inference.covariance.variance import CORRECTIONS, Source, Variance
from jaxmatch.inference.estimators.build_fit import conclude, with_draws_shift
from jaxmatch.inference.estimators.preparation import prepare
from jaxmatch.inference.estimators.prepared import Problem
from jaxmatch.inference.optimize.search import Found, OptimizerOption, descend, optimizers, search
from jaxmatch.inference.optimize.trust_region import Optimizer
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.derivatives import summed
from jaxmatch.inference.problem.evaluation import Derivatives, Evaluation
from jaxmatch.inference.problem.independence import nearby
from jaxmatch.inference.problem.instrumented import Instrumented, InstrumentedSums
from jaxmatch.inference.problem.objective import SumOfSquares
from jaxmatch.inference.problem.weight_matrix import by_moment, given_root
from jaxmatch.inference.results.fit import Basis, Fit
from jaxmatch.inference.results.hypotheses import ChiSquaredTest
from jaxmatch.limits import MOST_REPEATS, check_size
from jaxmatch.numerics.factors import generalized_inverse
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
    weight_matrix: Any = None,
    center: bool = False,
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
) -> Fit:
    """Minimise `n g'Wg`, where g is the mean over rows of `moments(params, data)`.

    The covariance is always the sandwich, with the moments' variance taken at the estimate.

    Args:
        moments: A JAX function that returns each observation's moments, shape (n, m), with mean zero at the truth.
        start: As for `mle`, like every option not described here.
        data: As for `mle`.
        steps: 1, 2 or more; `"iterated"`, until the weights settle; or `"continuous"`, for continuous updating.
        cluster: Enters the efficient weights as well as the covariance.
        weight_matrix: The first step's W: an (m, m) matrix, its diagonal, or `"identity"`. The default is the identity
            if that step is the only one, and otherwise one over each moment's mean square at `start`, so that the
            moments' units do not matter.
        center: Whether to subtract the moments' means in estimating their variance.
        simulation_ratio: For moments that subtract one simulated mean from every row, the simulated observations per
            real one. The moments' variance is multiplied by `1 + 1 / simulation_ratio`. Leave it out if each row has
            its own draws, since the rows then show that noise already.
        moment_names: A label for each moment.

    Returns:
        A fit with `j_test`, `moments` and `sensitivity`.
    """
    if isinstance(steps, str):
        check_choice("steps", steps, ("iterated", "continuous"))
    else:
        check_size("steps", steps, MOST_REPEATS)
    check_choice("correction", correction, CORRECTIONS)
    if simulation_ratio is not None and not simulation_ratio > 0:
        raise InputError(f"simulation_ratio must be positive, not {simulation_ratio!r}.")
    chosen = optimizers(optimizer, max_steps)
    options = {"weights": weights, "weight_kind": weight_kind, "cluster": cluster, "missing": missing, "sample": sample}
    problem = prepare(moments, Space.of(start), data, axes=2, inputs=inputs, **options)
    raw, count = problem.space.start, problem.trace.shape[1]
    names = [f"moment {i}" for i in range(count)] if moment_names is None else [str(name) for name in moment_names]
    if len(names) != count:
        raise InputError(f"moment_names has {len(names)} labels, but there are {count} moments.")
    if count < len(raw):
        raise InputError(f"{count} moments cannot identify {len(raw)} parameters. Add moments, or use jm.Fixed.")
    if steps == "continuous" and (inputs is not None or len(problem.rows.clusters) > 1):
        raise InputError('Continuous updating takes neither inputs nor two-way clusters. Use steps="iterated".')

    with problem.threads():
        system = _System(problem, center, 1 / (simulation_ratio or np.inf))
        at_start = system.sums.evaluate(raw, 1)
        problem.check_start("A moment", at_start)
        system = system.with_distances(at_start.output, names)
        first = system.objective(np.eye(count))
        first._latest = raw.tobytes(), 1, at_start
        is_exact = count == len(raw)  # then the weights do not matter, and the best conditioned are used
        weight_matrix = by_moment(weight_matrix, names, are_named=moment_names is not None)
        given = given_root(weight_matrix if weight_matrix is not None or steps != 1 else "identity", len(names))
        given = None if given is None else given / np.sqrt(system.total_weight)
        first.weights = system.unit_free_root(at_start) if given is None or is_exact else given

        identity = np.r_[
            raw, at_start.vector, at_start.jacobian.ravel(), first.weights.ravel(), seed, system.extra, center
        ]
        name = f"gmm of {problem.space.labels} on {problem.rows.used} rows in clusters {problem.rows.cluster_counts()}"
        with checkpointing(checkpoint, name, identity, Progress("Matching moments")) as book:
            found = search(first, chosen, starts, seed, book, executor)
            if not system.sums.batches_agree(found.point, lambda: first.evaluate(found.point, 1)):
                # The rows depend on one another after all.
                system = replace(system, may_batch=False)
                first = system.objective(first.weights)
                found = descend(first, found.point, chosen, book, "whole rows")
            found = replace(found, start_objectives=tuple(2 * value for value in found.start_objectives))
            last, found, settled = (
                (first, found, True) if is_exact else _reweight(system, first, found, steps, chosen, book)
            )
            problem.check_spread(found.point)
            fit = _conclude(system, last, found, names, correction, efficient=last is not first)
            failure = "" if settled else f"the weights had not settled in {_MOST_ITERATIONS} iterations. Use steps=2."
            if is_exact and not (fit.diagnostics.at_bound or fit.diagnostics.flat) and _is_unsolved(fit):
                failure = "the moments are as many as the parameters, but no solution is near. Start elsewhere."
            if failure and fit.converged:
                fit = replace(fit, converged=False, diagnostics=replace(fit.diagnostics, failure=failure))
            if doubled_draws is not None and fit.converged:
                trace = replace(system.sums, trace=problem.with_data(doubled_draws).trace).whole_trace()
                derivatives = replace(last.derivatives, trace=trace, batch=None)
                fit = with_draws_shift(
                    fit, SumOfSquares(derivatives, problem.space, last.weights, last._spread), found.point
                )
        kind = {1: "one-step", 2: "two-step", "iterated": "iterated", "continuous": "continuously updated"}
        title = f"GMM, {'exactly identified' if is_exact else kind.get(steps, f'{steps} steps')}"
        return replace(fit, _title=title)._announced()


def weighted_objective(problem: Problem, root: np.ndarray) -> SumOfSquares:
    """Half the squared length of `root` times the summed moments."""
    return _System(problem, False, 0.0).objective(root)


def _is_unsolved(fit: Fit) -> bool:
    assert fit.moments is not None
    means, errors = fit.moments.to_numpy().T
    return bool(np.any((np.abs(means) > 0.1 * errors) & (errors > 0)) and fit.objective > 1e-6)


def _self_weighted(moments: Array, extra: tuple[Array, ...]) -> Array:
    """Summed moments whitened by their own variance, so that its squared length is the objective.

    `basis` spans the moments that are not redundant, and `codes` numbers each row's cluster.
    """
    weights, multipliers, codes, basis, centering, inflation = extra
    moments = moments @ basis.T
    total = weights @ moments
    units = multipliers[:, None] * (moments - (centering * total)[None])
    if codes is not None:
        units = jax.ops.segment_sum(units, codes, num_segments=len(codes))
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(inflation * units.T @ units), total, lower=True)


@dataclass(frozen=True, eq=False)
class _System:
    """The moments of a problem. Everything is in sums over rows, not means."""

    problem: Problem
    center: bool
    extra: float
    distances: np.ndarray | None = None  # for moments that are the same in every row, the spread that inputs give them
    may_batch: bool = True

    def with_distances(self, output: np.ndarray, names: Sequence[str]) -> _System:
        """Find the moments that do not vary over rows. Their variance is all from earlier fits."""
        same, raw = (output == output[0]).all(axis=0), self.problem.space.start
        if not same.any():
            return self
        moved = self.sums.evaluate(nearby(raw, 1e-2), 1).output
        same &= (moved == moved[0]).all(axis=0) & ((output[0] != 0) | (moved[0] != 0))
        if not same.any():
            return self
        spread, inputs = np.zeros(len(same)), self.problem.inputs
        if inputs is not None and not self.extra:
            slopes = self.sums.evaluate(raw, 1, in_inputs=True).jacobian
            spread = np.linalg.norm(np.where(inputs._fixed, 0.0, slopes) @ inputs._factor, axis=1)
        if not np.all(spread[same] > 0):
            raise InputError(
                f"{listing(np.array(names)[same & ~(spread > 0)])}: the same in every row, so the rows say nothing of "
                "its variance. Return each observation's own moment, not a mean. For minimum distance, estimate the "
                "targets first and pass that fit as `inputs`, without simulation_ratio."
            )
        return replace(self, distances=spread * same)

    @property
    def total_weight(self) -> float:
        return float(self.problem.rows.multipliers.sum())

    def spread(self, evaluation: Evaluation) -> np.ndarray:
        own = np.sqrt(evaluation.squares)
        return own if self.distances is None else np.where(self.distances > 0, self.distances, own)

    def unit_free_root(self, evaluation: Evaluation) -> np.ndarray:
        spread = self.spread(evaluation)
        return np.diag(1 / np.where(spread > 0, spread, np.sqrt(self.total_weight)))

    @cached_property
    def sums(self) -> Derivatives:
        plain = self.problem.derivatives(summed)
        if isinstance(self.problem.function, Instrumented):
            return InstrumentedSums.of(self.problem, plain)
        return plain.batched(self.problem.space.start) if self.may_batch else plain

    def objective(self, root: np.ndarray) -> SumOfSquares:
        return SumOfSquares(self.sums, self.problem.space, root, self.spread)

    def continuous_objective(self, basis: np.ndarray) -> SumOfSquares:
        rows = self.problem.rows
        weights = rows.multipliers
        multipliers = np.sqrt(weights) if rows.weight_kind == "frequency" and not rows.clusters else weights
        codes = interaction_codes(rows.clusters) if rows.clusters else None
        extra = resources.put((weights, multipliers, codes, basis, self.center / self.total_weight, 1 + self.extra))
        derivatives = replace(self.problem.derivatives(_self_weighted), trace=self.sums.whole_trace(), extra=extra)
        return SumOfSquares(derivatives, self.problem.space, np.eye(len(basis)), lambda _: np.ones(len(basis)))

    def linearized(self, objective: SumOfSquares, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scores, the sums' derivative in the inputs, and the sums' variance with what the inputs add."""
        evaluation, inputs = objective.evaluate(raw, 1), self.problem.inputs
        scores = evaluation.output - self.center * evaluation.vector / self.total_weight
        size, scores = len(evaluation.vector), scores if self.distances is None else scores * (self.distances == 0)
        variance = Variance(((Source(scores, self.problem.rows, "robust", extra=self.extra), np.eye(size)),), size)
        slopes = np.zeros((size, 0))
        if inputs is not None:
            slopes = objective.derivatives.evaluate(raw, 1, in_inputs=True).jacobian
            variance += inputs._variance.mapped(np.where(np.isfinite(slopes) & ~inputs._fixed, slopes, 0.0))
        return scores, slopes, variance.uncorrected().matrix()

    def efficient_root(self, objective: SumOfSquares, raw: np.ndarray) -> np.ndarray:
        root, _ = generalized_inverse(self.linearized(objective, raw)[2])
        if len(root) < len(raw):
            raise InputError(
                f"The variance of the moments has rank {len(root)}, too low to weight them for {len(raw)} parameters. "
                "Remove moments that repeat others, use more clusters, or pass steps=1."
            )
        return root


def _reweight(
    system: _System,
    objective: SumOfSquares,
    found: Found,
    steps: int | str,
    chosen: Sequence[Optimizer],
    book: Checkpoint,
) -> tuple[SumOfSquares, Found, bool]:
    """Take the steps after the first. Returns the last objective, its optimum, and whether iteration settled."""
    rounds = {"iterated": _MOST_ITERATIONS, "continuous": 3}.get(steps, steps)  # type: ignore[arg-type]
    for step in range(2, int(rounds) + 1):
        model = objective.verdict(found.point, found.tolerance)
        if not (model.is_finite and model.remaining <= max(found.tolerance, 0.1)):
            return objective, found, True  # weights from a failed step mean nothing, and the failure is reported
        root = system.efficient_root(objective, found.point)
        objective = system.continuous_objective(root) if steps == "continuous" and step == 3 else system.objective(root)
        again = descend(objective, found.point, chosen, book, f"step {step}")
        moved = model.measure(again.point - found.point)
        found = replace(
            again, steps=found.steps + again.steps, start_objectives=found.start_objectives, remarks=found.remarks
        )
        if steps == "iterated" and moved <= 1e-7:
            return objective, found, True
    return objective, found, steps != "iterated"


def _conclude(
    system: _System, last: SumOfSquares, found: Found, names: list[str], correction: str, efficient: bool
) -> Fit:
    problem, raw = system.problem, found.point
    model = last.verdict(raw, found.tolerance)
    plain = last if last.derivatives.reduce is summed else system.objective(np.eye(len(names)))
    evaluation = plain.evaluate(raw, 1)
    scores, input_slopes, variance = system.linearized(plain, raw)
    identified = identification.Identification.unknown(len(raw))
    loading, j_test = np.zeros((len(raw), len(names))), None
    if model.is_finite:
        slopes, spread, _ = plain.slopes(raw)
        root, _ = generalized_inverse(variance)
        whiten = root if len(root) == len(names) else np.diag(1 / spread)
        identified, scale = identification.from_jacobian(whiten @ slopes, problem.space.near_bound(raw))

        def rise(other: np.ndarray) -> float:
            return float(np.sum((whiten @ (plain.elsewhere(other).vector - evaluation.vector)) ** 2)) / 2

        with np.errstate(all="ignore"):
            identified = identification.probed(identified, scale, raw, rise)
        moving = slopes @ identified.basis
        weighting = last.weights if last is plain else root
        if len(names) == moving.shape[1]:
            weighting = whiten
        loading = -identified.basis @ _pseudo_solve(weighting @ moving, weighting)
        j_test = _j_test(root, moving, evaluation.vector, 2 * model.value if efficient else None)
        if efficient and len(root) < len(names):
            warn(f"Only {len(root)} of the {len(names)} moments are independent, given the rows or clusters.")
    means, errors = (x / system.total_weight for x in (evaluation.vector, np.sqrt(np.maximum(np.diag(variance), 0))))
    fit = conclude(
        problem,
        plain,
        found,
        model,
        identified,
        evaluation.failures,
        basis=Basis(scores, loading, {}, Variance((), len(raw)), len(raw) - identified.flat.shape[1], system.extra),
        input_slopes=input_slopes,
        cov="robust",
        correction=correction,
        method="gmm",
        objective=2 * last._total(last.evaluate(raw, 1).vector),
        j_test=j_test,
        moments=pd.DataFrame({"mean": means, "std_error": errors}, index=names),
    )
    sensitivity = np.where(fit._without_error[:, None], np.nan, fit._basis.loading * system.total_weight)
    return replace(fit, sensitivity=pd.DataFrame(sensitivity, index=list(fit._labels), columns=names))


def _pseudo_solve(matrix: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    """Least squares that stays accurate when a weight matrix makes some rows far larger than others."""
    from scipy.linalg import qr, solve_triangular

    order = np.argsort(-np.abs(matrix).max(axis=1, initial=0))
    if (
        np.linalg.matrix_rank(matrix[order] / np.maximum(np.linalg.norm(matrix[order], axis=1), 1e-300)[:, None])
        < matrix.shape[1]
    ):
        raise InputError("weight_matrix ignores moments that are needed to identify the parameters. Give them weight.")
    left, triangle, pivots = qr(matrix[order], mode="economic", pivoting=True)
    return solve_triangular(triangle, left.T @ rhs[order])[np.argsort(pivots)]


def _j_test(root: np.ndarray, moving: np.ndarray, sums: np.ndarray, objective: float | None) -> ChiSquaredTest | None:
    """Hansen's J: the objective under efficient weights, or else what one efficient Newton step would leave of it."""
    df = len(root) - moving.shape[1]
    if df <= 0:
        return None
    if objective is None:
        left = np.linalg.qr(root @ moving)[0]
        objective = float(np.sum((root @ sums - left @ (left.T @ root @ sums)) ** 2))
    return ChiSquaredTest("J test of overidentification", objective, df)
