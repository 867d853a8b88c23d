"""What a rule is worth, judged on rows that it was not fitted on."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.nuisance._scores import Scores
from sitr.rules._rule import Policy
from sitr.trial._basis import Dose
from sitr.trial._design import Estimate
from sitr.trial._trial import Trial, row_dot


@dataclass(frozen=True)
class Value:
    rule: Estimate  # (1,): the mean outcome under the rule
    gains: Estimate  # over giving everyone each single treatment

    @property
    def best(self) -> int:
        return int(np.argmin(self.gains.value))

    def gain_limits(self, level: float) -> tuple[float, float]:
        """The gain over the best single treatment is the least gain, whichever that may be."""
        low, high = self.gains.limits(level)
        return float(low.min()), float(high.min())


def value_of_rule(
    trial: Trial, scores: Scores, policy: Policy, fitted: Array, possible: tuple[float, float]
) -> Value:
    """Treat each fold by the other folds' rule. `fitted` is the final model's effect, (n, K).

    If the final rule treats everyone alike, it is that one treatment, whatever some fold's did.
    Effects and scores are on the outcome's own scale, on which means are within `possible`.
    """
    basis, design, final = policy.basis, trial.design, policy.best(fitted)
    alike, k = np.ptp(final) == 0, basis.k
    by_folds = policy.best(scores.effect)
    chosen = final if alike else by_folds
    singles = (
        np.r_[basis.low, basis.contrasts()[0]] if isinstance(basis, Dose) else np.arange(k + 1)
    )
    leader = final[:1] if alike else policy.best(scores.total[None])
    rivals = basis.expand(np.r_[leader, singles[singles != leader]])
    mean = np.broadcast_to(design.chances.mean, fitted.shape)

    def moved(rows: slice) -> Array:
        return basis.expand(final[rows]) - basis.expand(by_folds[rows])

    # The outcome at the mean treatment, plus the effect of moving from that to the rule's.
    rule = scores.mean(
        lambda rows: (basis.expand(chosen[rows]) - mean[rows])[:, None],
        outcome=partial(scores.at_mean, trial),
    )
    gains = scores.mean(lambda rows: policy.sign * (basis.expand(chosen[rows])[:, None] - rivals))
    gap = scores.mean(lambda rows: moved(rows)[:, None])
    if alike:  # That treatment was picked for looking best, by about what the folds' picks lose.
        rule = replace(rule, covariance=rule.covariance + gap.value**2)
    else:
        # The folds' rules stand in for the final one. What the model says they lose is error. So is
        # the noise in that, once more: folds train each other, so doubtful decisions err alike.
        lost = sum(design.w[at] @ row_dot(moved(at), fitted[at]) for at in row_blocks(trial.n))
        doubt = (lost / trial.n) ** 2 + gap.covariance[0, 0]
        rule, gains = (replace(each, covariance=each.covariance + doubt) for each in (rule, gains))
    bound = possible[1] - possible[0]
    return Value(rule.within(*possible), gains.within(-bound, bound))
