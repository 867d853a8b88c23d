"""Inference, as functions of a fitted estimator."""

from sitr.inference._average import AverageEffect, average_effect, effect_scores
from sitr.inference._bootstrap import BootstrapResult, bootstrap
from sitr.inference._decisions import (
    AssignmentTable,
    assignment_table,
    correct_decisions,
    ipw_value,
)
from sitr.inference._held_out import (
    CalibrationTable,
    HeterogeneityResult,
    PolicyValue,
    calibration_table,
    heterogeneity_test,
    policy_value,
)
from sitr.inference._permutation import PermutationResult, permutation_test
from sitr.inference._specification import SpecificationResult, specification_test

__all__ = [
    "AssignmentTable",
    "AverageEffect",
    "BootstrapResult",
    "CalibrationTable",
    "HeterogeneityResult",
    "PermutationResult",
    "PolicyValue",
    "SpecificationResult",
    "assignment_table",
    "average_effect",
    "bootstrap",
    "calibration_table",
    "correct_decisions",
    "effect_scores",
    "heterogeneity_test",
    "ipw_value",
    "permutation_test",
    "policy_value",
    "specification_test",
]
