"""The errors and warnings that users see."""

from __future__ import annotations

import difflib
import os
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from types import FrameType
from typing import Any

_INTERNAL = (os.path.dirname(__file__) + os.sep, f"{os.sep}equinox{os.sep}")  # Equinox wraps a model's methods


class InputError(ValueError):
    """The error for data or options that cannot be used. Its message gives the cause and the remedy.

    It is a kind of `ValueError`.

    Examples:
        >>> try:
        ...     jm.Positive(-1.0)
        ... except jm.InputError as error:
        ...     print(error)
        Positive(-1.0) must start strictly between 0.0 and inf. To hold it there, use jm.Fixed.
    """


class Misuse(InputError):
    """An error in the options, which no data could make right.

    A bootstrap or Monte Carlo study stops at this error, and does not count it as one failed replicate.
    """


class NotIdentified(InputError):
    """Endogenous regressors that the data cannot identify, which a model may explain in its own terms."""


class JaxmatchWarning(UserWarning):
    """The base class of every warning from jaxmatch, so that one filter can silence them or make them errors.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=jm.JaxmatchWarning):
        ...     jm.design("x*x", pd.DataFrame({"x": [1.0, 2.0, 4.0]}))
        Traceback (most recent call last):
        jaxmatch.errors.JaxmatchWarning: ...I(x**2)...
    """


class ConvergenceWarning(JaxmatchWarning):
    """The warning that an optimiser or an inner solver did not converge, so that the results are not estimates.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always", category=jm.ConvergenceWarning) as caught:
        ...     fit = jm.mle(lambda mean, y: -((y - mean) ** 2) / 2, 0.0, np.array([1.0, 2.0, 6.0]), max_steps=0)
        >>> fit.converged, caught[0].category.__name__
        (False, 'ConvergenceWarning')
    """


class IdentificationWarning(JaxmatchWarning):
    """The warning that some parameters are not identified, or lie on a bound, and so have no standard error.

    Examples:
        Only the sum of these two parameters is identified.

        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always", category=jm.IdentificationWarning) as caught:
        ...     fit = jm.mle(lambda p, y: -((y - p[0] - p[1]) ** 2) / 2, np.zeros(2), np.array([1.0, 2.0, 6.0]))
        >>> fit.std_errors.tolist(), caught[0].category.__name__
        ([nan, nan], 'IdentificationWarning')
    """


class SeparationWarning(ConvergenceWarning, IdentificationWarning):
    """The model predicts every outcome perfectly, so that the estimates are infinite and the search cannot converge."""


_held: ContextVar[tuple[list[type[Warning]], list[Any]] | None] = ContextVar("held_warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[type[Warning]]]:
    """Collect the categories of jaxmatch's warnings in a list, in place of giving them.

    Unlike a warnings filter, this affects only the current thread. A filter that is added inside the context still gets
    the warnings that it matches.
    """
    token = _held.set((kinds := list[type[Warning]](), list(warnings.filters)))
    try:
        yield kinds
    finally:
        _held.reset(token)


_filtering = threading.RLock()  # filters of warnings belong to the whole process


@contextmanager
def as_errors(category: type[Warning], message: str = "") -> Iterator[None]:
    """Raise another library's warnings of one category, if they match a regular expression."""
    with _filtering, warnings.catch_warnings():
        warnings.filterwarnings("error", message, category)
        yield


def warn(message: str, category: type[Warning] = JaxmatchWarning) -> None:
    """Warn at the first line outside this package."""
    if (held := _held.get()) is not None:
        added = [rule for rule in warnings.filters if not any(rule is old for old in held[1])]
        if not any(issubclass(category, kind) and (not text or text.match(message)) for _, text, kind, *_ in added):
            held[0].append(category)
            return
    level = 2
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and any(part in frame.f_code.co_filename for part in _INTERNAL):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join the first few items, and count the rest."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    by_lower = {str(name).lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not among an option's choices."""
    choices = list(choices)
    if not (isinstance(value, str) and value in choices):
        raise InputError(
            f"{option}={value!r} is not known. Choose from {', '.join(map(repr, choices))}.{suggestion(value, choices)}"
        )


def check_count(option: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number from `least` upwards."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number, {least} or more, not {value!r}.")


def check_level(level: float) -> None:
    """Refuse a confidence level outside (0, 1)."""
    if not 0 < level < 1:
        raise InputError(f"level={level!r} must lie between 0 and 1. For 95% intervals pass 0.95.")
