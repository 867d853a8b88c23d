"""Who benefits from which treatment in a randomized trial, and how sure we can be."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sitr import datasets, exceptions, interop, plot, smoothing
    from sitr._config import get_include, show_config
    from sitr.estimators import (
        MultiIndexEffect,
        Rule,
        SingleIndexEffect,
        SingleIndexRegressor,
        load,
    )
    from sitr.inference import (
        assignment_table,
        average_effect,
        bootstrap,
        calibration_table,
        correct_decisions,
        effect_scores,
        heterogeneity_test,
        ipw_value,
        permutation_test,
        policy_value,
        specification_test,
    )
    from sitr.report import write_report

__all__ = [
    "MultiIndexEffect",
    "Rule",
    "SingleIndexEffect",
    "SingleIndexRegressor",
    "assignment_table",
    "average_effect",
    "bootstrap",
    "calibration_table",
    "correct_decisions",
    "datasets",
    "effect_scores",
    "exceptions",
    "get_include",
    "heterogeneity_test",
    "interop",
    "ipw_value",
    "load",
    "permutation_test",
    "plot",
    "policy_value",
    "show_config",
    "smoothing",
    "specification_test",
    "write_report",
]

_SUBMODULES = ("datasets", "exceptions", "interop", "plot", "smoothing")
_HOMES = ("_config", "estimators", "inference", "report")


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
