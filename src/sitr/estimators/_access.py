"""Getting at a fitted model's state, for the functions that are given a model."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._result import FitResult
from sitr.rules._policy import Policy
from sitr.rules._rule import Rule, policy_of

_Model = TypeVar("_Model")
_Answer = TypeVar("_Answer")
_Arguments = ParamSpec("_Arguments")


def on_its_backend(
    question: Callable[Concatenate[_Model, _Arguments], _Answer],
) -> Callable[Concatenate[_Model, _Arguments], _Answer]:
    """Run a function of a fitted model on that model's backend and cores."""

    @wraps(question)
    def asked(model: _Model, /, *arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Answer:
        with fitted_state(model).running():
            return question(model, *arguments, **named)

    return asked


def rows_state(model: Any, question: str) -> FitResult:
    """Return the state of a model that holds all of its trial's rows."""
    (fitted := fitted_state(model)).study.require_rows(question)
    return fitted


def policy_in(model: Any, absolute: bool) -> Policy:
    """Return the rule of a fitted model or a loaded `Rule`. See `FitResult.policy_for`."""
    if isinstance(model, Rule):
        return policy_of(model)
    if not isinstance(model, EffectEstimator):
        raise TypeError(
            "expected a fitted SingleIndexEffect or MultiIndexEffect, or a rule from sitr.load; "
            f"got {type(model).__name__}"
        )
    return fitted_state(model).policy_for(absolute)


def index_state(model: Any, question: str) -> FitResult:
    """Return the state of a model that has one index whatever its data."""
    fitted = fitted_state(model)
    if fitted.by_terms:
        raise TypeError(
            f"{question} is about one index, so it needs a SingleIndexEffect. For a "
            "MultiIndexEffect, see terms_, effect_interval, heterogeneity_test and plot.terms"
        )
    return fitted
