"""Chamberlain's (1987) optimal instruments, approximated as by Berry, Levinsohn and Pakes (1999).

They are the residuals' derivatives in the parameters, in markets whose unobserved qualities and costs are all zero.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.frames import formulas
from jaxmatch.frames.checks import numbers
from jaxmatch.frames.responses import response
from jaxmatch.frames.rows import Rows
from jaxmatch.inference import Fit, Regression, check_fit
from jaxmatch.models.demand.columns import numbered, read_by
from jaxmatch.models.demand.data import Specification
from jaxmatch.models.demand.equations import reading, without_effects
from jaxmatch.models.demand.kernels.sums import Utility
from jaxmatch.models.demand.markets import Margin, Markets, Params
from jaxmatch.models.demand.moments import Supply, residuals
from jaxmatch.parallel.resources import map_in_batches


def _projected(equation: Regression, columns: np.ndarray) -> np.ndarray:
    """Return the fitted values from a regression on all the instruments and the effects."""
    within = replace(equation, rows=Rows(len(columns))).within()[0]
    instruments, varying = (within.instruments + within.exogenous).matrix, without_effects(equation, columns)
    return columns - varying + instruments @ np.linalg.lstsq(instruments, varying, rcond=None)[0]


@jax.jit
def _expected_slopes(params: Params, markets: Markets, margin: Margin, supply: Supply | None, *arrays: Array) -> Any:
    """Return the expected prices, and the (markets, products, equations) residuals' derivatives there."""

    def one(item: tuple[Any, ...]) -> Any:
        market, margin, supply, shocks, prices = item
        utilities = market.invert(params).value
        demand = margin.demand(market, params, utilities - shocks[:, 0])
        if supply is not None:
            costs = supply.outcome(market, params, Utility(utilities, market.deviations(params))) - shocks[:, 1]
            solved = demand.equilibrium(jnp.exp(costs) if supply.is_log else costs, supply.owners, margin.observed)
            prices = jnp.where(solved.converged, solved.value, jnp.nan)
        shares, moved = demand.shares(prices), replace(margin, observed=prices)
        start = (
            utilities
            - shocks[:, 0]
            + margin.mean_utility(params, prices)
            - margin.mean_utility(params, margin.observed)
        )
        market = replace(market, shares=shares, characteristics=margin.nonlinear(prices))
        if market.nests is not None:
            nest_shares = (market.nests[:, None] == market.nests[None]) @ shares
            market = replace(market, log_within=jnp.log(jnp.where(market.present, shares / nest_shares, 1.0)))

        def at(values: Params) -> Array:
            found = market.invert(values, start + market.nesting_term(params)).value
            utility = Utility(found, market.deviations(values))
            costs = [] if supply is None else [replace(supply, margin=moved).outcome(market, values, utility)]
            return jnp.stack([found - margin.mean_utility(values, prices), *costs], axis=1)

        return prices, jax.jacfwd(at)(params)

    count = sum(np.size(x) for x in params.values())
    return map_in_batches(one, (markets, margin, supply, *arrays), markets.entries * count)


def _new_columns(equation: Regression, candidates: np.ndarray, stem: str) -> dict[str, np.ndarray]:
    """Return the candidates that add something to the equation's own exogenous columns and effects."""
    own, within = without_effects(equation, equation.exogenous.matrix), without_effects(equation, candidates)
    kept = list(np.flatnonzero(np.linalg.norm(within, axis=0) > 1e-9 * np.linalg.norm(candidates, axis=0)))
    while (found := formulas.dependent_columns(np.hstack([own, within[:, kept]]))) and found[-1] >= own.shape[1]:
        del kept[found[-1] - own.shape[1]]
    return {f"{stem}{number}": candidates[:, at] for number, at in enumerate(kept)}


def _check_not_read(spec: Specification) -> None:
    """Refuse a model whose formulas read one of the numbered instruments that are about to be replaced."""
    read = spec.columns_read + (read_by(spec.costs.design, spec.products) if spec.costs else [])
    replaced = [
        name
        for side in ("demand", "supply")[: len(spec.equations)]
        for name in numbered(spec.products, f"{side}_instruments")
    ]
    if both := [name for name in replaced if name in read]:
        raise InputError(
            f"A formula reads {listing(both)}, which the optimal instruments replace. Use a copy under another name."
        )


def with_optimal_instruments(spec: Specification, fit: Fit) -> pd.DataFrame:
    """Return the products with new instruments, as `RandomCoefficients.optimal_instruments` describes."""
    check_fit(fit)
    _check_not_read(spec)
    params, ragged, costs = spec.names.checked(fit, with_costs=True), spec.ragged, spec.costs
    if spec.prices in spec.columns_read:
        margin, prices = spec.moving_prices(), numbers(spec.products, spec.prices)
    else:
        prices, parts = (
            np.zeros(len(spec.products)),
            (response(x, spec.products, "") for x in (spec.linear, spec.nonlinear)),
        )
        margin = Margin(*jax.tree.map(lambda leaf: leaf[ragged.rows], (prices, *parts)))
    shocks = np.asarray(residuals(params, spec.data)[0])
    is_priced = reading(spec.linear, spec.products, [spec.prices])[bool(spec.equation.effects) :]
    is_endogenous = np.isin(spec.linear_names, spec.equation.endogenous.names)
    if not spec.exogenous_prices:
        prices = _projected(spec.equation, prices[:, None])[:, 0]
    arrays = spec.markets, margin, costs and costs.arrays, shocks[ragged.rows], prices[ragged.rows]
    tastes = {name: np.asarray(x, float) for name, x in params.items() if name != "gamma"}
    prices, slopes = jax.tree.map(
        lambda x: np.asarray(x)[ragged.group, ragged.place], _expected_slopes(tastes, *arrays)
    )
    is_free = {name: ~fit.is_fixed[[label.partition("[")[0] == name for label in fit.labels]] for name in tastes}
    is_free["beta"] &= is_priced
    found = np.concatenate([slopes[name].reshape(*shocks.shape, -1)[..., own] for name, own in is_free.items()], axis=2)
    if not np.isfinite(found).all():
        raise InputError("No equilibrium was found with the unobserved qualities at zero. Check the fit's remarks.")
    found = np.linalg.inv(np.atleast_2d(np.cov(shocks.T))) @ found
    linear = spec.linear.matrix[:, bool(spec.equation.effects) :]
    others = [linear[:, is_endogenous & ~is_priced], *([costs.equation.endogenous.matrix] if costs else [])]
    shifters = [costs.equation.exogenous.matrix, linear[:, ~is_endogenous & ~is_priced]] if costs else []
    table = spec.products
    for number, (side, equation) in enumerate(zip(("demand", "supply"), spec.equations, strict=False)):
        candidates = np.hstack([found[:, number], _projected(equation, others[number]), *shifters[number : number + 1]])
        stem = f"{side}_instruments"
        table = table.drop(columns=numbered(table, stem)).assign(**_new_columns(equation, candidates, stem))
    return table
