"""Fitting a dynamic model: weight the rows, estimate any transition, and then run the chosen estimator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, check_choice, held_warnings, listing, warn
from jaxmatch.frames.rows import RowsInCells
from jaxmatch.frames.units import Units
from jaxmatch.inference import Estimates, Fit, Mixture, mle
from jaxmatch.models.dynamic import ccp, latent_types
from jaxmatch.models.dynamic.data import Panel
from jaxmatch.models.dynamic.frequencies import EstimatedTransition
from jaxmatch.models.dynamic.kernels.bellman import check_problem
from jaxmatch.models.dynamic.likelihood import CellData, DynamicData, cell_loglik, log_joint, posterior
from jaxmatch.models.dynamic.moves import impossible_moves
from jaxmatch.models.dynamic.primitives import Primitives
from jaxmatch.models.dynamic.starts import further_starts, starting_space
from jaxmatch.numerics.outputs import WarmStart

METHODS = {
    "nfxp": "nested fixed point",
    "ccp": "conditional choice probabilities",
    "iterated_ccp": "iterated conditional choice probabilities",
}
_MIXTURE = Mixture(log_joint)


def _joined(params: Any, inputs: Estimates | None) -> Any:
    """Return `params` together with the parameters of the earlier fit `inputs`, if there is one."""
    if inputs is None:
        return params
    if not (isinstance(inputs, Estimates) and isinstance(inputs.params, Mapping) and isinstance(params, Mapping)):
        raise InputError(
            "With inputs or an estimated transition, start must be a dict. inputs must be one fit whose parameters "
            "are a dict. To join several fits into one, use jm.stack."
        )
    shared = set(params) & set(inputs.params)
    if shared:
        raise InputError(f"start and inputs both have {listing(sorted(shared))}. Keep each parameter in one of them.")
    return {**inputs.params, **params}


def observations(panel: Panel, primitives: Primitives) -> Units:
    """Return what the likelihood takes as independent: the rows, or with unobserved types the units."""
    return Units.of(panel.table, panel.kept, None) if primitives.types is None else panel.units


def feasible_choices(
    panel: Panel, primitives: Primitives, params: Any, estimated: EstimatedTransition | None = None
) -> np.ndarray:
    """Check the model at some parameters against the panel, and return the mask of the choices that each type has."""
    horizon, problems = primitives.horizon, primitives.for_each_type(params)
    shape, ending = problems[0].shape if horizon is None else (horizon, *problems[0].shape), problems[0].ending
    feasible: Any = np.array([np.broadcast_to(~np.isneginf(np.asarray(own.utility)), shape) for own in problems])
    if estimated is not None:
        estimated.check_seen(feasible.reshape(-1, *shape[-2:]).any(axis=0) & (True if ending is None else ~ending))
    for problem in problems:
        check_problem(problem, horizon)
    panel.check_within(shape)
    is_ruled_out = ~feasible.any(axis=0)[panel.cells]
    panel.refuse(is_ruled_out, "The action taken has a utility of -inf", "Correct the data or the utility.")
    return feasible


def _check_method(method: str, probabilities: Any, checkpoint: Any) -> None:
    check_choice("method", method, METHODS)
    if isinstance(probabilities, str):
        check_choice("probabilities", probabilities, ["frequencies"])
    if method == "nfxp" and probabilities is not None:
        raise InputError('probabilities is the first stage of method="ccp" or "iterated_ccp". Leave it out.')
    if method == "iterated_ccp" and checkpoint is not None:
        raise InputError('method="iterated_ccp" is a series of short fits, and takes no checkpoint. Leave it out.')


class _Estimation:
    """One model and one sample, with the steps that the three estimators share."""

    def __init__(
        self, panel: Panel, data: DynamicData, space: Any, feasible: np.ndarray, options: dict[str, Any]
    ) -> None:
        self.panel, self.primitives, self.space, self.feasible = panel, data.primitives, space, feasible
        shape, rows = feasible.shape[1:], options["weights"]
        self.weights = rows.multipliers[observations(panel, self.primitives).codes]
        self.data = CellData(self.primitives, panel.counts(shape) > 0, histories=data.histories)
        in_cells = {} if data.histories else {"weights": RowsInCells(rows, np.ravel_multi_index(panel.cells, shape))}
        self.options: dict[str, Any] = options | in_cells | {"missing": "allow"}

    def params(self, fit: Fit) -> Any:
        return _joined(fit.params, self.options["inputs"])

    def maximize(self, policy: Any, start: Fit | None, **changes: Any) -> Fit:
        """Maximise the pseudo-likelihood at the choice probabilities `policy`, or the true likelihood if it is None."""
        data, space, options = replace(self.data, policy=policy), self.space, self.options | changes
        if start is not None:
            space, options = space.starting_at(start.vector), options | {"starts": 1, "checkpoint": None}
        elif policy is None and self.primitives.horizon is None and data.histories is None:
            data = replace(data, start=WarmStart(np.zeros(self.feasible.shape[1])))
        return mle(cell_loglik if data.histories is None else _MIXTURE, space, data, **options)

    def best_reply(self, fit: Fit, policy: Any) -> Any:
        return self.primitives.solve(self.params(fit), policy).choice_probability

    def frequencies(self, params: Any, policy: Any) -> np.ndarray:
        """Return the panel's choice frequencies. With types, a unit is weighted by its probability of each type."""
        shape = self.feasible.shape[1:]
        if self.data.histories is None:
            return ccp.frequencies(self.panel.counts(shape, self.weights), self.feasible[0])
        counts = self.panel.counts_by_type(shape, self.weights, posterior(params, replace(self.data, policy=policy)))
        return np.array(list(map(ccp.frequencies, counts, self.feasible)))

    def by_probabilities(self, method: str, given: Any, params: Any) -> Fit:
        """Return the fit by `"ccp"` or `"iterated_ccp"`. `given` is the user's option `probabilities`."""
        pseudo, has_types = ccp.PseudoLikelihood(self.maximize, self.best_reply), self.data.histories is not None
        is_given, start = not isinstance(given, str | None), None
        if is_given:
            ordered = self.primitives.axes.ordered("probabilities", given, "states", "actions")
            policy = ccp.checked(ordered, self.feasible if has_types else self.feasible[0])
        else:
            policy = self.frequencies(params, None)
        if method == "iterated_ccp":
            return pseudo.iterated(policy)
        if has_types and not is_given:  # Arcidiacono and Miller's algorithm reweights the frequencies in each round
            with held_warnings():
                start, policy, *_ = pseudo.rounds(
                    policy, lambda fit, old: self.frequencies(self.params(fit), old), 1e-6
                )
        return pseudo.two_step(policy, start, smooths=given is None)


def estimate(
    panel: Panel,
    data: DynamicData,
    estimated: EstimatedTransition | None,
    start: Any,
    fixed: Any,
    method: str,
    probabilities: Any,
    **options: Any,
) -> Fit:
    """Fit the model. `options` are those of `jm.mle`."""
    _check_method(method, probabilities, options["checkpoint"])
    primitives, inputs, units = data.primitives, options["inputs"], observations(panel, data.primitives)
    sampled = [options.pop(name) for name in ("weights", "weight_kind", "cluster")]
    rows, remarks = units.sampled(*sampled, options["sample"], options["cov"]), units.remarks  # type: ignore[call-arg]
    if first := estimated and estimated.fit(rows, units.codes, options["correction"]):
        _joined(first.params, inputs)
        inputs, remarks = first.with_input_params(inputs) if inputs else first, [*remarks, *first.diagnostics.remarks]
    space = starting_space(start, fixed, primitives, estimated is not None, inputs)
    params = _joined(space.layout.build(iter(space.transform.leaves(space.start))), inputs)
    feasible = feasible_choices(panel, primitives, params, estimated)
    options["starts"] = further_starts(options["starts"], params, primitives)
    fits = _Estimation(panel, data, space, feasible, options | {"weights": rows, "inputs": inputs})
    fit = fits.maximize(None, None) if method == "nfxp" else fits.by_probabilities(method, probabilities, params)
    if len(panel.moves[0]) and (remark := impossible_moves(panel, primitives.at(fits.params(fit)))):
        warn(remark)
        remarks.append(remark)
    if panel.has_histories and not len(panel.moves[0]):
        remarks.append("No unit is seen in consecutive periods, so the transition was not checked against the panel.")
    title = f"Dynamic discrete choice{f' with {primitives.types} types' * bool(primitives.types)} by {METHODS[method]}"
    fit = fit.with_remarks(*remarks, *latent_types.initial_conditions(panel, primitives))
    fit = fit.with_description(title, method=method)
    return fit if inputs is None else fit.with_input_params(inputs)
