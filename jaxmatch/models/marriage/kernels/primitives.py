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
    """The utilities behind a marriage market, from which its matching function and its transfers follow.

    Utility is transferable, and each option has a logit taste shock. A man of type i, in a relationship r with a woman
    of type j, pays her a transfer and gets

        men_gain[r, i, j] + men_peer[r, i] * log couples[r, i, j] - transfer[r, i, j] + men_scale[i] * shock

    If he stays single he gets

        single_men_peer[i] * log single_men[i] + men_scale[i] * shock

    A woman's utilities have the same form, except that she receives the transfer. The defaults give Choo and Siow's
    model. Scales alone give the model of Chiappori, Salanié and Weiss, and peer effects alone that of Mourifié and Siow
    (2014). In the shapes below, R counts the relationships, I the men's types and J the women's. Series, DataFrames and
    lists of DataFrames are matched to one another by their labels.

    Attributes:
        men_gain: The man's utility from each match over staying single, of shape (R, I, J).
        women_gain: The woman's utility from each match over staying single, of shape (R, I, J).
        men_scale: The scale of the men's taste shocks: a number, or an array of shape (I,).
        women_scale: The scale of the women's taste shocks: a number, or an array of shape (J,).
        men_peer: The peer effect on matched men: a number, or an array of shape (R, 1) or (R, I).
        women_peer: The peer effect on matched women: a number, or an array of shape (R, 1) or (R, J).
        single_men_peer: The peer effect on single men: a number, or an array of shape (I,), less than `men_scale`.
        single_women_peer: The peer effect on single women: a number, or an array of shape (J,), less than
            `women_scale`.

    Examples:
        Peer effects of 1/2 on matched men and women raise both exponents from 1/2 to 1.

        >>> from jaxmatch.models import marriage
        >>> gain = np.zeros((1, 1, 1))
        >>> gamma, alpha, beta = marriage.Primitives(gain, gain, men_peer=0.5, women_peer=0.5).matching_function()
        >>> alpha.item(), beta.item()
        (1.0, 1.0)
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
        """Return each scale less its peer effect: for matched men, matched women, single men and single women."""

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
        """Return the gains and the exponents of the Cobb-Douglas matching function that these utilities imply.

            total = men_scale + women_scale - men_peer - women_peer
            gamma = (men_gain + women_gain) / total
            alpha = (men_scale - single_men_peer) / total
            beta = (women_scale - single_women_peer) / total

        Returns:
            `(gamma, alpha, beta)`, which are the first three arguments of `equilibrium`.

        Examples:
            >>> from jaxmatch.models import marriage
            >>> gain = np.ones((1, 1, 1))
            >>> [x.item() for x in marriage.Primitives(gain, gain, women_scale=3.0).matching_function()]
            [0.5, 0.25, 0.75]
        """
        men, women, single_men, single_women = self._slopes()
        surplus = jnp.asarray(self.men_gain, dtype=float) + jnp.asarray(self.women_gain, dtype=float)
        ruled_out = jnp.isneginf(surplus)
        gamma = jnp.where(ruled_out, -jnp.inf, jnp.where(ruled_out, 0.0, surplus) / (men + women))
        return gamma, single_men / (men + women), single_women / (men + women)

    def transfers(self, solved: Equilibrium) -> Float[Array, "R I J"]:
        """Return the transfers from men to women at which both sexes choose the equilibrium's couples.

            transfer = men_gain - (men_scale - men_peer) * log couples + (men_scale - single_men_peer) * log single_men

        Args:
            solved: The equilibrium of the matching function that these utilities imply.

        Returns:
            The transfer in each cell, of shape (R, I, J). It is NaN where a match is impossible.

        Examples:
            Only the man gains from the match. With as many men as women, he pays her half of his gain.

            >>> from jaxmatch.models import marriage
            >>> primitives = marriage.Primitives(men_gain=np.full((1, 1, 1), 2.0), women_gain=np.zeros((1, 1, 1)))
            >>> solved = marriage.equilibrium(*primitives.matching_function(), np.array([100.0]), np.array([100.0]))
            >>> round(primitives.transfers(solved).item(), 3)
            1.0
        """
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
