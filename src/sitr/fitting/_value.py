"""What a rule is worth, judged on rows that it was not fitted on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._arrays import row_dot
from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.fitting._evaluation import Evaluation
from sitr.nuisance._aipw import BlockScores, Targets
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future, gather
from sitr.trial._basis import Basis
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate
from sitr.trial.design._units import Positions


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


def _under_rule(
    block: Trial, scores: BlockScores, at: Positions, basis: Basis, rule: Array
) -> Targets:
    """The outcome at the mean treatment gains the effect of moving from that to the rule's."""
    moves = basis.expand(rule[at]) - block.design.propensity.block(at).mean
    return moves[:, None], scores.at_mean(block, at)


def _over_rivals(
    block: Trial,
    scores: BlockScores,
    at: Positions,
    basis: Basis,
    rule: Array,
    rivals: Array,
    sign: int,
) -> Targets:
    return sign * (basis.expand(rule[at])[:, None] - rivals), None


def _between_rules(
    block: Trial, scores: BlockScores, at: Positions, basis: Basis, final: Array, by_folds: Array
) -> Targets:
    return (basis.expand(final[at]) - basis.expand(by_folds[at]))[:, None], None


def _predicted_loss(
    block: Trial, basis: Basis, final: Array, by_folds: Array, effect: Array
) -> Any:
    return sum(
        block.design.w[at]
        @ row_dot(basis.expand(final[at]) - basis.expand(by_folds[at]), effect[at])
        for at in row_blocks(block.n)
    )


def value_of_rule(
    evaluation: Evaluation, final: ByRow[Array], by_folds: ByRow[Array], fitted: ByRow[Array]
) -> Future[Value]:
    """Treat each fold by the other folds' rule. Rules are (n,) arm positions, or doses.

    If the `final` rule treats everyone alike, it is that one treatment, whatever some fold's did.
    `fitted` is the final model's (n, K) effect, on the outcome's own scale.
    """
    rows, scores, basis, sign = (
        evaluation.rows,
        evaluation.scores,
        evaluation.basis,
        evaluation.sign,
    )

    # On partitions, any that differ from all of the held rows are too few to count.
    alike, singles = bool(final.held.min() == final.held.max()), basis.singles()
    chosen = final if alike else by_folds

    def estimate(leader: Array) -> Future[Value]:
        rivals = basis.expand(np.r_[leader, singles[singles != leader]])
        return gather(
            # A block's level cancels in a contrast, but not here, and new blocks have new levels.
            scores.mapped(BlockScores.with_sampled_blocks).mean_of(_under_rule, basis, chosen),
            scores.mean_of(_over_rivals, basis, chosen, rivals, sign),
            scores.mean_of(_between_rules, basis, final, by_folds),
            rows.reduce(_predicted_loss, basis, final, by_folds, fitted),
        ).then(widen)

    def widen(results: list[Any]) -> Value:
        rule, gains, gap, lost = results
        if (
            alike
        ):  # That treatment was picked for looking best, by about what the folds' picks lose.
            rule = replace(rule, covariance=rule.covariance + gap.value**2)
        else:
            # The folds' rules stand in for the final one. What the model says they lose is error.
            # So is the noise in that, again: folds train each other, so close decisions err alike.
            extra = (lost / rows.size) ** 2 + gap.covariance[0, 0]
            rule, gains = (replace(e, covariance=e.covariance + extra) for e in (rule, gains))
        return Value(
            rule.within(*evaluation.possible), gains.within(-evaluation.bound, evaluation.bound)
        )

    if alike:
        return estimate(final.held[:1])
    return scores.average.then(lambda average: estimate(basis.best(sign * average[None])))
