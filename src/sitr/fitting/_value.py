"""The value of a treatment rule, by AIPW on rows that the rule was not fitted to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._arrays import ROUNDING, row_dot
from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.fitting._evaluation import Evaluation
from sitr.nuisance._aipw import BlockScores, Targets
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future, gather
from sitr.rules._costs import spend
from sitr.rules._pricing import Pricing
from sitr.trial._basis import Arms, Basis
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate
from sitr.trial.design._units import Positions


@dataclass(frozen=True)
class Value:
    rule: Estimate  # (1,): the mean outcome under the rule
    gains: Estimate  # over giving everyone each of the rivals
    rivals: Array  # single treatments
    spent: float = 0.0  # the rule's mean cost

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
        """Return the confidence limits of the gain over the best single treatment.

        That gain is the smallest of the gains, and so is each limit. Any rival that may be the best
        could pull the upper limit down, so they share its error rate (Bonferroni).
        """
        low, high = self.gains.limits(level)
        contenders = int(np.sum((self.gains.value <= high.min()) & (high > low))) or 1
        return float(low.min()), float(self.gains.limits(1 - (1 - level) / contenders)[1].min())


@dataclass(frozen=True)
class _Objective:
    """What a rule maximises: the outcome times `sign`, less any cost."""

    basis: Basis
    sign: int
    cost: Array | None  # in the outcome's units

    def charge(self, treatment: Array, at: Positions) -> Array:
        """Return what some rows' (..., m) treatments add to the outcome by their cost."""
        if self.cost is None:
            return np.zeros(1)
        return -self.sign * spend(self.cost if len(self.cost) == 1 else self.cost[at], treatment)

    def between(self, first: Array, second: Array, at: Positions) -> Targets:
        """Return the targets of (m,) treatments less each of (J, m or 1) others."""
        others = self.basis.expand(second).reshape(*second.shape, -1).swapaxes(0, 1)
        moves = self.sign * (self.basis.expand(first)[:, None] - others)
        if self.cost is None:
            return moves, None
        second = np.broadcast_to(second, (len(second), len(first)))
        return moves, self.sign * (self.charge(first, at) - self.charge(second, at)).T


def _under_rule(
    block: Trial, scores: BlockScores, at: Positions, objective: _Objective, rule: Array
) -> Targets:
    """The outcome at the mean treatment, plus the effect of moving from that to the rule's."""
    moves = objective.basis.expand(rule[at]) - block.design.propensity.block(at).mean
    return moves[:, None], scores.at_mean(block, at) + objective.charge(rule[at], at)


def _over_rivals(
    block: Trial,
    scores: BlockScores,
    at: Positions,
    objective: _Objective,
    rule: Array,
    rivals: Array,
) -> Targets:
    return objective.between(rule[at], rivals[:, None], at)


def _between_rules(
    block: Trial,
    scores: BlockScores,
    at: Positions,
    objective: _Objective,
    final: Array,
    by_folds: Array,
) -> Targets:
    return objective.between(final[at], by_folds[None, at], at)


def _predicted_loss(
    block: Trial, objective: _Objective, final: Array, by_folds: Array, effect: Array
) -> Any:
    def lost(at: slice) -> Array:
        moves, saved = objective.between(final[at], by_folds[None, at], at)
        each = row_dot(moves[:, 0], effect[at])
        return block.design.w[at] @ (each if saved is None else each + saved[:, 0])

    return sum(map(lost, row_blocks(block.n)))


def _spent(block: Trial, pricing: Pricing | None, rule: Array) -> Any:
    return 0.0 if pricing is None else block.design.w @ spend(pricing.cost, rule)


def _rivals(evaluation: Evaluation, leader: Array, pricing: Pricing | None) -> Array:
    """Return the single treatments, the leader first. A budget leaves out those that exceed it."""
    basis, singles = evaluation.basis, evaluation.basis.singles()
    rivals = np.r_[leader, singles[singles != leader]]
    if pricing is None or pricing.budget is None:
        return rivals
    cost = _mean_cost(evaluation, pricing)
    if not isinstance(basis, Arms) and cost[0] > 0:
        rivals = np.r_[rivals, np.clip(pricing.budget / cost, basis.low, basis.high)]
    each = spend(cost, rivals)
    return rivals[each <= max(pricing.budget + ROUNDING * abs(pricing.budget), each.min())]


def _mean_cost(evaluation: Evaluation, pricing: Pricing) -> Array:
    weights = evaluation.rows.held.design.w if len(pricing.cost) > 1 else None
    return np.average(pricing.cost, axis=0, weights=weights, keepdims=True)


def value_of_rule(
    evaluation: Evaluation,
    final: ByRow[Array],
    by_folds: ByRow[Array],
    fitted: ByRow[Array],
    pricing: Pricing | None = None,
    rival: Array | None = None,
) -> Future[Value]:
    """Estimate a rule's value, treating each fold by the rule fitted to the other folds.

    Rules are (n,) arm positions, or doses. If the `final` rule gives everyone one treatment, that
    treatment is evaluated, whatever the folds' rules do. `fitted` is the final model's (n, K)
    effect, on the outcome's own scale. Costs are subtracted, unless there is a budget. Gains are
    over one (1,) `rival`, or else over each single treatment.
    """
    rows, scores, basis = evaluation.rows, evaluation.scores, evaluation.basis
    net = None if pricing is None or pricing.budget is not None else pricing
    objective = _Objective(basis, evaluation.sign, None if net is None else net.cost)

    # On partitions only the held rows are checked. If all of those agree, few others can differ.
    alike = bool(final.held.min() == final.held.max())
    chosen = final if alike else by_folds

    def estimate(leader: Array) -> Future[Value]:
        rivals = _rivals(evaluation, leader, pricing) if rival is None else rival
        return gather(
            # A block's mean cancels in a contrast but not in a value, so blocks count as sampled.
            scores.mapped(BlockScores.with_sampled_blocks).mean_of(_under_rule, objective, chosen),
            scores.mean_of(_over_rivals, objective, chosen, rivals),
            scores.mean_of(_between_rules, objective, final, by_folds),
            rows.reduce(_predicted_loss, objective, final, by_folds, fitted),
            rows.reduce(_spent, pricing, final),
        ).then(lambda results: widen(rivals, *results))

    def widen(
        rivals: Array, rule: Estimate, gains: Estimate, gap: Estimate, lost: float, spent: float
    ) -> Value:
        if alike:
            # That treatment was chosen on these data. Its optimism is about what the folds' rules
            # lose against it.
            rule = replace(rule, covariance=rule.covariance + gap.value**2)
        else:
            # The folds' rules stand in for the final one, so the value that the model says they
            # lose is a bias. The variance of their difference from it is added too: folds train
            # each other, so their errors in close decisions are correlated.
            extra = (lost / rows.size) ** 2 + gap.covariance[0, 0]
            rule, gains = (replace(e, covariance=e.covariance + extra) for e in (rule, gains))
        if net is None:
            rule = rule.within(*evaluation.possible)
            gains = gains.within(-evaluation.bound, evaluation.bound)
        return Value(rule, gains, rivals, float(spent) / rows.size)

    if alike:
        return estimate(final.held[:1])
    cost = 0.0 if net is None else _mean_cost(evaluation, net)
    return scores.average.then(lambda mean: estimate(basis.best(objective.sign * mean[None], cost)))
