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
from jaxmatch.models.marriage.counterfactuals import Scenario, scenario_arrays, solve_scenario
from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium
from jaxmatch.models.marriage.kernels.likelihood import MarriageData, household_loglik
from jaxmatch.models.marriage.kernels.matching_functions import Params
from jaxmatch.models.marriage.log_odds import log_odds
from jaxmatch.models.marriage.specification import Specification, specify
from jaxmatch.models.marriage.structural import likelihood_problem
from jaxmatch.numerics.deferred import Deferred
from jaxmatch.parallel.resources import DeviceOption


class Marriage(Model):
    """A model of how many couples form between each type of man and each type of woman.

    The default is the Cobb-Douglas matching function of Mourifié and Siow (2014). For a kind of relationship r, a
    man's type i and a woman's type j,

        log couples[r, i, j] = gains[r, i, j] + alpha[r] * log single_men[i] + beta[r] * log single_women[j]

    In equilibrium, each type's singles and couples add up to its supply, which is the number of people of that type. A
    cell is one market, relationship and pair of types. In the shapes of arrays, R counts the relationships, I the men's
    types and J the women's. Labels are in sorted order, or in the order of a pandas Categorical.

    Args:
        table: A DataFrame or a path, with a row for each cell.
        gains: A formula for the gains, in the table's columns. It has one set of coefficients for all relationships, so
            interact whatever should differ. The default is a constant per relationship. A formula is Python code.
        exponents: The matching function. `"free"` estimates alpha and beta, `"choo_siow"` fixes both at 1/2, and
            `"dagsvik_menzel"` fixes both at 1. `"constant_returns"` makes them sum to one, and `"peer_effects"` gives
            every relationship the same alpha / beta. `"heteroskedastic"` (see `scales`) and `"nested"` (see `nests`)
            are the models of Galichon and Salanié (2022), in which the gains are half of a couple's surplus.
        exponents_by: Columns, such as `"man"` or `"man:woman"`, whose groups each get their own exponents.
        scales: For `"heteroskedastic"`, a formula for the scale of unobserved tastes, such as `"C(man) + C(woman)"`.
            Each term must describe one partner. The first type of man has a scale of one. The default is one scale for
            each sex.
        nests: For `"nested"`, the column that groups a person's options into nests, such as `"relationship"`; or a dict
            with such a column for `"men"`, `"women"` or both. The men's column usually describes the woman.
        singles: Whether to use the numbers of singles. With couples alone, only interactions of the two types are
            identified, and the other terms of the gains are left out.
        market: The column that names the market, or several columns as in `"state:year"`. The default is `"market"` if
            the table has that column, and otherwise there is one market.
        relationship: The column that names the kind of relationship. The default is `"relationship"` if the table has
            that column, and otherwise there is one kind.
        man: The column of the man's type, or several columns as in `"age_m:race_m"`.
        woman: The column of the woman's type, or several columns.
        couples: The column of the number of couples.
        men: The column of the supply of the man's type in the market. The default is `"men"`.
        women: The column of the supply of the woman's type in the market. The default is `"women"`.
        single_men: The column of the number of single men of the row's type. The default is `"single_men"` if the table
            has that column, and otherwise the singles are the supply less the couples.
        single_women: The column of the number of single women of the row's type. The default is `"single_women"` if
            the table has that column, and otherwise the singles are the supply less the couples.
        absent: What a cell without a row means: `"zero"` couples, or an `"impossible"` match.
        missing: What to do with a row that lacks a covariate: `"raise"` an error, or `"drop"` the row, whose couples
            then count as matched outside the table.

    Examples:
        >>> from jaxmatch.models import marriage
        >>> table, truth = marriage.simulate(seed=0)
        >>> model = marriage.Marriage(table, gains="relationship * C(year)")
        >>> model
        Marriage(153 markets, 2 relationships, 3 by 3 types, 6 gains, exponents='free')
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
        """The markets' labels, in the order of the first axis of this model's arrays."""
        return self._spec.markets.labels[0]

    @property
    def relationships(self) -> pd.Index:
        """The relationships' labels, in the order of `alpha`, `beta` and the axis R of this model's arrays."""
        return self._spec.markets.labels[1]

    @property
    def men_types(self) -> pd.Index:
        """The labels of the men's types, in the order of the axis I of this model's arrays."""
        return self._spec.markets.labels[2]

    @property
    def women_types(self) -> pd.Index:
        """The labels of the women's types, in the order of the axis J of this model's arrays."""
        return self._spec.markets.labels[3]

    @property
    def gains_names(self) -> tuple[str, ...]:
        """The names of the gains formula's columns, in the order of their coefficients."""
        return self._spec.design.names

    @property
    def data(self) -> MarriageData:
        """The arrays that `loglik` takes. Their fields are private."""
        self._spec.require_all_gains()
        return replace(self._data.value, labels=(self._spec.exponents, ParameterLabels.of(self._spec.reported())))

    @property
    def counts(self) -> np.ndarray:
        """The number of households behind each entry of `loglik`, to use as frequency weights."""
        return self._spec.counts[self._spec.counts > 0]

    @staticmethod
    def loglik(params: Params | Estimates, data: MarriageData) -> Array:
        """Return the log-likelihood of one household of each kind that the table has.

        A household is a couple or a single person. Its kind is its cell if it is a couple, and its type if not.

            loglik[kind] = log(households of that kind / all households of the market), both in equilibrium

        The log-likelihood of the whole table is `model.counts @ model.loglik(params, model.data)`.

        Args:
            params: A fit without absorbed effects, or a dict like `fit.params`.
            data: `model.data`.

        Returns:
            An entry for each kind with a positive count. Each market lists its cells, then its single men, and then its
            single women.

        Examples:
            These gains reproduce a market of 800 couples and 800 singles, so the first cell's share is 300 / 1600.

            >>> from jaxmatch.models import marriage
            >>> table = pd.DataFrame({"man": [0, 0, 1, 1], "woman": [0, 1, 0, 1], "couples": [300, 100, 100, 300]})
            >>> model = marriage.Marriage(table.assign(men=600, women=600), "I(man == woman)", "choo_siow")
            >>> shares = np.exp(model.loglik({"gains": np.log([0.5, 3.0])}, model.data))
            >>> shares.round(4).tolist()
            [0.1875, 0.0625, 0.0625, 0.1875, 0.125, 0.125, 0.125, 0.125]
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
        """Return the likelihood that `fit("ml")` maximises, to pass to `jm.estimate` with `model.data`.

        Under `"constant_returns"` and `"peer_effects"`, the parameters are not `"alpha"` and `"beta"`. They are
        `"share"`, which is alpha / (alpha + beta), and for peer effects also `"total"`, which is alpha + beta.

        Args:
            start: An earlier fit, or a dict with starting values for any of the parameters.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"gains[Intercept]": 0}`.

        Returns:
            A `jm.Likelihood` whose frequency weights are `model.counts`.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> table = pd.DataFrame({"man": [0, 0, 1, 1], "woman": [0, 1, 0, 1], "couples": [300, 100, 100, 300]})
            >>> model = marriage.Marriage(table.assign(men=600, women=600), "I(man == woman)", "choo_siow")
            >>> found = jm.estimate(model.problem(), model.data)
            >>> np.exp(found.params["gains"]).round(3).tolist()
            [0.5, 3.0]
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
        """Estimate the coefficients of the gains, and any exponents or tastes that the model leaves free.

        In this model `cluster` names one or two columns. Without it, a regression takes the relationships of one pair
        of types in one market as a cluster. For the other methods, a cluster must hold whole markets. Only `"ml"` and
        `"moments"` take `optimizer`, `max_steps` and `checkpoint`.

        Args:
            method: The estimator. `"iv"` regresses log couples on log singles and the gains, with log supplies as
                instruments, and `"ols"` uses no instruments. `"ml"` maximises the likelihood of the households in
                equilibrium. `"moments"` makes predicted and observed couples have the same sum of each column of the
                gains. `"min_distance"` is generalised least squares with a test of the specification. Only `"ml"` and
                `"moments"` keep zero cells. A model with scales, with nests or without singles has no regression, so
                there the default `"iv"` means `"ml"`.
            absorb: For regressions, fixed effects such as `"man:woman:state + man:woman:year"`. Each relationship gets
                its own. Columns of the gains that a constant per relationship makes redundant are left out.
            weights: For regressions, the rows' weights: `"supplies"` for (men + women) / 2, None for equal weights, or
                a column.
            cov: How to estimate the covariance. `"ml"` takes `"hessian"` (its usual default), `"opg"` or `"robust"`.
                Regressions and `"moments"` default to `"robust"`, and a regression with one relationship also takes
                `"unadjusted"`. `"ml"` and `"moments"` also take `"sampling"`, which allows for the sampling error of
                every count, including the supplies. `"sampling"` is their default with scales or nests, and for a
                table from `tabulate`, where it follows the survey's design.
            sample_size: The effective number of households sampled, if the counts are survey-weighted and do not come
                from `tabulate`. It is `weights.sum() ** 2 / (weights**2).sum()`, divided by any design effect of
                clustering. Give the total, a dict by market, or a column that holds each market's size. Regressions do
                not take it.
            steps: For `"min_distance"` with scales or nests. The default, `"continuous"`, updates the weights with the
                estimates. 2 gives Galichon and Salanié's two-step estimator, which is biased if cells are many or
                small.
            market_weights: How many times each of `model.markets` counts. `jm.bootstrap` supplies such weights.
            allow_single_market: Whether to estimate exponents from one market, where only the form of the gains
                identifies them.
            correction: The small-sample correction of the covariance: `"none"`; `"clusters"`, for the number of
                clusters; or `"full"`, for the number of parameters too. The default is `"full"` for regressions, and
                otherwise `"clusters"`.
            start: For `"ml"` and `"moments"`, an earlier fit, or a dict with starting values for any of the parameters.
            fixed: For `"ml"`, `"moments"` and `"min_distance"`, values to hold, by a parameter's name or an entry's
                label.
            device: For `"ml"` and `"moments"`, where to run, such as `"gpu"`. Several devices share out the markets.
            memory: For `"ml"` and `"moments"`, the gigabytes of each device's memory that the fit may use.

        Returns:
            A `jm.Fit` whose `params` has `"gains"`. Estimated exponents are `"alpha"` and `"beta"`, each of shape (R,),
            or (R, groups) with `exponents_by`. Scales are `"men_scale"` and `"women_scale"`, and nesting parameters are
            `"men_nesting"` and `"women_nesting"`.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> table, truth = marriage.simulate(seed=0)
            >>> model = marriage.Marriage(table, gains="relationship * C(year)")
            >>> fit = model.fit("iv", absorb="man:woman + state")
            >>> np.asarray(fit.params["alpha"]).round(2).tolist(), truth["alpha"].tolist()
            ([0.52, 0.72], [0.556, 0.728])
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
        """Return the units that `bootstrap` draws, which are whole markets or clusters of markets.

        Args:
            fit: A fit of this model.
            arguments: The arguments with which `fit` was called, by name.

        Returns:
            The units, how many times each one counts, and a function from a draw to the options of a refit.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> table, truth = marriage.simulate(seed=0)
            >>> model = marriage.Marriage(table, gains="relationship * C(year)")
            >>> fit = model.fit("iv", absorb="man:woman + state")
            >>> model.resampling(fit, {}).units  # 51 states in 3 years
            153
        """
        spec, rows = self._spec, fit.rows
        if fit.method in ("ols", "iv"):
            market_of_row = np.unravel_index(spec.markets.cell, spec.markets.shape)[0][rows.positions]
        else:
            market_of_row = np.nonzero(spec.counts)[0]
        return Resampling.of_markets(self.markets, arguments.get("market_weights"), market_of_row, rows.clusters)

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options with which `bootstrap` fits each resample.

        Args:
            fit: A fit of this model.
            arguments: The arguments with which `fit` was called, by name.

        Returns:
            The fit's method, and for `"ml"` and `"moments"` the fit itself as `start`.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> table, truth = marriage.simulate(seed=0)
            >>> model = marriage.Marriage(table, gains="relationship * C(year)")
            >>> fit = model.fit("iv", absorb="man:woman + state")
            >>> model.refit_options(fit, {})
            {'method': 'iv'}
        """
        return {"method": fit.method} | ({"start": fit} if fit.method in ("ml", "moments") else {})

    def tests(self, fit: Fit) -> pd.DataFrame:
        """Test the restrictions on the exponents or the tastes that the fit does not impose, by Wald tests.

        Most hypotheses are named after the choice of `exponents` that imposes them. `"independence"` says that all
        relationships have the same exponents, so that the odds of one relationship against another do not depend on
        the sex ratio. `"chiappori_salanie_weiss"` is independence together with constant returns. With scales or nests,
        the hypotheses are Choo and Siow's tastes and, where scales vary by type, scales that differ by sex alone.

        Args:
            fit: A fit of this model, with estimated exponents, scales or nests.

        Returns:
            A row for each hypothesis, with its `statistic`, `df` and `p_value`. If the fit's intervals use a t
            distribution, as with a survey's clusters, these are F tests and the table also has `df_denominator`.

        Examples:
            The simulated exponents are far from Choo and Siow's, but close to the restriction of peer effects.

            >>> from jaxmatch.models import marriage
            >>> table, truth = marriage.simulate(seed=0)
            >>> model = marriage.Marriage(table, gains="relationship * C(year)")
            >>> fit = model.fit("iv", absorb="man:woman + state")
            >>> model.tests(fit)["p_value"][["choo_siow", "peer_effects"]].round(2).to_dict()
            {'choo_siow': 0.0, 'peer_effects': 0.32}
        """
        return result_tables.tests(self._spec, fit)

    def predict(self, fit: Fit) -> pd.DataFrame:
        """Return the observed couples beside those of the equilibrium at the fitted gains and the observed supplies.

        Args:
            fit: A fit of this model.

        Returns:
            A row for each cell, with its labels and its `observed` and `predicted` couples. After a regression with
            absorbed effects a zero cell has no fitted gains, so it stays empty and its prediction is NaN.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> table = pd.DataFrame({"man": [0, 0, 1, 1], "woman": [0, 1, 0, 1], "couples": [300, 100, 100, 300]})
            >>> model = marriage.Marriage(table.assign(men=600, women=600), "I(man == woman)", "choo_siow")
            >>> fit = model.fit("min_distance")
            >>> print(model.predict(fit).round(1))
               man  woman  observed  predicted
            0    0      0     300.0      300.0
            1    0      1     100.0      100.0
            2    1      0     100.0      100.0
            3    1      1     300.0      300.0
        """
        return result_tables.predictions(self._spec, fit)

    def counterfactual(
        self, params: Params | Estimates, scenario: Scenario | None = None, *, baseline: str
    ) -> Equilibrium:
        """Solve for the equilibrium of every market under a scenario.

        Args:
            params: A fit of this model, or a dict like `fit.params`. Given a dict, this method is a pure JAX function
                that `fit.derive` can differentiate.
            scenario: The change to the supplies or the gains. The default changes nothing. A type's supply starts from
                its singles plus its couples.
            baseline: The gains to start from. `"fitted"` takes them from the formula, so it needs a fit without
                absorbed effects. `"observed"` takes the gains that reproduce the table at these exponents, so zero
                cells stay zero.

        Returns:
            An `Equilibrium` whose arrays have a first axis of markets.

        Examples:
            Choo and Siow's model has constant returns, so twice the people form twice the couples.

            >>> from jaxmatch.models import marriage
            >>> table = pd.DataFrame({"man": [0, 0, 1, 1], "woman": [0, 1, 0, 1], "couples": [300, 100, 100, 300]})
            >>> model = marriage.Marriage(table.assign(men=600, women=600), "I(man == woman)", "choo_siow")
            >>> fit = model.fit("min_distance")
            >>> doubled = model.counterfactual(fit, marriage.Scenario(scale_men=2, scale_women=2), baseline="fitted")
            >>> np.asarray(doubled.couples)[0, 0].round(1).tolist()
            [[600.0, 200.0], [200.0, 600.0]]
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
        world = scenario_arrays(spec, values, Scenario() if scenario is None else scenario, baseline)
        return solve_scenario(values, spec.data, world)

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
        """Return a table of what a scenario changes, with confidence intervals.

        Args:
            fit: A fit of this model.
            scenario: The change to the supplies or the gains.
            by: The outcomes. `"total"` gives the couples in each relationship and the percent of each sex who are
                matched. `"type"` gives that percent for each type. `"pair"` gives the couples by relationship and pair
                of types. `"utility"` gives each type's expected utility over staying single, which is minus the log of
                the share who are single, times any scale of that type's tastes.
            market: A market, or a list of markets to add up. The default is all of them.
            baseline: The gains to start from: the formula's (`"fitted"`), or those that reproduce the table
                (`"observed"`). The default is `"observed"` after a regression that absorbs effects or estimates
                exponents, and otherwise `"fitted"`.
            level: The confidence level of the intervals.

        Returns:
            A row for each outcome, with its `baseline`, `counterfactual` and `change`, and with the change's
            `std_error`, `ci_low` and `ci_high`.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> table = pd.DataFrame({"man": [0, 0, 1, 1], "woman": [0, 1, 0, 1], "couples": [300, 100, 100, 300]})
            >>> model = marriage.Marriage(table.assign(men=600, women=600), "I(man == woman)", "choo_siow")
            >>> fit = model.fit("min_distance")
            >>> print(model.effects(fit, marriage.Scenario(scale_men=1.1)).round(2))
                               baseline  counterfactual  change  std_error  ci_low  ci_high
            outcome
            couples              800.00          837.15   37.15       0.52   36.12    38.18
            men matched (%)       66.67           63.42   -3.25       0.06   -3.37    -3.13
            women matched (%)     66.67           69.76    3.10       0.04    3.01     3.18
        """
        return result_tables.effects(self._spec, fit, scenario, by, market, baseline, level)

    def elasticities(
        self, fit: Fit, market: Any = None, *, baseline: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the elasticity of each count of singles and couples with respect to each supply, in one market.

        Args:
            fit: A fit of this model, which must have singles.
            market: The market's label. It can be left out if the table has one market.
            baseline: The gains at which to differentiate, `"fitted"` or `"observed"`, with the default of `effects`.
            level: The confidence level of the intervals.

        Returns:
            A table with the columns of `fit.tidy()`. Its index has the count (`of`) and the supply (`in`).

        Examples:
            More men of type 0 mean more such husbands, who take wives from the men of type 1.

            >>> from jaxmatch.models import marriage
            >>> table = pd.DataFrame({"man": [0, 0, 1, 1], "woman": [0, 1, 0, 1], "couples": [300, 100, 100, 300]})
            >>> model = marriage.Marriage(table.assign(men=600, women=600), "I(man == woman)", "choo_siow")
            >>> fit = model.fit("min_distance")
            >>> found = model.elasticities(fit)["estimate"].xs("men[0]", level="in")
            >>> found[["couples[0, 0]", "couples[1, 0]"]].round(2).to_dict()
            {'couples[0, 0]': 0.55, 'couples[1, 0]': -0.25}
        """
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
        """Estimate the local log odds, which measure how strongly like matches with like.

            log(couples[i, j] * couples[i+1, j+1] / (couples[i+1, j] * couples[i, j+1]))

        Here i + 1 and j + 1 are the next higher types. The singles cancel, so the log odds depend on the gains alone.
        They are all positive under positive assortative matching.

        Args:
            fit: A fit without absorbed effects, whose gains give the log odds. By default they are estimated from the
                table, by a regression that is valid for any exponents.
            by: A column that groups the markets, such as `"year"`. Each group gets its own log odds.
            men_order: The men's types from low to high. It is needed if the types are plain text.
            women_order: The women's types from low to high. It is needed if the types are plain text.
            cluster: Without a fit, the columns by which to cluster the regression's standard errors.

        Returns:
            Estimates whose `params` has shape (R, I - 1, J - 1), or (groups, R, I - 1, J - 1) with `by`.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> table = pd.DataFrame({"man": [0, 0, 1, 1], "woman": [0, 1, 0, 1], "couples": [300, 100, 100, 300]})
            >>> model = marriage.Marriage(table.assign(men=600, women=600), "I(man == woman)", "choo_siow")
            >>> fit = model.fit("min_distance")
            >>> round(model.log_odds(fit).params.item(), 3)  # log(300 * 300 / (100 * 100))
            2.197
        """
        return log_odds(self._spec, fit, by, men_order, women_order, cluster)
