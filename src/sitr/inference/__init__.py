"""Inference, as functions of a fitted estimator."""

from sitr.inference._arms import ArmTable, arm_table
from sitr.inference._average import AverageEffect, SubgroupEffects, average_effect, effect_scores
from sitr.inference._balance import BalanceTable, balance_table
from sitr.inference._bootstrap import BootstrapResult, bootstrap
from sitr.inference._budget import BudgetCurve, allocate, budget_curve
from sitr.inference._calibration import CalibrationTable, calibration_table
from sitr.inference._decisions import (
    AssignmentTable,
    assignment_table,
    correct_decisions,
    ipw_value,
)
from sitr.inference._heterogeneity import HeterogeneityResult, heterogeneity_test
from sitr.inference._importance import Importance, importance
from sitr.inference._permutation import PermutationResult, permutation_test
from sitr.inference._profile import ProfileTable, profile_table
from sitr.inference._projection import LinearProjection, linear_projection
from sitr.inference._ranking import RankingCurve, ranking_curve
from sitr.inference._risk import RiskTable, risk_table
from sitr.inference._simple_rule import Leaf, SimpleRule, simple_rule
from sitr.inference._specification import SpecificationResult, specification_test
from sitr.inference._tipping import TippingPoint, tipping_point
from sitr.inference._validate import Validation, validate
from sitr.inference._value import PolicyValue, policy_value

__all__ = [
    "ArmTable",
    "AssignmentTable",
    "AverageEffect",
    "BalanceTable",
    "BootstrapResult",
    "BudgetCurve",
    "CalibrationTable",
    "HeterogeneityResult",
    "Importance",
    "Leaf",
    "LinearProjection",
    "PermutationResult",
    "PolicyValue",
    "ProfileTable",
    "RankingCurve",
    "RiskTable",
    "SimpleRule",
    "SpecificationResult",
    "SubgroupEffects",
    "TippingPoint",
    "Validation",
    "allocate",
    "arm_table",
    "assignment_table",
    "average_effect",
    "balance_table",
    "bootstrap",
    "budget_curve",
    "calibration_table",
    "correct_decisions",
    "effect_scores",
    "heterogeneity_test",
    "importance",
    "ipw_value",
    "linear_projection",
    "permutation_test",
    "policy_value",
    "profile_table",
    "ranking_curve",
    "risk_table",
    "simple_rule",
    "specification_test",
    "tipping_point",
    "validate",
]
