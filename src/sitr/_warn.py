"""Warnings that point at the user's own line."""

import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from types import FrameType
from typing import TypeVar

_T = TypeVar("_T")
Held = list[tuple[str, type[Warning]]]

_held: ContextVar[Held | None] = ContextVar("held", default=None)


def holding_warnings(work: Callable[[], _T]) -> tuple[_T, Held]:
    """Return the result of `work`, and the warnings that it would have issued.

    A worker thread's stack has no line of the user's to point at, so the caller issues them later.
    """
    token = _held.set(held := Held())
    try:
        return work(), held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    if (held := _held.get()) is not None:
        return held.append((message, category))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("sitr.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
