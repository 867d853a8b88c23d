"""Checking the options that estimators and resampling share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from sitr._blas import serial_blas
from sitr._checks import check_choice, check_count, check_positive
from sitr.index._settings import Settings
from sitr.smoothing._engine import Engine
from sitr.smoothing._rows import row_threads
from sitr.smoothing._threads import resolve_threads
from sitr.smoothing._types import KERNEL_DEGREES


def count_jobs(n_jobs: Any) -> int | None:
    """Return a count of cores. As in joblib, -1 is all of them and -2 all but one."""
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be None, a count of cores, or -1 for all; got {n_jobs!r}")
    jobs = int(n_jobs)
    return jobs if jobs > 0 else max(1, resolve_threads(None) + 1 + jobs)


def make_engine(backend: str | None, n_jobs: Any) -> Engine:
    return Engine(backend, count_jobs(n_jobs))


@contextmanager
def working(n_jobs: Any) -> Iterator[None]:
    """Give the cores to the kernel's loops over rows, and keep BLAS off them."""
    with serial_blas(), row_threads(resolve_threads(count_jobs(n_jobs))):
        yield


def read_seed(random_state: Any) -> int:
    if random_state is None:
        return int(np.random.default_rng().integers(2**63))
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little")
    return check_count(random_state, "random_state", 0)


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def shared_settings(regularize: Any, bandwidth: Any, kernel: Any, random_state: Any) -> Settings:
    check_choice(kernel, "kernel", KERNEL_DEGREES)
    by_validation = isinstance(bandwidth, str) and bandwidth == "cv"
    width = None if by_validation else check_positive(bandwidth, "bandwidth, unless 'cv',")
    return Settings(
        regularize=check_flag(regularize, "regularize"),
        bandwidth=width,
        degree=KERNEL_DEGREES[kernel],
        seed=read_seed(random_state),
    )


def with_baseline(settings: Settings, baseline: Any) -> Settings:
    learner = baseline if hasattr(baseline, "fit") and hasattr(baseline, "predict") else None
    fixed = learner is None and (baseline is None or callable(baseline))
    if isinstance(baseline, type) or not (
        fixed or learner is not None or (isinstance(baseline, str) and baseline == "auto")
    ):
        raise ValueError(
            "baseline must be 'auto', an instance of a scikit-learn learner, a function "
            f"of X, or None; got {baseline!r}"
        )
    return replace(settings, learner=learner, fixed_baseline=fixed)
