"""Random-coefficients logit demand, built from tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import pandas as pd
from jax import Array

from jaxmatch.frames.files import as_table
from jaxmatch.frames.headers import with_other_spellings
from jaxmatch.inference import (
    Estimates,
    Fit,
    Moments,
    NeweyWest,
    Resampling,
    changed_start,
    params_of,
    with_fit_options,
)
from jaxmatch.models.demand import counterfactuals, starts
from jaxmatch.models.demand.data import specify
from jaxmatch.models.demand.estimation import estimate
from jaxmatch.models.demand.markets import Params
from jaxmatch.models.demand.micro import MicroMoments
from jaxmatch.models.demand.moments import DemandData, residuals, warm_moments
from jaxmatch.models.demand.optimal_instruments import with_optimal_instruments
from jaxmatch.models.demand.outcomes import MarketOutcomes
from jaxmatch.models.demand.surveys import SurveyMoments
from jaxmatch.numerics.deferred import Deferred
from jaxmatch.parallel.threads import threads_for


class RandomCoefficients(MarketOutcomes):
    """The random-coefficients logit demand model of Berry, Levinsohn and Pakes (1995), with PyBLP's column names.

    Each consumer buys the one product with the highest utility, or else the outside good, whose utility is zero plus an
    error. Consumer i's utility from product j is a type I extreme value error plus

        linear[j] @ beta + quality[j] + nonlinear[j] @ (sigma @ nodes[i] + pi @ demographics[i])

    Here `linear[j]` and `nonlinear[j]` are the product's characteristics, and `quality[j]` is unobserved. `nodes[i]`
    holds the consumer's unobserved tastes, usually standard normal draws. The first two terms are the mean utility.

    A method whose argument is named `params` takes a fit, as in `model.markups(fit)`, and checks that the fit's labels
    are this model's. The method also takes a dict of parameters and is then a pure JAX function, for `fit.derive`.
    These methods first recover the qualities from the observed shares. Their results follow the rows of `products`, and
    are NaN in a market that cannot be solved. A Series of prices, costs or owners is matched to `products` by index.

    Args:
        products: A DataFrame or a path, with a row per product and market: `market_ids`, `shares`, `prices`,
            `demand_instruments0` and so on, and `firm_ids` for markups. It may have `nesting_ids`,
            `supply_instruments0` and so on, and `ownership0` and so on for partial ownership.
        agents: A table with a row per consumer and market: `market_ids`, demographics, `weights` (equal if absent), and
            `nodes0` and so on (drawn if absent). An optional `availability0` is 1 if the consumer can buy the product
            in the market's first row, `availability1` is for the second row, and so on.
        linear: A formula for the mean utility. Columns keep the order written. A formula is run as Python code.
        nonlinear: A formula for the characteristics whose coefficients vary. Without it the model is a plain logit.
        demographics: A formula for the consumers' traits that shift those coefficients, such as `"0 + income"`.
        absorb: Fixed effects in the mean utility, such as `"product_ids + market_ids"`.
        instruments: A formula for the excluded instruments, in place of the `demand_instruments` columns. The
            exogenous linear columns are always instruments too.
        endogenous: Further endogenous columns. A linear term that reads one is instrumented. These columns stay fixed
            when prices change.
        exogenous_prices: Whether the prices need no instruments. Also set this for a model without prices.
        outside_good: Whether consumers may buy nothing. If not, each market's shares must sum to one, and a fixed
            effect for each market is absorbed.
        supply: A formula for marginal costs, to estimate them jointly with demand under Bertrand competition.
        log_costs: Whether the `supply` formula is for the log of marginal costs.
        cost_floor: A lower bound on marginal costs during the search. Lower implied costs are raised to the bound.
        supply_instruments: A formula for the supply side's excluded instruments, in place of the numbered columns.
        supply_absorb: Fixed effects in marginal costs.
        lognormal: Nonlinear columns, such as `"I(-prices)"`, whose coefficient is `exp(sigma @ nodes + pi @
            demographics)`. A constant in `demographics`, which may be just `"1"`, gives the mean of the log.
        integration: How to make nodes without `agents`: `"sobol"` (quasi-random draws), `"hermite"` (the Gauss-Hermite
            product rule) or `"sparse"` (a sparse grid).
        draws: The number of draws in each market, for `"sobol"`. The default is 256.
        order: The order of the `"hermite"` or `"sparse"` rule, which is exact for polynomials up to degree
            `2 * order - 1`. The default is 5.
        seed: The seed of any nodes that are drawn.
        inversion: How to solve for mean utilities: `"newton"`, `"accelerated"` or `"contraction"`. See `invert_shares`.
        market: The column of markets, in both tables.
        shares: The column of market shares.
        prices: The column of prices.
        firm: The column of the products' owners.
        nests: The column of nests. If the table has this column, the model is a nested logit.

    Examples:
        >>> from jaxmatch.models import demand
        >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
        >>> model = demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS)
        >>> fit = model.fit(sigma=[0, 0.5, 0.5], pi=[[0.2], [0], [0]])
        >>> print(truth["beta"], fit.params["beta"].round(1))  # the constant, prices, size and rating
        [ 0.  -3.   1.   0.5] [ 0.  -3.   1.   0.5]
    """

    _data: Deferred = eqx.field(repr=False)

    def __init__(
        self,
        products: Any,
        agents: Any = None,
        linear: str = "1 + prices",
        nonlinear: str | None = None,
        demographics: str | None = None,
        absorb: Any = None,
        *,
        instruments: str | None = None,
        endogenous: Any = None,
        exogenous_prices: bool = False,
        outside_good: bool = True,
        supply: str | None = None,
        log_costs: bool = False,
        cost_floor: float | None = None,
        supply_instruments: str | None = None,
        supply_absorb: Any = None,
        lognormal: str | Sequence[str] | None = None,
        integration: str = "sobol",
        draws: int | None = None,
        order: int | None = None,
        seed: int = 0,
        inversion: str = "newton",
        market: str = "market_ids",
        shares: str = "shares",
        prices: str = "prices",
        firm: str = "firm_ids",
        nests: str = "nesting_ids",
    ) -> None:
        columns = {"market": market, "shares": shares, "prices": prices, "firm": firm, "nests": nests}
        costs = {"supply": supply, "supply_instruments": supply_instruments, "supply_absorb": supply_absorb}
        table = as_table(
            products, linear, nonlinear, absorb, instruments, endogenous, *columns.values(), *costs.values()
        )
        with threads_for(len(table) * table.shape[1] ** 2):
            self._spec = specify(
                table,
                None
                if agents is None
                else with_other_spellings(as_table(agents), (market, demographics), taken={"weight"}),
                linear=linear,
                nonlinear=nonlinear,
                demographics=demographics,
                absorb=absorb,
                instruments=instruments,
                endogenous=endogenous,
                exogenous_prices=exogenous_prices,
                outside_good=outside_good,
                draws=draws,
                seed=seed,
                inversion=inversion,
                lognormal=lognormal,
                integration=integration,
                order=order,
                log_costs=log_costs,
                cost_floor=cost_floor,
                **columns,
                **costs,
            )
        self.defer_field("_data", partial(getattr, self._spec, "data"))

    def __repr__(self) -> str:
        return (
            f"RandomCoefficients({len(self._spec.products):,} products in {len(self.markets):,} markets, "
            f"linear={self.linear_names}, nonlinear={self.nonlinear_names}, demographics={self.demographic_names})"
        )

    @property
    def markets(self) -> pd.Index:
        """The markets' labels, sorted."""
        return self._spec.labels

    @property
    def linear_names(self) -> tuple[str, ...]:
        """The names of the `linear` formula's columns, which label the entries of `beta`."""
        return self._spec.linear_names

    @property
    def nonlinear_names(self) -> tuple[str, ...]:
        """The names of the `nonlinear` formula's columns, which label the rows of `sigma` and `pi`."""
        return self._spec.nonlinear.names

    @property
    def demographic_names(self) -> tuple[str, ...]:
        """The names of the `demographics` formula's columns, which label the columns of `pi`."""
        return self._spec.demographics.names

    @property
    def data(self) -> DemandData:
        """The tables as arrays, to pass to `moments` or `jm.estimate`. The fields of this object are private."""
        return replace(self._data.value, labels=self._spec.names)

    @staticmethod
    def moments(params: Params | Estimates, data: DemandData) -> Array:
        """Return each product's GMM moments, as a pure JAX function of the parameters.

        A demand moment is the product's unobserved quality times one instrument. With a supply side, the shock to the
        product's marginal cost times each supply instrument follows.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            data: The model's arrays, `model.data`.

        Returns:
            An array with a row for each row of `products` and a column for each instrument, for `jm.gmm`. Every entry
            is NaN if the shares of some market cannot be inverted.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(model.moments(params, model.data)[:, 0].round(3))  # quality times price, the only instrument
            [2.167 7.468]
        """
        if data.labels is not None:
            params, data = data.labels.checked(params, with_costs=True), replace(data, labels=None)
        moments, (converged, _) = warm_moments(params_of(params), data)
        return jnp.where(converged.all(), moments, jnp.nan)

    def problem(
        self,
        sigma: Any = None,
        pi: Any = None,
        steps: int = 2,
        *,
        rho: Any = None,
        beta: Any = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> Moments:
        """Return the GMM problem with its starting values, for estimation inside `jax.jit` or `jax.vmap`.

        Unlike `fit`, this problem searches over `beta` as well as the other parameters. Weights given to `jm.estimate`
        do not enter the first step's weight matrix or any absorbed fixed effects.

        Args:
            sigma: Starting values for the lower-triangular root of the tastes' covariance, or for its diagonal. A zero
                is held fixed. An earlier fit in this place gives every starting value.
            pi: Starting values, with a row per nonlinear column and a column per demographic. A zero is held fixed.
            steps: The number of GMM steps: 1, or 2 for the efficient weight matrix.
            rho: The starting nesting parameter, or one for each nest. The default is 0.5. A zero is held fixed.
            beta: Starting values for linear coefficients, by name. The default is the plain logit's estimates.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"beta[prices]": -2}`.

        Returns:
            A `jm.Moments`, to pass to `jm.estimate` with `model.data`.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
            >>> model = demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS)
            >>> problem = model.problem(sigma=[0, 0.5, 0.5], pi=[[0.2], [0], [0]], beta={"prices": -3.0})
            >>> round(float(problem.start["beta"][1]), 3)
            -3.0
        """
        from scipy.linalg import block_diag

        spec = self._spec
        given = starts.nonlinear_start(spec, {"sigma": sigma, "pi": pi, "rho": rho, "beta": beta})
        start, roots = starts.first_step(spec, spec.equation, spec.data, given, None)
        space, root = changed_start(start, fixed=fixed), block_diag(*roots)
        problem = Moments(warm_moments, space, steps, weight_matrix=root.T @ root, center=True, smoothness="smooth")
        warning = "These weights do not reach the absorbed effects. Use fit(market_weights=...), or model.bootstrap."
        return problem.with_weights_warning(warning) if any(x.effects for x in spec.equations) else problem

    @with_fit_options("processes", without=("weights", "weight_kind"))
    def fit(
        self,
        sigma: Any = None,
        pi: Any = None,
        steps: int | str = 2,
        *,
        rho: Any = None,
        beta: Mapping[str, float] | None = None,
        micro: MicroMoments | Sequence[MicroMoments] | None = None,
        fixed: Mapping[str, Any] | None = None,
        cov: str | NeweyWest = "robust",
        weight_matrix: Any = None,
        initial_update: bool | None = None,
        center: bool = True,
        correction: str = "none",
        market_weights: Any = None,
        **options: Any,
    ) -> Fit:
        """Estimate the parameters by GMM, from the condition that unobserved quality is uncorrelated with instruments.

        The search is over `sigma`, `pi` and `rho`. At each trial value, the shares are inverted for the mean utilities,
        and a linear instrumental-variables regression gives `beta`. With a supply side or micro moments, the default
        `optimizer` stands for `"secant"`.

        Args:
            sigma: Starting values for the lower-triangular root of the tastes' covariance, or for its diagonal. A zero
                is held fixed. An earlier fit in this place gives every starting value.
            pi: Starting values, with a row per nonlinear column and a column per demographic. A zero is held fixed.
            steps: The number of GMM steps: 1, or 2 for the efficient weight matrix. `"iterated"` repeats steps until
                the estimates settle, and `"continuous"` updates the weight matrix at every trial value.
            rho: The starting nesting parameter, or one for each nest. The default is 0.5. A zero is held fixed.
            beta: With a supply side, starting values for the coefficients on prices, such as `{"prices": -1.0}`. The
                default is the plain or nested logit's estimate.
            micro: A survey's `MicroMoments`, or a list with one for each of several independent surveys.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"beta[prices]": -2}`.
            cov: `"robust"`, or a `jm.NeweyWest` whose `time`, and any `unit`, are columns of `products`.
            weight_matrix: The first step's weight matrix. The default is that of two-stage least squares. As in PyBLP,
                the moments are ordered as excluded instruments, exogenous linear columns, the supply side's moments and
                micro moments. A DataFrame is aligned by its labels.
            initial_update: Whether the first step uses the weight matrix that is efficient at the starting values. The
                default is true if there are micro moments and no `weight_matrix`.
            center: Whether to subtract the moments' mean before computing their variance.
            correction: The small-sample correction of the covariance: `"none"`, as in PyBLP; `"clusters"`, for the
                number of clusters; or `"full"`, for the number of parameters too.
            market_weights: How many times each of `model.markets` counts, as in a bootstrap of markets.
            cluster: Columns of `products` to cluster by, or a label for each row. Clusters enter the second step's
                weight matrix and the standard errors.
            starts: How many starting points to try, or a list of further ones, each a fit or a dict of `sigma`
                and `pi`.

        Returns:
            A `jm.Fit`. Its `params` holds `"beta"`, and whichever of `"sigma"`, `"pi"`, `"rho"` and the cost
            coefficients `"gamma"` the model has. Its `objective` is `n g'Wg`, for n rows, mean moments g and weight
            matrix W. Its `first_stage` reports the strength of the demand side's instruments.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
            >>> model = demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS)
            >>> fit = model.fit(sigma=[0, 0.5, 0.5], pi=[[0.2], [0], [0]])
            >>> fit.tidy().loc[["beta[prices]", "sigma[size]"], ["estimate", "std_error"]].round(2)  # truly -3 and 1
                          estimate  std_error
            parameter
            beta[prices]     -3.01       0.04
            sigma[size]       0.96       0.02
        """
        options |= {"steps": steps, "cov": cov, "center": center, "correction": correction}
        options |= {"fixed": fixed, "micro": micro, "market_weights": market_weights, "weight_matrix": weight_matrix}
        given = {"sigma": sigma, "pi": pi, "rho": rho, "beta": beta}
        return estimate(self._spec, given, initial_update=initial_update, **options)

    def resampling(self, fit: Fit, arguments: Mapping[str, Any]) -> Resampling:
        """Return the units that `bootstrap` resamples: whole markets, or clusters of markets.

        Args:
            fit: The fit that is being bootstrapped.
            arguments: The arguments that `model.fit` was given.

        Returns:
            A `Resampling`, which turns the drawn counts into `market_weights`.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
            >>> model = demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS)
            >>> fit = model.fit(sigma=[0, 0.5, 0.5], pi=[[0.2], [0], [0]])
            >>> len(model.resampling(fit, {}).frequencies)  # one for each market
            200
        """
        market_of_row = self._spec.ragged.group
        return Resampling.of_markets(self.markets, arguments.get("market_weights"), market_of_row, fit.rows.clusters)

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options with which `bootstrap` fits each resample: one search, started from the estimates.

        Args:
            fit: The fit that is being bootstrapped.
            arguments: The arguments that `model.fit` was given.

        Returns:
            A dict of arguments for `model.fit`, which replace the original ones.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
            >>> model = demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS)
            >>> fit = model.fit(sigma=[0, 0.5, 0.5], pi=[[0.2], [0], [0]])
            >>> options = model.refit_options(fit, {"starts": 10})
            >>> options["sigma"] is fit, options["starts"]
            (True, 1)
        """
        return {"sigma": fit, "pi": None, "rho": None, "beta": None, "starts": 1}

    def mean_utilities(self, params: Params | Estimates) -> Array:
        """Return the mean utilities (delta in the literature) at which the predicted shares equal the observed shares.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.

        Returns:
            A mean utility for each row of `products`.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(np.exp(model.mean_utilities(params)).round(3))  # each share over the outside good's 0.5
            [0.4 0.6]
        """
        return counterfactuals.mean_utilities(self._spec, params)

    def qualities(self, params: Params | Estimates) -> Array:
        """Return the products' unobserved qualities (xi in the literature), which are the residuals of demand.

        A quality is the mean utility less `linear @ beta` and less any absorbed fixed effects.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.

        Returns:
            A quality for each row of `products`. All are NaN if the shares of some market cannot be inverted.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(model.qualities(params).round(3))  # log(share / 0.5) + price
            [1.084 2.489]
        """
        data = replace(self._spec.data, supply=None)
        found, (converged, _) = residuals(self._spec.names.checked(params), data)
        return jnp.where(converged.all(), found[:, 0], jnp.nan)

    def micro_values(self, params: Params | Estimates, micro: MicroMoments | Sequence[MicroMoments]) -> Array:
        """Return the values that the model predicts for a survey's statistics, whether or not the fit matched them.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            micro: A survey's `MicroMoments`, or a list with one for each survey.

        Returns:
            A value for each micro moment, in the order given.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> survey = demand.MicroMoments(1000, {"buys": (0.48, demand.purchase_share())})
            >>> print(model.micro_values(params, survey).round(3))  # 0.2 + 0.3
            [0.5]
        """
        return SurveyMoments(self._spec, micro).predicted(self._spec.names.checked(params))

    def optimal_instruments(self, fit: Fit) -> pd.DataFrame:
        """Return a copy of the products with approximately optimal instruments in place of the numbered instruments.

        The new instruments are the derivatives of the residuals with respect to the free parameters, in markets whose
        unobserved qualities and cost shocks are all zero (Berry, Levinsohn and Pakes 1999). Prices in those markets are
        the supply side's equilibrium. Without a supply side, they are the fitted values from a regression of prices on
        the instruments. With one, demand and supply each also get the other's exogenous columns.

        Args:
            fit: A fit of this model.

        Returns:
            The table of products, with new columns `demand_instruments0` and so on, and `supply_instruments0` and so
            on for a supply side. Build the model again on this table, with no formula for instruments, and start from
            `fit`.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
            >>> model = demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS)
            >>> fit = model.fit(sigma=[0, 0.5, 0.5], pi=[[0.2], [0], [0]])
            >>> better = model.optimal_instruments(fit)
            >>> better.filter(like="instruments").shape[1]  # for the price coefficient, two of sigma and one of pi
            4
        """
        return with_optimal_instruments(self._spec, fit)
