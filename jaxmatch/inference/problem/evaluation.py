"""Values, Jacobians and Hessians of a call, in pieces of bounded size. Rows stay on the device until asked for."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.inference.problem import derivatives
from jaxmatch.inference.problem.calls import run_compiled
from jaxmatch.inference.problem.derivatives import InnerSolutions, Plan, Reduce
from jaxmatch.inference.problem.differences import differenced_hessian
from jaxmatch.inference.problem.independence import nearby, rows_together, same_rows
from jaxmatch.inference.problem.trace import Trace, trace_call
from jaxmatch.numerics.control_flow import array_module, is_traced, scan
from jaxmatch.numerics.platform import is_cpu
from jaxmatch.parallel import resources
from jaxmatch.parallel.processes import whole
from jaxmatch.parallel.spare_cores import on_spare_cores

_CACHE_ENTRIES = 2**19  # in a batch of rows that stays in a CPU's cache


class Batches(NamedTuple):
    """What one run of the program leaves on the device."""

    output: Any
    scores: Sequence[Any] = ()  # a (columns, rows) array for each block
    rows: np.ndarray | None = None  # each batch's first row and first new one, if the arrays have an axis of batches
    size: int = 0  # of a batch

    def on_host(self, array: Any, transposed: bool = False) -> Iterator[np.ndarray]:
        """Each batch's new rows."""
        values = whole(array)
        values = values.swapaxes(-1, -2) if transposed else values
        if self.rows is None:
            return iter([values])
        return (
            own[(done - first) * len(own) // self.size :] for own, (first, done) in zip(values, self.rows, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Weighted sums over the rows: each moment's, or the log-likelihood's alone."""

    vector: np.ndarray
    failures: Any  # how many inner solvers did not converge
    jacobian: np.ndarray  # (vector, columns)
    hessian: np.ndarray  # (free, columns), of the cotangent times the vector
    squares: np.ndarray  # of each column of the output
    batches: Callable[..., Iterator[Batches]]  # with `release=True`, each is freed once read, and later computed anew
    magnitude: Any = np.nan  # of a log-likelihood, the sum of its absolute values
    outer: np.ndarray = field(default_factory=lambda: np.zeros(0))  # its scores' outer product; at order 2 the diagonal
    inner: InnerSolutions | None = None

    @cached_property
    def _output(self) -> np.ndarray:
        return np.concatenate([own for x in self.batches() for own in x.on_host(x.output)], dtype=float)

    @property
    def output(self) -> Any:
        """The function's value for each row. Like `scores`, it is on the host unless it is traced."""
        if is_traced(self.vector):
            return jnp.concatenate([own for x in self.batches() for own in x.on_host(x.output)])
        return self._output

    @cached_property
    def scores(self) -> Any:
        """Each row's derivatives, with shape (rows, columns). The array may be read-only."""
        if is_traced(self.vector):
            return jnp.concatenate(next(self.batches()).scores)[: self.jacobian.shape[1]].T
        shape, done = (len(self.output), self.jacobian.shape[1]), 0
        found = np.empty(shape, order="F")  # which takes no memory until it is filled
        for run in self.batches(release=True):
            for blocks in zip(*(run.on_host(block, True) for block in run.scores), strict=True):
                if blocks[0].shape == shape and blocks[0].dtype == float:
                    return blocks[0]
                found[done : done + len(blocks[0])] = np.hstack(blocks)[:, : shape[1]]
                done += len(blocks[0])
        return found

    @cached_property
    def products(self) -> np.ndarray:
        """Return the unweighted cross products of the output's columns."""
        return sum((whole(derivatives.products(x.output, x.rows)) for x in self.batches()), np.zeros(()))


class LatestEvaluation:
    """Keeps one evaluation, since an optimiser in Python asks for a point's value and then for its derivatives.

    Each thread has its own, so that searches from several starts can run at once.
    """

    def __init__(self) -> None:
        self._own = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return LatestEvaluation, ()

    def at(self, raw: Any, order: int, evaluate: Callable[[], Evaluation]) -> Evaluation:
        """Return the kept evaluation if it is at this point and of this order or higher, and otherwise a new one."""
        if is_traced(raw):
            return evaluate()
        kept = vars(self._own)
        if kept.get("point") != raw.tobytes() or kept["order"] < order:
            kept.clear()  # free the old scores before making new ones
            found = evaluate()
            kept.update(point=raw.tobytes(), order=order, found=found)
        return kept["found"]

    def forget(self) -> None:
        vars(self._own).clear()


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Evaluates a call at free coordinates, holding the estimates of earlier fits."""

    trace: Trace
    free: int
    inputs: np.ndarray
    weights: Any  # of the rows, on the device
    reduce: Reduce | None = None
    extra: Any = None
    batch: int | None = None  # rows at a time, only where rows have been seen not to depend on one another
    allowed: int = field(default_factory=resources.largest_array)  # entries in an array, over a block's columns

    def block(self, order: int) -> int:
        """Columns at a time, in blocks of equal size so that one compilation serves all."""
        return self._blocks[order == 2]

    @cached_property
    def _blocks(self) -> tuple[int, int]:
        return self._block_for(self.trace.first_width), self._block_for(self.trace.width)

    def _block_for(self, width: int) -> int:
        width = width * (self.batch or self.trace.shape[0]) // self.trace.shape[0]
        columns = max(self.free, 1)
        blocks = -(-columns // max(1, self.allowed // max(width, 1)))
        if self.trace.traits.batches_itself and blocks > 1:  # they run side by side, so an odd one would run alone
            blocks += blocks % 2
        return -(-columns // blocks)

    def is_one_pass(self, order: int) -> bool:
        return self.block(order) >= self.free

    def _runs(self, columns: int) -> Sequence[np.ndarray | None]:
        """The batches of each run. The last overlaps the one before, and any that fill up a run have no new rows."""
        if self.batch is None:
            return [None]
        count, batches = self.trace.shape[0], -(-self.trace.shape[0] // self.batch)
        runs = min(batches, -(-math.prod(self.trace.shape) * columns // self.allowed))
        each = -(-batches // runs)
        done = np.minimum(self.batch * np.arange(each * -(-batches // each)), count)
        return list(np.column_stack([np.minimum(done, count - self.batch), done]).reshape(-1, each, 2))

    def first_inner_solutions(self) -> InnerSolutions | None:
        call = self.trace.call
        return InnerSolutions.first(call, self.free + len(self.inputs), self.block(1)) if call.warm else None

    def _passes(
        self, x: Any, order: int, columns: range, cotangent: Any, inner: Any
    ) -> Iterator[tuple[list[Any], Batches, Any]]:
        """Yield for each run: each block's sums, what stays on the device, and the inner solutions."""
        xp, block, batch = array_module(x), self.block(order) * bool(order), self.batch
        plan = Plan(self.reduce, order, block, None if batch is None else (self.trace.shape[0], batch))
        points = xp.array([xp.concatenate([x, xp.array([column], float)]) for column in columns[:: block or 1] or [0]])

        def one_block(rows: Any, inner: Any, numbers: Any) -> tuple[Any, Any]:
            arguments = numbers, inner, rows, self.weights, self.extra, cotangent
            small, large, inner = run_compiled(self.trace.call, derivatives.run, (plan,), *arguments)
            return inner, (xp.asarray(small, dtype=float), *large)

        for rows in self._runs(max(self.free, 1) if order and self.reduce is None else 1):
            if self.trace.traits.batches_itself and inner is None and not is_traced(points):
                blocks = [block for _, block in on_spare_cores(partial(one_block, rows, None), points)]
            else:
                inner, blocks = scan(partial(one_block, rows), inner, points)
            sums, outputs, scores = map(list, zip(*blocks, strict=True))
            yield sums, Batches(outputs[-1], scores, rows, batch or 0), inner

    def evaluate(
        self, raw: Any, order: int, cotangent: Any = None, *, inner: Any = None, in_inputs: bool = False
    ) -> Evaluation:
        """Differentiate `order` times, in the free coordinates or else in the inputs. Solvers start from `inner`."""
        if order == 2 and self.has_differenced_hessian and not in_inputs:
            return self._with_differenced_hessian(raw, self.evaluate(raw, 1, inner=inner))
        x, block = self._joined(raw), self.block(order) if order else 0
        inner = self.first_inner_solutions() if inner is None else inner
        columns = range(self.free, len(x)) if in_inputs else range(self.free if order else 0)
        width, is_likelihood = len(columns), self.reduce is None
        cotangent = cotangent if order == 2 and not is_likelihood else None
        is_kept = self.batch is None or np.prod(self.trace.shape) * max(width * is_likelihood, 1) <= 8 * self.allowed
        is_crossed = is_likelihood and order == 1 and width > block
        kept: list[Batches] = []
        total, outer = np.zeros((1, 1)), np.zeros(())
        with np.errstate(invalid="ignore"):
            for sums, batches, solved in self._passes(x, order, columns, cotangent, inner):
                total, kept, inner = total + array_module(x).array(sums), [*kept, batches] if is_kept else [], solved
                if is_crossed:
                    outer = outer + whole(
                        derivatives.outer_product(self.batch, batches.scores, batches.rows, self.weights)
                    )

        def again(release: bool = False) -> Iterator[Batches]:
            if not kept:
                return (own for _, own, _ in self._passes(x, order, columns, cotangent, inner))
            waiting = kept[::-1]
            if release:
                kept.clear()
            return (waiting.pop() for _ in range(len(waiting)))

        second, squares = block * len(x) * (order == 2), 0 if self.weights is None else self.trace.shape[-1]
        size = 1 if is_likelihood else (total.shape[1] - 1 - second - squares) // (1 + block)
        middle, end = 1 + size + size * block, total.shape[1] - second
        jacobian = total[:, 1 + size : middle].reshape(-1, size)[:width].T
        hessian = total[:, end:].reshape(len(total) * block * (order == 2), len(x))[:width, : self.free].T
        failures, vector, rest = total[0, 0], total[0, 1 : 1 + size], total[:, middle:end]
        if not is_likelihood:
            return Evaluation(vector, failures, jacobian, hessian, rest[0], again, inner=inner)
        if order == 1:
            outer = (outer if is_crossed else rest[0, 2:].reshape(block, block))[:width, :width]
        else:
            outer = rest[:, 2:].ravel()[:width]
        return Evaluation(vector, failures, jacobian, hessian, rest[0, :1], again, rest[0, 1], outer, inner)

    @property
    def has_differenced_hessian(self) -> bool:
        return self.trace.traits.costly_hessian and self.reduce is None and self.free > 0

    def _with_differenced_hessian(self, raw: Any, first: Evaluation) -> Evaluation:
        def gradient_at(point: Any) -> Any:
            return self.evaluate(point, 1, inner=first.inner).jacobian[0]

        return replace(first, hessian=differenced_hessian(gradient_at, raw, first.jacobian[0], first.outer))

    def concentrated(self, raw: np.ndarray, root: np.ndarray, inner: Any) -> np.ndarray:
        """The point with any coordinates that enter linearly set to minimise the length of `root @ vector`."""
        return raw

    def batched(self, raw: np.ndarray) -> Derivatives:
        """Work in batches of rows if the problem is large, a batch is smaller, and it gives the same values."""
        count, entries = self.trace.shape[0], self.trace.first_width * self.free
        if count * self.free > 4 * self.allowed:  # the scores, where a function supplies its own
            entries = max(entries, count * self.free)
        wanted = min(self.allowed, _CACHE_ENTRIES) if self.reduce is None and is_cpu() else self.allowed
        fewest = min(256, max(1, self.allowed * count // self.trace.width))
        size = 2 ** int(np.log2(max(fewest, wanted * count // max(entries, 1))))
        is_small = entries <= min(8 * wanted, 4 * self.allowed) and self.trace.width <= 16 * self.allowed
        if is_small or count < 2 * size or self.trace.is_divided or self.trace.traits.batches_itself:
            return self
        try:
            call = jax.eval_shape(lambda call: call.on_rows(count, 0, size), self.trace.call)
            part = trace_call(call, self._joined(raw), self.trace.traits)
        except Exception:  # the user's function may refuse a part of the rows in any way
            return self
        shrinks = part.width <= 2 * self.trace.width * size / count  # not if one equilibrium serves all rows
        candidate, is_cut = replace(self, batch=size), part.shape == (size, *self.trace.shape[1:])
        return candidate if is_cut and shrinks and candidate.batches_agree(nearby(raw)) else self

    def _joined(self, raw: np.ndarray) -> np.ndarray:
        return array_module(raw).concatenate([raw, self.inputs])

    def batches_agree(self, raw: np.ndarray, known: Callable[[], Evaluation] | None = None) -> bool:
        """Return whether the rows computed in batches equal those computed together."""
        if self.batch is None:
            return True
        found = self.evaluate(raw, 0) if known is None else known()
        return same_rows(found.output, rows_together(self.trace, self._joined(raw), self.allowed))

    def whole_trace(self) -> Trace:
        """Return a trace whose output has all rows in one array, although they are still computed in batches."""
        return self.trace if self.batch is None else self.trace.in_batches(self.batch)
