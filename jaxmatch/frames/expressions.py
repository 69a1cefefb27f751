"""The Python expressions inside a formula, such as `log(my.age)`: their spelling, and which names are columns."""

from __future__ import annotations

import ast
import keyword
import re
import unicodedata
from collections.abc import Container
from contextlib import suppress
from typing import NamedTuple

from jaxmatch.errors import InputError

COLUMNS = "_columns"  # an expression reads a column as _columns["age"]

_PIECE = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`|(?<![\w.])[^\W\d]\w*(?:\.\w+)*""")
_IN_EXPRESSIONS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda", "None", "True", "False"}
_MODULES, _TYPES = ("np", "contr"), ("bool", "float", "int", "str")


class Expression(NamedTuple):
    """A syntax tree that reads each column as `_columns["name"]`, and the names of those columns."""

    tree: ast.expr
    columns: list[str]


def _is_python_name(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)


def _tree(code: str) -> ast.Expression:
    """Parse code in which a column's name may be in backticks, or be one such as `class` or `x.1` that Python lacks.

    A word such as `lambda` is Python's own wherever that makes sense, and otherwise a column.
    """
    try:
        return _parsed(code, _IN_EXPRESSIONS)
    except SyntaxError:
        for word in sorted(_IN_EXPRESSIONS & set(_PIECE.findall(code))):
            with suppress(SyntaxError):
                return _parsed(code, _IN_EXPRESSIONS - {word})
        raise


def _parsed(code: str, keywords: Container[str]) -> ast.Expression:
    names: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        text = found[0]
        if text[0] in "\"'" or text in keywords or all(map(_is_python_name, text.split("."))):
            return text
        key = f"_quoted_{len(names)}_"
        names[key] = f"`{text.strip('`')}`"
        return f" {key} "

    tree = ast.parse(_PIECE.sub(stand_in, code).strip(), mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
        elif isinstance(node, ast.BitXor):
            raise InputError("Inside a formula's functions `^` is Python's exclusive or. Write powers with `**`.")
    return tree


def standard_spelling(code: str) -> str:
    """Return code with standard spacing, so that `log(x+1)` and `log(x + 1)` are one term with one name."""
    tree = _tree(code)
    try:
        return ast.unparse(tree).replace("\n", " ")
    except RecursionError:  # as for a sum of hundreds of columns
        return code.strip()


def _dotted(node: ast.AST) -> list[str]:
    """Return the parts of a name such as `my.age.mean`, or nothing if the node is not a name."""
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return [node.id.strip("`"), *reversed(parts)] if isinstance(node, ast.Name) else []


def _column_name(node: ast.AST, is_called: bool, available: Container[str], local: Container[str]) -> str | None:
    """Return the column that a node stands for, whether or not the table has it. Return None for anything else."""
    from formulaic.transforms import TRANSFORMS

    if isinstance(node, ast.Call) and _dotted(node.func) == ["Q"] and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    parts = _dotted(node)
    if not parts or parts[0] in local or is_called:
        return None
    name = ".".join(parts)
    if name in available:
        return name
    if any(".".join(parts[:end]) in available for end in range(1, len(parts))):
        return None  # an attribute of a column, as in date.dt
    return None if parts[0] in (*_MODULES, *_TYPES) or name in TRANSFORMS else name


def _is_library_function(node: ast.AST) -> bool:
    from formulaic.transforms import TRANSFORMS

    parts = _dotted(node)
    return len(parts) > 1 and parts[0] in _MODULES and hasattr(TRANSFORMS[parts[0]], parts[1])


def resolve(code: str, available: Container[str]) -> Expression:
    """Find the columns in an expression. A name that is called is a function, so `C(C)` makes categories of column C.

    Args:
        code: The expression.
        available: The table's columns, which decide whether `my.age` is one column or an attribute of `my`.
    """
    tree, columns = _tree(code), list[str]()
    local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    local |= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    waiting: list[ast.AST] = [tree]

    def resolved(node: object, is_called: bool) -> object:
        if not isinstance(node, ast.AST) or (is_called and _is_library_function(node)):
            return node
        name = _column_name(node, is_called, available, local)
        if name is None:
            waiting.append(node)
            return node
        columns.append(name)
        lookup = ast.Subscript(ast.Name(COLUMNS, ast.Load()), ast.Constant(name), ast.Load())
        return ast.fix_missing_locations(ast.copy_location(lookup, node))

    while waiting:
        parent = waiting.pop()
        for field, child in ast.iter_fields(parent):
            if isinstance(child, list):
                child[:] = [resolved(item, False) for item in child]
            else:
                setattr(parent, field, resolved(child, field == "func"))
    return Expression(tree.body, sorted(set(columns)))
