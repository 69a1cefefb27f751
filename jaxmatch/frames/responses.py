"""A design matrix as a JAX function of one of its table's columns, for derivatives and counterfactual values."""

from __future__ import annotations

import ast
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float

from jaxmatch.errors import InputError, held_warnings
from jaxmatch.frames import formulas
from jaxmatch.frames.checks import numbers
from jaxmatch.frames.expressions import COLUMNS, resolve

Summaries = tuple[tuple[str, tuple[int, int | None], float], ...]  # a factor, a place in its text, and the value there


class _WithSummaries(ast.NodeTransformer):
    """Puts the fitted value of each summary, such as `prices.mean()`, in its place."""

    def __init__(self, expression: str, summaries: Summaries) -> None:
        self._values = {place: value for factor, place, value in summaries if factor == expression}

    def visit(self, node: Any) -> Any:
        place = (node.col_offset, node.end_col_offset) if isinstance(node, ast.expr) else None
        if place is not None and place in self._values:
            return ast.copy_location(ast.Constant(self._values[place]), node)
        return self.generic_visit(node)


def _evaluate(expression: str, columns: dict[str, Any], library: Any, summaries: Summaries) -> Any:
    """A factor of a formula, with NumPy or JAX behind its functions."""
    if expression in columns:
        return columns[expression]
    functions = {name: getattr(library, name) for name in ("log", "log2", "log10", "exp", "exp2", "abs")}
    tree = _WithSummaries(expression, summaries).visit(resolve(expression, columns).tree)
    code = compile(ast.Expression(tree), "<formula>", "eval")
    return eval(code, {"np": library, "I": lambda x: x, "exp10": lambda x: 10.0**x, COLUMNS: columns, **functions})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Response:
    """Each design column is `rest` times some factors that read `column`. Rows may be selected with `jax.tree.map`."""

    rest: Any  # (rows, K)
    others: dict[str, Any]  # further columns that those factors read, each (rows,)
    column: str = field(metadata={"static": True})
    factors: tuple[tuple[str, ...], ...] = field(metadata={"static": True})
    summaries: Summaries = field(default=(), metadata={"static": True})

    def __call__(self, values: Any, library: Any = jnp) -> Float[Array, "rows K"]:
        columns = self.others | {self.column: values}
        products = [library.ones_like(values)] * len(self.factors)
        for k, expressions in enumerate(self.factors):
            for expression in expressions:
                products[k] = products[k] * _evaluate(expression, columns, library, self.summaries)
        return self.rest * library.stack(products, axis=-1) if products else self.rest


def response(design: formulas.Design, table: pd.DataFrame, column: str, other: pd.DataFrame | None = None) -> Response:
    """Return the design as a function of `column`, on the `table` that it was made from, or on an `other` table."""
    from formulaic.parser.types import Factor, Term

    terms = list(design._spec.formula)
    reads = {f.expr: formulas.columns_used([Term([f])], table) for term in terms for f in term.factors}
    moving = {expr: f"_moving_{i}" for i, expr in enumerate(reads) if column in reads[expr]}
    matrix = design.matrix if other is None else design.apply(other)
    if not moving:
        return Response(matrix, {}, column, ((),) * len(design.names))
    held = [
        Term([Factor(moving[f.expr], eval_method="lookup") if f.expr in moving else f for f in term.factors])
        for term in terms
    ]
    with held_warnings():  # which the design gave when it was made
        rest = formulas.from_terms(held, table.assign(**(ones := dict.fromkeys(moving.values(), 1.0))))
    constant, table = (rest.matrix, table) if other is None else (rest.apply(other.assign(**ones)), other)
    factors = tuple(tuple(f.expr for f in term.factors if f.expr in moving) for term in design._terms())
    summaries = tuple(
        (factor.name, place, float(value))
        for factor in design._spec.factors
        for place, value in factor.memory.items()
        if factor.name in moving and isinstance(value, int | float | np.number)
    )
    try:
        others = {name: numbers(table, name) for expr in moving for name in reads[expr] if name != column}
        found, values = Response(constant, others, column, factors, summaries), numbers(table, column)
        jax.eval_shape(lambda part, x: part(x), found, values)
        for rows in (slice(None), slice(1), slice(-1, None)):  # a factor must not look across rows
            part = jax.tree.map(lambda leaf, rows=rows: leaf[rows], found)
            np.testing.assert_allclose(part(values[rows], np), matrix[rows], rtol=1e-10)
    except (AssertionError, AttributeError, NameError, TypeError, ValueError):
        raise InputError(
            f"The formula cannot be differentiated in {column!r}, which it reads in {', '.join(moving)}. Use only "
            f"arithmetic and NumPy functions of each row's own numbers, as in log({column}) or I({column} - 3.5)."
        ) from None
    return found
