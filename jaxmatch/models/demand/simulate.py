"""Simulated markets in Bertrand equilibrium."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.inference import Estimates, align_known_params
from jaxmatch.limits import MOST_DRAWS, MOST_ROWS, check_entries, check_size
from jaxmatch.models.demand.kernels.pricing import Demand, Owners
from jaxmatch.models.demand.kernels.shares import ChoiceRule
from jaxmatch.models.demand.parameters import Names
from jaxmatch.numerics.draws import normal_draws
from jaxmatch.parallel.resources import map_in_batches
from jaxmatch.report.convergence import marks_unconverged

SIMULATED_FORMULAS: Mapping[str, str] = {
    "linear": "1 + prices + size + rating",
    "nonlinear": "0 + prices + size + rating",
    "demographics": "0 + income",
}
_NAMES = Names(("Intercept", "prices", "size", "rating"), ("prices", "size", "rating"), ("income",))
_TRUTH: dict[str, Any] = {"beta": [0.0, -3.0, 1.0, 0.5], "sigma": np.diag([0.0, 1.0, 0.7]), "pi": [[0.5], [0.0], [0.0]]}


@jax.jit
def _equilibria(means: Array, traits: Array, tastes: Array, costs: Array, firms: Array) -> tuple[Array, Array, Array]:
    """Return each market's equilibrium prices, shares and convergence flag.

    Utility is `means + [prices, traits] @ tastes`.
    """
    products, consumers = means.shape[1], tastes.shape[2]

    def market(item: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        mean, others, own, cost = item
        weights, rule = jnp.full(consumers, 1 / consumers), ChoiceRule(jnp.ones(products, dtype=bool), True)
        demand = Demand(lambda prices: (mean, jnp.column_stack([prices, others])), own, weights, rule)
        solved = demand.equilibrium(cost, Owners(1.0 * (firms[:, None] == firms[None])), cost + 0.3)
        return solved.value, demand.shares(solved.value), solved.converged

    return map_in_batches(market, (means, traits, tastes, costs), products * max(products, consumers))


def _instruments(traits: np.ndarray, shifter: np.ndarray, income: np.ndarray) -> list[np.ndarray]:
    """Return instruments from the cost shifter, distances to other products (Gandhi and Houde 2019) and mean income."""
    found = [shifter, shifter**2, shifter * income[:, None]]
    for trait in np.moveaxis(traits, -1, 0):
        gaps = trait[:, :, None] - trait[:, None, :]
        found += [trait**2, np.mean(gaps**2, axis=2), np.mean(np.abs(gaps) < 0.5, axis=2)]
    return [*found, np.broadcast_to(income[:, None], shifter.shape)]


@marks_unconverged
def simulate(
    seed: int = 0,
    *,
    markets: int = 94,
    products: int = 24,
    firms: int = 5,
    draws: int = 20,
    params: Mapping[str, Any] | Estimates | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, np.ndarray]]:
    """Simulate markets in which firms set Bertrand prices for consumers with random coefficients.

    Marginal costs rise with unobserved quality, so prices are endogenous. The agents listed are the whole population,
    so estimates have no simulation error. The default size is that of Nevo's (2000) cereal data. To build the true
    model, pass the keywords `SIMULATED_FORMULAS` to `RandomCoefficients`.

    Args:
        seed: The seed of the characteristics, costs and consumers.
        markets: The number of markets.
        products: The number of products in each market.
        firms: The number of firms, which own the products in turn.
        draws: The number of consumers in each market.
        params: A fit, or a dict, to replace any of the true `beta`, `sigma` and `pi`.

    Returns:
        The table of products, with the true marginal costs in the column `costs`; the table of agents; and a dict of
        the true parameters.

    Examples:
        >>> from jaxmatch.models import demand
        >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
        >>> products.iloc[:3, :8].round(3)
           market_ids  product_ids  firm_ids  shares  prices   size  rating  costs
        0           0            0         0   0.024   1.600  0.126  -0.132  1.201
        1           0            1         1   0.016   1.750  0.640   0.105  1.356
        2           0            2         2   0.002   2.196 -0.536   0.362  1.802
    """
    for name, count in {"markets": markets, "products": products, "firms": firms}.items():
        check_size(name, count, MOST_ROWS)
    check_size("draws", draws, MOST_DRAWS)
    widest = max(int(products), int(draws))
    check_size(f"markets times {'products' if widest == products else 'draws'}", int(markets) * widest, MOST_ROWS)
    check_entries({"markets": markets, "products": products, "rivals or draws": widest}, "Simulate fewer.")
    given = dict(align_known_params({} if params is None else params, _NAMES.like(params)))
    if isinstance(params, Estimates) and np.ndim(given.get("sigma", 0)) == 1:
        given["sigma"] = np.diag(given["sigma"])
    truth = {name: np.asarray(value, dtype=float) for name, value in (_TRUTH | given).items()}
    shapes = {name: np.shape(value) for name, value in _TRUTH.items()}
    if {name: value.shape for name, value in truth.items()} != shapes:
        raise InputError(f"params must hold some of these, with these shapes: {shapes}.")
    rng = np.random.default_rng(seed)
    traits, (shifter, noise) = rng.normal(size=(markets, products, 2)), rng.normal(size=(2, markets, products))
    quality = 0.3 * rng.normal(size=(markets, products))
    costs = np.exp(0.3 + 0.1 * traits.sum(axis=2) + 0.2 * shifter + 0.3 * quality + 0.05 * noise)
    normals, mean_income = normal_draws(markets, draws, 4, seed), rng.uniform(-1, 1, markets)
    nodes, income = normals[..., :3], mean_income[:, None] + np.tanh(normals[..., 3])
    used = truth["sigma"].any(axis=0)
    tastes = (
        nodes[..., : used.sum()] @ truth["sigma"][:, used].T + income[..., None] @ truth["pi"].T + truth["beta"][1:]
    )
    if np.any(tastes[..., 0] >= 0):
        raise InputError("Some consumers do not dislike higher prices, so no price is best. Lower the price's spread.")
    owner, means = np.arange(products) % firms, truth["beta"][0] + quality
    prices, shares, solved = map(np.asarray, _equilibria(means, traits, tastes.swapaxes(1, 2), costs, owner))
    if not solved.all():
        raise InputError(f"No equilibrium was found in markets {listing(np.flatnonzero(~solved))}. Change params.")
    market, product = np.indices((markets, products))
    columns = {"market_ids": market, "product_ids": product, "firm_ids": owner[product], "shares": shares}
    columns |= {"prices": prices, "size": traits[..., 0], "rating": traits[..., 1], "costs": costs}
    columns |= {f"demand_instruments{i}": z for i, z in enumerate(_instruments(traits, shifter, mean_income))}
    people = {"market_ids": np.indices(income.shape)[0], "weights": np.full(income.shape, 1 / draws), "income": income}
    people |= {f"nodes{k}": nodes[..., k] for k in range(3)}
    tables = [pd.DataFrame({name: values.ravel() for name, values in part.items()}) for part in (columns, people)]
    return tables[0], tables[1], truth
