"""What a rule is worth, judged on rows that it was not fitted on."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sitr._arrays import row_dot
from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.selection._judged import Judged
from sitr.trial._estimate import Estimate
from sitr.trial._partitions import Extremes


@dataclass(frozen=True)
class Value:
    rule: Estimate  # (1,): the mean outcome under the rule
    gains: Estimate  # over giving everyone each single treatment

    @property
    def best(self) -> int:
        return int(np.argmin(self.gains.value))

    @property
    def gain(self) -> float:
        return float(self.gains.value[self.best])

    @property
    def gain_se(self) -> float:
        return float(self.gains.se[self.best])

    def gain_limits(self, level: float) -> tuple[float, float]:
        """The gain over the best single treatment is the least gain, whichever that may be."""
        low, high = self.gains.limits(level)
        return float(low.min()), float(high.min())


def value_of_rule(judged: Judged, final: Array, by_folds: Array, fitted: Array) -> Value:
    """Treat each fold by the other folds' rule. Rules are (n,) arm positions, or doses.

    If the `final` rule treats everyone alike, it is that one treatment, whatever some fold's did.
    `fitted` is the final model's (n, K) effect, on the outcome's own scale.
    """
    trial, scores, design = judged.trial, judged.scores, judged.trial.design
    basis, sign, possible = judged.stakes.basis, judged.stakes.sign, judged.stakes.possible
    given = Extremes.of(final)
    if given.low == given.high:  # Otherwise no other partition can change the answer.
        given = design.partitions.add_others(given, partial(Extremes.of, final))
    alike, singles = given.low == given.high, basis.singles()
    chosen = final if alike else by_folds
    leader = final[:1] if alike else basis.best(sign * scores.average[None])
    rivals = basis.expand(np.r_[leader, singles[singles != leader]])

    def moved(rows: slice) -> Array:
        return basis.expand(final[rows]) - basis.expand(by_folds[rows])

    def from_mean(rows: slice) -> Array:
        """The outcome at the mean treatment gains the effect of moving from that to the rule's."""
        return (basis.expand(chosen[rows]) - design.chances.block(rows).mean)[:, None]

    def losses() -> Any:
        return sum(design.w[at] @ row_dot(moved(at), fitted[at]) for at in row_blocks(trial.n))

    rule, gains, gap, lost = trial.together(
        partial(scores.mean, from_mean, outcome=partial(scores.at_mean, trial)),
        partial(scores.mean, lambda rows: sign * (basis.expand(chosen[rows])[:, None] - rivals)),
        partial(scores.mean, lambda rows: moved(rows)[:, None]),
        partial(trial.total, losses),
    )
    if alike:  # That treatment was picked for looking best, by about what the folds' picks lose.
        rule = replace(rule, covariance=rule.covariance + gap.value**2)
    else:
        # The folds' rules stand in for the final one. What the model says they lose is error. So is
        # the noise in that, once more: folds train each other, so doubtful decisions err alike.
        doubt = (lost / trial.size) ** 2 + gap.covariance[0, 0]
        rule, gains = (replace(each, covariance=each.covariance + doubt) for each in (rule, gains))
    bound = judged.stakes.bound
    return Value(rule.within(*possible), gains.within(-bound, bound))
