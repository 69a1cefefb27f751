"""Step 1: each group's values and moving cost, from its counts of stayers and movers.

With `p = softmax(value)` and `kappa = exp(moving_cost)`, the unknowns are the log odds of staying in each
neighbourhood, `x = log(p / kappa)`. Then `p` is their softmax, and `kappa` is one over the sum of the odds. Each
neighbourhood has one equation, in its own x and a few numbers that the whole group shares. Every step and derivative
therefore takes time in proportion to the number of neighbourhoods.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.numerics import direct, implicit
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.guarded import is_known
from jaxmatch.numerics.iterations import reachable_tolerance
from jaxmatch.numerics.platform import is_cpu
from jaxmatch.parallel.resources import map_in_batches

METHODS = ("ml", "inversion")
FREE = "free"  # nothing is assumed of origins. Both methods then have one closed form, so this names a method too.
_MOST_STEPS, _LARGEST_LOG_ODDS = 500, 36.0  # beyond those odds, the chance of leaving is lost in rounding


class GroupCounts(NamedTuple):
    """One group's counts by neighbourhood, or with a first axis of groups, every group's."""

    stayers: Array
    movers: Array
    origin: Array | None  # shares, or None if they are stationary or free


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Values:
    """The groups' values of neighbourhoods and their moving costs, as `fit_values` returns them.

    Attributes:
        value: An array with shape (groups, neighbourhoods). Each row's exponentials sum to one.
        moving_cost: Each group's utility of moving, which is usually negative.
        converged: Whether each group's search converged.

    Examples:
        >>> from jaxmatch.models import sorting
        >>> found = sorting.fit_values(stayers=[[80, 80]], movers=[[10, 30]], method="free")
        >>> isinstance(found, sorting.Values), found.value.shape, found.converged.tolist()
        (True, (1, 2), [True])
    """

    value: Array
    moving_cost: Array
    converged: Array


def equations(method: str, x: Array, shared: Array, cells: GroupCounts) -> tuple[Array, Array]:
    """Return the errors of one group's estimating equations, in units of households.

    The first result has the equation of each of J neighbourhoods. The second, with shape (J, K), has each
    neighbourhood's terms in the K equations of the whole group, which sum to zero over neighbourhoods.

    `shared` has the logs of three numbers: the sum of the odds, the number of households, and the movers per unit of
    odds. The likelihood with known origins has a fourth: the movers over the predicted share who move.
    """
    stayers, movers, origin = cells
    (odds_sum, size, pull, *push), odds, stay, leave = (
        jnp.exp(shared),
        jnp.exp(x),
        jax.nn.sigmoid(x),
        jax.nn.sigmoid(-x),
    )
    moving = pull * odds
    staying = moving * odds if origin is None else size * origin * stay
    if method == FREE:  # those who left j are its stayers over its odds, and all who left are the movers
        own, terms = moving - movers, [stayers / odds - movers]
    elif method == "inversion":  # shares fit exactly, and the likelihood's slope along that path is zero
        own, elasticity = staying + moving - stayers - movers, 2.0 if origin is None else leave
        weight = (1.0 if origin is None else leave) / (elasticity * staying + moving)
        terms = [weight * (stayers * moving - movers * staying)]
    elif origin is None:
        own, terms = 2 * (staying - stayers) + moving - movers, [moving - movers]
    else:
        own = (push[0] * origin * stay - stayers) * leave + moving - movers
        terms = [moving - movers, push[0] * origin * leave - movers]
    return own, jnp.stack([size * (odds / odds_sum - 1 / len(x)), stayers + movers - size / len(x), *terms], axis=1)


class Slopes(NamedTuple):
    """The derivatives of `equations`, with each x eliminated by its own neighbourhood's equation."""

    own_in_x: Array  # (J,)
    terms_in_x: Array  # (J, K)
    x_in_shared: Array  # (J, K)
    reduced: Array  # (K, K): of the group's equations in the shared numbers

    @classmethod
    def at(cls, method: str, x: Array, shared: Array, cells: GroupCounts) -> Slopes:
        own_in_x, terms_in_x = jax.jvp(lambda x: equations(method, x, shared, cells), (x,), (jnp.ones_like(x),))[1]
        own, terms = jax.jacfwd(lambda shared: equations(method, x, shared, cells))(shared)
        x_in_shared = -own / own_in_x[:, None]
        return cls(own_in_x, terms_in_x, x_in_shared, terms.sum(axis=0) + terms_in_x.T @ x_in_shared)

    def solve(self, b: Array) -> Array:
        """Solve the linear system whose matrix is the Jacobian of all the equations."""
        own, group = jnp.split(b, [len(self.own_in_x)])
        shared = direct.solve(self.reduced, group - (own / self.own_in_x) @ self.terms_in_x)
        return jnp.concatenate([own / self.own_in_x + self.x_in_shared @ shared, shared])


def _positive_root(a: Any, b: Array, c: Array) -> Array:
    """Return the positive root of `a * q**2 + b * q = c`, without cancellation."""
    root = jnp.sqrt(b * b + 4 * a * c)
    return jnp.where(b >= 0, 2 * c / (b + root), (root - b) / (2 * a))


def _by_scalar_search(method: str, cells: GroupCounts, tolerance: float) -> tuple[Array, Array]:
    """Solve by a Newton search in one number, the movers per unit of odds. Return x and that number's log.

    Given that number, each neighbourhood's equation is a quadratic in its odds.
    """
    stayers, movers, origin = cells
    total = stayers + movers

    def odds_at(log_pull: Array) -> Array:
        pull = jnp.exp(log_pull)
        if origin is not None:
            return _positive_root(pull, total.sum() * origin + pull - total, total)
        return _positive_root(2 * pull, pull, total + stayers) if method == "ml" else _positive_root(pull, pull, total)

    def error(log_pull: Array) -> Array:
        shared = jnp.stack([0.0, jnp.log(total.sum()), log_pull])
        return equations(method, jnp.log(odds_at(log_pull)), shared, cells)[1][:, 2].sum()

    def step(state: Any) -> Any:
        here, low, high, _, count = state
        value, slope = jax.jvp(error, (here,), (jnp.ones_like(here),))
        low, high = jnp.where(value < 0, here, low), jnp.where(value < 0, high, here)
        there = here - jnp.clip(value / jnp.abs(slope), -2.0, 2.0)
        there = jnp.where((there >= low) & (there <= high), there, (low + high) / 2)
        return there, low, high, jnp.abs(there - here), count + 1

    first = jnp.log(movers.sum() ** 2 / (stayers.sum() * len(total)))
    state = first, first - 50, first + 50, jnp.ones_like(first), 0
    log_pull = lax.while_loop(lambda s: (s[3] > tolerance**0.5 / 100) & (s[4] < _MOST_STEPS), step, state)[0]
    return jnp.log(odds_at(log_pull)), log_pull[None]


def _by_ascent(cells: GroupCounts, start: Array, tolerance: float) -> tuple[Array, Array]:
    """Maximise the likelihood with known origins. Return x and the last two shared numbers.

    That likelihood need not be concave, so each step is the best of Newton's step and some safer ones.
    """
    stayers, movers, origin = cells
    assert origin is not None
    moved = movers.sum()

    def loglik(x: Array) -> Array:
        odds = jnp.exp(x)
        leaving = jnp.log(origin @ (1 / (1 + odds)) / odds.sum())
        return movers @ x - stayers @ jnp.log1p(1 / odds) + moved * leaving

    def step(state: Any) -> Any:
        x, _, count, here = state
        odds = jnp.exp(x)
        p, stay, leave = odds / odds.sum(), odds / (1 + odds), 1 / (1 + odds)
        lost = origin * stay * leave / (origin @ leave)
        gradient = stayers * leave + movers - moved * (p + lost)
        bend, columns = stayers * stay * leave + moved * lost * (leave - stay), jnp.stack([p, lost])

        def direction(diagonal: Array) -> Array:
            """Return the step for a Hessian that is minus this diagonal, plus two outer products."""
            (a, b), (c, d) = (columns / diagonal[None]) @ columns.T + jnp.diag(jnp.array([-1.0, 1.0]) / moved)
            u, v = columns @ (gradient / diagonal)
            return jnp.clip(
                (gradient - jnp.stack([d * u - b * v, a * v - c * u]) @ columns / (a * d - b * c)) / diagonal, -1, 1
            )

        newton = direction(jnp.maximum(jnp.abs(bend + moved * p), 1e-4 * moved * p))
        safe = direction(moved * p + jnp.abs(bend) + moved * lost * leave / 10)
        moves = jnp.stack([newton, newton / 3, safe, safe / 10])
        there = jnp.nan_to_num(jax.vmap(loglik)(x[None] + moves), nan=-jnp.inf)
        best = jnp.argmax((there - here).at[0].add(tolerance * jnp.abs(here)))
        return x + moves[best], jnp.abs(newton).max(), count + 1, there[best]

    def unfinished(state: Any) -> Array:  # in very thin cells the likelihood may rise for ever as the odds grow
        return (state[1] > tolerance**0.5 / 100) & (state[2] < _MOST_STEPS) & (state[0].max() < _LARGEST_LOG_ODDS)

    x = lax.while_loop(unfinished, step, (start, jnp.ones_like(moved), 0, loglik(start)))[0]
    return x, jnp.log(moved / jnp.stack([jnp.exp(x).sum(), origin @ jax.nn.sigmoid(-x)]))


def _solve_group(method: str, cells: GroupCounts) -> tuple[Array, Array, Array]:
    held, count = lax.stop_gradient(cells), len(cells.stayers)
    tolerance = reachable_tolerance(1e-12, cells.stayers.dtype)
    if method == FREE:
        pull = held.movers.sum() / (held.stayers / held.movers).sum()
        x, rest = jnp.log(held.movers / pull), jnp.log(pull)[None]
    elif method == "ml" and held.origin is not None:
        x, rest = _by_ascent(held, _by_scalar_search(method, held._replace(origin=None), tolerance)[0], tolerance)
    else:
        x, rest = _by_scalar_search(method, held, tolerance)
    size = jnp.sum(held.stayers + held.movers)
    found = jnp.concatenate([x, jnp.stack([jax.nn.logsumexp(x), jnp.log(size)]), rest])

    def residual(unknowns: Array) -> Array:
        own, terms = equations(method, unknowns[:count], unknowns[count:], cells)
        return jnp.concatenate([own, terms.sum(axis=0)])

    def newton_step(unknowns: Array, b: Array) -> Array:
        return Slopes.at(method, unknowns[:count], unknowns[count:], cells).solve(b)

    converged = lax.stop_gradient(jnp.abs(newton_step(found, residual(found))).max() <= min(1e4 * tolerance, 0.01))
    found = implicit.differentiable_root(residual, found, converged, implicit.supplied(newton_step))
    return found[:count], found[count:], converged


@partial(jax.jit, static_argnums=0)
def solve(method: str, cells: GroupCounts) -> tuple[Array, Array, Array]:
    """Return each group's log odds of staying, its shared numbers (see `equations`), and whether it converged."""
    if cells.origin is not None:
        cells = cells._replace(origin=cells.origin / cells.origin.sum(axis=1, keepdims=True))
        if method == "ml" and is_cpu():  # groups differ a hundredfold in their steps, and would wait for the slowest
            return lax.map(partial(_solve_group, method), cells)
    return map_in_batches(partial(_solve_group, method), cells, cells.stayers.shape[1])


@partial(jax.jit, static_argnums=0)
def _values(method: str, cells: GroupCounts) -> Values:
    x, shared, converged = solve(method, cells)
    return Values(x - shared[:, :1], -shared[:, 0], converged)


@matching_labels(stayers="GJ", movers="GJ", origin="GJ")
def fit_values(stayers: ArrayLike, movers: ArrayLike, origin: ArrayLike | None = None, *, method: str = "ml") -> Values:
    """Estimate each group's values of the neighbourhoods and its moving cost, from counts of stayers and movers.

    The model is that of `choice_shares`. The result is differentiable in the counts. Series and DataFrames are matched
    to `stayers` by label, and the result is in its order.

    Args:
        stayers: The number of households who stayed, with shape (groups, neighbourhoods).
        movers: The number who moved, by destination, in the same shape. Every group needs some households in every
            neighbourhood. `Sorting` fills empty cells, but this function does not.
        origin: Last year's shares, in the same shape. Without them, `"ml"` and `"inversion"` assume that they equal
            this year's, which is wrong if tastes change with age.
        method: `"ml"` maximises the likelihood. `"inversion"` chooses values that match each neighbourhood's share
            exactly, and maximises over the moving cost alone. `"free"` assumes nothing about last year's shares. Its
            values are the logs of the movers' shares, so every neighbourhood needs some movers.

    Returns:
        A `Values`.

    Examples:
        Movers split evenly, so `p = 1/2`. Four families in five stay, so `exp(moving_cost)` is 1/8.

        >>> from jaxmatch.models import sorting
        >>> found = sorting.fit_values(stayers=[[60, 20]], movers=[[10, 10]], method="free")
        >>> np.exp(found.value).round(3).tolist(), np.exp(found.moving_cost).round(3).tolist()
        ([[0.5, 0.5]], [0.125])
    """
    check_choice("method", method, (*METHODS, FREE))
    if method == FREE and origin is not None:
        raise InputError('method="free" is for unknown origins. Leave out origin, or use method="ml".')
    given: list[Any] = [x if x is None or not is_known(x) else np.asarray(x, float) for x in (stayers, movers, origin)]
    cells = jax.device_put(GroupCounts(*given))
    if cells.stayers.ndim != 2 or len({x.shape for x in jax.tree.leaves(cells)}) > 1:
        raise InputError("stayers, movers and any origin must each have shape (groups, neighbourhoods).")
    if is_known(cells):
        stayed, moved, *before = map(np.asarray, jax.tree.leaves(cells))
        is_good = (np.minimum(stayed, moved) >= 0) & (stayed + moved > 0) & np.isfinite(stayed + moved)
        if method == FREE and not moved.all():
            raise InputError('method="free" needs movers in every cell. Add half a mover to each, as Sorting does.')
        is_good &= (before[0] > 0) | ((before[0] == 0) & (stayed == 0)) if before else True
        if (bad := ~(is_good.all(axis=1) & stayed.any(axis=1) & moved.any(axis=1))).any():
            raise InputError(
                f"The groups at positions {listing(np.flatnonzero(bad))} need some stayers, some movers, a positive "
                "count in every neighbourhood, and a positive origin wherever there are stayers."
            )
    return _values(method, cells)
