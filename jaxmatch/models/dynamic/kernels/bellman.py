"""The Bellman equation with logit shocks (Rust 1987), over a finite or an infinite horizon."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.limits import check_entries, check_size
from jaxmatch.models.dynamic.kernels import endings, transitions
from jaxmatch.models.dynamic.kernels.sweeps import gauss_seidel
from jaxmatch.models.dynamic.kernels.transitions import SparseTransition, as_transition, expectation
from jaxmatch.numerics import implicit, iterations, krylov
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.guarded import is_known, logsumexp, safe_log
from jaxmatch.numerics.iterations import VectorMap, largest
from jaxmatch.numerics.platform import is_cpu

MOST_PERIODS = 1_000_000  # in a horizon or a simulated path
_DEFAULT_STEPS = {"newton": 500, "iterate": 1_000_000}
_LARGEST_DENSE = 500  # the most states for which a sparse or function transition is solved as a matrix


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DynamicSolution:
    """The agent's values and optimal choice probabilities in S states with A actions, as `solve` returns them.

    Over a finite horizon, the three arrays have a first axis of periods.

    Attributes:
        value: The expected discounted utility from each state before its shocks are seen, with shape (S,). The shocks
            have mean zero, so Euler's constant is not added.
        choice_probability: The probability of each action in each state, with shape (S, A).
        log_choice_probability: The log of each choice probability, which is `-inf` for an action that is ruled out.
        converged: Whether the inputs are valid and `residual` is within the tolerance. If not, derivatives are NaN.
        steps: The number of steps that the solver took.
        residual: The largest error in the Bellman equation, relative to the size of the terms in that state's equation.

    Examples:
        >>> from jaxmatch.models import dynamic
        >>> solved = dynamic.solve(np.zeros((2, 2)), dynamic.renewal_transition([0.5, 0.5], 2), 0.9)
        >>> isinstance(solved, dynamic.DynamicSolution), bool(solved.converged), solved.choice_probability[0].tolist()
        (True, True, [0.5, 0.5])
    """

    value: Array
    choice_probability: Array
    log_choice_probability: Array
    converged: Array
    steps: Array
    residual: Array


@matching_labels(utility="tsa", transition="tass", terminal="s", start="s")
def solve(
    utility: ArrayLike,
    transition: Any,
    discount: ArrayLike,
    *,
    horizon: int | None = None,
    terminal: ArrayLike | None = None,
    start: ArrayLike | None = None,
    method: str = "newton",
    tolerance: float | None = None,
    max_steps: int | None = None,
    ending: Any = None,
) -> DynamicSolution:
    """Solve the Bellman equation of an agent who chooses among A actions in S states, with logit shocks.

        v[s, a] = utility[s, a] + discount * sum over t of transition[a, s, t] * value[t]
        value[s] = log(sum over a of exp(v[s, a]))

    The solution is differentiable to any order. Invalid inputs raise `jm.InputError`, except under `jit`, `vmap` or
    `grad`, where they make `converged` false. Series, DataFrames and lists of DataFrames are matched to one another by
    their labels. Results are in the order of `utility`, or in rising order if its labels are the numbers from 0.

    Args:
        utility: One period's utilities, with shape (S, A), or with a horizon also (horizon, S, A). A utility of `-inf`
            rules an action out.
        transition: An (A, S, S) array, where entry [a, s, t] is the probability of moving from s to t under action a.
            With a horizon it may be (horizon, A, S, S). For many states, give a `SparseTransition`, a list of SciPy
            sparse matrices by action, or a linear function from next period's values (S,) to their expectations (S, A).
        discount: The discount factor. It is at least zero, and below one unless there is a horizon.
        horizon: The number of periods. The default is infinitely many.
        terminal: The value of each state after the last period, with shape (S,). The default is zero.
        start: A guess of each state's value over an infinite horizon, with shape (S,).
        method: For an infinite horizon, `"newton"`, which is policy iteration, or `"iterate"`, which is relative value
            iteration.
        tolerance: The largest relative error in the Bellman equation to accept. The default is 1e-13 in 64 bits.
        max_steps: The most steps to take. The default is 500 for `"newton"` and 1,000,000 for `"iterate"`.
        ending: The position of an action after which there is no future, such as exit, or a list of several. Such an
            action's value is its utility alone, and its rows of the transition are not used.

    Returns:
        A `DynamicSolution`, with the values, the choice probabilities and whether the solver converged.

    Examples:
        A machine is new (state 0) or worn (state 1). Keeping a worn one costs 1, and so does replacing either. A worn
        machine is replaced more often than kept, since a new one has lower costs later.

        >>> from jaxmatch.models import dynamic
        >>> solved = dynamic.solve([[0.0, -1.0], [-1.0, -1.0]], dynamic.renewal_transition([0.5, 0.5], 2), 0.9)
        >>> solved.choice_probability[:, 1].round(3).tolist()
        [0.269, 0.587]
    """
    check_choice("method", method, _DEFAULT_STEPS)
    problem = as_problem(utility, transition, discount, horizon, terminal, ending)
    if start is not None:
        start = jnp.asarray(start, dtype=float)
        if horizon is not None or start.shape != problem.utility.shape[:1]:
            raise InputError("start is for an infinite horizon, and needs a value for each state.")
    check_problem(problem, horizon)
    return solve_problem(problem, horizon, None, start, method, tolerance, max_steps)


class BellmanProblem(NamedTuple):
    """The arrays that define one Bellman equation."""

    utility: Array
    transition: Any
    discount: Array
    terminal: Array | None
    ending: Any = None  # the mask of the actions that end the problem

    @property
    def shape(self) -> tuple[int, ...]:
        return self.utility.shape[-2:]

    def is_valid(self) -> Array:
        feasible = ~jnp.isneginf(self.utility)
        sums, feasible = jnp.broadcast_arrays(transitions.totals(self.transition, self.shape), feasible)
        sums, discount = lax.stop_gradient((sums, self.discount))
        return ~transitions.bad_rows(sums, feasible).any() & (discount >= 0)


def as_problem(
    utility: Any, transition: Any, discount: Any, horizon: int | None, terminal: Any, ending: Any = None
) -> BellmanProblem:
    """Return the inputs as the arrays of a `BellmanProblem`, after checking that their shapes agree."""
    utility, discount = jnp.asarray(utility, dtype=float), jnp.asarray(discount, dtype=float)
    transition = as_transition(transition)
    if horizon is not None:
        check_size("horizon", horizon, MOST_PERIODS)
    periods = [()] if horizon is None else [(), (horizon,)]
    if utility.ndim < 2 or utility.shape[:-2] not in periods or 0 in utility.shape:
        raise InputError(f"utility has shape {utility.shape}. It must be (S, A), or (horizon, S, A) with a horizon.")
    states, actions = utility.shape[-2:]
    check_entries({"periods": horizon or 1, "states": states, "actions": actions}, "Shorten the horizon.")
    if isinstance(transition, SparseTransition) and np.shape(transition.next_state)[:2] != (states, actions):
        raise InputError(f"next_state has shape {np.shape(transition.next_state)}, not ({states}, {actions}, K).")
    if not callable(transition) and transition.shape not in [(*lead, actions, states, states) for lead in periods]:
        raise InputError(
            f"transition has shape {transition.shape}, but a utility of {states} states and {actions} actions needs "
            f"{(actions, states, states)}."
        )
    if discount.shape:
        raise InputError(f"discount must be one number, not of shape {discount.shape}. For several, use jax.vmap.")
    if terminal is not None:
        terminal = jnp.asarray(terminal, dtype=float)
        if horizon is None or terminal.shape != (states,):
            raise InputError(f"terminal needs a horizon, and a value for each of the {states} states.")
    if (ending := endings.ending_mask(ending, actions)) is not None and not callable(transition):
        transition = jnp.where(np.broadcast_to(ending[:, None, None], transition.shape), 0.0, transition)
    return BellmanProblem(utility, transition, discount, terminal, ending)


def check_discount(discount: Any, horizon: int | None) -> None:
    if not is_known(discount):
        return
    if not 0 <= float(discount) < np.inf:
        raise InputError(f"The discount is {float(discount):g}. It must be a number, zero or more.")
    if horizon is None and float(discount) >= 1:
        raise InputError(
            f"With a discount of {float(discount):g}, values over an infinite horizon are not finite. Use a discount "
            "below one, such as 0.9999, or give a horizon."
        )


def check_problem(problem: BellmanProblem, horizon: int | None) -> None:
    """Refuse invalid values. Those that JAX is tracing cannot be read, and are left to `BellmanProblem.is_valid`."""
    check_discount(problem.discount, horizon)
    feasible = None
    if is_known(problem.utility):
        utility = np.asarray(problem.utility)
        feasible = ~np.isneginf(utility) & (True if problem.ending is None else ~problem.ending)
        bad = ~np.isfinite(utility.max(axis=-1))
        if bad.any():
            raise InputError(
                f"In states {listing(np.unique(np.nonzero(bad)[-1]))} the utility is NaN or +inf, or every action is "
                "ruled out. Each state needs an action of finite utility."
            )
    if problem.terminal is not None and is_known(problem.terminal) and not np.isfinite(problem.terminal).all():
        raise InputError("terminal must be finite. To forbid a state, rule out the actions that lead to it.")
    transitions.check_rows(problem.transition, problem.shape, feasible)


def solve_problem(
    problem: BellmanProblem,
    horizon: int | None,
    policy: Array | None = None,
    start: Array | None = None,
    method: str = "newton",
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> DynamicSolution:
    """Solve a checked problem.

    Given a `policy` of choice probabilities, return instead the value of following that policy for ever, and the
    probabilities of an agent who chooses optimally today and follows the policy afterwards.
    """
    limit = iterations.reachable_tolerance(1e-13, problem.utility.dtype) if tolerance is None else tolerance
    steps = _DEFAULT_STEPS[method] if max_steps is None else max_steps
    run = _solve if transitions.is_function(problem.transition) else _compiled
    return run(problem, policy, start, limit, steps, horizon, method)


def _solve(
    problem: BellmanProblem, policy: Any, start: Any, tolerance: Any, steps: Any, horizon: Any, method: str
) -> Any:
    if problem.ending is not None:
        policy = None if policy is None else endings.with_last_row(policy, 1.0, 0.0)
        start = None if start is None else jnp.append(start, 0.0)
        found = _solve(_with_absorbing_state(problem), policy, start, tolerance, steps, horizon, method)
        by_action = (x[..., :-1, :] for x in (found.choice_probability, found.log_choice_probability))
        return DynamicSolution(found.value[..., :-1], *by_action, found.converged, found.steps, found.residual)  # type: ignore[call-arg]
    if horizon is not None:
        return _finite(problem, policy, horizon)
    return _infinite(problem, policy, start, tolerance, steps, method)


def _with_absorbing_state(problem: BellmanProblem) -> BellmanProblem:
    """Return the problem with one more state, worth zero and never left, to which the ending actions lead."""
    transition = endings.with_last_state(problem.transition, problem.ending, problem.shape)
    terminal = None if problem.terminal is None else jnp.append(problem.terminal, 0.0)
    return BellmanProblem(endings.with_last_row(problem.utility, 0.0, -jnp.inf), transition, problem.discount, terminal)


_compiled = jax.jit(_solve, static_argnames=("horizon", "method"))


def _aggregate(choice_values: Float[Array, "S A"], policy: Array | None) -> Float[Array, " S"]:
    """Return each state's expected value, shocks included, under optimal choice or else under `policy`."""
    if policy is None:
        return logsumexp(choice_values, axis=1)
    return jnp.sum(policy * jnp.where(policy == 0, 0.0, choice_values - safe_log(policy)), axis=1)


def _solution(value: Array, choice_values: Array, converged: Array, steps: Any, residual: Any) -> DynamicSolution:
    logs = choice_values - logsumexp(choice_values, axis=-1, keepdims=True)
    return DynamicSolution(value, jnp.exp(logs), logs, converged, steps, residual)


def _finite(problem: BellmanProblem, policy: Array | None, horizon: int) -> DynamicSolution:
    """Solve a finite horizon by backward induction."""
    by_period = not callable(problem.transition) and problem.transition.ndim == 4

    def period(later: Array, t: Array) -> tuple[Array, tuple[Array, Array]]:
        utility = problem.utility[t] if problem.utility.ndim == 3 else problem.utility
        transition = problem.transition[t] if by_period else problem.transition
        choice_values = utility + problem.discount * expectation(transition, later, problem.shape)
        value = _aggregate(choice_values, None if policy is None else policy[t])
        return value, (value, choice_values)

    last = jnp.zeros(problem.shape[0], problem.utility.dtype) if problem.terminal is None else problem.terminal
    _, arrays = lax.scan(period, last, jnp.arange(horizon), reverse=True)
    valid = problem.is_valid() & jnp.isfinite(arrays[0]).all()
    value, choice_values = (implicit.void_derivatives_unless(valid, array) for array in arrays)
    return _solution(value, choice_values, valid, jnp.int32(horizon), jnp.where(valid, 0.0, jnp.inf))


def inverter(residual: VectorMap, states: int) -> implicit.Inverter:
    """Return a linear solver for a residual of the form `x - M @ x`, where the law of motion M is a function."""
    return implicit.dense(residual) if states <= _LARGEST_DENSE else implicit.matrix_free(residual, krylov.markov)


def _iterative(
    residual: VectorMap, sizes: VectorMap, sweeps: implicit.Inverter | None, rough: bool
) -> implicit.Inverter:
    """Return an iterative linear solver for the Jacobian of `residual`.

    Such a solver's errors are relative to the largest entry. States with huge values are therefore rescaled, so that
    they do not cost the other states their accuracy.
    """

    def invert(w: Array) -> tuple[VectorMap, VectorMap]:
        size = lax.stop_gradient(sizes(w))
        unit = jnp.ldexp(1.0, jnp.maximum(jnp.frexp(size / size.min())[1] - 10, 0)).astype(w.dtype)
        products = implicit.with_transpose(jax.linearize(residual, w)[1])

        def solver(product: VectorMap, sweep: VectorMap | None, unit: Array) -> VectorMap:
            def scaled(f: VectorMap) -> VectorMap:
                return lambda y: f(unit * y) / unit

            swept = None if sweep is None else scaled(sweep)
            return lambda b: unit * krylov.markov(scaled(product), b / unit, rough=rough, preconditioner=swept)

        solve, transposed = map(solver, products, (None, None) if sweeps is None else sweeps(w), (unit, 1 / unit))
        return solve, transposed

    return invert


def _infinite(problem: BellmanProblem, policy: Any, start: Any, tolerance: Any, max_steps: Any, method: str) -> Any:
    """Solve an infinite horizon, for the unknown `w = value - discount * max(value)`.

    All values share a level of order `1 / (1 - discount)`, on which no choice depends. With that level removed, the
    equation is well conditioned at any discount, and differences between states stay accurate. The level is taken from
    the best state, since one hugely negative value, as at a floor on consumption, would swamp a mean over the states.
    """
    utility, transition, discount, *_ = problem
    states, ruled_out = problem.shape[0], jnp.isneginf(utility)
    # If a row of the transition does not sum to exactly one, by rounding or under a derivative, the level does not
    # cancel. `leak` is the part that remains.
    leak = jnp.where(ruled_out, 0.0, expectation(transition, jnp.ones(states), problem.shape) - 1) / (1 - discount)

    def best(w: Array) -> Array:
        return jnp.argmax(lax.stop_gradient(w))

    def choice_values(w: Array) -> Array:
        level = w[best(w)]
        return utility + discount * (expectation(transition, w - level, problem.shape) + leak * level)

    def residual(w: Array) -> Array:
        return w - _aggregate(choice_values(w), policy)

    def choices(w: Array) -> Array:
        return jax.nn.softmax(choice_values(w), axis=1) if policy is None else policy

    def sweeps(w: Array) -> tuple[VectorMap, VectorMap]:
        return gauss_seidel(*lax.stop_gradient((transition, discount * choices(w))))

    def jacobian(w: Array) -> Array:
        chosen = choices(w)
        moves = jnp.sum(chosen.T[:, :, None] * transition, axis=0)
        level = jnp.sum(chosen * leak, axis=1) - moves.sum(axis=1)
        return jnp.eye(states, dtype=w.dtype) - discount * moves.at[:, best(w)].add(level)

    def sizes(w: Array) -> Array:
        return lax.stop_gradient(1 + jnp.abs(w) + jnp.abs(w.max()) + jnp.abs(utility.max(axis=1)))

    def measure(w: Array, error: Array) -> Array:
        return largest(error / sizes(w))

    def frozen(w: Array) -> Array:
        return lax.stop_gradient(residual(w))

    if callable(transition) and states > _LARGEST_DENSE:  # Newton's steps may be rough, but derivatives may not
        can_sweep = isinstance(transition, SparseTransition) and is_cpu()  # a sweep is hundreds of small operations
        invert, step = (_iterative(residual, sizes, sweeps if can_sweep else None, rough) for rough in (False, True))
    else:
        invert = step = implicit.dense(residual) if callable(transition) else implicit.factorized(jacobian)
    valid = problem.is_valid() & (lax.stop_gradient(discount) < 1)
    first = jnp.zeros(states, utility.dtype) if start is None else lax.stop_gradient(start - discount * start.max())
    max_steps = jnp.where(valid, max_steps, 0)
    if method == "iterate":
        end = iterations.iterate(lambda w: -frozen(w), first, measure, tolerance, max_steps, 1.0)
    else:
        newton = partial(iterations.undamped_newton, frozen, lambda w, error: lax.stop_gradient(step(w)[0](error)))
        end = newton(first, measure, tolerance, max_steps)
    end = end._replace(residual=lax.stop_gradient(end.residual))
    # Subtracting one huge value would round away the other states' values. In 64 bits, errors up to 1e-6 are accepted.
    size, value = jnp.abs(end.value), jnp.abs(end.value + discount * end.value.max() / (1 - discount))
    is_precise = jnp.all((size * jnp.finfo(size.dtype).eps ** (5 / 8) < 1) | (size < 1e3 * value))
    converged = valid & (end.residual <= tolerance) & lax.stop_gradient(is_precise)
    w = implicit.differentiable_root(residual, end.value, converged, invert)
    return _solution(w + discount * w[best(w)] / (1 - discount), choice_values(w), converged, end.steps, end.residual)
