"""A model's utility, transition, discount and terminal value, which give a Bellman problem at any parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.models.dynamic.kernels import transitions
from jaxmatch.models.dynamic.kernels.bellman import (
    BellmanProblem,
    DynamicSolution,
    as_problem,
    check_discount,
    check_problem,
    solve_problem,
)
from jaxmatch.models.dynamic.kernels.long_run import stationary_distribution
from jaxmatch.models.dynamic.labels import Axes
from jaxmatch.numerics.control_flow import is_traced

SHARES = "type_shares"  # the name of the parameter that holds the types' shares


def as_pytree(part: Any) -> Any:
    """Return an array or a function in a form that can pass through `jit`. A plain function becomes a pytree."""
    if not callable(part):
        return part if part is None else jnp.asarray(part, dtype=float)
    return jax.tree_util.Partial(part) if jax.tree_util.all_leaves([part]) else part


def checked_transition(transition: Any, has_ending: bool) -> Any:
    if transitions.is_function(transition):
        return as_pytree(transition)
    transition = transitions.as_transition(transition)
    if not callable(transition) and (transition.ndim not in (3, 4) or transition.shape[-1] != transition.shape[-2]):
        raise InputError(f"transition has shape {transition.shape}. It must be (actions, states, states).")
    if not has_ending:  # otherwise the rows are checked with the utility, which says how many actions there are
        transitions.check_rows(transition, transition.next_state.shape[:2] if callable(transition) else (), None)
    return transition


def checked_discount(discount: Any, horizon: int | None, types: int | None) -> Any:
    if not (callable(discount) or is_traced(discount)):
        if np.shape(discount) not in ((), (types,)) or np.asarray(discount).dtype.kind not in "iuf":
            raise InputError(f"discount must be a number, or a function of the parameters, not {discount!r}.")
        for factor in np.ravel(discount):
            check_discount(factor, horizon)
    return as_pytree(discount)


def _evaluated(part: Any, params: Any) -> Any:
    """Return a part of the model at `params`, with a clear error if its function asks for an absent parameter."""
    try:
        return part(params) if transitions.is_function(part) else part
    except KeyError as error:
        name = error.args[0] if error.args else None
        if not (isinstance(params, Mapping) and isinstance(name, str)) or name in params:
            raise
        raise InputError(
            f"The model's functions ask for {name!r}, but the parameters are {listing(params, 9)}."
            f"{suggestion(name, params)} Pass a fit of this model, or a dict with every parameter."
        ) from error


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Primitives:
    """The parts of a dynamic model, each given as a fixed value or as a function of the parameters."""

    utility: Any
    transition: Any
    discount: Any
    terminal: Any
    horizon: int | None = field(metadata={"static": True})
    axes: Axes = field(default=Axes(), metadata={"static": True})
    ending: tuple[int, ...] = field(default=(), metadata={"static": True})
    types: int | None = field(default=None, metadata={"static": True})
    type_shares: Any = None  # the user's function for the shares, or None if they are a parameter
    is_stationary: bool = field(default=False, metadata={"static": True})  # whether first states are long-run draws

    def with_parts(
        self, utility: Any = None, transition: Any = None, discount: Any = None, terminal: Any = None
    ) -> Primitives:
        """Return the model with the parts that are given, which are checked and put in the order of its labels."""
        if not (utility is None or callable(utility)):
            raise InputError("utility must be a function that takes the parameters and returns (states, actions).")
        parts = {
            "utility": as_pytree(utility),
            "transition": None
            if transition is None
            else checked_transition(self._ordered(transition), bool(self.ending)),
            "discount": None if discount is None else checked_discount(discount, self.horizon, self.types),
            "terminal": as_pytree(self._by_state(terminal)),
        }
        return replace(self, **{name: part for name, part in parts.items() if part is not None})

    def _by_state(self, terminal: Any) -> Any:
        """Return terminal values in the order of the states. With types, a DataFrame has a row for each type."""
        by_type = [row for _, row in terminal.iterrows()] if hasattr(terminal, "iterrows") and self.types else terminal
        return self.axes.ordered("terminal", by_type, "states")

    def _ordered(self, transition: Any) -> Any:
        """Return a transition in the order of the labels. A dict by action may omit the ending actions."""
        if isinstance(transition, Mapping) and transition:
            labels = (at if self.axes.actions is None else self.axes.actions[at] for at in self.ending)
            transition = {**dict.fromkeys(labels, next(iter(transition.values()))), **transition}
        return self.axes.transition(transition)

    def for_each_type(self, params: Any) -> list[BellmanProblem]:
        """Return each type's Bellman problem at `params`. Without unobserved types, the list has one problem."""
        parts = self.utility, self.transition, self.discount, self.terminal
        utility, transition, discount, terminal = (_evaluated(part, params) for part in parts)
        utility = self.axes.ordered("utility", utility, "states", "actions")
        terminal, transition = self._by_state(terminal), self._ordered(transition)
        if self.types is None:
            return [as_problem(utility, transition, discount, self.horizon, terminal, self.ending)]
        utility, discount = jnp.asarray(utility, dtype=float), jnp.asarray(discount, dtype=float)
        terminal = None if terminal is None else jnp.asarray(terminal, dtype=float)
        by_type = [x for x, axes in ((utility, 0), (discount, 0), (terminal, 1)) if x is not None and x.ndim > axes]
        if utility.ndim < 3 or any(len(x) != self.types for x in by_type):
            raise InputError(
                f"With types={self.types}, the utility needs a first axis of types, as in ({self.types}, states, "
                f"actions). A discount or terminal value may have one too. The utility has the shape {utility.shape}."
            )
        discounts = jnp.broadcast_to(discount, (self.types, *discount.shape[1:]))
        terminals = terminal if terminal is not None and terminal.ndim > 1 else [terminal] * self.types
        triples = zip(utility, discounts, terminals, strict=True)
        return [as_problem(own, transition, factor, self.horizon, last, self.ending) for own, factor, last in triples]

    def at(self, params: Any) -> BellmanProblem:
        """Return the problem, or that of the first type. Types share their transition and their shape."""
        return self.for_each_type(params)[0]

    def solve(self, params: Any, policy: Array | None = None, start: Array | None = None) -> DynamicSolution:
        """Solve the Bellman equation. With unobserved types, every array of the solution has a first axis of types."""
        return self._solved(self.for_each_type(params), policy, start)

    def checked_solution(self, params: Any) -> DynamicSolution:
        for problem in (problems := self.for_each_type(params)):
            check_problem(problem, self.horizon)
        return self._solved(problems, None, None)

    def _solved(self, problems: list[BellmanProblem], policy: Any, start: Any) -> DynamicSolution:
        first, names = problems[0], ("utility", "discount", "terminal")
        if self.types is None:
            return solve_problem(first, self.horizon, policy, start)
        parts = jax.tree.map(lambda *x: jnp.stack(x), *({name: getattr(x, name) for name in names} for x in problems))
        return jax.vmap(lambda own, policy: solve_problem(first._replace(**own), self.horizon, policy))(parts, policy)

    def prior(self, params: Any, states: int) -> Float[Array, "S types"]:
        """Return each type's share among the units that start in each state, as the parameters give it."""
        if self.types is None:
            return jnp.ones((states, 1))
        shares = jnp.asarray(_evaluated(self.type_shares or itemgetter(SHARES), params), dtype=float)
        if shares.shape not in ((self.types,), (states, self.types)):
            raise InputError(f"{SHARES} has shape {shares.shape}, not {(self.types,)} or {(states, self.types)}.")
        return jnp.broadcast_to(shares / shares.sum(axis=-1, keepdims=True), (states, self.types))

    def first_state_weights(self, params: Any, solved: DynamicSolution, prior: Any = None) -> Float[Array, "S types"]:
        """Return each type's weight in the likelihood of a unit that starts in each state.

        The weights are the types' prior shares. If first states are drawn from the long run, each share is multiplied
        by the type's long-run probability of the state.
        """
        prior = self.prior(params, solved.value.shape[-1]) if prior is None else prior
        if not self.is_stationary:
            return prior
        transition = self.at(params).transition
        return (
            prior * jax.vmap(lambda own: stationary_distribution(own, transition))(solved.choice_probability).sum(2).T
        )

    def population(self, params: Any, first: Any, shares_at: Any) -> Float[Array, "types S"]:
        """Return the population's joint shares of types and states, given its shares `first` of the states.

        The types' shares are read from the parameters `shares_at`. Behaviour before the start is that of `params`.
        """
        prior = self.prior(shares_at, len(first))
        weights = self.first_state_weights(params, self.solve(params), prior) if self.is_stationary else prior
        weights = jnp.where(weights.sum(axis=1, keepdims=True) > 0, weights, prior)
        return (first[:, None] * weights / weights.sum(axis=1, keepdims=True)).T
