"""A fit's own rule, under costs or a budget."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.fitting._result import FitResult
from sitr.rows._by_row import ByRow
from sitr.rules._budget import Options
from sitr.rules._costs import spend
from sitr.rules._policy import Policy
from sitr.rules._pricing import Pricing, spending_error
from sitr.trial._basis import Basis
from sitr.trial._propensity import IMPLAUSIBLE_Z
from sitr.trial._trial import Trial


def priced_policy(fitted: FitResult, pricing: Pricing) -> Policy:
    """Return the rule with the threshold that spends any budget on the trial's patients."""
    if len(pricing.cost) > 1:
        raise ValueError(
            "a rule holds one cost for each arm. Costs that differ by patient go to its recommend"
        )
    if pricing.budget is None:
        return replace(fitted.whole_policy, pricing=pricing)
    encoded, w = fitted.encoded(), fitted.given.held.design.w
    policy = fitted.whole_policy.priced(pricing, encoded, w)
    if policy.pricing is not None and policy.pricing.lottery is not None:
        spent, w = spend(pricing.cost, policy.decide(encoded, policy.values(encoded))), w / w.sum()
        least, most = Options(policy.basis, encoded, pricing.cost).span(w)
        # The second term is the most that one patient could cost, for when no one is treated.
        if pricing.budget - w @ spent > IMPLAUSIBLE_Z * max(
            spending_error(spent, w), (most - least) * w.max()
        ):
            warn(
                f"the rule spends only {w @ spent:.3g} of a budget of {pricing.budget:g}, since "
                "patients with the same covariates get the same treatment, and the next such "
                "group costs too much. The budget curve and the profile suppose a lottery within "
                "that group, as allocate draws it, and so treat more patients than this rule",
                DataWarning,
            )
    return policy


def _choices(
    block: Trial,
    basis: Basis,
    sign: int,
    effect: Array,
    pricings: Sequence[Pricing],
    fold: Array | None = None,
) -> Array:
    if fold is None:
        return pricings[0].choose(basis, sign * effect, block.x)
    given = np.empty(block.n, basis.best(effect[:0]).dtype)
    for k, pricing in enumerate(pricings):
        rows = np.flatnonzero(fold == k)
        x = block.x[:0] if pricing.lottery is None else block.x[rows]
        given[rows] = pricing.take(rows).choose(basis, sign * effect[rows], x)
    return given


def own_choices(fitted: FitResult, pricing: Pricing | None) -> tuple[ByRow[Array], ByRow[Array]]:
    """Return what the final rule gives each patient, and what the other folds' rule does."""
    rows, held, basis, sign = fitted.rows, fitted.held, fitted.study.basis, fitted.sign
    effect, predictions = fitted.differences(), fitted.evaluation.scores.predictions
    if pricing is None:
        return rows.apply(fitted.policy.best, effect), rows.apply(fitted.policy.best, predictions)

    def solved(values: ByRow[Array], at: Array | slice) -> Pricing:
        patients = basis, sign * values.held[at], held.x[at], fitted.given.held.design.w[at]
        return replace(pricing.take(at).solved(*patients), cost=pricing.cost)

    final = rows.by_row(_choices, basis, sign, effect, [solved(effect, slice(None))])
    if pricing.budget is None:
        return final, rows.by_row(_choices, basis, sign, predictions, [pricing])
    if not fitted.ranks_patients:  # The final rule is a lottery, whatever a fold's fit found.
        return final, final
    # Folds' mean predictions differ by chance, so each has its own threshold for the budget.
    fold = fitted.held_out.fold
    members = (np.flatnonzero(fold.held == k) for k in range(len(fitted.held_out.effects)))
    each = [solved(predictions, at) if len(at) else pricing for at in members]
    return final, rows.by_row(_choices, basis, sign, predictions, each, fold)
