"""Checking the options that estimators and resampling share."""

import inspect
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sitr._checks import check_choice, check_count, check_positive
from sitr.learners._settings import Settings
from sitr.nuisance._learned import is_classifier
from sitr.smoothing._types import KERNEL_DEGREES
from sitr.trial._estimand import SCALES, TARGETS
from sitr.trial._propensity import is_frozen

DEFAULTS = {
    "scale": "difference",
    "horizon": None,
    "target": "mean_time",
    "missing_outcomes": "raise",
}
_CHOICES = {"scale": SCALES, "target": TARGETS, "missing_outcomes": ("raise", "drop", "weight")}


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


def _expected_by(model: Any, X: Any) -> Any:
    if not is_classifier(model):
        return model.predict(X)
    if not hasattr(model, "predict_proba") or np.asarray(model.classes_).dtype.kind not in "biuf":
        raise ValueError(
            "baseline is a classifier, so it needs predict_proba, and numbers as classes"
        )
    return model.predict_proba(X) @ model.classes_


def as_function(baseline: Any) -> Any:
    """A model that was fitted elsewhere is a known function of X."""
    return partial(_expected_by, baseline) if is_frozen(baseline) else baseline


def _is_a_choice(name: str, value: Any, has_times: bool) -> bool:
    if name == "horizon":
        return value is None or has_times
    return isinstance(value, str) and value in _CHOICES[name]


def outcome_options(model: Any, is_subclass: bool, has_times: bool) -> dict[str, Any]:
    """Return the options that choose the score.

    A subclass written for an earlier release may use one of these names for something else. Such
    an attribute is ignored if its value is not one of sitr's choices, unless the subclass's
    constructor shows that it is meant as sitr's option.
    """
    options = {name: getattr(model, name, default) for name, default in DEFAULTS.items()}
    parameters = inspect.signature(type(model).__init__).parameters if is_subclass else {}

    def is_its_own(name: str, value: Any) -> bool:
        default = parameters[name].default if name in parameters else inspect.Parameter.empty
        if default is inspect.Parameter.empty:
            return not isinstance(value, str)
        return not _is_a_choice(name, default, False)

    return options | {
        name: DEFAULTS[name]
        for name, value in options.items()
        if is_subclass and not _is_a_choice(name, value, has_times) and is_its_own(name, value)
    }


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
