"""Random-coefficients logit demand, built from tables."""

from __future__ import annotations

from collections.abc import Mapping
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
    Model,
    Moments,
    NeweyWest,
    Resampling,
    changed_start,
    params_of,
    with_fit_options,
)
from jaxmatch.models.demand import counterfactuals
from jaxmatch.models.demand.data import Specification, specify
from jaxmatch.models.demand.estimation import estimate, first_step, tastes_from
from jaxmatch.models.demand.kernels.pricing import Demand
from jaxmatch.models.demand.moments import MOMENTS, DemandData, Params, absorbed_utilities, warm_moments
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
            `demand_instruments0` and so on, and `firm_ids` for markups.
        agents: A row per consumer and market: `market_ids`, demographics, `weights` (equal if absent), and `nodes0`
            and so on (drawn if absent). Without this table, nodes are drawn.
        linear: A formula for the mean utility. Columns keep the order written. A formula is Python code.
        nonlinear: A formula for the characteristics whose coefficients vary. Without it the model is a plain logit.
        demographics: A formula in the agents' columns, usually with `0 +`.
        absorb: Fixed effects, such as `"product_ids + market_ids"`.
        instruments: A formula for the excluded instruments, in place of the `demand_instruments` columns. The
            exogenous linear columns are always instruments too.
        endogenous: Columns that, like the prices, make a linear term endogenous.
        exogenous_prices: Whether the prices need no instruments, or there are none.
        outside_good: Without one, shares sum to one, and an effect for each market is absorbed.
        draws: Scrambled Sobol draws per market, without `agents`. The default is 256.
        seed: For drawn nodes.
        inversion: The `method` of `invert_shares`.
        market: The column of markets, in both tables.
        shares: The column of shares.
        prices: The column of prices.
        firm: The column of owners.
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
        draws: int | None = None,
        seed: int = 0,
        inversion: str = "newton",
        market: str = "market_ids",
        shares: str = "shares",
        prices: str = "prices",
        firm: str = "firm_ids",
    ) -> None:
        table = as_table(products, linear, nonlinear, absorb, instruments, endogenous, market, shares, prices, firm)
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
                market=market,
                shares=shares,
                prices=prices,
                firm=firm,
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
        """(rows, instruments): each product's unobserved quality times its instruments, for `jm.gmm`."""
        if data.labels is not None:
            params, data = data.labels.checked(params), replace(data, labels=None)
        moments, (converged, _) = MOMENTS(params_of(params), data)
        return jnp.where(converged.all(), moments, jnp.nan)

    def problem(
        self, sigma: Any = None, pi: Any = None, steps: int = 2, *, fixed: Mapping[str, Any] | None = None
    ) -> Moments:
        """Return the moments, for `jm.estimate` with `model.data`. The arguments are those of `fit`.

        `beta` is searched over like the other parameters. Weights given to `jm.estimate` reach neither the first
        weight matrix nor any absorbed effects.
        """
        spec = self._spec
        start, root = first_step(spec, spec.equation, spec.data, tastes_from(spec, sigma, pi), None)
        space = changed_start(start, fixed=fixed)
        problem = Moments(warm_moments, space, steps, weight_matrix=root.T @ root, center=True, smoothness="smooth")
        warning = "These weights do not reach the absorbed effects. Use fit(market_weights=...), or model.bootstrap."
        return problem.with_weights_warning(warning) if spec.equation.effects else problem

    @with_fit_options("processes", without=("weights", "weight_kind"))
    def fit(
        self,
        sigma: Any = None,
        pi: Any = None,
        steps: int | str = 2,
        *,
        fixed: Mapping[str, Any] | None = None,
        cov: str | NeweyWest = "robust",
        weight_matrix: Any = None,
        center: bool = True,
        correction: str = "none",
        market_weights: Any = None,
        **options: Any,
    ) -> Fit:
        """Estimate by GMM, with `beta` concentrated out. Options not described here are those of `jm.gmm`.

        Args:
            sigma: Starting values for the lower-triangular root of the tastes' covariance, or for its diagonal.
                A zero is held fixed. An earlier fit gives both `sigma` and `pi`.
            pi: Starting values, with a row per nonlinear column and a column per demographic. A zero is held fixed.
            fixed: Values to hold, by a parameter's name or an entry's label, such as `{"beta[prices]": -2}`.
            cluster: Columns of `products`, or labels. They enter the second step's weights and the errors.
            cov: `"robust"`, or a `jm.NeweyWest` whose `time`, and any `unit`, are columns of `products`.
            weight_matrix: The first step's. The default is that of two-stage least squares. As in PyBLP, the excluded
                instruments come before the exogenous linear columns. A DataFrame is aligned by its labels.
            market_weights: How many times each of `markets` counts, as `jm.bootstrap` supplies.
            starts: How many starts to try, or a list of further ones, each a fit or a dict of `sigma` and `pi`.

        Returns:
            A fit whose `params` has `"beta"`, and `"sigma"` and `"pi"` if the model does. `objective` is `n g'Wg`.
        """
        options |= {"steps": steps, "cov": cov, "center": center, "correction": correction}
        return estimate(self._spec, sigma, pi, fixed, market_weights, weight_matrix, **options)

    def resampling(self, fit: Fit, arguments: Mapping[str, Any]) -> Resampling:
        """Return what `bootstrap` draws: whole markets, or clusters of them."""
        market_of_row = self._spec.ragged.group
        return Resampling.of_markets(self.markets, arguments.get("market_weights"), market_of_row, fit.rows.clusters)

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Start each refit from the fit's random coefficients, with one search."""
        return {"sigma": fit, "pi": None, "starts": 1}

    def mean_utilities(self, params: Params | Estimates) -> Array:
        """(rows,): those at which predicted shares equal the observed."""
        return counterfactuals.mean_utilities(self._spec, params)

    def qualities(self, params: Params | Estimates) -> Array:
        """(rows,): the unobserved qualities, which are the mean utilities less the linear part and any effects."""
        values, data = self._spec.names.checked(params), self._spec.data
        utilities, (converged, _) = absorbed_utilities(values, data)
        return jnp.where(converged.all(), utilities - data.regressors @ values["beta"], jnp.nan)

    def elasticities(self, params: Params | Estimates, market: Any = None, *, column: str | None = None) -> Array:
        """Entry [j, k] is the elasticity of product j's share in product k's price, or in another `column`.

        For one `market` the matrix is square. Otherwise the markets' matrices share the rows of `products`, with zeros
        beyond each market's size.
        """
        return counterfactuals.matrices(self._spec, Demand.elasticities, params, market, column)

    def own_elasticities(self, params: Params | Estimates, *, column: str | None = None) -> Array:
        """(rows,): the diagonals of `elasticities`."""
        return counterfactuals.by_row(
            self._spec, counterfactuals.evaluate(self._spec, counterfactuals.own_elasticities, params, column=column)
        )

    def diversion_ratios(self, params: Params | Estimates, market: Any = None, *, column: str | None = None) -> Array:
        """Entry [j, k] is the part of j's lost sales that goes to k when j's price rises, laid out as `elasticities`.

        The diagonal holds the part that goes to the outside good.
        """
        return counterfactuals.matrices(self._spec, Demand.diversion_ratios, params, market, column)

    def shares(self, params: Params | Estimates, prices: Any = None) -> Array:
        """(rows,): market shares at other prices, one per row."""
        spec = self._spec
        return counterfactuals.by_row(
            spec,
            counterfactuals.evaluate(
                spec, counterfactuals.shares, params, counterfactuals.padded(spec, "prices", prices)
            ),
        )

    def consumer_surplus(self, params: Params | Estimates, prices: Any = None) -> Array:
        """(markets,): expected surplus per potential consumer, in the units of prices, at the observed or other prices.

        Without an outside good only its changes have meaning.
        """
        counterfactuals.require_linear_prices(self._spec)
        return counterfactuals.evaluate(
            self._spec, counterfactuals.surplus, params, counterfactuals.padded(self._spec, "prices", prices)
        )

    def costs(self, params: Params | Estimates, firms: Any = None) -> Array:
        """(rows,): the marginal costs at which the observed prices are a Bertrand equilibrium.

        `firms` is a column's name or a label per row, in place of the model's owners.
        """
        spec = self._spec
        return counterfactuals.by_row(
            spec, counterfactuals.evaluate(spec, Demand.costs, params, counterfactuals.owners(spec, firms))
        )

    def markups(self, params: Params | Estimates, firms: Any = None) -> Array:
        """(rows,): `(price - cost) / price`, with the `costs` above."""
        spec = self._spec
        return counterfactuals.by_row(
            spec, counterfactuals.evaluate(spec, counterfactuals.markups, params, counterfactuals.owners(spec, firms))
        )

    def merger_prices(self, params: Params | Estimates, firms: Any, costs: Any = None) -> Array:
        """(rows,): Bertrand prices under new owners, reached from the observed prices.

        Args:
            params: A fit of this model, or a dict of parameters.
            firms: The owners after the merger: a column's name, or a label per row.
            costs: Marginal costs, such as `0.95 * model.costs(fit)`. The default is `model.costs(params)`.
        """
        spec = self._spec
        before = counterfactuals.owners(spec, None) if costs is None else None
        arrays = counterfactuals.owners(spec, firms), before, counterfactuals.padded(spec, "costs", costs)
        return counterfactuals.by_row(
            spec, counterfactuals.evaluate(spec, counterfactuals.merger_prices, params, *arrays)
        )
