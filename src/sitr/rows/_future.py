"""A result that may have to wait for a pass over the rows.

Passes are costly on Dask, so none is made until a result is needed, and that pass then computes
every statistic that has been asked for. To share passes, ask for several things before using one.
In memory a statistic is computed at once, and so is whatever follows from it.
"""

from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar, overload

_T = TypeVar("_T")
_U = TypeVar("_U")


class Source(Protocol):
    def work_for(self, future: "Future[Any]") -> None:
        """Make passes until the future is done."""


class Future(Generic[_T]):
    def __init__(self, source: Source | None):
        self._source, self.done = source, False
        self._listeners: list[Callable[[_T], object]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_listeners": []}

    @staticmethod
    def of(value: _U) -> "Future[_U]":
        future: Future[_U] = Future(None)
        future.set(value)
        return future

    def set(self, value: "_T | Future[_T]") -> None:
        if isinstance(value, Future):
            value._listen(self.set)
            return
        self._value, self._source, self.done = value, None, True
        while self._listeners:
            self._listeners.pop(0)(value)

    def _listen(self, listener: Callable[[_T], object]) -> None:
        if self.done:
            listener(self._value)
        else:
            self._listeners.append(listener)

    def result(self) -> _T:
        if self._source is not None:
            self._source.work_for(self)
        return self._value

    @overload
    def then(self, step: Callable[[_T], "Future[_U]"]) -> "Future[_U]": ...
    @overload
    def then(self, step: Callable[[_T], _U]) -> "Future[_U]": ...
    def then(self, step: Callable[[_T], Any]) -> "Future[Any]":
        """Take a step as soon as the result is known. It may ask for another pass."""
        if self.done:
            value = step(self._value)
            return value if isinstance(value, Future) else Future.of(value)
        after: Future[Any] = Future(self._source)
        self._listen(lambda value: after.set(step(value)))
        return after


def gather(*futures: Future[Any]) -> Future[list[Any]]:
    """Return the future of all of their results."""
    waiting = next((future for future in futures if not future.done), None)
    if waiting is None:
        return Future.of([future.result() for future in futures])
    return waiting.then(lambda _: gather(*futures))
