"""The allocation with the most benefit for a budget, by Lagrangian relaxation.

At a given price, or multiplier, each patient gets the most benefit minus price times cost.
That is a vertex of the upper hull of the patient's (cost, benefit) pairs, and solves the linear
programme for whatever it spends. Two such solutions bracket a budget. The price at which they tie
gives a third between them, and so on, until they differ only in patients who are indifferent at it.
"""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import first_rows
from sitr._typing import Array
from sitr.rules._costs import spend
from sitr.trial._basis import Arms, Basis, Dose
from sitr.trial._polynomials import Concave, values_at

_ROUNDING = 1e-12
# A dose has infinitely many vertices, so the search stops once a new one adds under this share of
# its bracket's gain. The share of the total gain that is lost is about its square.
_DOSE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Options:
    """What each of m patients could be given. A treatment is an arm's position, or a dose."""

    basis: Basis
    benefit: Array  # (m, K), where higher is better
    cost: Array  # (m, arms), or (m,) for a unit of dose. One row stands for all, if they are alike.

    @classmethod
    def of(cls, basis: Basis, benefit: Array, cost: Array) -> "Options":
        """`cost` is as `read_cost` gives it."""
        return cls(basis, benefit, cost[:1] if (cost == cost[:1]).all() else cost)

    def take(self, rows: Array | slice) -> "Options":
        cost = self.cost if len(self.cost) == 1 else self.cost[rows]
        return Options(self.basis, self.benefit[rows], cost)

    def spend(self, treatment: Array) -> Array:
        """Return the cost of (..., m) treatments."""
        return spend(self.cost, treatment)

    def at(self, price: float) -> Array:
        return self.basis.best(self.benefit, price * self.cost)

    def cheapest(self, best: Array) -> Array:
        """Return the best of each patient's cheapest treatments, given the best of all."""
        if isinstance(self.basis, Arms):
            dearer = self.cost > self.cost.min(axis=1, keepdims=True)
            return self.basis.best(self.benefit, np.where(dearer, np.inf, 0))
        return np.where(
            self.cost == 0, best, np.where(self.cost > 0, self.basis.low, self.basis.high)
        )

    def span(self, weights: Array) -> tuple[float, float]:
        """Return the least and the most that a patient can cost, on average."""
        arms = isinstance(self.basis, Arms)
        each = self.cost if arms else np.outer(self.cost, self.basis.singles()[[0, -1]])
        ends = np.array([each.min(axis=1), each.max(axis=1)])
        least, most = np.average(ends, axis=1, weights=weights if len(each) > 1 else None)
        return float(least), float(most)

    def require_affordable(self, budget: float, weights: Array) -> None:
        if budget < (least := self.span(weights)[0]) - _ROUNDING * abs(least):
            raise ValueError(
                f"budget is {budget:g}, but even the cheapest treatments cost {least:g} a patient"
            )


@dataclass(frozen=True)
class _ArmChoices:
    """Some patients' choices, as the price varies."""

    options: Options

    def take(self, rows: Array) -> "_ArmChoices":
        return _ArmChoices(self.options.take(rows))

    def spend(self, arms: Array) -> Array:
        return self.options.spend(arms)

    def gain(self, arms: Array) -> Array:
        benefit = self.options.benefit
        return benefit[np.arange(len(arms)), arms.astype(np.intp) - 1] * (arms > 0)

    def at(self, price: float, cheap: Array, dear: Array) -> Array:
        """Return the choices at a price, given those at a higher price and at a lower one."""
        return self.options.at(price)


@dataclass(frozen=True)
class _DoseChoices:
    """The same for doses. A gain is only known to within a constant for each patient."""

    basis: Dose
    benefit: Concave
    cost: Array

    @classmethod
    def of(cls, basis: Dose, options: Options) -> "_DoseChoices":
        ends = basis.standardise(np.array([basis.low, basis.high]))
        return cls(basis, Concave.of(basis.polynomials(options.benefit), *ends), options.cost)

    def take(self, rows: Array) -> "_DoseChoices":
        cost = self.cost if len(self.cost) == 1 else self.cost[rows]
        return _DoseChoices(self.basis, self.benefit.take(rows), cost)

    def spend(self, doses: Array) -> Array:
        return self.cost * doses

    def gain(self, doses: Array) -> Array:
        return values_at(self.benefit.coefficients, self.basis.standardise(doses))

    def at(self, price: float, cheap: Array, dear: Array) -> Array:
        basis, ends = self.basis, np.array([np.minimum(cheap, dear), np.maximum(cheap, dear)])
        best = self.benefit.highest(price * basis.scale * self.cost, basis.standardise(ends))
        return basis.restore(best, ends)


@dataclass(frozen=True)
class Brackets:
    """For each of J budgets, the two solutions that it lies between."""

    cheap: Array  # (J, m) treatments
    dear: Array  # (J, m)
    share: Array  # (J,): of the way from one to the other, at which the budget is spent
    price: Array  # (J,): the benefit of one more unit of budget

    @classmethod
    def of(
        cls, options: Options, weights: Array, budgets: Array, of_dose: float = _DOSE_TOLERANCE
    ) -> "Brackets":
        """`budgets` are weighted totals. One below the least gets the cheapest treatments."""
        basis, dear, count = options.basis, options.at(0), len(budgets)
        cheap, ample = options.cheapest(dear), budgets >= weights @ options.spend(dear)
        found = cls(np.tile(cheap, (count, 1)), np.tile(dear, (count, 1)), *np.zeros((2, count)))
        found.cheap[ample] = dear
        tolerance = _ROUNDING if isinstance(basis, Arms) else of_dose
        chosen = (
            _ArmChoices(options) if isinstance(basis, Arms) else _DoseChoices.of(basis, options)
        )
        everyone, spent = np.arange(len(dear)), weights @ options.spend(cheap)
        stack = [(np.flatnonzero(~ample), everyone, chosen, cheap, dear, spent)]
        while stack:
            wanted, rows, chosen, cheap, dear, spent = stack.pop()
            if not len(wanted) or not len(differ := np.flatnonzero(cheap != dear)):
                continue
            if len(differ) < len(rows):
                rows, cheap, dear = rows[differ], cheap[differ], dear[differ]
                chosen = chosen.take(differ)
            w = weights[rows]
            start = _totals(chosen, cheap, w)
            cost, gain = _totals(chosen, dear, w) - start
            middle = chosen.at(price := gain / cost if cost > 0 else 0.0, cheap, dear)
            extra, more = _totals(chosen, middle, w) - start
            if more - price * extra <= tolerance * gain or not 0 < extra < cost:
                found.share[wanted] = np.clip((budgets[wanted] - spent) / (cost or 1), 0, 1)
                found.price[wanted] = price
                continue
            over = budgets[wanted] >= spent + extra
            _move(found.cheap, wanted[over], rows, cheap, middle)
            _move(found.dear, wanted[~over], rows, dear, middle)
            stack.append((wanted[over], rows, chosen, middle, dear, spent + extra))
            stack.append((wanted[~over], rows, chosen, cheap, middle, spent))
        return found


def _totals(chosen: _ArmChoices | _DoseChoices, treatment: Array, weights: Array) -> Array:
    return np.array([weights @ chosen.spend(treatment), weights @ chosen.gain(treatment)])


def _move(solutions: Array, which: Array, rows: Array, old: Array, new: Array) -> None:
    moved = np.flatnonzero(old != new)
    rows, new = rows[moved], new[moved]
    for j in which:
        solutions[j, rows] = new


def _upgrades(options: Options, given: Array, left: Array) -> tuple[Array, Array]:
    """Return who can have a better arm for what is left, and which, the best value first."""
    extra = options.cost - options.spend(given)[:, None]
    more = np.insert(options.benefit, 0, 0, axis=1) - _ArmChoices(options).gain(given)[:, None]
    rows, arms = np.nonzero((more > 0) & (extra > 0) & (extra <= left[:, None]))
    order = np.argsort(-more[rows, arms] / extra[rows, arms], kind="stable")
    order = order[np.sort(first_rows(rows[order]))]
    return rows[order], arms[order]


def allocate_within(
    options: Options, budget: float, rng: np.random.Generator, weights: Array | None = None
) -> Array:
    """Return (m,) treatments whose mean cost is at most the budget. Ties are broken at random."""
    weights = np.ones(len(options.benefit)) if weights is None else weights
    options.require_affordable(budget, weights)
    budget = min(budget, options.span(weights)[1])
    total = weights.sum() * (budget + _ROUNDING * abs(budget))  # 0.29 times 100 is just under 29.
    found = Brackets.of(options, weights, np.array([total]))
    given, dear = found.cheap[0], found.dear[0]

    def buy(rows: Array, better: Array) -> int:
        chosen, left = options.take(rows), total - weights @ options.spend(given)
        extra = weights[rows] * (chosen.spend(better) - chosen.spend(given[rows]))
        count = int(np.sum(extra.cumsum() <= left))
        given[rows[:count]] = better[:count]
        return count

    tied = rng.permutation(np.flatnonzero(given != dear))
    buy(tied, dear[tied])
    # The next in line may cost too much, where someone further back does not.
    while isinstance(options.basis, Arms) and len(tied):
        if not buy(*_upgrades(options, given, (total - weights @ options.spend(given)) / weights)):
            break
    return given
