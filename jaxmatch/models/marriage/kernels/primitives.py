"""From the utilities behind a market to its matching function and transfers."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmatch.errors import InputError
from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium, log_couples
from jaxmatch.numerics.axes import matched

_AXES = {"men_gain": "RIJ", "women_gain": "RIJ", "men_scale": "I", "women_scale": "J", "men_peer": "RI"}
_AXES |= {"women_peer": "RJ", "single_men_peer": "I", "single_women_peer": "J"}


class Primitives(eqx.Module):
    """Transferable utility with logit tastes, unequal taste scales and peer effects.

    A man of type i who pays the transfer to a woman of type j in relationship r gets, over his base utility alone,

        men_gain[r, i, j] + men_peer[r, i] * log couples[r, i, j] - transfer[r, i, j] + men_scale[i] * shock

    and when single `single_men_peer[i] * log single_men[i] + men_scale[i] * shock`. Women receive the transfer. The
    defaults give Choo and Siow's model; scales alone give equation 8 of Mourifié and Siow (2014), and peer effects
    alone their equation 15. Series, DataFrames and lists of DataFrames are matched to one another by their labels.

    Attributes:
        men_gain: (R, I, J).
        women_gain: (R, I, J).
        men_scale: A number or (I,).
        women_scale: A number or (J,).
        men_peer: A number, (R, 1) or (R, I).
        women_peer: A number, (R, 1) or (R, J).
        single_men_peer: A number or (I,), under `men_scale`.
        single_women_peer: A number or (J,), under `women_scale`.
    """

    men_gain: Float[ArrayLike, "R I J"]
    women_gain: Float[ArrayLike, "R I J"]
    men_scale: ArrayLike = eqx.field(default=1.0, kw_only=True)
    women_scale: ArrayLike = eqx.field(default=1.0, kw_only=True)
    men_peer: ArrayLike = eqx.field(default=0.0, kw_only=True)
    women_peer: ArrayLike = eqx.field(default=0.0, kw_only=True)
    single_men_peer: ArrayLike = eqx.field(default=0.0, kw_only=True)
    single_women_peer: ArrayLike = eqx.field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in matched({name: getattr(self, name) for name in _AXES}, _AXES).items():
            setattr(self, name, jnp.asarray(value, dtype=float))

    def __check_init__(self) -> None:
        if jnp.ndim(self.men_peer) not in (0, 2) or jnp.ndim(self.women_peer) not in (0, 2):
            raise InputError(
                "men_peer and women_peer must be numbers, or have axes (relationship, type), as in (R, 1)."
            )

    def _slopes(self) -> tuple[Array, Array, Array, Array]:
        """How steeply each side's demand falls in log couples, and rises in its own log singles."""

        def for_men(value: ArrayLike) -> Array:
            return jnp.atleast_2d(jnp.asarray(value, dtype=float))[:, :, None]

        def for_women(value: ArrayLike) -> Array:
            return jnp.atleast_2d(jnp.asarray(value, dtype=float))[:, None, :]

        men, women = for_men(self.men_scale), for_women(self.women_scale)
        return (
            men - for_men(self.men_peer),
            women - for_women(self.women_peer),
            men - for_men(self.single_men_peer),
            women - for_women(self.single_women_peer),
        )

    def matching_function(self) -> tuple[Array, Array, Array]:
        """`(gamma, alpha, beta)`, to pass to `equilibrium`. Without scales or peers, gamma is half the surplus."""
        men, women, single_men, single_women = self._slopes()
        surplus = jnp.asarray(self.men_gain, dtype=float) + jnp.asarray(self.women_gain, dtype=float)
        ruled_out = jnp.isneginf(surplus)
        gamma = jnp.where(ruled_out, -jnp.inf, jnp.where(ruled_out, 0.0, surplus) / (men + women))
        return gamma, single_men / (men + women), single_women / (men + women)

    def transfers(self, solved: Equilibrium) -> Float[Array, "R I J"]:
        """What the man pays the woman so that both demand `solved.couples` (equation 12). NaN in an impossible cell."""
        men, _, single_men, _ = self._slopes()
        gamma, alpha, beta = self.matching_function()
        logs = gamma, solved.log_single_men, solved.log_single_women
        possible = jnp.isfinite(log_couples(gamma, alpha, beta, *logs[1:]))
        gamma, log_men, log_women = (jnp.where(jnp.isfinite(x), x, 0.0) for x in logs)
        paid = (
            jnp.asarray(self.men_gain, dtype=float)
            - men * log_couples(gamma, alpha, beta, log_men, log_women)
            + single_men * log_men[None, :, None]
        )
        return jnp.where(possible, paid, jnp.nan)
