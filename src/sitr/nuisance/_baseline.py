"""The baseline m(x) = E(Y | x), cross-fitted: no row's prediction has seen that row's outcome.

Any baseline leaves the estimate consistent. A good one takes noise out of the outcome.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.nuisance._regression import Offered, Regression
from sitr.nuisance._terms import Terms
from sitr.nuisance._training import Training
from sitr.smoothing._engine import Engine
from sitr.trial._design import Positions
from sitr.trial._plan import FOLDS, Plan
from sitr.trial._trial import Trial

_MAX_CLASSES = 20  # With more values than this, an outcome is no set of classes.


class Baseline:
    """`learner` is scikit-learn's, or None for the built-in. With `fixed`, f* is as given."""

    def __init__(self, plan: Plan, learner: Any, fixed: bool, engine: Engine):
        self.plan, self.learner, self.trial = plan, learner, plan.trial
        self.is_built_in, self.engine = learner is None and not fixed, engine
        self.outcome = self.trial.less_known_baseline if fixed else self.trial.y
        self.terms = Terms(plan, not fixed, engine) if self.trial.has_baseline else None

    def for_folds(self) -> tuple[Training, Array]:
        """Return a training set without each fold, and every row's held-out residual.

        A set's baseline is the built-in, fitted on that set alone: another learner's in-sample
        residuals may be nothing.
        """
        plan, trial, y, prognostic = self.plan, self.trial, self.outcome, None
        if self.terms is None:
            left = trial.each(lambda: np.tile(y, (plan.n_folds, 1)))
        else:
            regression = Regression(self.terms, y, _offered(trial, None), None)
            left, prognostic = regression.without_folds(y)
        if self.terms is None or self.learner is not None:
            residual = self._residual(None, None)
        else:
            residual, seen = left.mean(axis=0), self.terms.rows
            residual[seen] = y[seen] - regression.own_rows()
            trial.design.partitions.stand_in(residual, lambda: left.mean(axis=0))
        training, residual = trial.together(
            partial(Training.of_folds, plan, left, prognostic), partial(trial.levelled, residual)
        )
        return training, residual

    def residual(self, effect: Array | None = None, precision: Array | None = None) -> Array:
        """Return y - m(x), (n,), taking out any (n, K) effect found so far before m is fitted."""
        return self.trial.levelled(self._residual(effect, precision))

    def _residual(self, effect: Array | None, precision: Array | None) -> Array:
        trial, y, chances = self.trial, self.outcome, self.trial.design.chances
        if self.terms is None:
            return y
        target = y if effect is None else y - row_dot(trial.centred, effect)
        if self.learner is None:
            regression = Regression(self.terms, target, _offered(trial, effect), precision)
            return regression.held_out(lambda fitted: np.subtract(y, fitted, out=fitted))
        if effect is None or _classifies(self.learner):
            return self._plain_residual
        # Only the part of e'g that is no function of the index need be spared the learner.
        usual = chances.mean.mean(axis=0)
        offset = trial.each(lambda: row_dot(chances.mean - usual, effect))
        if y.min() >= 0 > (target - offset).min():  # A model of counts would refuse that target.
            return self._plain_residual
        fitted = _cross_predict(self.learner, self.plan, target - offset)
        return trial.each(lambda: y - offset - fitted)

    @cached_property
    def _plain_residual(self) -> Array:
        y, fitted = self.outcome, _cross_predict(self.learner, self.plan, self.outcome)
        return self.trial.each(lambda: y - fitted)


def _offered(trial: Trial, effect: Array | None) -> Offered:
    """Return K + 2 terms for what the chances and the effect add to m.

    m is f + e'g where f is the control's mean, and likewise about any other arm, whose own mean may
    be the simpler. Until there is an effect, each arm's chance stands in.
    """
    mean = trial.each(lambda: np.broadcast_to(trial.design.chances.mean, trial.centred.shape))
    arms = np.zeros((trial.k + 2, trial.k))
    if effect is not None:
        members = [trial.arm == a for a in range(trial.arm.max() + 1)]
        members = sorted(filter(np.any, members), key=np.argmax)  # as they turn up, not by label
        received = trial.centred + mean
        arms[: len(members)] = [received.compress(rows, 0).mean(axis=0) for rows in members]

    def terms(rows: Positions) -> Array:
        if effect is None:
            return np.vstack([mean[rows].T, mean[rows].sum(axis=1), 0 * mean[rows, 0]])
        return row_dot(mean[rows], effect[rows]) - np.dot(arms, effect[rows].T)

    first = terms(slice(1))  # A term that is constant becomes exactly 0.
    return lambda rows: terms(rows) - first


def _classifies(learner: Any) -> bool:
    """scikit-learn cannot say, of a learner that has its methods but not its base class."""
    return hasattr(learner, "__sklearn_tags__") and is_classifier(learner)


def _cross_predict(template: Any, plan: Plan, target: Array) -> Array:
    """Cross-fit the user's learner, on the encoded columns in their own units."""
    trial, classifies = plan.trial, _classifies(template)
    if classifies and not hasattr(template, "predict_proba"):
        raise ValueError("baseline is a classifier without predict_proba, so it gives no mean")
    if classifies and (count := len(np.unique(target))) > _MAX_CLASSES:
        raise ValueError(f"baseline is a classifier, but y has {count} values; use a regressor")
    unseeded = [k for k, v in template.get_params().items() if "random_state" in k and v is None]
    encoded, prediction = trial.centre + trial.scale * trial.x, np.empty(trial.n)

    def fit(seen: Array) -> Callable[[Array], Array]:
        learner = clone(template).set_params(**dict.fromkeys(unseeded, plan.seed % 2**31))
        values, classes = np.unique(target[seen], return_inverse=True)
        if len(values) == 1:  # Every event is in the fold that is left out.
            return lambda x: np.full(len(x), values[0])
        learner.fit(encoded[seen], classes if classifies else target[seen])
        if classifies:
            return lambda x: _finite(learner.predict_proba(x) @ values)
        return lambda x: _finite(np.ravel(learner.predict(x)))

    for seen in plan.outside(min(FOLDS, trial.design.n_units)):
        predict = fit(seen)
        prediction[~seen] = predict(encoded[~seen])
    return trial.design.partitions.stand_in(
        prediction, lambda: predict(trial.centre + trial.scale * trial.x)
    )


def _finite(prediction: Array) -> Array:
    if not np.isfinite(prediction).all():
        raise ValueError("baseline predicted values that are not finite")
    return prediction
