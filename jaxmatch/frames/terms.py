"""A formula's text to its terms, through formulaic's parser.

A term such as `C(year):log(income)` is a product of factors. Each factor is a column or a Python expression.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import require_columns
from jaxmatch.frames.expressions import resolve, standard_spelling
from jaxmatch.limits import MOST_TERMS

_CODE, _BACKTICK = "\x00", "\x01"  # with which an expression passes through formulaic's parser as a quoted name


class Doubt(NamedTuple):
    """A warning to give if all these factors turn out to be numbers, for which arithmetic was probably meant."""

    factors: frozenset[str]
    message: str


def parse(formula: str, *, as_written: bool = False) -> list[Any]:
    """Return the terms of a one-sided formula, by degree or as written. Any intercept is first."""
    if not isinstance(formula, str):
        raise InputError(f'A formula is text such as "age + C(region)", not {formula!r}.')
    return sorted(_parse(formula), key=lambda term: min(term.degree, 1) if as_written else term.degree)


def factors_of(terms: Sequence[Any]) -> list[Any]:
    """Return the distinct factors of some terms, other than constants."""
    factors = (factor for term in terms for factor in term.factors)
    return list(dict.fromkeys(factor for factor in factors if factor.eval_method.value != "literal"))


def doubts_of(terms: Sequence[Any]) -> list[Doubt]:
    """Return what the parser noted about `a/b` and `x*x` in some terms."""
    return list(
        dict.fromkeys(d for term in terms for factor in term.factors for d in factor.metadata.get("doubts", ()))
    )


def columns_used(terms: Sequence[Any], table: pd.DataFrame) -> list[str]:
    """Return the columns that some terms read. A name that is neither a column nor a function is an error."""
    used: list[str] = []
    for factor in factors_of(terms):
        used += [factor.expr] if factor.eval_method.value == "lookup" else resolve(factor.expr, table.columns).columns
    require_columns(table, used, "In a formula, put a name with spaces in backticks.")
    return list(dict.fromkeys(used))


@lru_cache(maxsize=256)
def _parse(formula: str) -> tuple[Any, ...]:
    import formulaic
    from formulaic.parser.algos import tokenize
    from formulaic.parser.types import Factor, Term

    doubts: list[Doubt] = []
    try:
        tokens = list(tokenize(formula))
        parsed = formulaic.Formula(" ".join(map(_quoted, tokens)), _ordering="none", _parser=_parser(doubts))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = _unquoted(str(error)).splitlines()[0]
        if re.search("numerical scaling|Numeric literals", reason):
            reason = "a number stands among its terms. Write arithmetic inside I(), as in I(income / 1000)."
        raise InputError(f"The formula {formula!r} cannot be read: {reason}") from None
    except (RecursionError, MemoryError):
        raise InputError(
            f"The formula {formula[:60]!r}... nests too many operations for Python. Make that a column of the table."
        ) from None
    _refuse_arithmetic(formula, tokens)
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"The formula {formula!r} must be a sum of terms, without `~` or `|`.")
    factors = {}
    for factor in factors_of(parsed):
        text, method = _unquoted(factor.expr), "python" if factor.expr.startswith(_CODE) else "lookup"
        own = [doubt for doubt in doubts if text in doubt.factors]
        factors[factor] = Factor(text, eval_method=method, metadata={"doubts": own})
    return tuple(Term([factors.get(factor, factor) for factor in term.factors]) for term in parsed)


def _quoted(token: Any) -> str:
    """Write a token back as text. Expressions become names, since formulaic would fail on a column such as `class`."""
    kind, text = token.kind.value, token.token
    if kind == "python" or (kind, text) == ("name", "1"):  # a column named 1 is not the intercept
        text = standard_spelling(text) if kind == "python" else "`1`"
        return f"`{text}`" if text.isidentifier() else f"`{_CODE}{text.replace('`', _BACKTICK)}`"
    return f"`{text}`" if kind == "name" else f"%{text}%" if kind == "operator" and text.isalpha() else text


def _unquoted(text: str) -> str:
    return text.replace(_CODE, "").replace(_BACKTICK, "`")


def _parser(doubts: list[Doubt]) -> Any:
    """Return formulaic's parser, with a check before each operator that multiplies terms."""
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
    from formulaic.parser.types import Operator

    def checked(operator: Any) -> Any:
        if operator.symbol not in ("*", ":", "/", "**", "^"):
            return operator
        expand = _power if operator.symbol in ("**", "^") else partial(_product, doubts)
        kept = {name: getattr(operator, name) for name in ("arity", "precedence", "associativity")}
        return Operator(operator.symbol, **kept, to_terms=lambda left, right: expand(operator, left, right))

    class Resolver(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Any]:
            return list(map(checked, super().operators))

    return DefaultFormulaParser(operator_resolver=Resolver())


def _check_terms(count: int, most: int = MOST_TERMS) -> None:
    if count > most:
        raise InputError(
            f"The formula expands to more than the limit of {MOST_TERMS:,} terms, since `*` and `**` add every "
            "interaction. Join variables with `+`, or write (a + b + c)**2 for the interactions of pairs."
        )


def _product(doubts: list[Doubt], operator: Any, left: Any, right: Any) -> Any:
    first, second = ([_unquoted(factor.expr) for factor in factors_of(side)] for side in (left, right))
    if operator.symbol == "/":
        for a, b in itertools.product(first[:1] or ["1"], second):
            message = (
                f"In a formula, {a}/{b} means {a} + {a}:{b}, which is not a ratio. For the ratio write I({a} / {b}). "
                f"To keep the present meaning without this warning, write {a} + {a}:{b}."
            )
            doubts.append(Doubt(frozenset([*first, b]), message))
        if first and not second:  # as in (a + b)/2
            number = next(iter(right), "")
            message = (
                f"In a formula, /{number} divides nothing: it adds the product of {listing(first)} and {number}. For "
                f"arithmetic write I(({' + '.join(first)}) / {number}), or a term such as I({first[0]} / {number})."
            )
            doubts.append(Doubt(frozenset(first), message))
    else:
        _check_terms(len(left) * len(right), 10 * MOST_TERMS)
        for x in (x for x in first if x in second):
            message = f"In a formula, {x}{operator.symbol}{x} means just {x}. For its square write I({x}**2)."
            doubts.append(Doubt(frozenset([x]), message))
    terms = operator.to_terms(left, right)
    _check_terms(len(terms))
    return terms


def _power(operator: Any, base: Any, exponent: Any) -> Any:
    """Expand `(a + b + c)**2` a degree at a time, so that the work follows the number of distinct terms."""
    degree = str(next(iter(exponent), ""))
    if not (degree.isdecimal() and int(degree) > 0):
        raise InputError("In a formula, `**` takes a positive whole number. Write arithmetic inside I(), as I(x**0.5).")
    terms = base
    for _ in range(min(int(degree), len(base)) - 1):
        _check_terms(len(terms) * len(base), 10 * MOST_TERMS)
        terms = type(base)(a * b for a in terms for b in base)
        _check_terms(len(terms))
    return terms


def _refuse_arithmetic(formula: str, tokens: Sequence[Any]) -> None:
    """Refuse `age**2` or `a - b` as terms. A formula reads them as `age` and `a`, which is rarely what was meant."""
    shape = "".join(t.token if t.kind.value in ("operator", "context") or t.token == "1" else "x" for t in tokens)
    shape = re.sub(r"\([^()]*\+[^()]*\)(\*\*|\^)", "", shape)  # a power of a sum lists its interactions
    if re.search(r"\*\*|\^|-(?!1)", shape):
        raise InputError(
            f"In the formula {formula!r}, a power or a minus sign would be read as an operation on terms, not as "
            "arithmetic. Write arithmetic inside I(), as in I(age**2) or I(a - b)."
        )
