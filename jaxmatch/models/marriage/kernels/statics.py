"""Comparative statics and sorting in one market."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmatch.models.marriage.kernels.equilibrium import AXES, equilibrium
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.guarded import safe_log


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Elasticities:
    """The derivatives of the log of each count in equilibrium with respect to the log of each supply.

    R counts the relationships, I the men's types and J the women's. The last axis runs over the supplies: first the
    men's types, and then the women's. A count of zero has elasticities of zero. All are NaN if the equilibrium did not
    converge.

    Attributes:
        couples: The elasticities of the couples, of shape (R, I, J, I + J).
        single_men: The elasticities of the single men, of shape (I, I + J).
        single_women: The elasticities of the single women, of shape (J, I + J).

    Examples:
        With 1% more men, there are 1.5% more single men. With 1% more women, there are 0.5% fewer.

        >>> from jaxmatch.models import marriage
        >>> found = marriage.elasticities(np.zeros((1, 1, 1)), 0.5, 0.5, np.array([100.0]), np.array([100.0]))
        >>> isinstance(found, marriage.Elasticities), np.asarray(found.single_men).round(3).tolist()
        (True, [[1.5, -0.5]])
    """

    couples: Float[Array, "R I J supplies"]
    single_men: Float[Array, "I supplies"]
    single_women: Float[Array, "J supplies"]


@matching_labels(**AXES)
@jax.jit
def elasticities(gamma: ArrayLike, alpha: ArrayLike, beta: ArrayLike, men: ArrayLike, women: ArrayLike) -> Elasticities:
    """Return the elasticities of one market's couples and singles with respect to each type's supply.

    They are exact derivatives of the solution that `equilibrium` finds.

    Args:
        gamma: The gains, of shape (relationships, men's types, women's types). `-inf` rules a match out.
        alpha: The positive exponents on single men: a number, or an array that broadcasts to `gamma`.
        beta: The positive exponents on single women: a number, or an array that broadcasts to `gamma`.
        men: The supply of each type of man.
        women: The supply of each type of woman.

    Returns:
        The elasticities, whose last axis runs over the men's supplies and then the women's.

    Examples:
        Under constant returns, the elasticities in all the supplies add up to one.

        >>> from jaxmatch.models import marriage
        >>> found = marriage.elasticities(np.zeros((1, 1, 1)), 0.5, 0.5, np.array([100.0]), np.array([100.0]))
        >>> np.ravel(found.couples).round(3).tolist()
        [0.5, 0.5]
    """
    count = jnp.size(men)

    def log_counts(growth: Array) -> Elasticities:
        solved = equilibrium(gamma, alpha, beta, men * jnp.exp(growth[:count]), women * jnp.exp(growth[count:]))
        return Elasticities(safe_log(solved.couples), solved.log_single_men, solved.log_single_women)

    return jax.jacfwd(log_counts)(jnp.zeros(count + jnp.size(women)))


@matching_labels(couples="IJ")
def local_log_odds(couples: Float[ArrayLike, "*any I J"]) -> Float[Array, "*any I-1 J-1"]:
    """Return the log odds ratio of each 2 by 2 block of adjacent types in a table of couples.

        log(couples[i, j] * couples[i+1, j+1] / (couples[i+1, j] * couples[i, j+1]))

    If all are positive, matching is positively assortative: higher types tend to match with higher types.

    Args:
        couples: The numbers of couples. The last two axes are the men's and the women's types, each from low to high.

    Returns:
        An array that is shorter by one along each of those two axes. A zero cell gives an infinity or NaN.

    Examples:
        >>> from jaxmatch.models import marriage
        >>> round(marriage.local_log_odds(np.array([[300, 100], [100, 300]])).item(), 3)  # log 9
        2.197
    """
    return jnp.diff(jnp.diff(safe_log(jnp.asarray(couples, dtype=float)), axis=-1), axis=-2)
