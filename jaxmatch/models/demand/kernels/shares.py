"""Market shares of the mixed logit, with or without nests."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxmatch.numerics.axes import matching_labels


def logit(utility: Float[Array, "J I"], outside_good: bool) -> tuple[Float[Array, "J I"], Float[Array, " I"]]:
    """Return each consumer's choice probabilities and the log of their denominator. An absent product has `-inf`."""
    peak = lax.stop_gradient(jnp.max(utility, axis=0, initial=0.0 if outside_good else -jnp.finfo(utility.dtype).max))
    terms = jnp.exp(utility - peak[None])
    total = terms.sum(axis=0) + (jnp.exp(-peak) if outside_good else 0.0)
    if not outside_good:
        peak, total = jnp.where(total == 0, 0.0, peak), jnp.where(total == 0, 1.0, total)
    return terms * (1 / total)[None], jnp.log(total) + peak


@matching_labels(mean_utilities="J", deviations="JI", weights="I")
def market_shares(
    mean_utilities: ArrayLike, deviations: ArrayLike, weights: ArrayLike, *, outside_good: bool = True
) -> Float[Array, " J"]:
    """Return one market's shares: the logit choice probabilities of J products, summed over I weighted consumers.

        u[j, i] = mean_utilities[j] + deviations[j, i]
        share[j] = sum over i of weights[i] * exp(u[j, i]) / (1 + sum over k of exp(u[k, i]))

    Series and DataFrames are matched to one another by their labels.

    Args:
        mean_utilities: Each product's mean utility, with shape (J,).
        deviations: Each consumer's utility from each product less the mean utility, with shape (J, I).
        weights: The consumers' weights, with shape (I,).
        outside_good: Whether consumers may buy nothing. If not, the 1 in the denominator is left out.

    Returns:
        The shares, with shape (J,), in the order of `mean_utilities`.

    Examples:
        >>> from jaxmatch.models import demand
        >>> deviations, weights = np.zeros((2, 1)), np.ones(1)  # one type of consumer
        >>> print(demand.market_shares(np.log([0.4, 0.6]), deviations, weights).round(3))
        [0.2 0.3]
    """
    utility = jnp.asarray(mean_utilities, dtype=float)[:, None] + jnp.asarray(deviations)
    return logit(utility, outside_good)[0] @ jnp.asarray(weights)


class Factored(NamedTuple):
    """Consumers' deviations from mean utility, kept as the two factors of `characteristics @ tastes`."""

    characteristics: Float[Array, "J K"]
    tastes: Float[Array, "K I"]


def in_full(deviations: Array | Factored) -> Float[Array, "J I"]:
    """Return the deviations from mean utility as one matrix."""
    return deviations.characteristics @ deviations.tastes if isinstance(deviations, Factored) else deviations


class Choices(NamedTuple):
    """The choice probabilities of one market's consumers."""

    probabilities: Float[Array, "J I"]
    log_totals: Float[Array, " I"]  # each consumer's expected utility
    within: Float[Array, "J I"] | None = None  # the probabilities given the nest


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChoiceRule:
    """How one market's utilities become choices. The outside good is in a nest of its own."""

    present: Bool[Array, " J"]
    outside_good: bool = field(metadata={"static": True})
    log_availability: Float[Array, "J I"] | None = None
    nests: Int[Array, " J"] | None = None
    rho: Float[Array, " H"] | None = None

    @property
    def scale(self) -> Any:
        """One less the nesting parameter of each product."""
        return jnp.ones(len(self.present)) if self.rho is None else 1 - self.rho[self.nests]

    def choices(self, utility: Float[Array, "J I"]) -> Choices:
        """Return each consumer's choice probabilities at these utilities."""
        if self.rho is not None:
            utility = utility / self.scale[:, None]
        if self.log_availability is not None:
            utility = utility + self.log_availability
        utility = jnp.where(self.present[:, None], utility, -jnp.inf)
        if self.nests is None or self.rho is None:
            return Choices(*logit(utility, self.outside_good))
        peaks = jax.ops.segment_max(lax.stop_gradient(utility), self.nests, len(self.rho))
        is_empty = peaks == -jnp.inf
        peaks = jnp.where(is_empty, 0.0, peaks)
        terms = jnp.exp(utility - peaks[self.nests])
        sums = jnp.where(is_empty, 1.0, jax.nn.one_hot(self.nests, len(self.rho), dtype=terms.dtype).T @ terms)
        inclusive = jnp.where(is_empty, -jnp.inf, (1 - self.rho)[:, None] * (jnp.log(sums) + peaks))
        (of_nests, log_totals), within = logit(inclusive, self.outside_good), terms / sums[self.nests]
        return Choices(within * of_nests[self.nests], log_totals, within)

    def cross(self, choices: Choices, weights: Float[Array, "#J I"]) -> Float[Array, "J J"]:
        """Return the matrix whose entry [j, k] is the share that product j loses as product k's utility rises.

        The loss is summed over consumers with row k of `weights`. The full derivative of the shares is a diagonal
        matrix less this one. That diagonal holds each product's weighted probabilities divided by `scale`.
        """
        found = choices.probabilities @ (choices.probabilities * weights).T
        if self.nests is None or choices.within is None:
            return found
        closer = (self.nests[:, None] == self.nests[None]) * (1 / self.scale - 1)[None]
        return found + closer * (choices.probabilities @ (choices.within * weights).T)
