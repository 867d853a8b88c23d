"""Who benefits from which treatment in a randomized trial, and how sure we can be."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sitr import datasets, estimators, exceptions, inference, interop, metrics, plot, smoothing
    from sitr._config import get_include, show_config
    from sitr.estimators import (
        MultiIndexEffect,
        Rule,
        SingleIndexEffect,
        SingleIndexRegressor,
        load,
    )
    from sitr.inference import (
        allocate,
        arm_table,
        assignment_table,
        average_effect,
        balance_table,
        bootstrap,
        budget_curve,
        calibration_table,
        correct_decisions,
        effect_scores,
        heterogeneity_test,
        importance,
        ipw_value,
        linear_projection,
        permutation_test,
        policy_value,
        profile_table,
        ranking_curve,
        risk_table,
        simple_rule,
        specification_test,
        tipping_point,
        validate,
    )
    from sitr.report import write_report

__all__ = [
    "MultiIndexEffect",
    "Rule",
    "SingleIndexEffect",
    "SingleIndexRegressor",
    "allocate",
    "arm_table",
    "assignment_table",
    "average_effect",
    "balance_table",
    "bootstrap",
    "budget_curve",
    "calibration_table",
    "correct_decisions",
    "datasets",
    "effect_scores",
    "estimators",
    "exceptions",
    "get_include",
    "heterogeneity_test",
    "importance",
    "inference",
    "interop",
    "ipw_value",
    "linear_projection",
    "load",
    "metrics",
    "permutation_test",
    "plot",
    "policy_value",
    "profile_table",
    "ranking_curve",
    "risk_table",
    "show_config",
    "simple_rule",
    "smoothing",
    "specification_test",
    "tipping_point",
    "validate",
    "write_report",
]

_SUBMODULES = (
    "datasets",
    "estimators",
    "exceptions",
    "inference",
    "interop",
    "metrics",
    "plot",
    "smoothing",
)
_HOMES = ("_config", "estimators", "inference", "report")


if TYPE_CHECKING:
    __version__: str
else:  # Hidden from type checkers, which would otherwise accept any attribute name.

    def __getattr__(name: str) -> Any:
        # Names load on first use, so that importing sitr.smoothing needs numpy alone.
        if name in _SUBMODULES:
            return import_module(f"sitr.{name}")
        if name == "__version__":
            return import_module("sitr._config").version()
        if name in __all__:
            for home in _HOMES:
                if name in (module := import_module(f"sitr.{home}")).__all__:
                    return getattr(module, name)
        raise AttributeError(f"module 'sitr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
