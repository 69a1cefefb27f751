"""Sums of logit probabilities, with derivatives that need no (J, I) array for each parameter.

Utility is a mean plus `characteristics @ tastes`, so any change in it is a few products of thin matrices. Each rule
here multiplies the probabilities by those matrices in turn. Automatic differentiation would first multiply them out,
which takes several times as long. There are no nests, and the products available to each consumer are constants.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxmatch.models.demand.kernels.shares import ChoiceRule, Factored, in_full


class Utility(NamedTuple):
    """Each consumer's utility from each product, or its derivative in the product's price."""

    mean: Float[Array, " J"]
    deviations: Factored

    @property
    def matrix(self) -> Float[Array, "J I"]:
        return self.mean[:, None] + in_full(self.deviations)


def _moves(tangent: Any) -> bool:
    """Return whether a tangent may be nonzero."""
    return tangent is not None and not isinstance(tangent, SymbolicZero)


def _changes(utility: Utility, tangent: Utility) -> list[Factored]:
    """Return pairs of thin matrices whose products sum to the change in utility."""
    characteristics, tastes = utility.deviations
    found = [Factored(tangent.mean[:, None], jnp.ones((1, tastes.shape[1])))] if _moves(tangent.mean) else []
    pairs = [(tangent.deviations.characteristics, tastes), (characteristics, tangent.deviations.tastes)]
    return found + [Factored(left, right) for left, right in pairs if _moves(left) and _moves(right)]


def _over_consumers(weights: Float[Array, "J I"], changes: list[Factored]) -> Float[Array, " J"]:
    """Return the weighted change in utility, summed over consumers for each product."""
    return sum(((left * (weights @ right.T)).sum(axis=1) for left, right in changes), jnp.zeros(len(weights)))


def _over_products(weights: Float[Array, "J I"], changes: list[Factored]) -> Float[Array, " I"]:
    """Return the weighted change in utility, summed over products for each consumer."""
    return sum((((left.T @ weights) * right).sum(axis=0) for left, right in changes), jnp.zeros(weights.shape[1]))


@jax.custom_jvp
def shares(utility: Utility, rule: ChoiceRule, weights: Array) -> Float[Array, " J"]:
    """Return each product's probability, summed over consumers."""
    return rule.choices(utility.matrix).probabilities @ weights


@partial(shares.defjvp, symbolic_zeros=True)
def _shares_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (utility, rule, weights), (dutility, _, dweights) = primals, tangents
    probabilities, changes = rule.choices(utility.matrix).probabilities, _changes(utility, dutility)
    weighted = probabilities * weights[None]
    # A share rises with its buyers' utility from it, and falls with their expected utility from all products.
    change = _over_consumers(weighted, changes) - weighted @ _over_products(probabilities, changes)
    return probabilities @ weights, change + (probabilities @ dweights if _moves(dweights) else 0.0)


@jax.custom_jvp
def expectations(utility: Utility, rule: ChoiceRule, values: Float[Array, "R J"]) -> Float[Array, "R I"]:
    """Return each consumer's expectation of each row of `values`, which counts the outside good as zero."""
    return values @ rule.choices(utility.matrix).probabilities


@partial(expectations.defjvp, symbolic_zeros=True)
def _expectations_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (utility, rule, values), (dutility, _, dvalues) = primals, tangents
    probabilities, changes = rule.choices(utility.matrix).probabilities, _changes(utility, dutility)
    found = values @ probabilities
    change = -found * _over_products(probabilities, changes)[None]
    for left, right in changes:  # XLA takes four times as long over this sum if it is a reduction
        by_factor = (left.T[:, None] * values[None]) @ probabilities
        change = sum((by_factor[k] * right[k, None] for k in range(len(right))), change)
    return found, change + (dvalues @ probabilities if _moves(dvalues) else 0.0)


@jax.custom_jvp
def marginal_profits(
    utility: Utility, rule: ChoiceRule, slopes: Utility, weights: Array, margins: Array, members: Array, profits: Array
) -> Float[Array, " J"]:
    """Return how each firm's profit moves with each of its prices, through the quantities alone.

    `members` (J, F) says which firm owns each product, and `profits` (F, I) is each firm's from each consumer.
    """
    weighted = rule.choices(utility.matrix).probabilities * weights[None]
    return (weighted * slopes.matrix * (margins[:, None] - members @ profits)).sum(axis=1)


@partial(marginal_profits.defjvp, symbolic_zeros=True)
def _marginal_profits_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    utility, rule, slopes, weights, margins, members, profits = primals
    dutility, _, dslopes, dweights, dmargins, dmembers, dprofits = tangents
    probabilities, changes = rule.choices(utility.matrix).probabilities, _changes(utility, dutility)
    weighted, gains = probabilities * weights[None], margins[:, None] - members @ profits
    responses = weighted * slopes.matrix
    terms = responses * gains
    change = _over_consumers(terms, changes) - terms @ _over_products(probabilities, changes)
    change += _over_consumers(weighted * gains, _changes(slopes, dslopes))
    change += (probabilities * slopes.matrix * gains) @ dweights if _moves(dweights) else 0.0
    change += responses.sum(axis=1) * dmargins if _moves(dmargins) else 0.0
    pairs = [(members, dprofits), (dmembers, profits)]
    return terms.sum(axis=1), change - _over_consumers(responses, [Factored(*x) for x in pairs if all(map(_moves, x))])
