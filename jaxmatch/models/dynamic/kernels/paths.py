"""A population's distribution over states and actions in each period, from a given start."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmatch.models.dynamic.kernels.bellman import BellmanProblem
from jaxmatch.models.dynamic.kernels.transitions import expectation, is_function


def path(problem: BellmanProblem, policy: Array, first: Float[Array, " S"], periods: int) -> Float[Array, "T S A"]:
    """Return each period's share in each state with each action. Agents who took an ending action are not counted."""
    return (_path if is_function(problem.transition) else _compiled)(problem, policy, first, periods)


def _path(problem: BellmanProblem, policy: Array, first: Array, periods: int) -> Array:
    by_period = not callable(problem.transition) and problem.transition.ndim == 4

    def period(shares: Array, t: Array) -> tuple[Array, Array]:
        choices = shares[:, None] * (policy[t] if policy.ndim == 3 else policy)
        transition = problem.transition[t] if by_period else problem.transition
        staying = choices if problem.ending is None else choices * ~problem.ending[None]
        return jax.vjp(partial(expectation, transition, shape=problem.shape), shares)[1](staying)[0], choices

    return lax.scan(period, first, jnp.arange(periods))[1]


_compiled = jax.jit(_path, static_argnums=3)
