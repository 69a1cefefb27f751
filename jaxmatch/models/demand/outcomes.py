"""The demand model's methods for substitution, markups, consumer surplus and mergers."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import pandas as pd
from jax import Array

from jaxmatch.frames.checks import numbers
from jaxmatch.inference import Estimates, Model
from jaxmatch.models.demand import counterfactuals, result_tables
from jaxmatch.models.demand.data import Specification
from jaxmatch.models.demand.kernels.pricing import Demand
from jaxmatch.models.demand.markets import Params


class MarketOutcomes(Model):
    """The methods of `RandomCoefficients` that turn estimates into elasticities, markups and counterfactuals.

    Each method first recovers the products' unobserved qualities from the observed shares, and then holds them fixed.
    Results follow the rows of `products`, and are NaN in a market that cannot be solved.
    """

    _spec: Specification = eqx.field(static=True, repr=False)

    def elasticities(self, params: Params | Estimates, market: Any = None, *, column: str | None = None) -> Array:
        """Return the elasticity of each product's share with respect to each price in its market.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            market: One market's label. The default is all markets.
            column: A characteristic to change in place of the price, as a column of `products`.

        Returns:
            A matrix whose entry [j, k] is the percentage change in product j's share when product k's price rises 1%.
            For one market the matrix is square. For all markets it has a row for each row of `products`, column k
            is the k-th product of that row's market, and columns beyond the market's size are zero.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(model.elasticities(params, market=1).round(3))  # off the diagonal, k's price times k's share
            [[-1.6  0.9]
             [ 0.4 -2.1]]
        """
        return counterfactuals.matrices(self._spec, Demand.elasticities, params, market, column=column)

    def own_elasticities(self, params: Params | Estimates, *, column: str | None = None) -> Array:
        """Return the elasticity of each product's share with respect to its own price.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            column: A characteristic to change in place of the price, as a column of `products`.

        Returns:
            An elasticity for each row of `products`.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(model.own_elasticities(params).round(3))  # -price * (1 - share)
            [-1.6 -2.1]
        """
        return counterfactuals.by_row(
            self._spec, counterfactuals.evaluate(self._spec, counterfactuals.own_elasticities, params, column=column)
        )

    def diversion_ratios(self, params: Params | Estimates, market: Any = None, *, column: str | None = None) -> Array:
        """Return where each product's lost sales go when its price rises.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            market: One market's label. The default is all markets.
            column: A characteristic to change in place of the price, as a column of `products`.

        Returns:
            A matrix whose entry [j, k] is the fraction of product j's lost sales that goes to product k. The diagonal
            holds the fraction that goes to the outside good.
            For one market the matrix is square. For all markets it has a row for each row of `products`, column k
            is the k-th product of that row's market, and columns beyond the market's size are zero.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(model.diversion_ratios(params, market=1).round(3))  # the first row is 0.5 / 0.8 and 0.3 / 0.8
            [[0.625 0.375]
             [0.286 0.714]]
        """
        return counterfactuals.matrices(self._spec, Demand.diversion_ratios, params, market, column=column)

    def pass_through(self, params: Params | Estimates, market: Any = None, *, firms: Any = None) -> Array:
        """Return how equilibrium prices respond to marginal costs under Bertrand competition.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            market: One market's label. The default is all markets.
            firms: The products' owners, in any form that `costs` takes. The default is the model's owners.

        Returns:
            A matrix whose entry [j, k] is the rise in product j's price per unit rise in product k's marginal cost.
            For one market the matrix is square. For all markets it has a row for each row of `products`, column k
            is the k-th product of that row's market, and columns beyond the market's size are zero.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(model.pass_through(params, market=1).round(2))
            [[0.81 0.05]
             [0.07 0.7 ]]
        """
        owners = counterfactuals.owners(self._spec, firms)
        return counterfactuals.matrices(self._spec, Demand.pass_through, params, market, owners)

    def substitution(
        self, fit: Estimates, market: Any, kind: str = "elasticities", *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return one market's elasticities, diversion ratios or pass-through as a labelled table with intervals.

        Args:
            fit: A fit of this model.
            market: The market's label.
            kind: `"elasticities"`, `"diversion"` or `"pass_through"`.
            level: The confidence level of the intervals.

        Returns:
            A table with the columns `estimate`, `std_error`, `ci_low` and `ci_high`. It has a row for each pair of
            products, labelled by `product_ids` or else by the index of `products`. For a matrix, take
            `table["estimate"].unstack()`.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
            >>> model = demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS)
            >>> fit = model.fit(sigma=[0, 0.5, 0.5], pi=[[0.2], [0], [0]])
            >>> model.substitution(fit, market=0).loc[0].round(2)  # the elasticities of product 0's share
                      estimate  std_error  ci_low  ci_high
            price of
            0            -4.04       0.06   -4.16    -3.92
            1             0.09       0.00    0.08     0.09
            2             0.01       0.00    0.01     0.01
        """
        return result_tables.substitution(self._spec, fit, market, kind, level)

    def shares(self, params: Params | Estimates, prices: Any = None, *, without: Any = None) -> Array:
        """Return market shares at other prices, or after some products are withdrawn. Qualities stay as they are.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            prices: A price for each row of `products`. The default is the observed prices.
            without: A mask that is true for each row whose product is withdrawn.

        Returns:
            A share for each row of `products`. A withdrawn product's share is zero.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(model.shares(params, without=[False, True]).round(3))  # 0.2 / 0.7
            [0.286 0.   ]
        """
        spec = self._spec
        arrays = counterfactuals.padded(spec, "prices", prices), counterfactuals.removed(spec, without)
        return counterfactuals.by_row(spec, counterfactuals.evaluate(spec, counterfactuals.shares, params, *arrays))

    def consumer_surplus(self, params: Params | Estimates, prices: Any = None, *, without: Any = None) -> Array:
        """Return each market's expected consumer surplus per potential consumer, in the units of prices.

        A consumer's surplus is `log(1 + sum over j of exp(utility[j]))`, or its nested form, divided by minus the
        consumer's price coefficient. Prices must enter utility linearly. Without an outside good, only changes in
        surplus have meaning.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            prices: A price for each row of `products`. The default is the observed prices.
            without: A mask that is true for each row whose product is withdrawn.

        Returns:
            An amount of money for each of `model.markets`.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(model.consumer_surplus(params).round(3))  # log(1 + 0.4 + 0.6)
            [0.693]
        """
        counterfactuals.require_linear_prices(spec := self._spec)
        arrays = counterfactuals.padded(spec, "prices", prices), counterfactuals.removed(spec, without)
        return counterfactuals.evaluate(spec, counterfactuals.surplus, params, *arrays)

    def costs(self, params: Params | Estimates, firms: Any = None) -> Array:
        """Return the marginal costs at which the observed prices are a Bertrand equilibrium.

        The costs solve every firm's first-order conditions for its prices. Negative costs give a warning.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            firms: The products' owners, in place of the model's: a column's name, a label for each row, or a matrix. In
                a matrix, entry [j, k] is the weight that row j's owner puts on the profits from the k-th product of row
                j's market.

        Returns:
            A marginal cost for each row of `products`.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(model.costs(params).round(3))  # price - 1 / (1 - share)
            [0.75  1.571]
        """
        return counterfactuals.costs(self._spec, params, firms)

    def markups(self, params: Params | Estimates, firms: Any = None) -> Array:
        """Return the markups `(price - cost) / price`, with the marginal costs that Bertrand competition implies.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            firms: The products' owners, in any form that `costs` takes. The default is the model's owners.

        Returns:
            A markup for each row of `products`.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(model.markups(params).round(3))  # for a firm with one product, -1 / elasticity
            [0.625 0.476]
        """
        return 1 - counterfactuals.costs(self._spec, params, firms) / numbers(self._spec.products, self._spec.prices)

    def merger_prices(self, params: Params | Estimates, firms: Any, costs: Any = None, *, without: Any = None) -> Array:
        """Return the Bertrand equilibrium prices under new owners, found by iterating from the observed prices.

        Args:
            params: A fit of this model, or a dict of parameters such as `fit.params`.
            firms: The owners after the merger, in any form that `costs` takes.
            costs: Marginal costs, such as `0.95 * model.costs(fit)`. The default is `model.costs(params)`.
            without: A mask that is true for each row whose product is withdrawn.

        Returns:
            A price for each row of `products`. A withdrawn product keeps its observed price.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products = pd.DataFrame({"market_ids": 1, "firm_ids": [1, 2], "shares": [0.2, 0.3], "prices": [2, 3]})
            >>> model = demand.RandomCoefficients(products, linear="0 + prices", exogenous_prices=True)
            >>> params = {"beta": np.array([-1.0])}  # a plain logit
            >>> print(model.merger_prices(params, firms=[1, 1]).round(2))  # up from 2 and 3
            [2.46 3.28]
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
        """Return a table of what a merger changes in equilibrium, with standard errors and intervals.

        Args:
            fit: A fit of this model.
            firms: The owners after the merger, in any form that `costs` takes. The default is no change of owners.
            market: One market's label. The default is all markets.
            cost_savings: The fraction by which the merging firms' marginal costs fall, in every market where they sell.
                An array gives a fraction for each row of `products` instead.
            without: A mask that is true for each row whose product is withdrawn.
            by: `"total"` for a summary, or `"product"` for the percentage change in each price.
            level: The confidence level of the intervals.

        Returns:
            With `by="total"`, the changes in the prices, sales and profits of the merging firms and of the other firms,
            and in consumer surplus if prices enter utility linearly. Price changes are averaged with the observed
            shares as weights. Profits and surplus are per potential consumer, in the units of prices. Every market
            counts as equally large.

        Examples:
            >>> from jaxmatch.models import demand
            >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
            >>> model = demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS)
            >>> fit = model.fit(sigma=[0, 0.5, 0.5], pi=[[0.2], [0], [0]])
            >>> owners = products["firm_ids"].replace(1, 0)  # firm 0 buys firm 1
            >>> model.merger(fit, owners).head(2).round(2)
                                         change  std_error  ci_low  ci_high
            outcome
            prices of merging firms (%)    0.54       0.01    0.52     0.56
            sales of merging firms (%)    -1.84       0.01   -1.86    -1.81
        """
        return result_tables.merger(self._spec, fit, firms, market, cost_savings, without, by, level)
