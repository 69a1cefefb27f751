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
    """Derivatives of log counts in log supplies. The last axis runs over the men's types, then the women's.

    A count of zero has elasticities of zero. All are NaN if the equilibrium did not converge.
    """

    couples: Float[Array, "R I J supplies"]
    single_men: Float[Array, "I supplies"]
    single_women: Float[Array, "J supplies"]


@matching_labels(**AXES)
@jax.jit
def elasticities(gamma: ArrayLike, alpha: ArrayLike, beta: ArrayLike, men: ArrayLike, women: ArrayLike) -> Elasticities:
    """The elasticities of Theorem 2 in Mourifié and Siow (2014), exactly. The arguments are those of `equilibrium`."""
    count = jnp.size(men)

    def log_counts(growth: Array) -> Elasticities:
        solved = equilibrium(gamma, alpha, beta, men * jnp.exp(growth[:count]), women * jnp.exp(growth[count:]))
        return Elasticities(safe_log(solved.couples), solved.log_single_men, solved.log_single_women)

    return jax.jacfwd(log_counts)(jnp.zeros(count + jnp.size(women)))


@matching_labels(couples="IJ")
def local_log_odds(couples: Float[ArrayLike, "*any I J"]) -> Float[Array, "*any I-1 J-1"]:
    """`log(couples[i, j] * couples[i+1, j+1] / (couples[i+1, j] * couples[i, j+1]))`, equation 19 of the same paper.

    Positive values throughout mean positive assortative matching. A zero cell gives an infinity or NaN.
    """
    return jnp.diff(jnp.diff(safe_log(jnp.asarray(couples, dtype=float)), axis=-1), axis=-2)
