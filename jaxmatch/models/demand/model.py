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

from jaxmatch.frames.checks import numbers
from jaxmatch.frames.files import as_table
from jaxmatch.frames.headers import with_other_spellings
from jaxmatch.inference import (
    Estimates,
    Fit,
    Model,
    Moments,
    NeweyWest,
    Resampling,
    changed_start,
    params_of,
    with_fit_options,
)
from jaxmatch.models.demand import counterfactuals, result_tables, starts
from jaxmatch.models.demand.data import Specification, specify
from jaxmatch.models.demand.estimation import estimate
from jaxmatch.models.demand.kernels.pricing import Demand
from jaxmatch.models.demand.markets import Params
from jaxmatch.models.demand.micro import MicroMoments
from jaxmatch.models.demand.moments import DemandData, residuals, warm_moments
from jaxmatch.models.demand.optimal_instruments import with_optimal_instruments
from jaxmatch.models.demand.surveys import SurveyMoments
from jaxmatch.numerics.deferred import Deferred
from jaxmatch.parallel.threads import threads_for


class RandomCoefficients(Model):
    """The demand model of Berry, Levinsohn and Pakes (1995), with PyBLP's column names and conventions.

    Consumer i's utility from product j is, with a logit error, and zero from the outside good,

        linear[j] @ beta + quality[j] + nonlinear[j] @ (sigma @ nodes[i] + pi @ demographics[i])

    A method that takes `params` takes a fit, as in `model.markups(fit)`, and checks that its labels are this model's.
    Given a dict of parameters it is a pure JAX function of them, for `fit.derive`. These methods recover the qualities
    from the observed shares. Their results follow the rows of `products`, and are NaN in a market that cannot be
    solved. A Series of prices, costs or owners is matched to `products` by its index.

    Args:
        products: A DataFrame or a path, with a row per product and market: `market_ids`, `shares`, `prices`,
            `demand_instruments0` and so on, and `firm_ids` for markups. It may have `nesting_ids`,
            `supply_instruments0` and so on, and `ownership0` and so on for partial ownership.
        agents: A row per consumer and market: `market_ids`, demographics, `weights` (equal if absent), and `nodes0`
            and so on (drawn if absent). `availability0` and so on say which of the market's rows each can buy.
        linear: A formula for the mean utility. Columns keep the order written. A formula is Python code.
        nonlinear: A formula for the characteristics whose coefficients vary. Without it the model is a plain logit.
        demographics: A formula in the agents' columns, usually with `0 +`.
        absorb: Fixed effects, such as `"product_ids + market_ids"`.
        instruments: A formula for the excluded instruments, in place of the `demand_instruments` columns. The
            exogenous linear columns are always instruments too.
        endogenous: Columns that, like the prices, make a linear term endogenous. They do not move with the prices.
        exogenous_prices: Whether the prices need no instruments, or there are none.
        outside_good: Without one, shares sum to one, and an effect for each market is absorbed.
        supply: A formula for marginal costs, to estimate them jointly with demand under Bertrand competition.
        log_costs: Whether that formula is for the log of costs.
        cost_floor: A lowest cost. Any that the search implies below it are raised to it.
        supply_instruments: A formula in place of the `supply_instruments` columns.
        supply_absorb: Fixed effects in costs.
        lognormal: Nonlinear columns, such as `"I(-prices)"`, whose coefficient is the exponential of the usual one. A
            constant in `demographics`, which may be just `"1"`, gives the mean of its log.
        integration: Without `agents`, how to make nodes: `"sobol"`, `"hermite"` (a product rule) or `"sparse"`.
        draws: Scrambled Sobol draws per market. The default is 256.
        order: For the other two, which are exact up to degree `2 * order - 1`. The default is 5.
        seed: For drawn nodes.
        inversion: The `method` of `invert_shares`.
        market: The column of markets, in both tables.
        shares: The column of shares.
        prices: The column of prices.
        firm: The column of owners.
        nests: The column of nests. If the table has it, the model is a nested logit.
    """

    _data: Deferred = eqx.field(repr=False)
    _spec: Specification = eqx.field(static=True, repr=False)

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
        """The entries of `beta`."""
        return self._spec.linear_names

    @property
    def nonlinear_names(self) -> tuple[str, ...]:
        """The rows of `sigma` and `pi`."""
        return self._spec.nonlinear.names

    @property
    def demographic_names(self) -> tuple[str, ...]:
        """The columns of `pi`."""
        return self._spec.demographics.names

    @property
    def data(self) -> DemandData:
        """The arrays that `moments` takes. Their fields are private."""
        return replace(self._data.value, labels=self._spec.names)

    @staticmethod
    def moments(params: Params | Estimates, data: DemandData) -> Array:
        """(rows, instruments): each product's unobserved quality, and any cost, times its instruments, for `jm.gmm`."""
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
        """Return the moments, for `jm.estimate` with `model.data`. The arguments are those of `fit`.

        `beta` is searched over like the other parameters. Weights given to `jm.estimate` reach neither the first
        weight matrix nor any absorbed effects.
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
        """Estimate by GMM, solving for the linear coefficients. Options not described here are those of `jm.gmm`.

        With a supply side or micro moments, the default `optimizer` stands for `"secant"`.

        Args:
            sigma: Starting values for the lower-triangular root of the tastes' covariance, or for its diagonal.
                A zero is held fixed. An earlier fit gives every starting value.
            pi: Starting values, with a row per nonlinear column and a column per demographic. A zero is held fixed.
            rho: The starting nesting parameter, or one for each nest. The default is 0.5. A zero is held fixed.
            beta: With a supply side, starting values for the coefficients on prices, such as `{"prices": -1.0}`. The
                default is the plain or nested logit's estimate.
            micro: A survey's `MicroMoments`, or a list of independent surveys'.
            initial_update: Whether the first step's weights are the efficient ones at the starting values. The default
                is that they are if there are micro moments.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"beta[prices]": -2}`.
            cluster: Columns of `products`, or labels. They enter the second step's weights and the errors.
            cov: `"robust"`, or a `jm.NeweyWest` whose `time`, and any `unit`, are columns of `products`.
            weight_matrix: The first step's. The default is that of two-stage least squares. As in PyBLP, the excluded
                instruments come before the exogenous linear columns, and then come supply's and any micro moments. A
                DataFrame is aligned by its labels.
            market_weights: How many times each of `markets` counts, as `jm.bootstrap` supplies.
            starts: How many starts to try, or a list of further ones, each a fit or a dict of `sigma` and `pi`.

        Returns:
            A fit whose `params` has `"beta"`, and `"sigma"`, `"pi"`, `"rho"` and the costs' `"gamma"` if the model
            does. `objective` is `n g'Wg`, and `first_stage` has the strength of the demand side's instruments.
        """
        options |= {"steps": steps, "cov": cov, "center": center, "correction": correction}
        options |= {"fixed": fixed, "micro": micro, "market_weights": market_weights, "weight_matrix": weight_matrix}
        given = {"sigma": sigma, "pi": pi, "rho": rho, "beta": beta}
        return estimate(self._spec, given, initial_update=initial_update, **options)

    def resampling(self, fit: Fit, arguments: Mapping[str, Any]) -> Resampling:
        """Return what `bootstrap` draws: whole markets, or clusters of them."""
        market_of_row = self._spec.ragged.group
        return Resampling.of_markets(self.markets, arguments.get("market_weights"), market_of_row, fit.rows.clusters)

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Start each refit from the fit's random coefficients, with one search."""
        return {"sigma": fit, "pi": None, "rho": None, "beta": None, "starts": 1}

    def mean_utilities(self, params: Params | Estimates) -> Array:
        """(rows,): those at which predicted shares equal the observed."""
        return counterfactuals.mean_utilities(self._spec, params)

    def qualities(self, params: Params | Estimates) -> Array:
        """(rows,): the unobserved qualities, which are the mean utilities less the linear part and any effects."""
        data = replace(self._spec.data, supply=None)
        found, (converged, _) = residuals(self._spec.names.checked(params), data)
        return jnp.where(converged.all(), found[:, 0], jnp.nan)

    def micro_values(self, params: Params | Estimates, micro: MicroMoments | Sequence[MicroMoments]) -> Array:
        """(micro moments,): the model's values of a survey's statistics, whether or not the fit matched them."""
        return SurveyMoments(self._spec, micro).predicted(self._spec.names.checked(params))

    def optimal_instruments(self, fit: Fit) -> pd.DataFrame:
        """Return the products with approximately optimal instruments in place of their numbered ones.

        They are the residuals' derivatives in the free parameters, where the residuals are zero. Prices there are the
        supply side's equilibrium, or else their regression on the instruments. Each side also gets the other's
        exogenous columns. Build the model again on this table, with no formula for instruments, and start from `fit`.
        """
        return with_optimal_instruments(self._spec, fit)

    def elasticities(self, params: Params | Estimates, market: Any = None, *, column: str | None = None) -> Array:
        """Entry [j, k] is the elasticity of product j's share in product k's price, or in another `column`.

        For one `market` the matrix is square. Otherwise the markets' matrices share the rows of `products`, with zeros
        beyond each market's size.
        """
        return counterfactuals.matrices(self._spec, Demand.elasticities, params, market, column=column)

    def own_elasticities(self, params: Params | Estimates, *, column: str | None = None) -> Array:
        """(rows,): the diagonals of `elasticities`."""
        return counterfactuals.by_row(
            self._spec, counterfactuals.evaluate(self._spec, counterfactuals.own_elasticities, params, column=column)
        )

    def diversion_ratios(self, params: Params | Estimates, market: Any = None, *, column: str | None = None) -> Array:
        """Entry [j, k] is the part of j's lost sales that goes to k when j's price rises, laid out as `elasticities`.

        The diagonal holds the part that goes to the outside good.
        """
        return counterfactuals.matrices(self._spec, Demand.diversion_ratios, params, market, column=column)

    def pass_through(self, params: Params | Estimates, market: Any = None, *, firms: Any = None) -> Array:
        """Entry [j, k] is the rise in j's equilibrium price for a unit rise in k's cost, laid out as `elasticities`."""
        owners = counterfactuals.owners(self._spec, firms)
        return counterfactuals.matrices(self._spec, Demand.pass_through, params, market, owners)

    def substitution(
        self, fit: Estimates, market: Any, kind: str = "elasticities", *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return one market's `"elasticities"`, `"diversion"` or `"pass_through"`, with errors and intervals.

        There is a row for each pair of products, labelled by `product_ids` or else by the table's index. For the
        matrix, take `table["estimate"].unstack()`.
        """
        return result_tables.substitution(self._spec, fit, market, kind, level)

    def shares(self, params: Params | Estimates, prices: Any = None, *, without: Any = None) -> Array:
        """(rows,): market shares at other prices, one per row, and `without` the products in a mask of the rows."""
        spec = self._spec
        arrays = counterfactuals.padded(spec, "prices", prices), counterfactuals.removed(spec, without)
        return counterfactuals.by_row(spec, counterfactuals.evaluate(spec, counterfactuals.shares, params, *arrays))

    def consumer_surplus(self, params: Params | Estimates, prices: Any = None, *, without: Any = None) -> Array:
        """(markets,): expected surplus per potential consumer, in the units of prices. The options are as for `shares`.

        Without an outside good only its changes have meaning.
        """
        counterfactuals.require_linear_prices(spec := self._spec)
        arrays = counterfactuals.padded(spec, "prices", prices), counterfactuals.removed(spec, without)
        return counterfactuals.evaluate(spec, counterfactuals.surplus, params, *arrays)

    def costs(self, params: Params | Estimates, firms: Any = None) -> Array:
        """(rows,): the marginal costs at which the observed prices are a Bertrand equilibrium. Negative ones warn.

        `firms` replaces the model's owners. It is a column's name, a label per row, or a matrix like `ownership0` and
        so on: entry [j, k] is the weight that row j's owner puts on the profits from the k-th row of its market.
        """
        return counterfactuals.costs(self._spec, params, firms)

    def markups(self, params: Params | Estimates, firms: Any = None) -> Array:
        """(rows,): `(price - cost) / price`, with the `costs` above."""
        return 1 - counterfactuals.costs(self._spec, params, firms) / numbers(self._spec.products, self._spec.prices)

    def merger_prices(self, params: Params | Estimates, firms: Any, costs: Any = None, *, without: Any = None) -> Array:
        """(rows,): Bertrand prices under new owners, reached from the observed prices.

        Args:
            params: A fit of this model, or a dict of parameters.
            firms: The owners after the merger, in any form that `costs` takes.
            costs: Marginal costs, such as `0.95 * model.costs(fit)`. The default is `model.costs(params)`.
            without: A mask of the rows whose products are withdrawn. They keep their observed prices in the result.
        """
        spec = self._spec
        after, known = counterfactuals.owners(spec, firms), counterfactuals.padded(spec, "costs", costs)
        before = counterfactuals.owners(spec, None) if known is None else None
        if before is not None:
            counterfactuals.warn_of_negative_costs(spec, params, before)
        arrays = after, before or known, counterfactuals.removed(spec, without)
        return counterfactuals.by_row(
            spec, counterfactuals.evaluate(spec, counterfactuals.merger_prices, params, *arrays)
        )

    def merger(
        self,
        fit: Estimates,
        firms: Any = None,
        market: Any = None,
        *,
        cost_savings: Any = 0.0,
        without: Any = None,
        by: str = "total",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return what a merger changes, with standard errors and intervals.

        Args:
            fit: A fit of this model.
            firms: The owners after the merger, in any form that `costs` takes. The default is no change.
            market: One market's label. The default is all markets.
            cost_savings: The fraction by which the merging firms' marginal costs fall, wherever they sell; or one
                for each row.
            without: A mask of the rows whose products are withdrawn.
            by: `"total"`, or `"product"` for the percent change in each price.
            level: The confidence level of the intervals.

        Returns:
            In total, the changes in the prices, sales and profits of the merging firms and of the others, and in
            consumer surplus if prices enter linearly. Prices are averaged with the observed shares as weights. Profits
            and surplus are per potential consumer, in the units of prices. Every market counts equally.
        """
        return result_tables.merger(self._spec, fit, firms, market, cost_savings, without, by, level)
