"""The value of one expression of a formula, with a memory of what it took from the fitted rows."""

from __future__ import annotations

import ast
import builtins
import copy
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames import arithmetic
from jaxmatch.frames.comparisons import comparable_arguments, compare, with_value_labels
from jaxmatch.frames.expressions import COLUMNS, resolve
from jaxmatch.frames.variables import as_number, in_days, is_date
from jaxmatch.limits import MOST_SPARSE_LEVELS, check_size

Memory = dict[tuple[int, int | None], Any]  # by the place in the expression

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_LOGIC: dict[type, Callable[..., Any]] = {ast.BitAnd: operator.and_, ast.BitOr: operator.or_}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_WITH_COLUMN_COUNT = ("poly", "bs", "cc", "cr", "cs", "hashed")  # whose second argument is a number of columns
_DATA = (int, float, str, list, tuple, np.generic, np.ndarray, pd.Series, pd.Index, pd.Categorical)
_OTHER_NAMES = {"ln": "log", "factor": "C", "as.factor": "C", "ifelse": "np.where", "cond": "np.where"}  # R's, Stata's
_OTHER_NAMES |= {"pmin": "np.minimum", "pmax": "np.maximum", "asinh": "np.arcsinh"}


class _WithRealArithmetic(ast.NodeTransformer):
    """Turns `a + b` into `_Add(a, b)`, in code that is left to Python, such as a comprehension."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if type(node.op) not in _ARITHMETIC:
            return node
        return ast.Call(ast.Name(f"_{type(node.op).__name__}", ast.Load()), [node.left, node.right], [])

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        return node  # it may run once for each row, and `arithmetic.call` checks its result


def _remedy(error: Exception) -> str:
    name = (error.name or "").strip("`") if isinstance(error, NameError) else ""
    if name in _OTHER_NAMES or isinstance(vars(np).get(name), np.ufunc):
        return f"Write {_OTHER_NAMES.get(name, f'np.{name}')}() in place of {name}()."
    return "Correct that term, or make it a column of the table."


class FactorEvaluation:
    """Evaluates an expression such as `I(age - age.mean())` on some columns.

    On the fitted rows, it writes into `memory` every summary of a column, here `age.mean()`, and the state of
    transforms such as `center`. On other rows it reads them from there.

    Attributes:
        value: The result.
        is_by_row: True if every function that was called is known to treat each row alone.
    """

    def __init__(self, code: str, columns: dict[str, pd.Series], rows: int, memory: Memory, is_fitting: bool) -> None:
        from formulaic.transforms import TRANSFORMS

        self._names = {**vars(builtins), **TRANSFORMS, "exp10": lambda x: 10.0**x, COLUMNS: columns}
        self._rows, self._memory, self._is_fitting, self.is_by_row = rows, memory, is_fitting, True
        try:
            with np.errstate(all="ignore"):
                self.value = self._visit(resolve(code, columns).tree)
        except InputError:
            raise
        except Exception as error:  # the code is the user's, and may raise anything
            raise InputError(
                f"The formula cannot be evaluated at {code[:200]}: {type(error).__name__}: {error}. {_remedy(error)}"
            ) from None

    def _visit(self, node: ast.expr) -> Any:
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            return self._compute(node)
        place = (node.col_offset, node.end_col_offset)
        if not self._is_fitting and place in self._memory:
            return self._memory[place]
        was_by_row, earlier = self.is_by_row, set(self._memory)
        value = self._compute(node)
        if self._is_fitting and self._is_summary(node, value):
            for inner in set(self._memory) - earlier:
                del self._memory[inner]
            self._memory[place], self.is_by_row = value, was_by_row
        return value

    def _is_summary(self, node: ast.expr, value: Any) -> bool:
        """Whether a value is data without an entry for each row. The number of rows itself is not remembered."""
        name = getattr(node, "attr", None) or getattr(getattr(node, "func", None), "id", None)
        if name in ("len", "size", "shape") or getattr(getattr(node, "value", None), "attr", None) == "shape":
            self.is_by_row = False
            return False
        if isinstance(value, list | tuple):
            return len(value) != self._rows and not any(np.shape(item)[:1] == (self._rows,) for item in value)
        return isinstance(value, (*_DATA, pd.Timestamp, pd.Timedelta)) and self._rows not in np.shape(value)

    def _compute(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name in self._names:
                return self._names[name]
            case ast.List(items) | ast.Tuple(items) if not any(isinstance(item, ast.Starred) for item in items):
                return (list if isinstance(node, ast.List) else tuple)(map(self._visit, items))
            case ast.Subscript(ast.Name(name), ast.Constant(column)) if name == COLUMNS:
                return self._names[COLUMNS][column]
            case ast.Subscript(owner, key):
                self.is_by_row = False
                return self._visit(owner)[self._visit(key)]
            case ast.Attribute(owner, name):
                return getattr(as_number(self._visit(owner)) if name == "dt" else self._visit(owner), name)
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC | _LOGIC:
                return self._chain(node)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return arithmetic.binary(operator.mul, -1 if isinstance(sign, ast.USub) else 1, self._visit(operand))
            case ast.UnaryOp(ast.Invert(), operand):
                return arithmetic.logical(operator.invert, self._visit(operand))
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                return compare(_COMPARISONS[type(op)], self._visit(left), self._visit(right))
            case ast.Call(_, items, named) if all(x.arg for x in named) and ast.Starred not in map(type, items):
                return self._call(node)
        self.is_by_row = False
        tree = ast.fix_missing_locations(ast.Expression(_WithRealArithmetic().visit(copy.deepcopy(node))))
        operators = {f"_{op.__name__}": partial(arithmetic.binary, apply) for op, apply in _ARITHMETIC.items()}
        return eval(compile(tree, "<formula>", "eval"), self._names | operators)

    def _chain(self, node: ast.expr) -> Any:
        """Evaluate `a + b + c` from the left in a loop, since a long sum is too deep for recursion."""
        steps = []
        while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC | _LOGIC:
            steps.append((type(node.op), node.right))
            node = node.left
        value = self._visit(node)
        for op, right in reversed(steps):
            combine = arithmetic.logical if op in _LOGIC else arithmetic.binary
            value = combine((_ARITHMETIC | _LOGIC)[op], value, self._visit(right))
        return value

    def _call(self, node: ast.Call) -> Any:
        arguments = [self._visit(argument) for argument in node.args]
        options = {str(option.arg): self._visit(option.value) for option in node.keywords}
        if isinstance(node.func, ast.Attribute):
            owner, method = self._visit(node.func.value), node.func.attr
            if isinstance(owner, pd.Series | np.ndarray):
                self.is_by_row = False
                arguments = comparable_arguments(method, [owner, *arguments])
                return arithmetic.call(lambda x, *a, **k: getattr(x, method)(*a, **k), arguments, options)
            function, name = getattr(owner, method), ""
        else:
            function, name = self._visit(node.func), getattr(node.func, "id", "")
        arguments = comparable_arguments(getattr(node.func, "attr", name), arguments)
        if name in _WITH_COLUMN_COUNT:
            for count in (*arguments[1:2], *map(options.get, ("degree", "df", "levels"))):
                if count is not None:
                    check_size(f"The number of columns of {name}()", int(count), MOST_SPARSE_LEVELS, 0)
        if getattr(function, "__is_stateful_transform__", False):  # such as center, which has a memory of its own
            data = as_number(arguments[0])
            data = in_days(data) if isinstance(data, pd.Series) and is_date(data) else arithmetic.real(data)
            state = self._memory.setdefault((-1 - node.col_offset, node.end_col_offset), {})
            return function(data, *arguments[1:], **options, _state=state)
        if name == "C" and arguments:
            options = {key: with_value_labels(x, arguments[0]) for key, x in options.items()}
            arguments[1:] = [with_value_labels(x, arguments[0]) for x in arguments[1:]]
        if name in ("C", "I", "hashed"):
            return function(*arguments, **options)
        self.is_by_row &= isinstance(function, np.ufunc)
        return arithmetic.call(function, arguments, options)
