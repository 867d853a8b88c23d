"""Keeping BLAS on one thread while the kernel runs.

BLAS workers spin between calls, on the cores that the kernel's threads want. One thread also makes
its sums, and so every result, the same however many cores there are.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0  # The limit is the whole process's, so the last to leave lifts it.
_limit = ExitStack()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # It scans every loaded library, which takes milliseconds.


@contextmanager
def serial_blas() -> Iterator[None]:
    global _holders
    with _lock:
        if _holders == 0:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limit.close()
