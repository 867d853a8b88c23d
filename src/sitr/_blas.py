"""Keeping BLAS on one thread while the kernel runs.

BLAS workers spin between calls, on the cores that the kernel's threads need. One thread also fixes
the order of BLAS's sums, so that no result depends on the number of cores.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

Counts = dict[LibController, int]

_lock = threading.Lock()
_holders = 0
# The original thread counts of libraries whose setting is process-wide. The last caller to leave
# `serial_blas` restores them.
_owed: Counts = {}


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")  # The scan takes milliseconds.


def _read() -> Counts:
    return {library: library.num_threads for library in _blas().lib_controllers}


def _write(counts: Counts) -> None:
    for library, count in counts.items():
        library.set_num_threads(count)
    if counts:
        # From threadpoolctl 3.8, other threads cannot set OpenBLAS until this one ends a limit.
        with _blas().limit():
            pass


def _read_elsewhere() -> Counts:
    """Return the counts as another thread sees them. Some libraries keep one for each thread."""
    seen: Counts = {}
    reader = threading.Thread(target=lambda: seen.update(_read()))
    try:
        reader.start()
    except RuntimeError:  # No thread can be started, so there is none with a different count.
        return _read()
    reader.join()
    return seen


@contextmanager
def serial_blas() -> Iterator[None]:
    global _holders
    counts: Counts = {}
    try:
        with _lock:
            _holders += 1
            counts = {
                library: count for library, count in _read().items() if count not in (1, None)
            }
            _write(dict.fromkeys(counts, 1))
            seen = _read_elsewhere() if counts else {}
            _owed.update(
                {library: counts.pop(library) for library in list(counts) if seen[library] == 1}
            )
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                counts |= _owed
                _owed.clear()
            _write(counts)
