"""Foster-care placement, built from tables of children, homes and their pairs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, check_choice, check_count, warn
from jaxmatch.frames.files import as_tables
from jaxmatch.inference import (
    Estimates,
    Fit,
    Likelihood,
    Model,
    Optimizer,
    Resampling,
    check_fit,
    params_of,
    with_fit_options,
)
from jaxmatch.limits import MOST_DRAWS, check_size
from jaxmatch.models.duration.estimation import covariances
from jaxmatch.models.placement import checks, effects, estimation, ratios
from jaxmatch.models.placement.counterfactuals import policy
from jaxmatch.models.placement.counterfactuals.arrivals import Arrivals
from jaxmatch.models.placement.counterfactuals.policy import Scenario
from jaxmatch.models.placement.data import REASONS, Columns, link
from jaxmatch.models.placement.frailty_rank import with_frailty_rank
from jaxmatch.models.placement.kernels import likelihood, matching
from jaxmatch.models.placement.kernels.payoffs import Params
from jaxmatch.models.placement.kernels.sampler import TASTES
from jaxmatch.models.placement.kernels.tiles import PlacementData
from jaxmatch.models.placement.specification import NORMALIZATIONS, Specification, design_of
from jaxmatch.numerics.deferred import Deferred
from jaxmatch.parallel.partition import DataOwners


class Placement(Model):
    """The model of Robinson-Cortés (2019). In each market a matchmaker assigns children to homes, one to one.

    A placement ends by disruption or exit, with Burr hazards in `formula` and correlated frailties, or by emancipation
    at the child's horizon. The matchmaker sees the frailties. A pair's payoff is the expectation of

        mu[reason] + phi[reason] * log(duration) + phi_bar[reason] * log(horizon)

    plus the child's taste for the home's type and the home's for the child's. Matchings follow a logit in total payoff.

    Args:
        children: A DataFrame or a path, with a row per child and market: `market`, `child`, `horizon`, `child_type`.
        homes: A row per home and market: `market`, `home`, `home_type`.
        pairs: A row for every child and home that share a market: `child`, `home`, and `market` if they share several.
            Those that were placed have a `duration` and a `reason`.
        formula: The hazards' covariates, from any of the three tables. A formula is Python code.
        smoothing: The scale of the logit kernel.
        normalization: Of the children's tastes: `"base_type"` holds those for the first type of home at zero, as in the
            paper's Table 6, and `"unit_variance"` gives them a variance of one, as in its Assumption 4.
        draws: The draws of frailties and tastes for a market with four or more placements. Smaller markets need and get
            fewer, down to 64. A power of two is best.
        seed: For the draws.
        nodes: For each frailty, at which a pair's payoff is computed and between which it is interpolated.
        largest_exact: As for `log_matching_probability`.
        reasons: The labels of disruption, exit, emancipation and censoring. Each may be a list of several labels, as
            in `[["moved", "ran away"], ["reunified", "adopted"], "aged out", "open"]`.
        market: The name of that column, like the options that follow.
        child_type: None leaves out the homes' tastes for children.
        home_type: None leaves out the children's tastes for homes.
    """

    _data: Deferred = eqx.field(repr=False)
    _spec: Specification = eqx.field(static=True, repr=False)

    def __init__(
        self,
        children: Any,
        homes: Any,
        pairs: Any,
        formula: str,
        *,
        smoothing: float = 0.1,
        normalization: str = "base_type",
        draws: int = estimation.DEFAULT_DRAWS,
        seed: int = 0,
        nodes: int = 8,
        largest_exact: int = matching.LARGEST_EXACT,
        reasons: Sequence[Any] = (*REASONS, "censored"),
        market: str = "market",
        child: str = "child",
        home: str = "home",
        horizon: str = "horizon",
        duration: str = "duration",
        reason: str = "reason",
        child_type: str | None = "child_type",
        home_type: str | None = "home_type",
    ) -> None:
        check_choice("normalization", normalization, NORMALIZATIONS)
        check_size("draws", draws, MOST_DRAWS, 2)
        check_count("seed", seed, 0)
        check_count("nodes", nodes, 4)
        matching.check_largest_exact(largest_exact)
        if nodes > 20 or not 0 < smoothing < np.inf:
            raise InputError(f"smoothing must be positive and nodes at most 20, not {smoothing!r} and {nodes!r}.")
        names = Columns(market, child, home, horizon, duration, reason, child_type, home_type)
        children, homes, pairs = as_tables((children, homes, pairs), (market, child, home), names, formula)
        tables = link(children, homes, pairs, names, reasons)
        if not len(tables.contested):
            raise InputError(
                "Every market has one child and one home, so no choice is seen. Use duration.CompetingRisks."
            )
        covariates, design = design_of(tables, formula)
        spec = Specification(tables, covariates, design, normalization, smoothing, draws, seed, nodes, largest_exact)
        spec.check_sizes()
        self._spec = spec
        self.defer_field("_data", partial(getattr, spec, "data"))
        if normalization == "unit_variance" and not (home_type and spec.leaves_children_out):
            raise InputError(
                'normalization="unit_variance" needs types of home, and markets with more children than homes. Use '
                '"base_type".'
            )
        if len(spec.approximated):
            warn(checks.approximation_remark(spec, spec.approximated))

    def __repr__(self) -> str:
        tables = self._spec.tables
        return (
            f"Placement({len(tables.labels):,} markets, {len(tables.placed):,} placements, {len(tables.pairs):,} pairs)"
        )

    @property
    def markets(self) -> pd.Index:
        """The sorted labels of the markets that have both children and homes, which are the likelihood's rows."""
        return self._spec.tables.labels

    @property
    def names(self) -> tuple[str, ...]:
        """The rows of `beta`."""
        return self._spec.design.names

    @property
    def data(self) -> PlacementData:
        """The arrays and draws that `loglik` takes. Their fields are private."""
        return replace(self._data.value, labels=self._spec.labels)

    @staticmethod
    def loglik(params: Estimates | Params, data: PlacementData) -> Array:
        """(markets,): the simulated log-likelihood of each market's matching and outcomes, for `jm.mle`."""
        params = params_of(params) if data.labels is None else data.labels.aligned(params)
        return likelihood.loglik(params, replace(data, labels=None))

    @staticmethod
    def covariances(params: Estimates | Params) -> dict[str, Array]:
        """The covariances of the frailties and tastes, from their roots in a fit. It also serves `fit.derive`."""
        return covariances(params_of(params))

    def problem(
        self,
        start: Estimates | Params | None = None,
        *,
        fixed: Mapping[str, Any] | None = None,
        free: Sequence[str] = (),
        tastes: str = "free",
        frailty_rank: int = 2,
    ) -> Likelihood:
        """Return the simulated likelihood, for `jm.estimate` with `model.data`.

        The arguments are those of `fit`, but neither `tastes` nor `frailty_rank` may be `"test"`, which takes two fits.
        """
        check_choice("tastes", tastes, ("free", "zero"))
        check_choice("frailty_rank", str(frailty_rank), ("1", "2"))
        with jax.ensure_compile_time_eval():
            first = estimation.first_values(self._spec, DataOwners(), start, fixed, free)
            first = estimation.with_tastes(self._spec, first, tastes, free)[0]
            first = with_frailty_rank(first, frailty_rank, free)[0]
        return Likelihood(self.loglik, first, optimizer="secant", smoothness="smooth")

    @with_fit_options("processes", without=("weights", "weight_kind"))
    def fit(
        self,
        start: Estimates | Params | None = None,
        *,
        fixed: Mapping[str, Any] | None = None,
        free: Sequence[str] = (),
        tastes: str = "test",
        frailty_rank: int | str = "test",
        check_draws: bool = True,
        market_weights: Any = None,
        optimizer: str | Optimizer | Sequence[str | Optimizer] = "secant",
        **options: Any,
    ) -> Fit:
        """Maximise the simulated likelihood. Options not described here are those of `jm.mle`.

        Args:
            start: An earlier fit, or starting values for any of the parameters.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"home_taste_root": 0}`.
            free: Labels of entries that the model would otherwise hold, such as `"mu[emancipation]"`.
            tastes: `"test"` fits with the tastes' variances at zero, and frees them only if a one-sided score test
                rejects that at 5%. `"zero"` and `"free"` force either. They are free if `fixed`, `free` or the
                normalization gives any taste a variance.
            frailty_rank: The number of factors behind the two risks' frailties. With 1 they are perfectly correlated,
                and `"frailty_root[exit, exit]"` is zero. `"test"` fits with 1, and goes on to 2 only if a one-sided
                score test rejects that at 5%.
            check_draws: Whether to measure the simulation's noise on fresh draws, and add it to the standard errors.
                If the default number of draws proves too few, the fit is then repeated on four times as many.
            cluster: One or two columns that are constant within markets, or a label for each of `markets`. A Series is
                matched by its index, which holds the markets' labels or is that of one of the tables.
            market_weights: How many times each of `markets` counts, as `jm.bootstrap` supplies; or a column of those.

        Returns:
            A fit whose `params` has `"beta"` (columns, 2), `"shape"` and `"gamma"` for disruption and exit; `"mu"`,
            `"phi"` and `"phi_bar"` for those and emancipation; and the lower-triangular roots of covariances,
            `"frailty_root"`, `"child_taste_root"` (over types of home) and `"home_taste_root"` (over types of child).
        """
        return estimation.estimate(
            self._spec,
            start,
            fixed,
            free,
            tastes,
            frailty_rank,
            market_weights,
            check_draws,
            optimizer=optimizer,
            **options,
        )

    def resampling(self, fit: Fit, arguments: Mapping[str, Any]) -> Resampling:
        """Return what `bootstrap` draws: whole markets, or clusters of them."""
        return Resampling.of_rows(fit, "market_weights")

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Start each refit from the fit's estimates, with one search, no check of draws, and the tests' verdicts."""
        has_tastes = any(np.any(x) for name, x in fit.params.items() if name in TASTES)
        rank = 2 if fit.params["frailty_root"][1, 1] else 1
        verdicts = {"tastes": "free" if has_tastes else "zero", "frailty_rank": rank}
        return {"start": fit, "starts": 1, "check_draws": False} | verdicts

    def effective_draws(self, params: Estimates | Params) -> pd.Series:
        """For each market, the number of equally weighted draws that its weighted ones are worth."""
        found = checks.MarketChecks.of(self._spec.checked(params), self._spec.data).effective_draws
        return pd.Series(found, self.markets, name="effective_draws")

    def preference_ratios(self, fit: Estimates, denominator: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return each preference over one of them, with Fieller's confidence set.

        Without tastes, the best assignment depends only on these ratios and the denominator's sign, and not on the
        preferences' common scale, which is hard to estimate. Fieller's set stays valid when the denominator is
        imprecise.

        Args:
            fit: A fit of this model.
            denominator: The label of a preference. The default is `"phi[disruption]"`, unless that is held at zero.
            level: The confidence level.

        Returns:
            A row per ratio, with its `estimate`, `ci_low` and `ci_high`. If the denominator may be zero, those ends
            are infinite, and the set leaves out only the values from `excluded_low` to `excluded_high`, if any.

        Example:
            `model.preference_ratios(fit, "mu[exit]")`
        """
        check_fit(fit, self._spec.parameters[0])
        return ratios.preference_ratios(fit, denominator, level)

    def partial_effects(
        self, fit: Estimates, *, base: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """How each of the formula's columns changes the outcomes, on average over the placements made (Table 3).

        A number rises by one, a dummy goes from zero to one, and a category goes from its first level, or the one in
        `base`, to each other. Other columns and the horizon stay as they are. Frailties are those of a random pair.
        """
        return effects.partial_effects(self._spec, fit, {} if base is None else dict(base), level)

    def goodness_of_fit(self, params: Estimates | Params, *, follow_up: str = "follow_up") -> pd.DataFrame:
        """The placements' predicted and observed outcomes (Table 4), with frailties as selected by the matching.

        The column `unweighted` has the paper's plain averages of conditional durations, which the data do not estimate.
        `follow_up` is the children's column of time to the end of the data. It is needed if any placement is censored.
        """
        return effects.goodness_of_fit(self._spec, params, follow_up)

    def counterfactuals(
        self,
        fit: Estimates | Params,
        scenarios: Scenario | Sequence[Scenario],
        *,
        pair_columns: Callable[[pd.DataFrame], Any] | None = None,
        averages: Sequence[str] | None = None,
        frailties: str = "selected",
        baseline: str = "solved",
        replicates: int = 100,
        seed: int = 0,
        level: float = 0.95,
        region: str = "region",
        day: str = "day",
        relative: Any = "relative",
        agency: Any = "agency",
    ) -> pd.DataFrame:
        """Replay the data's arrivals under each scenario and the baseline, with the best assignment in every market.

        Args:
            fit: A fit, or its `params` for no intervals.
            scenarios: One or several.
            pair_columns: For pairs that the data lack: a function from a table with their children's and homes' columns
                to a dict of the pairs' own, such as distance.
            averages: Columns to average over placements. The default is the formula's numeric columns of `pairs`.
            frailties: With `"selected"`, the matchmaker sees the frailties and the outcomes carry them, as the model
                implies. With `"random"`, it sees them but the outcomes have fresh ones. With `"unseen"`, it assigns on
                the payoff averaged over frailties, and the outcomes are averaged too, which is closest to the paper.
            baseline: `"solved"` finds the best assignment in the data's own markets. `"observed"` takes the placements
                that were made, as the paper does, so that a change includes the gain from assigning without error.
                Its `total_payoff` is NaN if there are tastes, since theirs are not known.
            replicates: Draws of the shocks, and of the parameters.
            region: The children's or homes' column of regions.
            day: Likewise of days, as whole numbers or dates.
            relative: The type of relatives' homes, or None if there are none.
            agency: The type of agency homes.

        Returns:
            A row per scenario and outcome: the `estimate`, and its `change` from the baseline, each with a percentile
            interval; and `change_noise`, the change's standard error from having few replicates.
        """
        spec = self._spec
        if averages is None:
            numeric = spec.covariates.select_dtypes("number")
            averages = [name for name in numeric if spec.tables.source(name) is spec.tables.pairs]
        averages = (averages,) if isinstance(averages, str) else tuple(averages)
        arrivals = Arrivals.of(spec, region, day, relative, agency=agency, pair_columns=pair_columns, averages=averages)
        return policy.counterfactuals(arrivals, fit, scenarios, frailties, baseline, replicates, seed, level)
