"""The nested fixed point, and the estimators that start from conditional choice probabilities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, held_warnings, listing
from jaxmatch.frames import sampling
from jaxmatch.frames.periods import with_periods
from jaxmatch.frames.rows import RowsInCells
from jaxmatch.inference import Estimates, Fit, mle
from jaxmatch.models.dynamic.data import Panel
from jaxmatch.models.dynamic.kernels.bellman import check_problem
from jaxmatch.models.dynamic.likelihood import CellData, Primitives, cell_loglik
from jaxmatch.numerics.outputs import WarmStart
from jaxmatch.report.progress import Progress

METHODS = {
    "nfxp": "nested fixed point",
    "ccp": "conditional choice probabilities",
    "iterated_ccp": "iterated conditional choice probabilities",
}
_MOST_ROUNDS = 100


def _joined(params: Any, inputs: Estimates | None) -> Any:
    if inputs is None:
        return params
    if not (isinstance(inputs, Estimates) and isinstance(inputs.params, Mapping) and isinstance(params, Mapping)):
        raise InputError("inputs must be one fit, and both its parameters and start must be dicts. See jm.stack.")
    shared = set(params) & set(inputs.params)
    if shared:
        raise InputError(f"start and inputs both have {listing(sorted(shared))}. Keep each parameter in one of them.")
    return {**inputs.params, **params}


def feasible_choices(panel: Panel, primitives: Primitives, params: Any) -> np.ndarray:
    """Check the model at some parameters against the panel, and return the mask of the choices that it allows."""
    horizon, problem = primitives.horizon, primitives.at(params)
    check_problem(problem, horizon)
    shape = problem.shape if horizon is None else (horizon, *problem.shape)
    panel.check_within(shape)
    feasible = np.broadcast_to(~np.isneginf(np.asarray(problem.utility)), shape)
    panel.refuse(~feasible[panel.cells], "The action taken has a utility of -inf", "Correct the data or the utility.")
    return feasible


def _first_stage(counts: np.ndarray, feasible: np.ndarray, given: Any) -> np.ndarray:
    """Frequencies, with one further observation in each state that is split as all the choices are."""
    if given is None:
        pooled = feasible * (counts.reshape(-1, counts.shape[-1]).sum(axis=0) + 0.5)
        return (counts + pooled / pooled.sum(axis=-1, keepdims=True)) / (counts.sum(axis=-1, keepdims=True) + 1)
    policy = np.asarray(given, dtype=float)
    if policy.shape != feasible.shape:
        raise InputError(f"probabilities has shape {policy.shape}, but the model's choices have {feasible.shape}.")
    bad = ~(np.abs(policy.sum(axis=-1) - 1) < 1e-6) | ((policy < 0) | ((policy > 0) & ~feasible)).any(axis=-1)
    if bad.any():
        raise InputError(
            f"probabilities is wrong in states {listing(np.unique(np.nonzero(bad)[-1]))}. In each state it must sum "
            "to one over the actions that can be taken."
        )
    return policy / policy.sum(axis=-1, keepdims=True)


def _iterate(space: Any, data: CellData, options: dict[str, Any]) -> Fit:
    """Aguirregabiria and Mira's (2002) nested pseudo-likelihood. The true likelihood judges its last point."""
    steps, rounds, change = 0, 0, np.inf
    with held_warnings(), Progress("Iterating choice probabilities", unit="round") as progress:
        while change > 1e-10 and rounds < _MOST_ROUNDS:
            fit = mle(cell_loglik, space, data, **options)
            options["starts"] = 1
            steps, rounds = steps + fit.diagnostics.steps, rounds + 1
            space = space.starting_at(fit.vector)
            if not fit.converged:
                break
            policy = data.primitives.solve(_joined(fit.params, options["inputs"]), data.policy).choice_probability
            change, data = np.abs(np.subtract(policy, data.policy)).max(), replace(data, policy=policy)
            progress.advance()
        options["max_steps"] = 0
        last = mle(cell_loglik, space, replace(data, policy=None), **options)
    failure = ""
    if not last.converged:
        cause = f"round {rounds} failed: {fit.diagnostics.failure}" if not fit.converged else ""
        failure = cause or f'{rounds} rounds did not reach the maximum of the likelihood. Use method="nfxp".'
    optimizer = f"{fit.diagnostics.optimizer} in {rounds} rounds"
    return replace(
        last, diagnostics=replace(last.diagnostics, steps=steps, optimizer=optimizer, failure=failure)
    ).finalize()


def estimate(
    panel: Panel,
    primitives: Primitives,
    space: Any,
    method: str,
    probabilities: Any,
    cluster: Any,
    weights: Any,
    **options: Any,
) -> Fit:
    if method == "nfxp" and probabilities is not None:
        raise InputError('probabilities is the first stage of method="ccp" or "iterated_ccp". Leave it out.')
    if method == "iterated_ccp" and options["checkpoint"] is not None:
        raise InputError('method="iterated_ccp" is a series of short fits, and takes no checkpoint. Leave it out.')
    inputs, table = options["inputs"], panel.table
    params = space.layout.build(iter(space.transform.leaves(space.start)))
    feasible = feasible_choices(panel, primitives, _joined(params, inputs))
    rows = sampling.rows_kept(table, panel.kept, weights, options.pop("weight_kind"), cluster, options["sample"])
    rows = with_periods(rows, options["cov"], table)
    cell = np.ravel_multi_index(panel.cells, feasible.shape)
    data = CellData(primitives, panel.counts(feasible.shape) > 0)
    options |= {"weights": RowsInCells(rows, cell), "missing": "allow"}
    remarks = []
    if method == "nfxp":
        warm = WarmStart(np.zeros(len(feasible))) if primitives.horizon is None else None
        fit = mle(cell_loglik, space, replace(data, start=warm), **options)
    else:
        counts = panel.counts(feasible.shape, rows.weights)
        given = primitives.axes.ordered("probabilities", probabilities, "states", "actions")
        data = replace(data, policy=_first_stage(counts, feasible, given))
        if method == "iterated_ccp":
            fit = _iterate(space, data, options)
        else:
            fit = replace(mle(cell_loglik, space, data, **options), loglik=None)
            thin = np.sum(((counts < 5) & feasible).any(axis=-1))
            if thin and probabilities is None:
                remarks.append(
                    f"{thin:,} of {counts[..., 0].size:,} states have an action seen under 5 times, so the first stage "
                    'is rough and the estimates biased. Give smoother probabilities, or use method="iterated_ccp".'
                )
    fit = fit.with_remarks(*remarks).with_description(f"Dynamic discrete choice by {METHODS[method]}", method=method)
    return fit if inputs is None else fit.with_input_params(inputs)
