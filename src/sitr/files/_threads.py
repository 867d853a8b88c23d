"""Sharing pieces of a file among threads, for work in which Arrow releases the GIL."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from sitr.smoothing._threads import resolve_threads

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def all_or_none(
    work: Callable[[Piece], Result | None], pieces: Sequence[Piece]
) -> list[Result] | None:
    """Return the result for every piece; or None, as soon as that is the result for one."""
    pool = ThreadPoolExecutor(resolve_threads(None))
    try:
        results = (pool.map if len(pieces) > 1 else map)(work, pieces)
        found = []
        for result in results:
            if result is None:
                return None
            found.append(result)
        return found
    finally:
        pool.shutdown(cancel_futures=True)
