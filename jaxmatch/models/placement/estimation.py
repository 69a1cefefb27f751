"""Simulated maximum likelihood. Variances that may be zero are held there, unless a score test rejects that."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, held_warnings, listing
from jaxmatch.frames import sampling
from jaxmatch.frames.identifiers import per_unit
from jaxmatch.frames.periods import looked_up, row_values, with_periods
from jaxmatch.inference import (
    Fit,
    Fixed,
    Likelihood,
    Rows,
    auxiliary_fits,
    fit_problem,
    params_of,
    starting_values,
)
from jaxmatch.limits import MOST_STARTS, check_size
from jaxmatch.models.duration.kernels import likelihood as durations
from jaxmatch.models.placement import checks, frailty_rank, ratios, tastes
from jaxmatch.models.placement.kernels.sampler import TASTES
from jaxmatch.models.placement.specification import Specification
from jaxmatch.models.placement.stages import Stage, moved_to
from jaxmatch.parallel import resources
from jaxmatch.parallel.partition import DataOwners

DEFAULT_DRAWS = 512
_MORE_DRAWS = 4 * DEFAULT_DRAWS  # if the default proves too few


def _with_hazards_fitted(spec: Specification, owners: DataOwners, start: dict[str, Fixed]) -> dict[str, Fixed]:
    """Start the hazards from a fit that ignores the matching and the frailties, which is quick."""
    own = {name: start[name] for name in ("beta", "shape")} | {"gamma": Fixed(start["gamma"].value)}
    if all(leaf.where.all() for leaf in own.values()):
        return start
    data = durations.DurationData.of(spec.design.matrix[spec.tables.placed], *spec.tables.outcomes, "burr", 0)
    with held_warnings(), auxiliary_fits(), nullcontext() if owners.are_several else resources.undivided():
        found = fit_problem(Likelihood(durations.loglik, own, smoothness="smooth"), data, max_steps=15).params
    return start | {
        name: Fixed(0 * start[name].labelled + np.asarray(found[name]), own[name].where) for name in ("beta", "shape")
    }


def first_values(spec: Specification, owners: DataOwners, start: Any, fixed: Any, free: Any) -> dict[str, Fixed]:
    """Return the starting values, with the entries that are held."""
    first = starting_values(*spec.parameters_for(owners), start, fixed, free)
    return _with_hazards_fitted(spec, owners, first) if start is None or "beta" not in params_of(start) else first


def _per_market(spec: Specification, option: str, given: Any) -> Any:
    """Return an option's value for each market, from the name of a column or from the values given."""
    tables = spec.tables
    if not isinstance(given, str):
        return per_unit(option, given, tables.labels, tables.markets_of_rows())
    by_market = tables.joined([given])[given].groupby(tables.market)
    split = by_market.nunique().to_numpy() > 1
    if split.any():
        remedy = "Cluster whole markets." if option == "cluster" else f"Give each market one {option}."
        raise InputError(f"Column {given!r} varies within markets {listing(tables.labels[split])}. {remedy}")
    return by_market.first().to_numpy()


def _clusters(spec: Specification, cluster: Any) -> list[np.ndarray] | None:
    """Return the markets' cluster labels, for one way of clustering or for two."""
    ways = [cluster] if isinstance(cluster, str) else cluster
    if isinstance(ways, list | tuple) and len(ways) <= 2 and all(isinstance(way, str) for way in ways):
        return [_per_market(spec, "cluster", way) for way in ways]
    return _per_market(spec, "cluster", cluster)


def _rows(spec: Specification, owners: DataOwners, market_weights: Any, cluster: Any, options: dict[str, Any]) -> Rows:
    """Return the markets of all processes, with their weights, clusters and periods."""
    tables = spec.tables
    if isinstance(market_weights, str):
        market_weights = tables.joined([market_weights])[market_weights].set_axis(tables.labels[tables.market])
    market_weights = per_unit("market_weights", market_weights, tables.labels, tables.markets_of_rows())
    ways = sampling.cluster_columns(_clusters(spec, cluster), None, len(tables.labels))
    weights = None if market_weights is None else owners.concatenate(sampling.by_market(market_weights, tables.labels))
    markets = pd.DataFrame(index=pd.Index(owners.concatenate(tables.labels)) if owners.are_several else tables.labels)
    clusters, everyone = list(map(owners.concatenate, ways.values())) or None, np.ones(len(markets), dtype=bool)
    rows = sampling.rows_kept(markets, everyone, weights, "frequency", clusters, options["sample"])

    def values_of(option: str, given: Any) -> np.ndarray:
        return owners.concatenate(row_values(option, _per_market(spec, option, given), None, len(tables.labels)))

    return with_periods(rows, looked_up(options["cov"], values_of), None)


def with_tastes(spec: Specification, first: dict[str, Fixed], choice: str, free: Any) -> tuple[dict[str, Fixed], bool]:
    """Return the starting values under a choice of `tastes`, and whether a test is to decide on them."""
    is_asked = any(label.startswith(TASTES) for label in ([free] if isinstance(free, str) else free))
    if choice == "zero" and (is_asked or tastes.are_held_above_zero(first)):
        raise InputError(
            'tastes="zero" contradicts a taste that free=, fixed= or normalization="unit_variance" sets. Drop one.'
        )
    is_tested = choice == "test" and tastes.are_estimated(first) and not (is_asked or tastes.are_held_above_zero(first))
    return tastes.at_zero(first) if choice == "zero" else tastes.off_zero(first, spec.smoothing), is_tested


def _has_tastes(first: Mapping[str, Fixed]) -> bool:
    return tastes.are_estimated(first) or tastes.are_held_above_zero(first)


def _fit_as_tested(
    stage: Stage, first: dict[str, Fixed], tests_tastes: bool, tests_rank: bool, check_draws: bool
) -> tuple[Stage, dict[str, Fixed], Fit, list[str]]:
    """Test the variances that may be zero, and fit with those that the tests free.

    Return the last stage, its starting values, the fit, and a sentence on each test.
    """
    held = tastes.at_zero(first) if tests_tastes else first
    pilot = stage.pilot(held, check_draws)
    tests = stage.tests(pilot, first if tests_tastes else None, tests_rank)
    frees_tastes, frees_rank = (test is not None and test.p_value < tastes.LEVEL for test in tests)
    remarks = [own.verdict(test) for own, test in zip((tastes, frailty_rank), tests, strict=True) if test]
    if pilot.fit is not None and not (frees_tastes or frees_rank):
        return stage, held, pilot.fit, remarks
    found = moved_to(held, pilot.params) | {name: first[name] for name in TASTES if frees_tastes and name in first}
    found = frailty_rank.with_two_factors(found) if frees_rank else found
    if frees_tastes or pilot.fit is not None:
        stage = stage.continued("variances", has_tastes=_has_tastes(found))
    fit = stage.fit(found, check_draws, starts_near=True)
    return stage, found, _with_steps_added(fit, pilot.steps), remarks


def _with_steps_added(fit: Fit, steps: int) -> Fit:
    return replace(fit, diagnostics=replace(fit.diagnostics, steps=steps + fit.diagnostics.steps))


def estimate(
    spec: Specification,
    start: Any,
    fixed: Any,
    free: Any,
    choice: str,
    rank: int | str,
    market_weights: Any,
    check_draws: bool,
    *,
    cluster: Any,
    **options: Any,
) -> Fit:
    """Do the work of `Placement.fit`, whose options `tastes` and `frailty_rank` are `choice` and `rank` here."""
    check_choice("tastes", choice, tastes.CHOICES)
    check_choice("frailty_rank", str(rank), frailty_rank.CHOICES)
    own = spec
    if isinstance(options["starts"], Integral):  # refused before the hazards are fitted
        check_size("starts", options["starts"], MOST_STARTS)
    if spec.draws == DEFAULT_DRAWS and isinstance(start, Fit) and start.specification.get("has more draws"):
        spec = replace(spec, draws=_MORE_DRAWS)
    owners, remarks = spec.data_owners(), list[str]()
    options["weights"] = _rows(spec, owners, market_weights, cluster, options)
    first, are_tastes_tested = with_tastes(spec, first_values(spec, owners, start, fixed, free), choice, free)
    first, is_rank_tested = frailty_rank.with_frailty_rank(first, rank, free)
    stage, check_draws = Stage(spec, owners, _has_tastes(first) and not are_tastes_tested, options), bool(check_draws)
    if are_tastes_tested or is_rank_tested:
        stage, first, fit, remarks = _fit_as_tested(stage, first, are_tastes_tested, is_rank_tested, check_draws)
    else:
        fit = stage.fit(first, check_draws, starts_near=False)
    effective = stage.effective_draws(fit)
    may_add_draws = check_draws and spec.draws == DEFAULT_DRAWS
    if may_add_draws and effective is not None and checks.needs_more_draws(spec, owners, fit, effective):
        spec = replace(spec, draws=_MORE_DRAWS)
        stage = stage.continued("draws", spec=spec, learnt=stage.learnt)
        fit = _with_steps_added(stage.fit(moved_to(first, fit.params), True, starts_near=True), fit.diagnostics.steps)
        effective = stage.effective_draws(fit)
        remarks.append("The default draws were too few for these estimates, so the fit was repeated on more.")
    remarks += ratios.remarks(fit) if fit.converged else []
    fit = checks.with_checks(spec, owners, fit.with_remarks(*remarks), effective)
    title = "Placement by simulated maximum likelihood, with a row per market"
    return fit.with_description(title, specification={"has more draws": spec is not own}).finalize()
