"""The baseline, or outcome model, m(x) = E(Y | x), cross-fitted so that no row predicts itself.

With known propensity scores, any baseline leaves the estimate consistent. A good one reduces its
variance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.special import logit

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.nuisance._learned import cross_predict, is_classifier
from sitr.nuisance._level import mean_treatment
from sitr.nuisance._regression import Offered, Regression
from sitr.nuisance._strata import without_levels
from sitr.nuisance._terms import Terms
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial
from sitr.trial.design._units import Positions


class Baseline(Protocol):
    """A source of residuals: a trial's outcomes less their baseline."""

    @property
    def rows(self) -> Rows: ...

    def for_folds(self) -> tuple[Training, ByRow[Array]]:
        """Return a training set without each fold, and every row's held-out residual."""

    def residual(
        self, effect: ByRow[Array] | None = None, precision: ByRow[Array] | None = None
    ) -> ByRow[Array]:
        """Return y - m(x), taking out any (n, K) effect found so far before m is fitted."""

    def with_levels(self, effect: ByRow[Array] | None) -> ByRow[Array]:
        """Return `residual` before the means of any wide strata are subtracted.

        Subtracting them may take a pass over the partitions.
        """


class OutcomeModel:
    """The baseline of a trial's own outcome.

    `learner` is a scikit-learn estimator, or None for the built-in. With `fixed`, the paper's
    working model f* is used as it was given.
    """

    def __init__(self, rows: Rows, learner: Any = None, fixed: bool = False):
        self.rows, self.learner, self.is_built_in = rows, learner, learner is None and not fixed
        self.outcome = rows.by_row(getattr, "less_known_baseline") if fixed else rows.y
        self.terms = Terms(rows, not fixed) if rows.held.has_baseline else None

    def for_folds(self) -> tuple[Training, ByRow[Array]]:
        """Each training set has the built-in baseline, fitted to that set alone.

        A user's learner is not used there, since it may overfit and leave in-sample residuals of 0.
        """
        rows, y, prognostic = self.rows, self.outcome, None
        if self.terms is None:
            left = rows.apply(np.tile, y, (rows.folds.count, 1))
        else:
            regression = Regression(self.terms, y.held, _offered(rows, None), None)
            left, prognostic = regression.without_folds(y)
        if self.terms is None or self.learner is not None:
            residual = self.with_levels(None)
        else:
            held, trained = left.held.mean(axis=0), self.terms.positions
            held[trained] = y.held[trained] - regression.of_training_rows()
            residual = rows.cross_fitted(held, _mean_over_folds, left)
        levelled = without_levels(rows, residual)
        return Training.of_folds(rows, left, prognostic), levelled.result()

    def residual(
        self, effect: ByRow[Array] | None = None, precision: ByRow[Array] | None = None
    ) -> ByRow[Array]:
        return without_levels(self.rows, self.with_levels(effect, precision)).result()

    def with_levels(
        self, effect: ByRow[Array] | None, precision: ByRow[Array] | None = None
    ) -> ByRow[Array]:
        rows, held, y = self.rows, self.rows.held, self.outcome
        if self.terms is None:
            return y
        target = y.held if effect is None else y.held - row_dot(held.centred, effect.held)
        if self.learner is None:
            weights = None if precision is None else precision.held
            regression = Regression(self.terms, target, _offered(rows, effect), weights)
            del target  # It would add to a large trial's peak of memory.
            return rows.apply(np.subtract, y, regression.held_out())
        if effect is None or is_classifier(self.learner):
            return self._plain_residual
        # The learner is spared the part of e'g that varies with the propensity score e. The rest is
        # a function of the index, which it can learn.
        offset = rows.by_row(_offset, effect, mean_treatment(rows))
        if y.held.min() >= 0 > (target - offset.held).min():  # A model of counts would refuse it.
            return self._plain_residual
        fitted = cross_predict(self.learner, rows, target - offset.held)
        return rows.apply(np.subtract, rows.apply(np.subtract, y, offset), fitted)

    @cached_property
    def _plain_residual(self) -> ByRow[Array]:
        fitted = cross_predict(self.learner, self.rows, self.outcome.held)
        return self.rows.apply(np.subtract, self.outcome, fitted)


@dataclass(frozen=True)
class NoBaseline:
    """For an outcome that is a residual already, or whose residual is given."""

    rows: Rows
    left: ByRow[Array] | None = None

    def with_levels(self, effect: ByRow[Array] | None = None) -> ByRow[Array]:
        return self.left or self.rows.y

    @cached_property
    def _levelled(self) -> Future[ByRow[Array]]:
        return without_levels(self.rows, self.with_levels())

    def for_folds(self) -> tuple[Training, ByRow[Array]]:
        rows, levelled = self.rows, self._levelled
        left = rows.apply(np.tile, self.with_levels(), (rows.folds.count, 1))
        return Training.of_folds(rows, left), levelled.result()

    def residual(
        self, effect: ByRow[Array] | None = None, precision: ByRow[Array] | None = None
    ) -> ByRow[Array]:
        return self._levelled.result()


def _mean_over_folds(block: Trial, left: Array) -> Array:
    return left.mean(axis=0)


def _offset(block: Trial, effect: Array, usual: Array) -> Array:
    return row_dot(block.design.propensity.mean - usual, effect)


def _offered_in(block: Trial, effect: Array | None, arms: Array, less: Array | float) -> Offered:
    mean = np.broadcast_to(block.design.propensity.mean, block.centred.shape)

    def terms(at: Positions) -> Array:
        if effect is None:
            each = np.vstack([mean[at].T, mean[at].sum(axis=1), 0 * mean[at, 0]])
        else:
            each = row_dot(mean[at], effect[at]) - np.dot(arms, effect[at].T)
        if block.design.propensity.estimated:
            by_arm = block.design.propensity.block(at).by_arm.T
            each = np.vstack([each, by_arm, logit(by_arm.clip(1e-6, 1 - 1e-6))])
        return each - less

    return terms


def _offered(rows: Rows, effect: ByRow[Array] | None) -> ByRow[Offered]:
    """Return K + 2 extra candidate terms, for what the propensity score and the effect add to m.

    m is f + e'g, where f is the control arm's mean. It can be written likewise about any other arm,
    whose mean may be the simpler function, so there is a term for each. Until there is an effect,
    the arms' propensity scores are used instead.

    An estimated propensity score and its log odds are always added as further terms, since a
    baseline that fits badly along that score biases the estimate.
    """
    held = rows.held
    arms = np.zeros((held.k + 2, held.k))
    if effect is not None:
        members = [held.arm == a for a in range(held.arm.max() + 1)]
        members = sorted(filter(np.any, members), key=np.argmax)  # by first row, not by label
        received = held.centred + held.design.propensity.mean
        arms[: len(members)] = [received.compress(marks, 0).mean(axis=0) for marks in members]
    # Subtracting the first row's value makes a constant term exactly 0.
    first = _offered_in(held, None if effect is None else effect.held, arms, 0.0)(slice(1))
    return rows.by_row(_offered_in, effect, arms, first)
