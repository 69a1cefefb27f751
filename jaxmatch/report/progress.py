"""Progress on standard error, for work that lasts over two seconds in a terminal or a notebook."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

DELAY = 2.0  # seconds

_active: ContextVar[bool] = ContextVar("progress_active", default=False)


def _watched() -> bool:
    """Return whether the output goes to a terminal or a notebook, where someone may be watching."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """A progress bar, used as a context manager. Nested work, such as the fits inside a bootstrap, shows no bar."""

    def __init__(self, description: str, *, total: int | None = None, done: int = 0, unit: str = "step") -> None:
        self._options = {"desc": description, "total": total, "unit": unit}
        self._done = done
        self._bar: Any = None
        self.outermost = False

    def __enter__(self) -> Progress:
        self.outermost = not _active.get()
        self._token = _active.set(True)
        self._began = time.monotonic()
        return self

    def advance(self, count: int = 1, status: str = "") -> None:
        self._done += count
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(count)
        elif self.outermost and time.monotonic() - self._began >= DELAY and _watched():
            from tqdm import tqdm

            self._bar = tqdm(initial=self._done, postfix=status, file=sys.stderr, leave=False, **self._options)

    def __exit__(self, *_: object) -> None:
        _active.reset(self._token)
        if self._bar is not None:
            self._bar.close()


def without_progress(function: Callable[[int], Any]) -> Callable[[int], Any]:
    """Return a function that shows no progress of its own, for a job that may run in another thread or process."""

    def quiet(number: int) -> Any:
        with Progress(""):  # this bar never advances, and those inside it stay hidden
            return function(number)

    return quiet
