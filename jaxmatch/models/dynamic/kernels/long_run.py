"""The stationary distribution of states and actions under given choice probabilities."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmatch.errors import InputError
from jaxmatch.models.dynamic.kernels import bellman, transitions
from jaxmatch.numerics import implicit
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.guarded import is_known
from jaxmatch.numerics.iterations import largest, reachable_tolerance


@matching_labels(choice_probability="sa", transition="ass")
def stationary_distribution(choice_probability: ArrayLike, transition: Any) -> Float[Array, "S A"]:
    """Return the long-run share of periods that an agent spends in each of S states with each of A actions.

    Args:
        choice_probability: The probability of each action in each state, with shape (S, A).
        transition: The state's law of motion, in any form that `solve` takes over an infinite horizon.

    Returns:
        An (S, A) array that sums to one. It is NaN if the long run depends on where the agent starts, as it does with
        two absorbing states.

    Examples:
        A machine that is always replaced (action 1) is new or worn with equal probability.

        >>> from jaxmatch.models import dynamic
        >>> transition = dynamic.renewal_transition([0.5, 0.5], 2)
        >>> dynamic.stationary_distribution([[0.0, 1.0], [0.0, 1.0]], transition).round(3).tolist()
        [[0.0, 0.5], [0.0, 0.5]]
    """
    policy = jnp.asarray(choice_probability, dtype=float)
    if policy.ndim != 2:
        raise InputError(f"choice_probability must have shape (S, A), over an infinite horizon, not {policy.shape}.")
    transition = bellman.as_problem(policy, transition, 0.0, None, None).transition
    transitions.check_rows(transition, policy.shape, np.asarray(policy) > 0 if is_known(policy) else None)
    return (_stationary if transitions.is_function(transition) else _compiled)(policy, transition)


def _stationary(policy: Array, transition: Any) -> Array:
    states = len(policy)
    uniform = jnp.full(states, 1 / states, policy.dtype)

    def residual(shares: Array) -> Array:
        _, pull = jax.vjp(lambda value: transitions.expectation(transition, value, policy.shape), uniform)
        return shares - pull(shares[:, None] * policy)[0] + (shares.sum() - 1) * uniform

    invert = bellman.inverter(residual, states) if callable(transition) else implicit.dense(residual)
    # With several stationary distributions the system is singular, and an arbitrary right side gives a huge solution.
    sides = jnp.stack([uniform, uniform * np.cos(np.arange(states) ** 2 + 1.0).astype(policy.dtype)])
    shares, probe = lax.stop_gradient(jax.vmap(invert(uniform)[0])(sides))
    tolerance = reachable_tolerance(1e-8, policy.dtype)
    found = (largest(probe) < 1e-3 / jnp.finfo(policy.dtype).eps / states) & (jnp.abs(shares.sum() - 1) <= tolerance)
    shares = implicit.differentiable_root(residual, jnp.where(found, jnp.maximum(shares, 0), jnp.nan), found, invert)
    return shares[:, None] * policy


_compiled = jax.jit(_stationary)
