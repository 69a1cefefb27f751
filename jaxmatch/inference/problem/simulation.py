"""`jm.Draws`: means over simulation draws, computed a block at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.errors import InputError, check_choice
from jaxmatch.inference.problem.trace import largest_intermediate
from jaxmatch.limits import MOST_DRAWS, MOST_ROWS, check_entries, check_size
from jaxmatch.numerics.batching import map_slices
from jaxmatch.numerics.draws import SOBOL_BITS, sobol_digits
from jaxmatch.numerics.guarded import is_known, logsumexp, rounding
from jaxmatch.numerics.scores import map_with_scores
from jaxmatch.parallel import resources

Integrand = Callable[[Any, Any, Array], Array]  # of the parameters, one unit's data, and a block of its draws

_MOST_KEPT = 2**22  # numbers, which take 34 MB
_FEWEST_IN_A_BLOCK, _TRIAL_BLOCK = 32, 256  # draws


class _Arrays(NamedTuple):
    points: Any  # (1, dimensions, draws) digits; the first axis keeps an estimator from taking them for rows of data
    shifts: Any  # (units, dimensions) digits
    kept: Any  # (units, dimensions, draws) normal draws, or None if they are computed at each use


def _arrays(points: np.ndarray, seed: Any, units: int, distribution: str) -> _Arrays:
    """Draw the units' shifts. Normal quantiles take a third of a mixed logit's time, so a small set is kept."""
    from scipy.special import ndtri

    shifts = np.random.default_rng(seed).integers(2**SOBOL_BITS, size=(units, len(points))).astype(np.uint32)
    is_kept = distribution == "normal" and units * points.size <= _MOST_KEPT
    kept = ndtri(((points[None] ^ shifts[:, :, None]) + 0.5) / 2**SOBOL_BITS) if is_kept else None
    return jax.device_put(_Arrays(points[None], shifts, kept))


@jax.tree_util.register_pytree_node_class
class Draws:
    """Quasi-random draws for each unit, such as a person, with methods that average a function over them.

    All units share one set of scrambled Sobol points, which cover the distribution more evenly than random draws do.
    Each unit has its own random shift of that set, so the units' simulation errors are independent. Beyond four
    million numbers, a draw is computed when it is needed, so memory does not grow with units times draws. The object
    is a pytree: put it in the data for `jm.mle`.

    Args:
        units: The number of units, which are the rows of the likelihood.
        draws: How many draws each unit gets. The points are most even if this is a power of two.
        dimensions: How many independent numbers make one draw.
        seed: The seed of the scrambling and the shifts.
        distribution: `"normal"` for standard normal draws, or `"uniform"` between zero and one.

    Examples:
        >>> draws = jm.Draws(units=2, draws=1024)
        >>> np.std(draws.values(), axis=2).round(2).tolist()  # of each unit's standard normal draws
        [[1.0], [1.0]]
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
        points = sobol_digits(draws, dimensions, seed).T
        self._arrays, self._distribution = _arrays(points, [seed, 1], units, distribution), distribution

    def tree_flatten(self) -> tuple[tuple[Any, ...], str]:
        """Take the object apart, so that JAX can pass it through `jit`. You need not call this yourself.

        Returns:
            The arrays, and the name of the distribution.

        Examples:
            >>> jm.Draws(units=2, draws=1024).tree_flatten()[1]
            'normal'
        """
        return tuple(self._arrays), self._distribution

    @classmethod
    def tree_unflatten(cls, distribution: str, arrays: Any) -> Draws:
        """Rebuild the draws that `tree_flatten` took apart. JAX calls this, and you need not.

        Args:
            distribution: The name of the distribution.
            arrays: The arrays that `tree_flatten` returned.

        Returns:
            A `Draws`.

        Examples:
            >>> arrays, distribution = jm.Draws(units=2, draws=1024).tree_flatten()
            >>> jm.Draws.tree_unflatten(distribution, arrays).shape
            (2, 1, 1024)
        """
        found = object.__new__(cls)
        found._arrays, found._distribution = _Arrays(*arrays), distribution
        return found

    def __repr__(self) -> str:
        return "Draws(units={}, dimensions={}, draws={}, distribution={!r})".format(*self.shape, self._distribution)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of units, dimensions and draws."""
        return *self._arrays.shifts.shape, self._arrays.points.shape[2]

    def values(self) -> Array:
        """Return all the draws as one array.

        Returns:
            An array with shape (units, dimensions, draws).

        Examples:
            Four Sobol points put one draw in each quarter of the unit interval.

            >>> values = jm.Draws(units=1, draws=4, distribution="uniform").values()
            >>> sorted(int(4 * value) for value in values[0, 0].tolist())
            [0, 1, 2, 3]
        """
        check_entries(dict(zip(("units", "dimensions", "draws"), self.shape, strict=True)), "Use mean or log_mean.")
        return jax.vmap(self._of_unit)(self._arrays.shifts, self._arrays.kept)

    def first(self, draws: int) -> Draws:
        """Return a smaller set with only each unit's first draws, as for the option `fewer_draws` of `jm.mle`.

        Args:
            draws: How many draws each unit keeps.

        Returns:
            A `Draws`.

        Examples:
            >>> jm.Draws(units=2, draws=1024).first(64)
            Draws(units=2, dimensions=1, draws=64, distribution='normal')
        """
        check_size("draws", draws, self.shape[2])

        def cut(array: Any) -> Any:  # in NumPy where it can be, which compiles nothing
            return jax.device_put((np.asarray(array) if is_known(array) else array)[:, :, :draws])

        points, kept = jax.tree.map(cut, (self._arrays.points, self._arrays.kept))
        return self.tree_unflatten(self._distribution, (points, self._arrays.shifts, kept))

    def fresh(self) -> Draws:
        """Return another set of draws of the same size, as for the option `fresh_draws` of `jm.mle`.

        Returns:
            A `Draws` in which every unit has a new random shift. Calling this again on the original gives the same set.

        Examples:
            >>> draws = jm.Draws(units=2, draws=1024)
            >>> draws.fresh().shape, np.array_equal(draws.fresh().values(), draws.values())
            ((2, 1, 1024), False)
        """
        points, shifts = map(np.asarray, self._arrays[:2])
        arrays = _arrays(points[0], shifts[:4].ravel(), len(shifts), self._distribution)
        return self.tree_unflatten(self._distribution, arrays)

    def mean(self, function: Integrand, params: Any, data: Any) -> Array:
        """Return each unit's mean of a function over its draws.

        Args:
            function: `function(params, row, draws)` gets one unit's row of each array in `data`, and a block of its
                draws with shape (dimensions, block). It returns an array whose last axis is the block.
            params: Any pytree of floats.
            data: Any pytree of arrays whose first axis is the units.

        Returns:
            An array whose first axis is the units, and whose other axes are the function's without the block.

        Examples:
            The mean of `(s * x * z)**2` over standard normal `z` is `(s * x)**2`.

            >>> draws = jm.Draws(units=2, draws=1024)
            >>> means = draws.mean(lambda s, x, z: (s * x * z[0]) ** 2, 0.5, jnp.array([2.0, 4.0]))
            >>> np.round(np.asarray(means), 1).tolist()
            [1.0, 4.0]
        """
        data = self._checked(data)
        size, batch = self._sizes(function, params, data, is_log=False)

        def of_unit(unit: tuple[Any, Any]) -> Array:
            def of_block(block: tuple[Array, Array]) -> Array:
                return jnp.tensordot(function(params, unit[0], block[0]), block[1].astype(float), 1)

            return lax.map(of_block, self._blocks(unit[1], size)).sum(axis=0) / self.shape[2]

        return map_slices(of_unit, (data, self._arrays[1:]), batch)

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

        Examples:
            The log of the mean of `exp(s * x * z)` over standard normal `z` is `(s * x)**2 / 2`.

            >>> draws = jm.Draws(units=2, draws=1024)
            >>> log_means = draws.log_mean(lambda s, x, z: s * x * z[0], 0.2, jnp.array([1.0, 2.0]))
            >>> np.round(np.asarray(log_means), 2).tolist()
            [0.02, 0.08]
        """
        data = self._checked(data)
        size, batch = self._sizes(log_function, params, data, is_log=True)

        def of_block(given: tuple[Any, Any], block: tuple[Array, Array]) -> Array:
            return logsumexp(log_function(*given, block[0]), where=block[1])

        def of_unit(params: Any, unit: tuple[Any, Any]) -> Array:
            return logsumexp(map_with_scores(of_block, (params, unit[0]), self._blocks(unit[1], size), 1))

        return map_with_scores(of_unit, params, (data, self._arrays[1:]), batch) - math.log(self.shape[2])

    def _of_unit(self, shift: Array, kept: Array | None) -> Array:
        """Return one unit's draws, with shape (dimensions, draws)."""
        if kept is not None:
            return kept
        digits = (self._arrays.points[0] ^ shift[:, None]).astype(float)
        uniform = jnp.clip((digits + 0.5) / 2**SOBOL_BITS, rounding(), 1 - rounding())
        return 2**0.5 * lax.erf_inv(2 * uniform - 1) if self._distribution == "normal" else uniform

    def _blocks(self, unit: Any, size: int) -> tuple[Array, Array]:
        """Return one unit's draws as (blocks, dimensions, size), and which of them are not padding."""
        _, dimensions, count = self.shape
        padded = jnp.pad(self._of_unit(*unit), [(0, 0), (0, -count % size)], constant_values=0.5)
        is_drawn = jnp.arange(padded.shape[1]) < count
        return padded.reshape(dimensions, -1, size).swapaxes(0, 1), is_drawn.reshape(-1, size)

    def _checked(self, data: Any) -> Any:
        units, data = self.shape[0], jax.tree.map(jnp.asarray, data)
        if shapes := [x.shape for x in jax.tree.leaves(data) if x.shape[:1] != (units,)]:
            raise InputError(f"Every array in data needs a row for each of the {units:,} units, not {shapes[0]}.")
        return data

    def _sizes(self, function: Integrand, params: Any, data: Any, is_log: bool) -> tuple[int, int]:
        """Check the function on a trial block. Return how many draws make a block, and how many units a batch."""
        (_, dimensions, count), row = (
            self.shape,
            jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), data),
        )
        closed = jax.make_jaxpr(function)(params, row, np.zeros((dimensions, _TRIAL_BLOCK)))
        found = [x.shape for x in closed.out_avals]
        if len(found) != 1 or (found[0] if is_log else found[0][-1:]) != (_TRIAL_BLOCK,):
            raise InputError(
                f"Given a block of {_TRIAL_BLOCK} draws, the function returns the shapes {found}. It must return one "
                f"array with {'one value for each draw' if is_log else 'the draws on its last axis'}."
            )
        per_draw = max(dimensions, largest_intermediate(closed.jaxpr) // _TRIAL_BLOCK)
        limit = resources.batch_entries()
        blocks = -(-count // max(_FEWEST_IN_A_BLOCK, limit // per_draw))
        return -(-count // blocks), max(1, limit // (count * per_draw))
