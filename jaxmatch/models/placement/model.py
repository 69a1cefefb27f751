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
    """A model of which foster children are placed in which homes, and of how those placements end.

    In each market, such as one office on one day, a matchmaker assigns children to homes, one to one. A placement ends
    by disruption (the child moves to another home), by exit from care, or by emancipation at the child's `horizon`.
    Disruption and exit each have a Burr hazard after `t` days,

        k * shape * t**(shape - 1) / (1 + gamma**2 * k * t**shape),    log(k) = x @ beta + frailty

    where `x` has the columns of `formula`. The two frailties are correlated normal shocks to a pair's hazards, which
    the matchmaker sees and the data do not show. The matchmaker's payoff from a pair is the expectation of

        mu[reason] + phi[reason] * log(duration) + phi_bar[reason] * log(horizon)

    plus two normal tastes: the child's for the home's type, and the home's for the child's type. A matching's
    probability is proportional to `exp(total payoff / smoothing)`. The model is that of Robinson-Cortés (2019).

    Args:
        children: A DataFrame or a path, with a row per child and market, and the columns `market`, `child`, `horizon`
            and `child_type`.
        homes: A table with a row per home and market, and the columns `market`, `home` and `home_type`.
        pairs: A table with a row for every child and home that share a market, and the columns `child` and `home`. It
            needs `market` too if a pair shares several markets. Pairs that were placed have a `duration` and a
            `reason`, and the others have missing values there.
        formula: The hazards' covariates, from any of the three tables. A formula is run as Python code.
        smoothing: The scale of the matchmaker's logit errors. It sets the units of the payoffs.
        normalization: How the children's tastes are normalised. `"base_type"` holds their tastes for the first type of
            home at zero, as the paper's estimates do. `"unit_variance"` gives those tastes a variance of one, as the
            paper's proof of identification does.
        draws: The number of simulation draws of frailties and tastes for a market with four or more placements. Smaller
            markets get fewer, down to 64. A power of two is best.
        seed: The seed of those draws.
        nodes: The number of grid points for each frailty, from 4 to 20. A pair's payoff is computed on the grid, and
            interpolated between its points.
        largest_exact: The sum over a market's matchings is exact if its smaller side has at most this many members, and
            is otherwise approximated with a warning. It can be at most 16.
        reasons: The labels of disruption, exit, emancipation and censoring in the column `reason`. Each may be a list
            of several labels, as in `[["moved", "ran away"], ["reunified", "adopted"], "aged out", "open"]`.
        market: The column that identifies markets.
        child: The column that identifies children.
        home: The column that identifies homes.
        horizon: The children's column of time left until emancipation, in the units of `duration`.
        duration: The pairs' column of how long a placement lasted.
        reason: The pairs' column of why a placement ended.
        child_type: The children's column of types, or None to leave out the homes' tastes for children.
        home_type: The homes' column of types, or None to leave out the children's tastes for homes.

    Examples:
        >>> from jaxmatch.models import placement
        >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
        >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
        >>> model
        Placement(135 markets, 215 placements, 800 pairs)
        >>> model.names[:3]
        ('Intercept', 'age', 'home_type[T.county]')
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
        """The names of the formula's columns, which label the rows of `beta`."""
        return self._spec.design.names

    @property
    def data(self) -> PlacementData:
        """The arrays and simulation draws that `loglik` takes. Their fields are private."""
        return replace(self._data.value, labels=self._spec.labels)

    @staticmethod
    def loglik(params: Estimates | Params, data: PlacementData) -> Array:
        """Return the simulated log-likelihood of each market's matching and outcomes.

        This is the pure JAX function behind `fit`, so it can be differentiated, or passed to `jm.mle`.

        Args:
            params: A fit of this model, or a dict of arrays like its `params`.
            data: The model's `data`.

        Returns:
            An array with an entry for each of `markets`.

        Examples:
            The true preferences explain the simulated data better than their opposites do.

            >>> from jaxmatch.models import placement
            >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
            >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
            >>> opposite = truth | {name: -truth[name] for name in ("mu", "phi", "phi_bar")}
            >>> [round(float(model.loglik(params, model.data).sum()), 1) for params in (truth, opposite)]
            [-1556.9, -1731.0]
        """
        params = params_of(params) if data.labels is None else data.labels.aligned(params)
        return likelihood.loglik(params, replace(data, labels=None))

    @staticmethod
    def covariances(params: Estimates | Params) -> dict[str, Array]:
        """Return the covariance matrices of the frailties and of the tastes.

        The parameters hold a lower-triangular root of each matrix, and the covariance is `root @ root.T`. For standard
        errors, use `fit.derive(model.covariances)`.

        Args:
            params: A fit of this model, or a dict of arrays like its `params`.

        Returns:
            A dict with a matrix for each root among the parameters.

        Examples:
            >>> from jaxmatch.models import placement
            >>> found = placement.Placement.covariances({"frailty_root": np.array([[2.0, 0.0], [1.0, 3.0]])})
            >>> {name: matrix.tolist() for name, matrix in found.items()}
            {'frailty': [[4.0, 2.0], [2.0, 10.0]]}
        """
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
        """Return the simulated likelihood and its starting values, for `jm.estimate` with `model.data`.

        Unlike `fit`, a problem is a single search, so no score test can choose `tastes` or `frailty_rank`.

        Args:
            start: An earlier fit, or starting values for any of the parameters.
            fixed: Values to hold, by a parameter's name or an entry's label.
            free: Labels of entries that the model would otherwise hold, such as `"mu[emancipation]"`.
            tastes: `"free"` to estimate the variances of the tastes, or `"zero"` to hold them at zero.
            frailty_rank: 1 if the two frailties are perfectly correlated, or 2 to estimate their correlation.

        Returns:
            A `jm.Likelihood`.

        Examples:
            >>> from jaxmatch.models import placement
            >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
            >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
            >>> problem = model.problem(truth, tastes="zero")
            >>> isinstance(problem, jm.Likelihood), list(problem.start)[:3]
            (True, ['beta', 'shape', 'gamma'])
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
        """Estimate the hazards and the matchmaker's preferences together, by simulated maximum likelihood.

        Args:
            start: An earlier fit, or starting values for any of the parameters.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"home_taste_root": 0}`.
            free: Labels of entries that the model would otherwise hold, such as `"mu[emancipation]"`.
            tastes: `"test"` holds the variances of the tastes at zero, unless a one-sided score test rejects that at
                5%. `"zero"` always holds them, and `"free"` always estimates them. `"test"` also estimates them if
                `fixed`, `free` or the normalization gives any taste a variance.
            frailty_rank: The number of factors behind the two frailties. With 1 the frailties are perfectly correlated,
                and `"frailty_root[exit, exit]"` is zero. With 2 that entry is estimated. `"test"` uses 1, unless a
                one-sided score test rejects that at 5%.
            check_draws: Whether to measure the simulation's noise on fresh draws, and add it to the standard errors. If
                the default number of draws proves too few, the fit is then repeated on four times as many.
            market_weights: How many times each of `markets` counts, or the name of a column of such counts.
            optimizer: The search algorithm, as for `jm.mle`. The default, `"secant"`, needs no Hessian until its last
                steps, and stops if the preferences run off to infinity.
            cluster: One or two columns that are constant within markets, or a label for each of `markets`. A Series is
                matched by its index, which holds the markets' labels or is that of one of the tables.

        Returns:
            A fit whose `params` has the hazards' `"beta"`, `"shape"` and `"gamma"`, with a last axis for disruption and
            exit; the preferences `"mu"`, `"phi"` and `"phi_bar"`, for disruption, exit and emancipation; and the
            lower-triangular roots of three covariances, `"frailty_root"`, `"child_taste_root"` (over types of home) and
            `"home_taste_root"` (over types of child).

        Examples:
            >>> from jaxmatch.models import placement
            >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
            >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
            >>> held = {name: value for name, value in truth.items() if name not in ("shape", "phi")}  # for speed
            >>> fit = model.fit(fixed=held, check_draws=False)
            >>> table = fit.tidy().loc[["shape[disruption]", "phi[disruption]"], ["estimate", "std_error"]]
            >>> print(table.assign(truth=[truth["shape"][0], truth["phi"][0]]).round(2))
                               estimate  std_error  truth
            parameter
            shape[disruption]      1.08       0.03   1.09
            phi[disruption]       -0.31       0.19  -0.35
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
        """Tell `bootstrap` what to draw: whole markets, or clusters of markets.

        Args:
            fit: The fit to bootstrap.
            arguments: The arguments with which that fit was made.

        Returns:
            A `Resampling`, which passes each draw to `fit` as `market_weights`.

        Examples:
            >>> from jaxmatch.models import placement
            >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
            >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
            >>> held = {name: value for name, value in truth.items() if name not in ("shape", "phi")}  # for speed
            >>> fit = model.fit(fixed=held, check_draws=False)
            >>> model.resampling(fit, {}).units == len(model.markets)
            True
        """
        return Resampling.of_rows(fit, "market_weights")

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options with which `bootstrap` fits each resample.

        A refit starts from the estimates, makes one search, does not check the draws, and keeps the original fit's
        choices of `tastes` and `frailty_rank`.

        Args:
            fit: The fit to bootstrap.
            arguments: The arguments with which that fit was made.

        Returns:
            Keyword arguments for `fit`.

        Examples:
            >>> from jaxmatch.models import placement
            >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
            >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
            >>> held = {name: value for name, value in truth.items() if name not in ("shape", "phi")}  # for speed
            >>> fit = model.fit(fixed=held, check_draws=False)
            >>> {name: value for name, value in model.refit_options(fit, {}).items() if name != "start"}
            {'starts': 1, 'check_draws': False, 'tastes': 'free', 'frailty_rank': 2}
        """
        has_tastes = any(np.any(x) for name, x in fit.params.items() if name in TASTES)
        rank = 2 if fit.params["frailty_root"][1, 1] else 1
        verdicts = {"tastes": "free" if has_tastes else "zero", "frailty_rank": rank}
        return {"start": fit, "starts": 1, "check_draws": False} | verdicts

    def effective_draws(self, params: Estimates | Params) -> pd.Series:
        """Return, for each market, the number of equally weighted draws that its weighted draws are worth.

        With `w` for the draws' weighted likelihoods, the number is `sum(w)**2 / sum(w**2)`. A number near one means
        that a single draw decides the market's likelihood, so the model needs more `draws`.

        Args:
            params: A fit of this model, or a dict of arrays like its `params`.

        Returns:
            A Series indexed by `markets`.

        Examples:
            >>> from jaxmatch.models import placement
            >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
            >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
            >>> model.effective_draws(truth).agg(["min", "max"]).round(1).tolist()  # of 32 draws
            [7.0, 32.0]
        """
        found = checks.MarketChecks.of(self._spec.checked(params), self._spec.data).effective_draws
        return pd.Series(found, self.markets, name="effective_draws")

    def preference_ratios(self, fit: Estimates, denominator: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return each of the matchmaker's preferences divided by one of them, with Fieller's confidence set.

        The preferences' common scale is hard to estimate. Without tastes, the best assignment does not depend on that
        scale, but only on these ratios and on the denominator's sign. Fieller's set for a ratio stays valid when the
        denominator is imprecise.

        Args:
            fit: A fit of this model.
            denominator: The label of a preference. The default is `"phi[disruption]"`, unless that is held at zero.
            level: The confidence level.

        Returns:
            A row per ratio, with its `estimate`, `ci_low` and `ci_high`. If the denominator may be zero, those ends are
            infinite, and the set leaves out only the values from `excluded_low` to `excluded_high`, if any.

        Examples:
            >>> from jaxmatch.models import placement
            >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
            >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
            >>> held = {name: value for name, value in truth.items() if name not in ("shape", "phi")}  # for speed
            >>> fit = model.fit(fixed=held, check_draws=False)
            >>> ratios = model.preference_ratios(fit, denominator="mu[exit]")
            >>> print(ratios.loc[["phi[disruption] / mu[exit]"], ["estimate", "ci_low", "ci_high"]].round(2))
                                        estimate  ci_low  ci_high
            ratio
            phi[disruption] / mu[exit]     -0.06   -0.13     0.01
        """
        check_fit(fit, self._spec.parameters[0])
        return ratios.preference_ratios(fit, denominator, level)

    def partial_effects(
        self, fit: Estimates, *, base: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return how each column in the formula changes the outcomes, on average over the placements made.

        A number rises by one, a dummy goes from zero to one, and a category goes from its first level to each other
        level. The other columns and the horizon stay as they are. Outcomes are averaged over the frailties of a random
        pair, so the effects are free of the matchmaker's selection.

        Args:
            fit: A fit of this model.
            base: The level from which a category changes, by column, such as `{"home_type": "county"}`.
            level: The confidence level.

        Returns:
            A row per change and outcome, with the `estimate`, its standard error and its interval. The outcomes are the
            probabilities of disruption, exit and emancipation, and the mean log duration if the placement is disrupted,
            if the child exits, and overall.

        Examples:
            >>> from jaxmatch.models import placement
            >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
            >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
            >>> held = {name: value for name, value in truth.items() if name not in ("shape", "phi")}  # for speed
            >>> fit = model.fit(fixed=held, check_draws=False)
            >>> effects = model.partial_effects(fit)
            >>> effects["estimate"].xs("disruption", level="outcome")[["age", "distance"]].round(3).to_dict()
            {'age': 0.016, 'distance': 0.004}
        """
        return effects.partial_effects(self._spec, fit, {} if base is None else dict(base), level)

    def goodness_of_fit(self, params: Estimates | Params, *, follow_up: str = "follow_up") -> pd.DataFrame:
        """Return the placements' predicted outcomes beside their observed outcomes.

        The predictions allow for selection: each placement's frailties are distributed as its market's matching
        implies.

        Args:
            params: A fit of this model, or a dict of arrays like its `params`.
            follow_up: The children's column of time until the data end. It is needed if any placement is censored.

        Returns:
            A row for the share of placements that end by each reason, for the mean log duration given each reason, and
            for the mean log duration overall. The columns are `predicted`, `observed` and `unweighted`. The last
            follows the paper in averaging the durations given a reason over all placements equally, so it is not
            comparable with `observed`.

        Examples:
            >>> from jaxmatch.models import placement
            >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
            >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
            >>> print(model.goodness_of_fit(truth)[["predicted", "observed"]].head(3).round(2))
                                       predicted  observed
            outcome
            disruption                      0.50      0.50
            exit                            0.44      0.43
            emancipation_or_censoring       0.06      0.07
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
        """Replay the data's arrivals day by day under other policies, with the best assignment in every market.

        Args:
            fit: A fit of this model, or a dict like its `params` for a table without intervals.
            scenarios: One `Scenario`, or a list of them. The baseline is always added.
            pair_columns: A function that computes the pairs' own columns, such as distance, for pairs that are not in
                the data. It takes a table with the children's and homes' columns, and returns a dict of columns.
            averages: Columns to average over placements. The default is the formula's numeric columns of `pairs`.
            frailties: With `"selected"`, the matchmaker sees the frailties and the outcomes depend on them, as the
                model implies. With `"random"`, the matchmaker sees them but the outcomes have fresh ones. With
                `"unseen"`, both payoffs and outcomes are averaged over frailties, which is closest to the paper.
            baseline: `"solved"` finds the best assignment in the data's own markets. `"observed"` takes the placements
                that were made, as the paper does, so that a change includes the gain from assigning without error. The
                observed baseline's `total_payoff` is NaN if the model has tastes, since those are not observed.
            replicates: The number of draws of the frailties and tastes, and of the parameters.
            seed: The seed of those draws. All scenarios share them.
            level: The confidence level.
            region: The children's or homes' column with each market's region.
            day: The children's or homes' column with each market's day, as a whole number or a date.
            relative: The `home_type` of relatives' homes, or None if there are none.
            agency: The `home_type` of agency homes.

        Returns:
            A row per scenario and outcome. `estimate` is the outcome and `change` is its difference from the baseline,
            each with a percentile interval. `change_noise` is the standard error that the change has because the
            replicates are few.

        Examples:
            One market for all regions places children nearer to their schools.

            >>> from jaxmatch.models import placement
            >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
            >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
            >>> pooled, distance = placement.Scenario(pool_regions=True), placement.distance_to_school
            >>> table = model.counterfactuals(truth, pooled, pair_columns=distance, replicates=2)
            >>> table["estimate"].xs("distance", level="outcome").round(1).to_dict()
            {'baseline': 17.0, 'pooled': 15.7}
        """
        spec = self._spec
        if averages is None:
            numeric = spec.covariates.select_dtypes("number")
            averages = [name for name in numeric if spec.tables.source(name) is spec.tables.pairs]
        averages = (averages,) if isinstance(averages, str) else tuple(averages)
        arrivals = Arrivals.of(spec, region, day, relative, agency=agency, pair_columns=pair_columns, averages=averages)
        return policy.counterfactuals(arrivals, fit, scenarios, frailties, baseline, replicates, seed, level)
