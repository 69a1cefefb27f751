"""`jm.Draws`: means over simulation draws, computed a block at a time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import ndtri

from jaxmatch.errors import InputError, check_choice
from jaxmatch.inference.problem.trace import largest_intermediate
from jaxmatch.limits import MOST_DRAWS, MOST_ROWS, check_entries, check_size
from jaxmatch.numerics.batching import map_within_limit
from jaxmatch.numerics.draws import SOBOL_BITS, sobol_digits
from jaxmatch.numerics.guarded import logsumexp, rounding
from jaxmatch.numerics.platform import is_cpu
from jaxmatch.parallel import resources

Integrand = Callable[[Any, Any, Array], Array]  # of the parameters, one unit's data, and a block of its draws

_CPU_ENTRIES = 12_000  # in a block's largest array; beyond this it leaves the cache, and sums take twice as long
_FEWEST_IN_A_BLOCK, _TRIAL_BLOCK = 32, 256  # draws


@jax.tree_util.register_pytree_node_class
class Draws:
    """Quasi-random draws for each unit, such as a person, and means over them for simulated likelihoods.

    All units share one set of scrambled Sobol points, and each has its own random digital shift of that set. Their
    simulation errors are therefore independent. A draw is computed when it is needed, so memory does not grow with
    units times draws. The object is a pytree: put it in the data that you pass to `jm.mle`.

    Args:
        units: The number of units, which are the rows of the likelihood.
        draws: How many draws each unit gets. The points are most even if this is a power of two.
        dimensions: How many independent numbers make one draw.
        seed: For the scrambling and the shifts.
        distribution: `"normal"`, or `"uniform"` between zero and one.

    Example:
        The mean of `exp(s * z)` over standard normal `z` is `exp(s**2 / 2)`.

        >>> draws = jm.Draws(units=2, draws=2**14)
        >>> log_means = draws.log_mean(lambda scale, x, z: scale * x * z[0], 0.5, jnp.array([1.0, 2.0]))
        >>> np.round(np.asarray(log_means), 1).tolist()
        [0.1, 0.5]
    """

    def __init__(
        self, units: int, draws: int = 1000, dimensions: int = 1, seed: int = 0, *, distribution: str = "normal"
    ) -> None:
        check_size("units", units, MOST_ROWS)
        check_size("draws", draws, MOST_DRAWS)
        check_size("dimensions", dimensions, 20_000)
        check_size("seed", seed, 2**63, 0)
        check_choice("distribution", distribution, ("normal", "uniform"))
        for name, size in (("units", units), ("draws", draws)):
            check_entries({name: size, "dimensions": dimensions}, "Use fewer dimensions.")
        # The points have a first axis of length one, so that an estimator never mistakes them for rows of data.
        self._points: Any = sobol_digits(draws, dimensions, seed).T[None]
        self._shifts: Any = np.random.default_rng([seed, 1]).integers(2**SOBOL_BITS, size=(units, dimensions))
        self._shifts, self._distribution = self._shifts.astype(np.uint32), distribution

    def tree_flatten(self) -> tuple[tuple[Any, Any], str]:
        """Return the arrays and the distribution, for JAX."""
        return (self._points, self._shifts), self._distribution

    @classmethod
    def tree_unflatten(cls, distribution: str, arrays: Any) -> Draws:
        """Return the draws that `tree_flatten` took apart."""
        found = object.__new__(cls)
        (found._points, found._shifts), found._distribution = arrays, distribution
        return found

    def __repr__(self) -> str:
        return "Draws(units={}, dimensions={}, draws={}, distribution={!r})".format(*self.shape, self._distribution)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of units, dimensions and draws."""
        return len(self._shifts), *self._points.shape[1:]

    def values(self) -> Array:
        """Return all the draws at once, with shape (units, dimensions, draws)."""
        check_entries(dict(zip(("units", "dimensions", "draws"), self.shape, strict=True)), "Use mean or log_mean.")
        return _values(jnp.asarray(self._points) ^ self._shifts[:, :, None], self._distribution)

    def first(self, draws: int) -> Draws:
        """Return each unit's first draws, as for the option `fewer_draws` of `jm.mle`."""
        check_size("draws", draws, self.shape[2])
        return self.tree_unflatten(self._distribution, (self._points[:, :, :draws], self._shifts))

    def fresh(self) -> Draws:
        """Return as many draws again, with new shifts, as for the option `fresh_draws` of `jm.mle`."""
        rng = np.random.default_rng(np.asarray(self._shifts)[:4].ravel())
        shifts = rng.integers(2**SOBOL_BITS, size=self._shifts.shape).astype(np.uint32)
        return self.tree_unflatten(self._distribution, (self._points, shifts))

    def mean(self, function: Integrand, params: Any, data: Any) -> Array:
        """Return each unit's mean of a function over its draws.

        Args:
            function: `function(params, row, draws)` gets one unit's row of each array in `data`, and a block of its
                draws with shape (dimensions, block). It returns an array whose last axis is the block.
            params: Any pytree of floats.
            data: Any pytree of arrays whose first axis is the units.

        Returns:
            An array whose first axis is the units, and whose other axes are the function's without the block.
        """
        plan, given = self._planned(function, params, data, is_log=False)

        def one_unit(block: Callable[..., Array], blocks: Any) -> Array:
            sums = lax.map(lambda own: jnp.tensordot(block(params, own[0]), own[1].astype(float), 1), blocks)
            return sums.sum(axis=0) / self.shape[2]

        return _each_unit(plan, given, one_unit)

    def log_mean(self, log_function: Integrand, params: Any, data: Any) -> Array:
        """Return the log of each unit's mean of `exp(log_function)` over its draws, which cannot underflow.

        This is a simulated log-likelihood if `log_function` is the log probability of a unit's data given its draws.
        Every unit's score then comes from one pass, so declare `cheap_scores=True` in `jm.Likelihood`.

        Args:
            log_function: `log_function(params, row, draws)` gets one unit's row of each array in `data`, and a block
                of its draws with shape (dimensions, block). It returns shape (block,).
            params: Any pytree of floats.
            data: Any pytree of arrays whose first axis is the units.

        Returns:
            An array with shape (units,).
        """
        params = jax.tree.map(partial(jnp.asarray, dtype=float), params)
        plan, given = self._planned(log_function, params, data, is_log=True)
        return _log_sums(plan, params, given) - np.log(self.shape[2])

    def _planned(self, function: Integrand, params: Any, data: Any, is_log: bool) -> tuple[_Plan, _Given]:
        """Choose the sizes of blocks and batches, and trace the function on one block."""
        (units, dimensions, count), data = self.shape, jax.tree.map(jnp.asarray, data)
        if shapes := [x.shape for x in jax.tree.leaves(data) if x.shape[:1] != (units,)]:
            raise InputError(f"Every array in data needs a row for each of the {units:,} units, not {shapes[0]}.")
        row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), data)

        def traced(size: int) -> Any:
            closed = jax.make_jaxpr(function)(params, row, jax.ShapeDtypeStruct((dimensions, size), jnp.zeros(0).dtype))
            found = [x.shape for x in closed.out_avals]
            if len(found) != 1 or (found[0] if is_log else found[0][-1:]) != (size,):
                raise InputError(
                    f"Given a block of {size} draws, the function returns the shapes {found}. It must return one array "
                    f"with {'one value for each draw' if is_log else 'the draws on its last axis'}."
                )
            return closed

        per_draw = max(dimensions, largest_intermediate(traced(_TRIAL_BLOCK).jaxpr) // _TRIAL_BLOCK)
        limit = min(resources.batch_entries(), _CPU_ENTRIES) if is_cpu() else resources.batch_entries()
        blocks = -(-count // max(_FEWEST_IN_A_BLOCK, limit // per_draw))
        size = -(-count // blocks)
        closed = traced(size)
        plan = _Plan(closed.jaxpr, size, max(1, limit // (size * per_draw)), self._distribution)
        return plan, _Given(closed.consts, data, jnp.asarray(self._points[0]), jnp.asarray(self._shifts))


class _Plan(NamedTuple):
    jaxpr: Any  # the function on one block
    size: int  # draws in a block
    batch: int  # units at a time
    distribution: str


class _Given(NamedTuple):
    """Every array but the parameters. What the function closes over is among them, since it may be traced."""

    constants: Any
    data: Any
    points: Array
    shifts: Array


def _values(digits: Array, distribution: str) -> Array:
    uniform = jnp.minimum((digits.astype(float) + 0.5) / 2**SOBOL_BITS, 1 - rounding())
    return ndtri(uniform) if distribution == "normal" else uniform


def _each_unit(plan: _Plan, given: _Given, one_unit: Callable[[Callable[..., Array], Any], Any]) -> Any:
    """Stack `one_unit(block, blocks)` over the units.

    `block(params, points)` is the unit's function. `blocks` has each block's points, and which of them are not padding.
    """
    dimensions, count = given.points.shape
    padded = jnp.pad(given.points, [(0, 0), (0, -count % plan.size)], mode="edge")
    points = padded.reshape(dimensions, -1, plan.size).swapaxes(0, 1)
    blocks = points, (jnp.arange(padded.shape[1]) < count).reshape(-1, plan.size)

    def at(unit: Array) -> Any:
        row, shift = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, unit, 0, False), (given.data, given.shifts))

        def block(params: Any, points: Array) -> Array:
            arguments = jax.tree.leaves((params, row, _values(points ^ shift[:, None], plan.distribution)))
            return jax.core.eval_jaxpr(plan.jaxpr, given.constants, *arguments)[0]

        return one_unit(block, blocks)

    # A reverse pass computes each unit again, so that it does not keep every draw.
    units, at = jnp.arange(len(given.shifts)), jax.checkpoint(at, prevent_cse=False)
    return lax.map(at, units) if plan.batch == 1 else map_within_limit(at, units, 1, plan.batch)


def _plain_log_sums(plan: _Plan, params: Any, given: _Given) -> Array:
    def one_unit(block: Callable[..., Array], blocks: Any) -> Array:
        return logsumexp(lax.map(lambda own: logsumexp(block(params, own[0]), where=own[1]), blocks))

    return _each_unit(plan, given, one_unit)


_log_sums = jax.custom_jvp(_plain_log_sums, nondiff_argnums=(0,))


@partial(_log_sums.defjvp, symbolic_zeros=True)
def _by_scores(plan: _Plan, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate each block in reverse while it is in the cache, which gives a unit's score in all parameters."""
    (params, given), is_still = primals, lambda move: isinstance(move, SymbolicZero)
    if not all(map(is_still, jax.tree.leaves(tangents[1]))):
        moves = jax.tree.map(lambda move: np.zeros(move.shape, move.dtype) if is_still(move) else move, tangents)
        return jax.jvp(partial(_plain_log_sums, plan), tuple(primals), tuple(moves))

    def one_unit(block: Callable[..., Array], blocks: Any) -> tuple[Array, Any]:
        of_block = jax.value_and_grad(lambda params, own: logsumexp(block(params, own[0]), where=own[1]))
        logs, scores = lax.map(partial(of_block, params), blocks)
        total = logsumexp(logs)
        return total, jax.tree.map(lambda score: jnp.tensordot(jnp.exp(logs - total), score, 1), scores)

    totals, scores = _each_unit(plan, given, one_unit)
    pairs = zip(jax.tree.leaves(scores), jax.tree.leaves(tangents[0]), strict=True)
    changes = (jnp.tensordot(score, move, move.ndim) for score, move in pairs if not is_still(move))
    return totals, sum(changes, jnp.zeros_like(totals))
