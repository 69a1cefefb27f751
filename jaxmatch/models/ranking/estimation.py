"""Fits the stages in turn: offers, missing prices, and then the lists, by maximum likelihood or the EM algorithm."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from jaxmatch.errors import InputError, held_warnings, listing, warn
from jaxmatch.frames import sampling
from jaxmatch.frames.alignment import relabelled
from jaxmatch.frames.groups import weights_and_clusters
from jaxmatch.inference import (
    Fit,
    Fixed,
    Likelihood,
    Maximum,
    Moments,
    TrustRegion,
    auxiliary_fits,
    changed_start,
    fit_problem,
    gmm,
    stack,
)
from jaxmatch.limits import MOST_STARTS, check_size
from jaxmatch.models.ranking import units
from jaxmatch.models.ranking.data import Lists
from jaxmatch.models.ranking.kernels import induction, likelihood
from jaxmatch.models.ranking.kernels.likelihood import RankingData
from jaxmatch.models.ranking.search import MOST_ROUNDS, Search
from jaxmatch.models.ranking.specification import Specification
from jaxmatch.models.ranking.starts import constrained, first_values, in_order, spread_starts
from jaxmatch.parallel import executors

METHODS = ("ccp", "exact")
_CHEAP_EXACT_WORK, _MOST_EXACT_WORK = 10_000_000, 200_000_000


class Sample(NamedTuple):
    """How the choosers were sampled."""

    weights: np.ndarray | None  # as given, with an entry per chooser
    options: dict[str, Any]  # passed to each stage's estimator, so that its fit labels its rows by chooser

    @classmethod
    def of(
        cls, lists: Lists, weights: Any, weight_kind: str | None, cluster: Any, name: str, correction: str
    ) -> Sample:
        """Read the weights and clusters, which may be columns, Series matched by label, or arrays by chooser."""
        tables = [(lists.table, lists.chooser_at_first_slot)]
        weights, cluster = weights_and_clusters(weights, cluster, lists.choosers, tables, lists.per_chooser)
        choosers = pd.DataFrame(index=lists.choosers)
        rows = sampling.rows_kept(choosers, np.ones(len(choosers), dtype=bool), weights, weight_kind, cluster, name)
        options = {"weights": rows, "missing": "allow", "correction": correction}
        return cls(next(iter(sampling.weight_column(weights, None, rows.used).values()), None), options)


def first_stages(spec: Specification, options: dict[str, Any]) -> dict[str, Fit]:
    titles = {"acceptance": "Weibull acceptance", "first_choice": "Logit of first choices", "prices": "Ordered probit"}
    fits = {name: fit for stage in (spec.offers, spec.prices) if stage for name, fit in stage.fit(**options).items()}
    return {name: fit.with_description(f"{titles[name]}, with a row per chooser") for name, fit in fits.items()}


def _exact_work(spec: Specification) -> int:
    """Return the number of array entries that backward induction needs for all the choosers together."""
    lists, categories = spec.lists, 1 if spec.prices is None else len(spec.prices.given.values)
    solutions = len(lists.choosers) * lists.rows.shape[1] * spec.options.types * categories
    return solutions * induction.work(len(lists.options), lists.slots) if spec.options.strategic else 0


def _check_method(spec: Specification, method: str) -> None:
    lists = spec.lists
    if method == "exact":
        if _exact_work(spec) > _MOST_EXACT_WORK:
            raise InputError(
                f'{len(lists.options)} options in {lists.slots} slots are too many for method="exact". Use "ccp".'
            )
        return
    is_listed, is_seen = np.asarray(lists.arrays.chosen) >= 0, np.asarray(lists.arrays.active)
    lacking = np.flatnonzero(~(is_listed.any(axis=0) & (is_seen & ~is_listed).any(axis=0))[1:]) + 2
    if lacking.size:
        raise InputError(
            f"In slots {listing(lacking)}, no list stops or none goes on, so the chance of stopping is unknown. "
            'Check outside= and slots=, or use method="exact".'
        )


def em_equations(first: dict[str, Fixed]) -> tuple[np.ndarray, list[str]]:
    """Return the positions and names of the scores that EM sets to zero.

    The scores of the types' shares sum to zero, so the last of them is left out.
    """
    free = {name: 1.0 - leaf.where for name, leaf in first.items()}
    if "type_share" in free:
        free["type_share"][-1] = 0
    labels = np.array([f"{name} {k}" for name in sorted(free) for k in range(free[name].size)])
    at = np.flatnonzero(ravel_pytree(free)[0])
    return at, labels[at].tolist()


def uses_ccp(spec: Specification, method: str | None) -> bool:
    """Return whether the lists are fitted by conditional choice probabilities. A method that cannot work is refused."""
    method = method or ("exact" if _exact_work(spec) <= _CHEAP_EXACT_WORK else "ccp")
    is_ccp = bool(spec.options.strategic) and method == "ccp" and spec.lists.slots > 1
    if spec.options.strategic:
        _check_method(spec, "ccp" if is_ccp else "exact")
    return is_ccp


def _unconverged(problem: Likelihood, data: RankingData, inputs: Any, options: dict[str, Any], failure: str) -> Fit:
    """Return a fit at the point where EM failed. EM's equations may be uninformative there, so they are not used."""
    with auxiliary_fits(quiet=True), held_warnings():
        fit = fit_problem(problem, data, inputs=inputs, optimizer="bhhh", max_steps=0, **options)
    return replace(fit, method="ccp", converged=False, diagnostics=replace(fit.diagnostics, failure=failure)).finalize()


def _failure_of_em(found: Maximum, lacks_strategic: np.ndarray) -> str:
    """Return the reason why EM failed, or an empty string if it converged."""
    remedy = 'Leave out strategic=, or hold the cost with fixed={"cost": ...}.'
    if lacks_strategic.all():
        return f"the share of strategic choosers fell to zero, where their cost is not identified. {remedy}"
    return f"EM had not settled after {MOST_ROUNDS} rounds. {remedy}" if found.steps >= MOST_ROUNDS else ""


def _with_shares_held(first: dict[str, Fixed], params: Any, lacks_strategic: np.ndarray) -> tuple[Any, Any, str]:
    """Hold a type's log odds of being strategic where its share is zero. Return the holds, the start and a remark."""
    own = first["strategic"]
    is_held = own.where | np.isin(np.arange(own.where.size), np.flatnonzero(lacks_strategic))
    first = first | {"strategic": Fixed(relabelled(own.labelled, params["strategic"]), is_held)}
    remark = (
        f"The strategic share of type {listing(np.flatnonzero(lacks_strategic) + 1)} is estimated at zero. Its log "
        "odds are held where EM stopped, and the standard errors take that as known."
    )
    return first, changed_start(constrained(first), params), remark


def estimate(
    spec: Specification,
    start: Any,
    fixed: Any,
    method: str | None,
    starts: Any,
    seed: int,
    sample: Sample,
    **search: Any,
) -> Fit:
    is_ccp = uses_ccp(spec, method)
    starts = (3 if spec.options.types > 1 and start is None else 1) if starts is None else starts
    check_size("starts", starts, MOST_STARTS)
    optimizer = search.pop("optimizer")
    executors.check_executor(search["executor"])
    start = None if start is None else spec.labels.aligned(start, "start")
    weights, options = sample
    stages = first_stages(spec, options)
    first, inputs = first_values(spec, start, fixed, is_ccp, weights, stages), dict(stages) or None
    is_plain = likelihood.is_plain(first, spec.data)
    space, remarks, data = constrained(first), _remarks(spec), spec.data
    if is_ccp and options["weights"].weight_kind == "frequency":  # spread the penalty over the weighted count
        data = replace(data, shrinkage=data.shrinkage / options["weights"].multipliers.mean())
    if not is_plain:
        searching = Search(spec, data, space, dict(stages), weights, units.can_convert(first))
        points = spread_starts(spec, first, starts, seed, "shift" in (start or ()))
        found, values = searching.from_best(points, search.pop("checkpoint"), search["executor"])
        if len(values):
            searches = "Short searches" + " as if all lists were truthful" * is_ccp
            remarks.append(f"{searches} from each start reached {listing((f'{x:,.1f}' for x in values), 12)}.")
        held = {name for name, leaf in first.items() if leaf.where.any()}
        may_reorder = "shift" in first and not held - {"cost", "scale"}
        point = in_order(spec, found.params) if may_reorder else found.params
        space = changed_start(space, point)
    if is_ccp:
        loglik, lacks_strategic = searching.summary_of_em(point)
        if lacks_strategic.all():  # then only the penalty bears on the logit of stopping
            first = first | {"stopping": Fixed(relabelled(first["stopping"].labelled, point["stopping"]), True)}
            space = changed_start(constrained(first), point)
        lacks_strategic &= "strategic" in first and ~first["strategic"].where[: spec.options.types]  # unless user-fixed
    if is_ccp and (failure := _failure_of_em(found, lacks_strategic)):
        fit = _unconverged(Likelihood(likelihood.loglik, space, smoothness="smooth"), data, inputs, options, failure)
    elif is_ccp:
        if lacks_strategic.any():
            first, space, remark = _with_shares_held(first, point, lacks_strategic)
            remarks.append(remark)
        at, names = em_equations(first)
        fit = gmm(
            Moments(likelihood.em_moments, space, smoothness="smooth"),  # except at a chance's floor of 1e-12
            space,
            (data, jax.device_put(at)),
            1,
            moment_names=names,
            inputs=inputs,
            optimizer=optimizer or TrustRegion(tolerance=1e-4, max_steps=10),
            max_steps=search["max_steps"],
            **options,
        )
        remarks.append(f"EM took {found.steps} rounds, to a pseudo-log-likelihood of {loglik:,.3f}.")
        fit = replace(fit, method="ccp", moments=None, sensitivity=None)
    else:
        optimizer = optimizer or (TrustRegion() if is_plain else TrustRegion(tolerance=1e-4, max_steps=100))
        fit = fit_problem(
            Likelihood(likelihood.loglik, space, smoothness="smooth"),
            spec.data,
            inputs=inputs,
            optimizer=optimizer,
            **options,
            **search,
        )
    fit = replace(
        fit.with_description(_title(spec, is_ccp)),
        diagnostics=replace(
            fit.diagnostics,
            dropped={"choosers with missing values": spec.lists.dropped},
        ),
    )
    fit = fit.with_remarks(*remarks)
    return fit.with_input_params(stack(stages)) if stages else fit


def _remarks(spec: Specification) -> list[str]:
    lists, remarks = spec.lists.arrays, []
    if spec.options.outside is not False and not np.any(lists.active[:, 0] & (lists.chosen[:, 0] < 0)):
        remarks.append("No list is empty. If those who listed nothing were left out, the intercept is overstated.")
    if spec.lists.lacks_unlisted_rows:
        remarks.append(
            "Most rows are ranked, and the choosers' options differ. If the table holds little but the options that "
            "were listed, the estimates are badly biased: add a row for each other option, as ranking.from_wide does."
        )
        warn(remarks[-1])
    if idle := spec.lists.uninformative(spec.options.outside is not False):
        remarks.append(
            f"{idle:,} of the {len(spec.lists.choosers):,} choosers add nothing to the likelihood of the lists, since "
            "they list nothing or have only one option."
        )
    return remarks


def _title(spec: Specification, is_ccp: bool) -> str:
    if spec.options.strategic:
        return f"Strategic lists, by {'conditional choice probabilities' if is_ccp else 'backward induction'}"
    return "Rank-ordered logit" + f" with {spec.options.types} latent types" * (spec.options.types > 1)
