"""The rule's value and profile under costs or a budget."""

from dataclasses import dataclass
from typing import Any

from sitr._document import Printable
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.inference._budget import BudgetCurve, budget_curve
from sitr.inference._profile import ProfileTable, profile_table
from sitr.inference._value import PolicyValue, policy_value


@dataclass(frozen=True)
class Spending:
    cost: Any = None
    net: PolicyValue | None = None  # under costs without a budget
    curve: BudgetCurve | None = None  # at the one budget
    profile: ProfileTable | None = None
    by_lot: bool = False  # whether a lottery decides, so that the profile is uninformative

    @property
    def tables(self) -> list[Printable]:
        return [
            each for each in (self.net, self.curve, None if self.by_lot else self.profile) if each
        ]


def spending(model: EffectEstimator, cost: Any, budget: float | None) -> Spending:
    if budget is not None:
        curve = budget_curve(model, 1 if cost is None else cost, budget=budget)
        profile = profile_table(model, budget=budget, cost=cost)
        return Spending(cost, None, curve, profile, not fitted_state(model).ranks_patients)
    if cost is None:
        return Spending()
    return Spending(cost, policy_value(model, cost=cost), None, profile_table(model, cost=cost))
