"""Simulated maximum likelihood: first without tastes, and then with them if the data call for it."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, held_warnings, listing
from jaxmatch.frames import sampling
from jaxmatch.frames.identifiers import per_unit
from jaxmatch.frames.periods import looked_up, row_values, with_periods
from jaxmatch.inference import Fit, Fixed, Likelihood, Rows, auxiliary_fits, fit_problem, params_of, starting_values
from jaxmatch.limits import MOST_STARTS, check_size
from jaxmatch.models.duration.kernels import likelihood as durations
from jaxmatch.models.placement import checks, ratios, tastes
from jaxmatch.models.placement.arrays import Layout
from jaxmatch.models.placement.kernels import likelihood
from jaxmatch.models.placement.kernels.sampler import TASTES
from jaxmatch.models.placement.packing import BLOCK
from jaxmatch.models.placement.search import WatchedTrustRegion
from jaxmatch.models.placement.specification import Specification
from jaxmatch.parallel import resources
from jaxmatch.parallel.partition import DataOwners
from jaxmatch.parallel.row_sharding import OverShards
from jaxmatch.parallel.shards import Shards

DEFAULT_DRAWS = 512
_MORE_DRAWS = 4 * DEFAULT_DRAWS  # if the default proves too few
_ROUGH_SHARE, _FRESH_SCRAMBLES = 1 / 8, 2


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
    """A label per market, from a column of the tables or as given."""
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


def _with_fewer_draws(data: Any) -> Any:
    if isinstance(data, Shards):
        return replace(data, parts=_with_fewer_draws(data.parts))
    return replace(data, share=data.share * _ROUGH_SHARE)


class _Search(NamedTuple):
    """One fit's settings. A later fit may free the tastes, or use more draws."""

    spec: Specification
    owners: DataOwners
    first: dict[str, Fixed]
    check_draws: bool
    options: dict[str, Any]

    def after(self, fit: Fit, name: str) -> _Search:
        """Return the settings of a search that starts from a fit's estimates.

        Tastes that the fit held at zero keep their starting values. The checkpoint's file gets `name` as a suffix.
        """
        found = {key: np.asarray(x) for key, x in fit.params.items() if key not in TASTES or np.any(x)}
        first = {key: Fixed(0 * self.first[key].labelled + x, self.first[key].where) for key, x in found.items()}
        checkpoint = self.options["checkpoint"] and f"{self.options['checkpoint']}.{name}"
        return self._replace(first=self.first | first, options=self.options | {"checkpoint": checkpoint})

    def run(self, types: tuple[int, int] = (0, 0)) -> tuple[Fit, np.ndarray | None, np.ndarray | None]:
        """Return the fit, each market's effective draws, and each market's scores for the taste covariances.

        `types` has the numbers of types of home and of child to score. An unconverged fit has None for the last two.
        """
        spec, first, options = self.spec, self.first, self.options
        has_tastes = tastes.are_estimated(first) or tastes.are_held_above_zero(first)
        layout = spec.layout(self.owners, Layout.partition(spec.tables, self.owners))
        # Newton's method needs a Hessian at every step, which repays compiling the exact one.
        is_newton = isinstance(options["optimizer"], str) and options["optimizer"] == "trust_region"
        fresh = (layout.data(has_tastes, k, costly_hessian=not is_newton) for k in range(1 + _FRESH_SCRAMBLES))
        data = next(fresh)
        if isinstance(options["optimizer"], str) and options["optimizer"] == "secant":
            options = options | {"optimizer": WatchedTrustRegion.secant(first, spec.smoothing)}
        function = OverShards(likelihood.loglik) if isinstance(data, Shards) else likelihood.loglik
        with auxiliary_fits(quiet=True):
            fit = fit_problem(
                Likelihood(function, first, smoothness="smooth"),
                data,
                missing="allow",
                fewer_draws=_with_fewer_draws(data) if spec.draws > BLOCK else None,
                fresh_draws=fresh if self.check_draws else None,
                add_noise=self.check_draws,
                **options,
            )
        return (fit, *checks.draws_and_scores(fit.params, data, types)) if fit.converged else (fit, None, None)


def estimate(
    spec: Specification,
    start: Any,
    fixed: Any,
    free: Any,
    choice: str,
    market_weights: Any,
    check_draws: bool,
    *,
    cluster: Any,
    **options: Any,
) -> Fit:
    check_choice("tastes", choice, tastes.CHOICES)
    own = spec
    if isinstance(options["starts"], Integral):  # refused before the hazards are fitted
        check_size("starts", options["starts"], MOST_STARTS)
    if spec.draws == DEFAULT_DRAWS and isinstance(start, Fit) and start.specification.get("has more draws"):
        spec = replace(spec, draws=_MORE_DRAWS)
    owners, remarks = spec.data_owners(), []
    options["weights"] = _rows(spec, owners, market_weights, cluster, options)
    first, is_tested = with_tastes(spec, first_values(spec, owners, start, fixed, free), choice, free)
    search = _Search(spec, owners, tastes.at_zero(first) if is_tested else first, bool(check_draws), options)
    types = len(spec.tables.types("home")[0]) * is_tested, len(spec.tables.types("child")[0]) * is_tested
    fit, effective, scores = search.run(types)
    if is_tested and scores is None:
        remarks.append("The taste variances are held at zero, and cannot be tested until that fit converges.")
    if is_tested and scores is not None:
        test = tastes.tested(fit, scores, first)
        remarks.append(tastes.verdict(test))
        if test.p_value < tastes.LEVEL:
            search = search._replace(first=first).after(fit, "tastes")
            fit, effective, _ = search.run()
    may_add_draws = check_draws and spec.draws == DEFAULT_DRAWS
    if may_add_draws and effective is not None and checks.needs_more_draws(spec, owners, fit, effective):
        spec = replace(spec, draws=_MORE_DRAWS)
        fit, effective, _ = search.after(fit, "draws")._replace(spec=spec).run()
        remarks.append("The default draws were too few for these estimates, so the fit was repeated on more.")
    remarks += ratios.remarks(fit) if fit.converged else []
    fit = checks.with_checks(spec, owners, fit.with_remarks(*remarks), effective)
    title = "Placement by simulated maximum likelihood, with a row per market"
    return fit.with_description(title, specification={"has more draws": spec is not own}).finalize()
