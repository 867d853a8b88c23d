"""A rule's costs, and the threshold at which it spends a budget one patient at a time."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sitr._arrays import ROUNDING
from sitr._checks import check_number
from sitr._typing import Array
from sitr.rules._budget import Brackets, Options
from sitr.rules._costs import trial_costs
from sitr.trial._basis import Arms, Basis

if TYPE_CHECKING:  # Serving a rule needs no scipy, which a trial does.
    from sitr.trial._assemble import Study

_DOSE_TOLERANCE = 1e-6  # A dose's budget is met to about this share of it.
# A lot wraps from 1 to 0 about so often in one SD of a covariate. That looks random, and yet
# rounding the covariates to single precision hardly changes it.
_TURNS = 1000


def _lots(x: Array, lottery: Array) -> Array:
    """Return a number from 0 to 1 that is as good as random, but is the same for the same row."""
    return (x @ lottery + 0.5) % 1


@dataclass(frozen=True)
class Pricing:
    """Without a budget, costs are in the outcome's units. With one, they are in the budget's."""

    cost: Array  # as `Options` has it
    budget: float | None = None
    threshold: float = 1.0  # the benefit that one unit of cost must bring
    # Of those who are at the threshold, the dearer treatment goes to any whose lot is below `share`
    lottery: Array | None = None  # (p,) weights on the covariates
    share: float = 0.0

    def take(self, rows: Array | slice) -> "Pricing":
        return self if len(self.cost) == 1 else replace(self, cost=self.cost[rows])

    def as_given(self, basis: Basis) -> Any:
        """Return costs that are the same for everyone, as a user would give them."""
        cost = self.cost[0].tolist()
        return dict(zip(basis.labels, cost, strict=True)) if isinstance(basis, Arms) else cost

    def _either_side(self, options: Options) -> tuple[Array, Array]:
        """Return the treatments if ties go to the cheaper, and to the dearer."""
        if self.threshold == np.inf:
            return (cheapest := options.cheapest(options.at(0))), cheapest
        cheap = options.at(self.threshold * (1 + ROUNDING))
        return cheap, options.at(self.threshold * (1 - ROUNDING))

    def choose(self, basis: Basis, benefit: Array, x: Array) -> Array:
        """Return each patient's treatment, from their own (m, K) benefit and covariates alone."""
        options = Options(basis, benefit, self.cost)
        if self.budget is None:
            return options.at(1)
        cheap, dear = self._either_side(options)
        if self.lottery is None:
            return cheap
        return np.where(_lots(x, self.lottery) < self.share, dear, cheap)

    def solved(self, basis: Basis, benefit: Array, x: Array, weights: Array) -> "Pricing":
        """Return it with the threshold that spends any budget on these patients."""
        if self.budget is None:
            return self
        options, weights = Options(basis, benefit, self.cost), weights / weights.sum()
        if self.budget <= (least := options.span(weights)[0]) + ROUNDING * abs(least):
            return Pricing(self.cost, self.budget, np.inf)
        price = Brackets.of(options, weights, np.array([self.budget]), _DOSE_TOLERANCE).price[0]
        found = Pricing(self.cost, self.budget, float(price))
        cheap, dear = map(options.spend, found._either_side(options))
        extra, left = weights * (dear - cheap), self.budget - weights @ cheap
        # A lottery makes the rule need every covariate, so it is not used for a remainder that is
        # small beside the sampling error of the spending.
        negligible = spending_error(cheap, weights) / 2 + ROUNDING**0.5 * abs(self.budget)
        if min(left, extra.sum()) <= negligible:
            return found
        spread = x.std(axis=0)
        lottery = np.random.default_rng(0).uniform(1, 2, len(spread)) * _TURNS
        lottery /= np.where(spread > ROUNDING * np.abs(x[0]), spread, np.inf)
        tied = np.flatnonzero(extra)
        order = np.argsort(lots := _lots(x[tied], lottery))
        lots, spent = np.r_[0, lots[order], 1], np.r_[0, extra[tied][order].cumsum()]
        gaps = np.flatnonzero((np.diff(lots) > ROUNDING) & (spent <= left * (1 + ROUNDING)))
        share = lots[gaps[-1] : gaps[-1] + 2].mean() if len(gaps) else 0
        return replace(found, lottery=lottery, share=float(share))


def read_pricing(cost: Any, budget: Any, study: "Study", basis: Basis) -> Pricing | None:
    """Under a budget, any arm but the control costs 1 by default, as does a unit of dose."""
    if budget is None:
        return None if cost is None else Pricing(trial_costs(cost, study, basis, False))
    costs = trial_costs(1 if cost is None else cost, study, basis, True)
    if np.isinf(budget := check_number(budget, "budget")):
        raise ValueError("budget must be finite. For no limit, leave it out")
    Options(basis, costs, costs).require_affordable(budget, study.trial.design.w)
    return Pricing(costs, budget)


def spending_error(spend: Array, weights: Array) -> float:
    """Return the standard error of a mean cost, for weights that sum to 1."""
    return float(np.linalg.norm(weights * (spend - weights @ spend)))
