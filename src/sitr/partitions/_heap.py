"""Letting a task reuse the memory that it frees.

Dask starts its workers with glibc set to give back all freed memory at once, and so to map every
array of over 128 kB afresh. Page faults then take as long as all the rest of a pass.
"""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

_TRIM, _MAP = -1, -3  # mallopt's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD
_USUAL_MAP, _MOST = 2**17, 2**25  # glibc's first threshold, and the greatest that it takes

_lock = threading.Lock()
_tasks = 0


@cache
def _imposed() -> tuple[ctypes.CDLL, dict[int, int]] | None:
    """Return glibc and its thresholds, if this process was started with them fixed."""
    with suppress(OSError, KeyError, ValueError, AttributeError):
        pairs = (
            own.partition(b"=") for own in Path("/proc/self/environ").read_bytes().split(b"\0")
        )
        start, libc = {name: value for name, _, value in pairs}, ctypes.CDLL(None)
        if libc.gnu_get_libc_version():
            trim = start[b"MALLOC_TRIM_THRESHOLD_"]
            least = start.get(b"MALLOC_MMAP_THRESHOLD_", _USUAL_MAP)
            return libc, {_TRIM: int(trim), _MAP: int(least)}
    return None


@contextmanager
def reusing_memory() -> Iterator[None]:
    """The last task to end puts the worker's settings back, and returns what it has kept."""
    global _tasks
    if (found := _imposed()) is None:
        yield
        return
    libc, settings = found
    with _lock:
        _tasks += 1
        libc.mallopt(_MAP, _MOST)
        libc.mallopt(_TRIM, 8 * _MOST)
    try:
        yield
    finally:
        with _lock:
            _tasks -= 1
            if _tasks == 0:
                for option, value in settings.items():
                    libc.mallopt(option, value)
                libc.malloc_trim(0)
