"""Checking the options that estimators and resampling share."""

from dataclasses import replace
from typing import Any

import numpy as np

from sitr._checks import check_choice, check_count, check_positive
from sitr.learners._settings import Settings
from sitr.smoothing._types import KERNEL_DEGREES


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
