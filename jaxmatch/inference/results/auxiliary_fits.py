"""The record of which fits an estimator makes, and the context that keeps auxiliary fits out of it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from jaxmatch.inference.results.fit_record import FitRecord
from jaxmatch.numerics.watchers import Watchers

_watchers: Watchers[FitRecord] = Watchers("fits")
_are_quiet = ContextVar("quiet fits", default=False)


def watching() -> AbstractContextManager[list[FitRecord]]:
    """Return a context that yields a list, to which every fit finalised inside the context is added."""
    return _watchers.watching()


def register(fit: FitRecord) -> None:
    """Add a finalised fit to the list of each `watching` context, unless it is an auxiliary fit."""
    _watchers.tell(fit)


def are_quiet() -> bool:
    """Return whether the caller is inside `auxiliary_fits(quiet=True)`."""
    return _are_quiet.get()


@contextmanager
def auxiliary_fits(*, quiet: bool = False) -> Iterator[None]:
    """Return a context for fits that are not steps of an estimator, such as a rough fit for starting values.

    `jm.bootstrap` requires each fit inside a replicate to converge and to use the resampling weights. Fits made in this
    context are exempt from both checks.

    Args:
        quiet: Whether to suppress the warnings from these fits' diagnostics. If you keep one of the fits as your
            result, call its `finalize` outside the context to give its warnings.

    Returns:
        A context manager for a `with` statement.

    Examples:
        One step is too few for this search to converge, but it gives no warning.

        >>> from jaxmatch.inference import auxiliary_fits
        >>> durations = np.array([1.0, 2.0, 2.0, 3.0])
        >>> with auxiliary_fits(quiet=True):
        ...     rough = jm.mle(lambda rate, y: jnp.log(rate) - rate * y, jm.Positive(1.0), durations, max_steps=1)
        >>> rough.converged
        False
    """
    token = _are_quiet.set(quiet)
    try:
        with _watchers.hidden():
            yield
    finally:
        _are_quiet.reset(token)
