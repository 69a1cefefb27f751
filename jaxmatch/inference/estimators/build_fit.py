"""What `mle` and `gmm` share after the search: the verdict on convergence, and the `Fit`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from jaxmatch.inference.covariance.identification import Identification, carry_flat, is_separated
from jaxmatch.inference.covariance.inputs import CovarianceInputs
from jaxmatch.inference.covariance.variance import Variance
from jaxmatch.inference.estimators.prepared import PreparedProblem
from jaxmatch.inference.optimize.drivers import SearchResult, minimize
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.problem import jumps, nonsmooth
from jaxmatch.inference.problem.evaluation import Evaluation
from jaxmatch.inference.problem.jump_risk import lines_to_screen
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.inference.results.diagnostics import CAUSES_OF_FLATNESS, SEPARATED, Diagnostics
from jaxmatch.inference.results.fit import Fit
from jaxmatch.parallel import resources


def _failure(problem: PreparedProblem, found: SearchResult, model: Quadratic, indefinite: bool, failures: int) -> str:
    if found.failure:
        return found.failure
    if failures:
        return f"{failures:,} inner solves failed at the last point. Allow them more steps, or start elsewhere."
    if not model.is_finite:
        return (
            "the derivatives are not finite at the last point. An inner solve that fails to converge causes this, and "
            "so does an infinite cut point, or a NaN or infinity in the unused branch of a jnp.where."
        )
    if model.remaining > found.tolerance:
        cause = "Raise max_steps" if found.exhausted else "No step helps: check that the objective is smooth and finite"
        steps = f"{found.steps} step{'s' * (found.steps != 1)}"
        return (
            f"after {steps} the optimum is still {model.remaining:.2g} standard errors away. {cause}, or try other "
            "starting values."
        )
    if indefinite:
        return "the Hessian is indefinite, so the last point is a saddle. Start elsewhere, or use the trust region."
    if problem.inputs is not None and not problem.inputs.converged:
        return "a fit given in `inputs` did not converge. Mend that one first."
    return ""


def _jumps(
    problem: PreparedProblem, objective: Objective, model: Quadratic, identified: Identification, sums: Any, slopes: Any
) -> bool:
    """Return whether the sums jump within about a standard error of the estimates or inputs, or where they are flat.

    `slopes` are the sums' derivatives, in the coordinates and then in the inputs.
    """
    if problem.trace.traits.smoothness != "unknown" or (count := lines_to_screen(problem.trace.jaxpr, 1)) == 0:
        return False
    point, held, size = model.point, objective.derivatives.inputs, len(model.point)
    flat = identified.flat / np.max(np.abs(identified.flat.T) / np.maximum(np.abs(point), 1.0), axis=1) / 10
    earlier = np.zeros((0, 0)) if problem.inputs is None else np.nan_to_num(problem.inputs._factor)
    groups = [np.pad(own, [(0, len(held)), (0, 0)]) for own in (identified.basis, flat)]
    lines = [jumps.lines_to_test(root) for root in (*groups, np.pad(earlier, [(size, 0), (0, 0)])) if root.size]
    centre = np.r_[point, held]
    unit = jumps.above_rounding(objective.sampling_error(point), slopes, centre)

    def at(x: np.ndarray) -> Evaluation:
        return objective.probe(x[:size], inputs=x[size:])

    def may_jump(line: np.ndarray) -> bool:
        def along(t: float) -> tuple[np.ndarray, Any]:
            there = at(centre + t * line)
            has_slope = there.jacobian.size and not line[size:].any()
            return there.vector, there.jacobian @ line[:size] if has_slope else None

        has_hessian = model.residuals is None and not line[size:].any()
        curvature = -line[:size] @ model.matrix @ line[:size] if has_hessian else None
        return jumps.may_jump(along, sums, np.nan_to_num(slopes) @ line, unit, curvature)

    if not lines or (count and not any(may_jump(line) for own in lines for line in own[:count])):
        return False
    return bool(
        jumps.find_jumps(lambda points: np.array([at(x).vector for x in points]), centre, np.vstack(lines), unit).any()
    )


def build_fit(
    problem: PreparedProblem,
    searched: Objective,
    found: SearchResult,
    model: Quadratic,
    identified: Identification,
    evaluation: Evaluation,
    *,
    basis: CovarianceInputs,
    input_slopes: np.ndarray,
    sums_in_inputs: np.ndarray,
    cov: str,
    correction: str,
    **fields: Any,
) -> Fit:
    """Build the fit in natural units.

    `basis.loading` maps summed scores to coordinates, and `input_slopes` is their derivative in the inputs.
    `sums_in_inputs` is the same derivative of the log-likelihood or the moments themselves.
    """
    space, inputs, failures = problem.space, problem.inputs, int(evaluation.failures)
    values, jacobian = space.natural(found.point)
    loading = jacobian @ basis.loading
    own_flat = carry_flat(jacobian, identified.flat)
    flat, inherited = own_flat, Variance((), len(values))
    unknown = space.pinned(identified.at_bound, values)
    at_bound = tuple(np.array(space.labels)[unknown].tolist())
    indefinite = identified.indefinite or (model.is_finite and model.is_saddle and not identified.at_bound.any())
    slopes = np.hstack([evaluation.jacobian, sums_in_inputs])
    jumpy = model.is_finite and not failures and _jumps(problem, searched, model, identified, evaluation.vector, slopes)
    separated = is_separated(model, identified)
    if indefinite or jumpy or separated or not model.is_finite:
        unknown = ~space.fixed
    if inputs is not None:
        input_slopes = np.where(inputs._fixed, 0.0, input_slopes)
        if not np.isfinite(input_slopes).all():
            input_slopes, unknown = np.zeros_like(input_slopes), ~space.fixed
        unknown = unknown | (carry_flat(loading, input_slopes[:, inputs._unknown]) != 0).any(axis=1)
        inherited = inputs._variance.mapped(loading @ input_slopes)
        flat = np.hstack([own_flat, carry_flat(loading, carry_flat(input_slopes, inputs._flat))])
    basis = replace(basis, loading=loading, inherited=inherited)
    failure = _failure(problem, found, model, indefinite, failures)
    if jumpy:
        failure = f"the function jumps as the parameters{' or inputs' * bool(inputs)} move. {jumps.REMEDY}."
    if separated:
        failure = SEPARATED
    remarks = found.remarks + (CAUSES_OF_FLATNESS,) * bool(own_flat.any() and not failure)
    if searched.has_jumps and not failure and model.remaining > nonsmooth.NEAR:
        remarks += (
            f"Small jumps blur the optimum. The slopes point {model.remaining:.1f} standard errors further, but steps "
            "that way gain nothing. Compare several starts.",
        )
    diagnostics = Diagnostics(
        optimizer=found.optimizer,
        steps=found.steps,
        failure=failure,
        gradient=float(np.abs(model.gradient).max()),
        remaining_step=float(model.remaining) if model.is_finite else np.nan,
        condition_number=float(identified.condition_number),
        indefinite=bool(indefinite),
        at_bound=at_bound,
        flat=tuple(_named(space.labels, direction) for direction in flat.T if direction.any()),
        inner_failures=failures,
        start_objectives=found.start_objectives,
        remarks=(*remarks, *resources.device_remarks()),
        dropped={"rows with missing values": problem.rows.count - problem.rows.used},
    )
    variance = basis.variance(problem.rows, cov, correction)
    return Fit(
        converged=not failure,
        diagnostics=diagnostics,
        _layout=space.layout,
        _labels=tuple(space.labels),
        _values=values,
        _variance=variance,
        _df=np.inf if inputs is None or inputs._df == np.inf else min(inputs._df, variance.degrees_of_freedom()),
        _fixed=space.fixed,
        _flat=flat,
        _unknown=unknown,
        _rows=problem.rows,
        _basis=basis,
        _space=space,
        _memory=resources.current().memory,
        _ancestors=() if inputs is None else (inputs._values, *inputs._ancestors),
        **fields,
    )


def _named(labels: list[str], direction: np.ndarray) -> dict[str, float]:
    moved = np.flatnonzero(direction)
    return {labels[i]: float(direction[i] / direction[moved[0]]) for i in moved}


def with_draws_shift(fit: Fit, doubled: Objective, point: np.ndarray, curvature: str | None = None) -> Fit:
    """Refit on twice the draws, from the estimate, and note how far each parameter moves."""
    again = minimize(doubled, point, [TrustRegion(curvature=curvature, tolerance=1e-3, max_steps=100)])
    doubled = again.resumed(doubled)
    model = (
        doubled.quadratic(again.point, curvature)
        if curvature
        else doubled.model_for_convergence(again.point, again.tolerance)
    )
    if not (model.is_finite and model.remaining <= (0.05 if curvature else again.tolerance)):
        return fit.with_remarks("The refit on doubled draws did not converge, so the shift is unknown.")
    moves = zip(fit._labels, doubled.space.natural(again.point)[0] - fit._values, fit._errors, strict=True)
    shift = {label: float(move / error) for label, move, error in moves if error > 0}
    return replace(fit, diagnostics=replace(fit.diagnostics, draws_shift=shift))
