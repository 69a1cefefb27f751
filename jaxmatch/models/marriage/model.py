"""The marriage model, built from a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, check_choice
from jaxmatch.frames.files import as_table
from jaxmatch.frames.sampling import by_market
from jaxmatch.inference import (
    Estimates,
    Fit,
    Likelihood,
    Model,
    ParameterLabels,
    Resampling,
    align_known_params,
    params_of,
    with_fit_options,
)
from jaxmatch.models.marriage import estimation, result_tables
from jaxmatch.models.marriage.counterfactuals import Scenario, build_world, solve_world
from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium
from jaxmatch.models.marriage.kernels.likelihood import MarriageData, household_loglik
from jaxmatch.models.marriage.kernels.matching_functions import Params
from jaxmatch.models.marriage.log_odds import log_odds
from jaxmatch.models.marriage.specification import Specification, specify
from jaxmatch.models.marriage.structural import likelihood_problem
from jaxmatch.numerics.deferred import Deferred
from jaxmatch.parallel.resources import DeviceOption


class Marriage(Model):
    """A matching function on a table of markets. The default is the Cobb-Douglas one of Mourifié and Siow (2014).

        log couples[r, i, j] = gains[r, i, j] + alpha[r] * log single_men[i] + beta[r] * log single_women[j]

    Markets, relationships and types are in sorted order, or in the order of a pandas Categorical.

    Args:
        table: A DataFrame or a path, with a row per market, relationship and pair of types.
        gains: A formula in the table's columns. It has one set of coefficients for all relationships, so interact
            whatever should differ. The default is a constant per relationship. A formula is Python code.
        exponents: `"free"`; `"choo_siow"` (both 1/2); `"dagsvik_menzel"` (both 1); `"constant_returns"` (they sum to
            one); or `"peer_effects"` (the same alpha / beta in every relationship). The models of Galichon and Salanié
            (2022) are `"heteroskedastic"`, with `scales`, and `"nested"`, with `nests`. Gains are half the surplus.
        exponents_by: Columns, such as `"man"` or `"man:woman"`, whose groups each get their own exponents.
        scales: A formula for the scale of tastes, each of whose terms describes the man or the woman, such as
            `"C(man) + C(woman)"`. The first type of man has a scale of one. The default is one scale for each sex.
        nests: The column that groups a person's options, such as `"relationship"`; or a dict with such a column for
            `"men"`, `"women"` or both. The men's column usually describes the woman.
        singles: False to use the couples alone. Only the interactions of the two types are then identified, and other
            columns of the gains are left out.
        market: The column that names the market. It is optional; the default is `"market"`, if there is one.
            This and the types may be several columns, as in `"state:year"`.
        relationship: The kind of relationship. Optional in the same way.
        man: The man's type.
        woman: The woman's type.
        couples: The number of couples.
        men: The supply of the man's type in the market.
        women: The supply of the woman's type.
        single_men: Optional. Without it, singles are the supply less the couples.
        single_women: Likewise.
        absent: Whether a cell without a row is a `"zero"` cell or an `"impossible"` match.
        missing: `"raise"`, or `"drop"` to leave out rows that lack a covariate, as if matched outside the table.
    """

    _data: Deferred = eqx.field(repr=False)
    _spec: Specification = eqx.field(static=True, repr=False)

    def __init__(
        self,
        table: Any,
        gains: str | None = None,
        exponents: str = "free",
        *,
        exponents_by: Any = None,
        scales: str | None = None,
        nests: str | Mapping[str, str] | None = None,
        singles: bool = True,
        market: Any = None,
        relationship: str | None = None,
        man: Any = "man",
        woman: Any = "woman",
        couples: str = "couples",
        men: str | None = None,
        women: str | None = None,
        single_men: str | None = None,
        single_women: str | None = None,
        absent: str = "zero",
        missing: str = "raise",
    ) -> None:
        columns = {"market": market, "relationship": relationship, "man": man, "woman": woman, "couples": couples}
        columns |= {"men": men, "women": women, "single_men": single_men, "single_women": single_women}
        table = as_table(table, gains, exponents_by, scales, nests, columns)
        self._spec = specify(
            table, gains, exponents, exponents_by, columns, absent, missing, singles=singles, scales=scales, nests=nests
        )
        self.defer_field("_data", partial(getattr, self._spec, "data"))

    def __repr__(self) -> str:
        markets, relationships, men, women = self._spec.markets.shape
        return (
            f"Marriage({markets} markets, {relationships} relationships, {men} by {women} types, "
            f"{len(self.gains_names)} gains, exponents={self._spec.exponents!r})"
        )

    @property
    def markets(self) -> pd.Index:
        """The labels along the first axis of this model's arrays."""
        return self._spec.markets.labels[0]

    @property
    def relationships(self) -> pd.Index:
        """The labels along the axis R, and of `alpha` and `beta`."""
        return self._spec.markets.labels[1]

    @property
    def men_types(self) -> pd.Index:
        """The labels along the axis I."""
        return self._spec.markets.labels[2]

    @property
    def women_types(self) -> pd.Index:
        """The labels along the axis J."""
        return self._spec.markets.labels[3]

    @property
    def gains_names(self) -> tuple[str, ...]:
        """The columns of the gains formula."""
        return self._spec.design.names

    @property
    def data(self) -> MarriageData:
        """The arrays that `loglik` takes. Their fields are private."""
        self._spec.require_all_gains()
        return replace(self._data.value, labels=(self._spec.exponents, ParameterLabels.of(self._spec.reported())))

    @property
    def counts(self) -> np.ndarray:
        """The households behind each entry of `loglik`, to use as frequency weights."""
        return self._spec.counts[self._spec.counts > 0]

    @staticmethod
    def loglik(params: Params | Estimates, data: MarriageData) -> Array:
        """The log share among its market's households, in equilibrium, of each kind of couple or single that is seen.

        `model.counts @ model.loglik(fit, model.data)` is the log-likelihood.
        """
        if data.labels is not None:
            exponents, labels = data.labels
            if result_tables.is_marriage_fit(params):
                result_tables.check_exponents(exponents, params)  # type: ignore[arg-type]
                if params.absorbed:  # type: ignore[union-attr]
                    raise InputError("A fit with absorbed effects gives no fitted gains, so it has no likelihood.")
            params = labels.aligned(params)
        return household_loglik(params_of(params), replace(data, labels=None))[0]

    def problem(self, start: Params | Estimates | None = None, *, fixed: Mapping[str, Any] | None = None) -> Likelihood:
        """Return the likelihood of `fit("ml")`, for `jm.estimate` with `model.data`. Its weights are `counts`.

        The arguments are those of `fit`. Under constant returns or peer effects the parameters are alpha's `"share"` of
        alpha + beta, and any `"total"`, in place of `"alpha"` and `"beta"`.
        """
        return likelihood_problem(self._spec, start, fixed)

    @with_fit_options("processes", without=("weight_kind", "starts", "seed", "executor"))
    def fit(
        self,
        method: str = "iv",
        *,
        absorb: Any = None,
        weights: Any = "supplies",
        cov: str | None = None,
        sample_size: Any = None,
        steps: int | str | None = None,
        market_weights: Any = None,
        allow_single_market: bool = False,
        correction: str | None = None,
        start: Params | Estimates | None = None,
        fixed: Mapping[str, Any] | None = None,
        device: DeviceOption = None,
        memory: float | None = None,
        **options: Any,
    ) -> Fit:
        """Estimate the gains and any free exponents.

        Args:
            method: `"iv"` or `"ols"`, the paper's regressions, which drop zero cells; `"ml"`, which solves the
                equilibrium; `"moments"`, which matches the sum over couples of each column of the gains; or
                `"min_distance"`, which solves nothing and tests the specification. With scales, with nests or without
                singles there are no regressions, and the default `"iv"` stands for `"ml"`.
            absorb: For regressions, effects such as `"man:woman:state + man:woman:year"`. Each is separate by
                relationship. Columns of the gains that a constant per relationship makes redundant are left out.
            weights: For regressions, `"supplies"` for (men + women) / 2, None, or a column.
            cov: `"hessian"` (the default), `"opg"` or `"robust"` for `"ml"`. Otherwise `"robust"`, or for a
                regression with one relationship `"unadjusted"`. For `"ml"` and `"moments"`, `"sampling"` carries the
                variance of every count into the errors, through the supplies too. It is the default with scales or
                nests, and for a table from `tabulate`, whose survey design it follows.
            cluster: One or two columns. Regressions by default cluster a pair's relationships within a market. For
                other methods a cluster holds whole markets.
            sample_size: If the counts are survey-weighted and not from `tabulate`, the effective number of households
                sampled: `weights.sum() ** 2 / (weights**2).sum()`, divided by any design effect of clustering. Give it
                in all, as a dict by market, or as a column that holds each market's. Regressions do not need it.
            steps: For `"min_distance"` with scales or nests, `"continuous"` (the default) updates the weights with the
                estimates. 2 gives Galichon and Salanié's two steps, which are biased if cells are many or small.
            market_weights: How many times each of `markets` counts, as `jm.bootstrap` supplies.
            allow_single_market: Estimate exponents from one market, where only the form of the gains identifies them.
            correction: The small-sample convention of `jm.mle`. The default is `"full"` for regressions, and otherwise
                `"clusters"`.
            start: For `"ml"` and `"moments"`, starting values for any of the parameters, or an earlier fit.
            fixed: For those methods and `"min_distance"`, values to hold, by a parameter's name or an entry's label.
            device: For `"ml"` and `"moments"`, as for `jm.mle`. Several devices share out the markets.
            memory: For those methods, the gigabytes on each device that batches should fit.
            sample: The name of the sample, as for `jm.mle`.
            optimizer: For `"ml"` and `"moments"`, as for `jm.mle`. So are `max_steps` and `checkpoint`.

        Returns:
            A fit whose `params` has `"gains"`, and unless the exponents are fixed `"alpha"` and `"beta"`, each of shape
            (R,), or (R, groups) with `exponents_by`. Tastes have `"men_scale"` and `"women_scale"`, or `"men_nesting"`
            and `"women_nesting"`.
        """
        spec = self._spec
        method = "ml" if method == "iv" and not spec.has_regression else method
        check_choice("method", method, estimation.METHODS)
        given = {"absorb": absorb, "sample_size": sample_size, "start": start, "fixed": fixed}
        given |= {"device": device, "memory": memory, "max_steps": options["max_steps"]}
        given |= {"checkpoint": options["checkpoint"], "cov": cov, "steps": steps}
        changed = {name for name, value in given.items() if value is not None}
        changed |= {"weights"} if not (isinstance(weights, str) and weights == "supplies") else set()
        changed |= {"optimizer"} if options["optimizer"] != "trust_region" else set()
        estimation.check_options(spec, method, changed)
        options |= {"absorb": absorb, "weights": weights, "cov": cov, "start": start, "fixed": fixed, "steps": steps}
        options |= {"sample_size": sample_size, "market_weights": by_market(market_weights, self.markets)}
        return estimation.estimate(spec, method, allow_single_market, correction, **options)

    def resampling(self, fit: Fit, arguments: Mapping[str, Any]) -> Resampling:
        """Return what `bootstrap` draws: whole markets, or clusters of them."""
        spec, rows = self._spec, fit.rows
        if fit.method in ("ols", "iv"):
            market_of_row = np.unravel_index(spec.markets.cell, spec.markets.shape)[0][rows.positions]
        else:
            market_of_row = np.nonzero(spec.counts)[0]
        return Resampling.of_markets(self.markets, arguments.get("market_weights"), market_of_row, rows.clusters)

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Refit by the fit's method, and start any search from its estimates."""
        return {"method": fit.method} | ({"start": fit} if fit.method in ("ml", "moments") else {})

    def tests(self, fit: Fit) -> pd.DataFrame:
        """Wald tests of each restriction on the exponents that the fit does not impose: statistic, df and p_value.

        `"independence"` says that the odds of one relationship against another do not depend on the sex ratio. With
        scales or nests, the tests are of Choo and Siow's tastes, and of scales that differ by sex alone. If the fit
        uses a t distribution, as with a survey's clusters, they are F tests, and the table has `df_denominator` too.
        """
        return result_tables.tests(self._spec, fit)

    def predict(self, fit: Fit) -> pd.DataFrame:
        """A row per cell, with its `observed` couples and those `predicted` in equilibrium at the observed supplies.

        After absorbing effects, zero cells have no fitted gains: they stay empty, and their prediction is NaN.
        """
        return result_tables.predictions(self._spec, fit)

    def counterfactual(
        self, params: Params | Estimates, scenario: Scenario | None = None, *, baseline: str
    ) -> Equilibrium:
        """The equilibrium of every market under a scenario.

        Args:
            params: A fit of this model, or a dict of parameters, of which this is a pure function for `fit.derive`.
            scenario: The change, if any. Supplies start from singles plus couples.
            baseline: `"fitted"` starts from the formula's gains, so it needs a fit without absorbed effects.
                `"observed"` starts from the gains that reproduce the table at these exponents; zero cells stay zero.
        """
        spec = self._spec
        if isinstance(params, Fit) and result_tables.is_marriage_fit(params):
            result_tables.check_specification(spec, params)
            result_tables.default_baseline(params, baseline)
        elif baseline == "fitted" and spec.has_regression and spec.varying.all():
            raise InputError(
                "The gains formula has no constant, so these parameters may omit absorbed effects, and nothing in them "
                'tells. Add a constant to the formula, use baseline="observed", or pass the fit itself.'
            )
        given = params_of(params)
        is_reduced = isinstance(given, Mapping) and np.shape(given.get("gains", 0)) == (spec.varying.sum(),)
        values = align_known_params(params, spec.reported(spec.varying if is_reduced else slice(None)))
        world = build_world(spec, values, Scenario() if scenario is None else scenario, baseline)
        return solve_world(values, spec.data, world)

    def effects(
        self,
        fit: Fit,
        scenario: Scenario,
        *,
        by: str = "total",
        market: Any = None,
        baseline: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """What a scenario does: baseline, counterfactual, change, and the change's std_error, ci_low and ci_high.

        Args:
            fit: A fit of this model.
            scenario: The change.
            by: `"total"` gives couples by relationship and the percent of each sex matched; `"type"` gives that
                percent by type; `"pair"` gives couples by relationship and pair of types; `"utility"` gives each
                type's expected utility over staying single, which is minus the log of its share single, times any
                scale of its tastes.
            market: A market or a list of them to add up. The default is all.
            baseline: As for `counterfactual`. The default is `"fitted"`, except after a regression that absorbs
                effects or estimates exponents.
            level: Of the intervals.
        """
        return result_tables.effects(self._spec, fit, scenario, by, market, baseline, level)

    def elasticities(
        self, fit: Fit, market: Any = None, *, baseline: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """In one market, the elasticity of each count of singles and couples in each supply, laid out as by `tidy`."""
        return result_tables.elasticities(self._spec, fit, market, baseline, level)

    def log_odds(
        self,
        fit: Fit | None = None,
        *,
        by: str | None = None,
        men_order: Sequence[Any] | None = None,
        women_order: Sequence[Any] | None = None,
        cluster: Any = None,
    ) -> Estimates:
        """Local log odds of adjacent types (equation 19). `params` has shape (R, I - 1, J - 1), after any groups.

        Args:
            fit: Take them from this fit's gains. Without one they are estimated from the table, by a regression that
                holds for any exponents.
            by: A column that groups markets, such as `"year"`.
            men_order: The men's types from low to high. It is needed if they are plain text.
            women_order: Likewise.
            cluster: For the regression.
        """
        return log_odds(self._spec, fit, by, men_order, women_order, cluster)
