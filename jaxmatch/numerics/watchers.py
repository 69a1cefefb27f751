"""Lets a caller see what the code that it calls has done, however deep."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Generic, TypeVar

_T = TypeVar("_T")


class Watchers(Generic[_T]):
    """The lists that are collecting one kind of event, in this thread."""

    def __init__(self, name: str) -> None:
        self._lists: ContextVar[tuple[list[_T], ...]] = ContextVar(name, default=())

    @contextmanager
    def _only(self, lists: tuple[list[_T], ...]) -> Iterator[None]:
        token = self._lists.set(lists)
        try:
            yield
        finally:
            self._lists.reset(token)

    @contextmanager
    def watching(self) -> Iterator[list[_T]]:
        """Return a context that yields a list, to which every event is added until the context ends."""
        seen: list[_T] = []
        with self._only((*self._lists.get(), seen)):
            yield seen

    def hidden(self) -> AbstractContextManager[None]:
        return self._only(())

    def tell(self, event: _T) -> None:
        for seen in self._lists.get():
            seen.append(event)
