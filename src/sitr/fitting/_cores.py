"""The backend and the cores that a fit, and each question put to it, run on."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from sitr._blas import serial_blas
from sitr.smoothing._engine import using
from sitr.smoothing._threads import resolve_threads


def count_jobs(n_jobs: Any) -> int | None:
    """Return a count of cores. As in joblib, -1 is all of them and -2 all but one."""
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None, a count of cores, or -1 for all; got {n_jobs!r}")
    jobs = int(n_jobs)
    return jobs if jobs > 0 else max(1, resolve_threads(None) + 1 + jobs)


@contextmanager
def running(backend: str | None, n_jobs: Any) -> Iterator[None]:
    """Run the kernel on this backend, give it the cores, and keep BLAS off them."""
    with serial_blas(), using(backend, count_jobs(n_jobs)):
        yield
