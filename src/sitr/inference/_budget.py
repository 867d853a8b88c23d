"""Whom to treat when not all can be, and what each budget gains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sitr._arrays import TINY, row_dot
from sitr._blocks import rows_at_once, totals
from sitr._checks import as_points, check_level, check_number
from sitr._document import Printable, Section, Table, interval, number
from sitr._sizes import ALLOCATION_ROWS, thinned
from sitr._typing import Array
from sitr.estimators._access import policy_in, rows_state
from sitr.estimators._estimator import EffectEstimator
from sitr.estimators._options import read_seed
from sitr.fitting._evaluation import rows_by_fold
from sitr.fitting._result import FitResult
from sitr.nuisance._aipw import BlockScores
from sitr.rules._budget import Brackets, Options, allocate_within
from sitr.rules._costs import read_cost, trial_costs
from sitr.rules._rule import Rule
from sitr.smoothing._engine import using
from sitr.trial.design._estimate import Estimate
from sitr.trial.design._units import Positions

_STEPS = 20


def allocate(
    model: EffectEstimator | Rule, X: Any, budget: float, cost: Any = 1, *, random_state: Any = 0
) -> Array:
    """Return the treatments, (m,), that give these patients the most benefit within a budget.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect, or a loaded Rule
    X : (m, q) array or dataframe
    budget : float
        The mean cost per patient. With a cost of 1 it is the share treated. It is never exceeded,
        and is left unspent where no one else would benefit.
    cost : optional
        In any unit, and in any of the forms that `recommend` takes.
    random_state : optional
        For the lottery between patients who are tied, as all are under a constant effect.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim3", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> int(sitr.allocate(model, trial.X, budget=0.2).sum())
    120
    """
    policy, budget = policy_in(model, absolute=True), check_number(budget, "budget")
    policy = policy.narrowed(costed=True) if isinstance(model, Rule) else policy
    rng, encoded = np.random.default_rng(read_seed(random_state)), policy.encoded(X)
    costs = read_cost(cost, policy.basis, X, len(encoded), all_named=True)
    with using(None if isinstance(model, Rule) else model.backend, 1):
        benefit = policy.sign * policy.differences(encoded, policy.curves(encoded))
    if not len(encoded):
        return policy.basis.label(policy.best(benefit))
    return policy.basis.label(
        allocate_within(Options.of(policy.basis, benefit, costs), budget, rng)
    )


@dataclass(frozen=True, repr=False, eq=False)
class BudgetCurve(Printable):
    """The outcome of `budget_curve`. Each attribute is a (J,) array.

    Attributes
    ----------
    budget
        The mean cost per patient.
    gain, se
        The improvement in the mean outcome of all patients, treated or not, over giving the control
        or the lowest dose to everyone. Positive is better.
    """

    budget: Array
    gain: Array
    se: Array
    _gain: Estimate
    _context: str

    def conf_int(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return pointwise (lower, upper) limits for `gain`."""
        return self._gain.limits(check_level(level))

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each budget, with its 95% limits."""
        names = ("budget", "gain", "se", "lower", "upper")
        columns = (self.budget, self.gain, self.se)
        return {k: v.tolist() for k, v in zip(names, (*columns, *self.conf_int()), strict=True)}

    def _sections(self) -> Sequence[Section]:
        figures = zip(self.budget, self.gain, self.se, *self.conf_int(), strict=True)
        rows = [
            [f"{b:.4g}", number(v, se), interval(low, high, se)] for b, v, se, low, high in figures
        ]
        rows = rows[2::2] if len(rows) == _STEPS + 1 else rows
        table = Table(["budget per patient", "gain", "95% CI"], rows)
        return [Section("What each budget gains", [self._context, table])]


def trial_options(fitted: FitResult, cost: Any, effect: Array, all_named: bool = True) -> Options:
    """Return the options of the trial's patients. `cost` is for the rows that were fitted."""
    study = fitted.study
    return Options(
        study.basis, fitted.sign * effect, trial_costs(cost, study, study.basis, all_named)
    )


@dataclass(frozen=True)
class _Allocations:
    """Each fold's best allocation, at each of J budgets.

    Patients who are tied at the threshold count as partly treated, so there is no lottery.
    """

    options: Options
    cheap: Array  # (J, n)
    dear: Array
    fold: Array  # (n,)
    share: Array  # (J, folds)
    price: Array  # (J, folds)
    budgets: Array  # (J, folds)

    @classmethod
    def of(
        cls, options: Options, weights: Array, folds: list[Array], budgets: Array
    ) -> "_Allocations":
        each, fold = [], np.zeros(len(weights), np.uint8)
        # The least possible cost differs by fold. Each fold gets the same amount above its own.
        least = np.array([options.take(rows).span(weights[rows])[0] for rows in folds])
        budgets = budgets[:, None] + (least - options.span(weights)[0])
        for k, rows in enumerate(folds):
            w, fold[rows] = weights[rows], k
            each.append(Brackets.of(options.take(rows), w, w.sum() * budgets[:, k]))
        place = np.empty(len(fold), np.intp)
        place[np.concatenate(folds)] = np.arange(len(fold))
        cheap, dear = (
            np.hstack([getattr(allocation, side) for allocation in each]).take(place, axis=1)
            for side in ("cheap", "dear")
        )
        share, price = np.array(
            [(allocation.share, allocation.price) for allocation in each]
        ).transpose(1, 2, 0)
        return cls(options, cheap, dear, fold, share, price, budgets)

    def given(self, rows: Positions) -> tuple[Array, Array]:
        """Return some rows' (J, rows, K) columns less the reference's, and (J, rows) costs."""
        basis, options = self.options.basis, self.options.take(rows)
        cheap, dear = self.cheap[:, rows], self.dear[:, rows]
        columns, costs = basis.expand(cheap).reshape(*cheap.shape, -1), options.spend(cheap)
        j, i = np.divmod(np.flatnonzero(cheap != dear), cheap.shape[1])
        share = self.share[j, self.fold[rows][i]]
        columns[j, i] += share[:, None] * (basis.expand(dear[j, i]) - columns[j, i])
        costs[j, i] += share * (options.take(i).spend(dear[j, i]) - costs[j, i])
        columns -= basis.expand(basis.singles()[:1])
        return columns, costs

    def gain(self, scores: BlockScores, sign: int) -> Estimate:
        def parts(rows: Positions) -> tuple[Array, Array]:
            (columns, over), fold = self.given(rows), self.fold[rows]
            columns *= sign
            # The influence of the estimated threshold: treating one more patient displaces one at
            # the margin. This term's mean is 0.
            over -= self.budgets.take(fold, axis=1)
            over *= -self.price.take(fold, axis=1)
            return columns.transpose(1, 0, 2), over.T

        return scores.sums(parts, np.array([scores.design.n])).estimate()


def _stand_in_variance(
    fitted: FitResult, folds: _Allocations, budgets: Array, variance: Array
) -> Array:
    """Return the variance added by evaluating the folds' rules in place of the final rule.

    As for `policy_value`, it is the square of the value that the model predicts they lose, plus the
    sampling variance due to the patients whom they treat differently.
    """
    rows = thinned(fitted.held.n, ALLOCATION_ROWS)
    w, benefit = fitted.held.design.w[rows], fitted.sign * fitted.differences(rows).held
    options = folds.options.take(rows)
    final = _Allocations.of(replace(options, benefit=benefit), w, [np.arange(len(w))], budgets)
    if len(w) < fitted.held.n:
        folds = _Allocations.of(options, w, rows_by_fold(folds.fold[rows]), budgets)

    def sums(at: slice) -> tuple[Array, Array, Array]:
        held_out = folds.given(at)[0]
        gap = final.given(at)[0] - held_out
        pairs = (gap, benefit[at]), (gap, gap), (held_out, held_out)
        lost, differ, size = (row_dot(*pair) @ w[at] for pair in pairs)
        return lost / w.sum(), differ, size

    step = rows_at_once(len(budgets) * benefit.shape[1])
    lost, differ, size = totals(sums(slice(at, at + step)) for at in range(0, len(w), step))
    return lost**2 + variance * np.minimum(differ / (size + TINY), 1)


def budget_curve(
    model: EffectEstimator, cost: Any = 1, *, budget: ArrayLike | None = None
) -> BudgetCurve:
    """Estimate what `allocate` gains at each budget, out of fold.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    cost : optional
        As for `allocate`. Costs that differ by patient are for the rows that were fitted.
    budget : number or array, optional
        By default, twenty steps from the cheapest treatment for all to the dearest.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim3", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> sitr.budget_curve(model, budget=0.2).conf_int()[0] > 0
    array([ True])
    """
    fitted = rows_state(model, "budget_curve")
    with fitted.running():
        evaluation, w, basis = fitted.evaluation, fitted.held.design.w, fitted.study.basis
        # If the final effect is constant, no one has priority, even if some fold's effect varies.
        ranks = fitted.ranks_patients
        options = trial_options(
            fitted, cost, evaluation.scores.predictions.held if ranks else fitted.effects().held
        )
        least, most = options.span(w)
        steps = np.unique(least + (most - least) * np.arange(_STEPS + 1) / _STEPS)
        budgets = steps if budget is None else as_points(budget, "budget")
        options.require_affordable(budgets.min(), w)
        folds = _Allocations.of(options, w, evaluation.folds(), budgets)
        gain = folds.gain(evaluation.scores.held, fitted.sign)
        if ranks:
            added = _stand_in_variance(fitted, folds, budgets, gain.se**2)
            gain = replace(gain, covariance=gain.covariance + np.diag(added))
    gain = gain.within(-evaluation.bound, evaluation.bound)
    context = (
        "The gain is in the mean outcome of all patients, over giving "
        f"{basis.name(basis.singles()[0])} to everyone. It is estimated on held-out patients, and "
        "includes what the same budget would gain if it were spent at random."
    )
    context += " No one is shown to gain more, so a lottery decides who is treated." * (not ranks)
    return BudgetCurve(budgets, gain.value, gain.se, gain, context)
