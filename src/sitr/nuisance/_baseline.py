"""The baseline m(x) = E(Y | x), cross-fitted: no row's prediction has seen that row's outcome.

Any baseline leaves the estimate consistent. A good one takes noise out of the outcome.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from sitr._typing import Array
from sitr.nuisance._regression import Regression
from sitr.nuisance._training import Training
from sitr.rules._effect import EffectModel
from sitr.smoothing._engine import Engine
from sitr.trial._plan import FOLDS, Plan
from sitr.trial._trial import Trial, row_dot

_MAX_CLASSES = 20  # With more values than this, an outcome is no set of classes.


class Baseline:
    """`learner` is scikit-learn's, or None for the built-in. With `fixed`, f* is as given."""

    def __init__(self, plan: Plan, learner: Any, fixed: bool, engine: Engine):
        self.plan, self.learner, self.trial = plan, learner, plan.trial
        self.outcome = self.trial.less_known_baseline if fixed else self.trial.y
        self.regression = Regression(plan, not fixed, engine) if self.trial.has_baseline else None
        self.prognostic = np.zeros((plan.n_folds, self.trial.p), bool)
        self._by_folds: Array | None = None  # the mean of their predictions

    def for_folds(self) -> Training:
        """Return a training set without each fold, whose baseline is fitted on that set alone.

        That baseline is always the built-in: another learner's in-sample residuals may be nothing.
        """
        weights = self.plan.outside(self.plan.n_folds) * self.trial.design.w
        fitted = np.zeros(weights.shape)
        if self.regression is not None:
            offered = _offered(self.trial, None)
            fitted, self.prognostic = self.regression.without_folds(self.outcome, offered)
            self._by_folds = fitted.mean(axis=0) if self.learner is None else None
        training = Training.of(self.plan, np.subtract(self.outcome, fitted, out=fitted), weights)
        return replace(training, prognostic=self.prognostic)

    def for_all_rows(self, residual: Array) -> Training:
        training = Training.of(self.plan, residual[None], self.trial.design.w[None])
        return replace(training, prognostic=self.prognostic.max(axis=0)[None])

    def given(self, model: EffectModel, precision: Array | None) -> Training:
        """Return all rows, with a baseline that is refitted with the effect taken out."""
        trial, effect = self.trial, model(self.trial.x)
        weights = trial.design.w if precision is None else trial.design.w * precision
        residual = self.residual(effect, precision)
        return Training.given(self.plan, residual, row_dot(trial.centred, effect), weights)

    def residual(self, effect: Array | None = None, precision: Array | None = None) -> Array:
        """Return y - m(x), (n,), taking out any (n, K) effect found so far before m is fitted."""
        trial, y, mean = self.trial, self.outcome, self.trial.design.chances.mean
        if self.regression is None:
            return y
        target = y if effect is None else y - row_dot(trial.centred, effect)
        if self.learner is None:
            others, self._by_folds = self._by_folds if effect is None else None, None
            return y - self.regression.held_out(target, _offered(trial, effect), precision, others)
        if effect is None or is_classifier(self.learner):
            return self._plain_residual
        # Only the part of e'g that is no function of the index need be spared the learner.
        offset = row_dot(mean - mean.mean(axis=0), effect)
        if y.min() >= 0 > (target - offset).min():  # A model of counts would refuse that target.
            return self._plain_residual
        return y - offset - _cross_predict(self.learner, self.plan, target - offset)

    @cached_property
    def _plain_residual(self) -> Array:
        return self.outcome - _cross_predict(self.learner, self.plan, self.outcome)


def _offered(trial: Trial, effect: Array | None) -> Array:
    """Return (K + 2, n) terms for what the chances and the effect add to m.

    m is f + e'g where f is the control's mean, and likewise about any other arm, whose own mean may
    be the simpler. Until there is an effect, each arm's chance stands in.
    """
    mean = trial.design.chances.mean
    if effect is None:
        terms = np.vstack([mean.T, mean.sum(axis=1), 0 * mean[:, 0]])
    else:
        members = [trial.arm == a for a in np.flatnonzero(np.bincount(trial.arm))]
        members.sort(key=lambda rows: rows.argmax())  # as they turn up, whatever their labels
        arms, received = np.zeros((trial.k + 2, trial.k)), trial.centred + mean
        arms[: len(members)] = [rows @ received / rows.sum() for rows in members]
        terms = np.dot(-arms, effect.T)
        terms += row_dot(mean, effect)
    terms -= terms[:, :1].copy()
    return np.broadcast_to(terms, (trial.k + 2, trial.n))


def _cross_predict(template: Any, plan: Plan, target: Array) -> Array:
    """Cross-fit the user's learner, on the encoded columns in their own units."""
    trial, classifies = plan.trial, is_classifier(template)
    if classifies and not hasattr(template, "predict_proba"):
        raise ValueError("baseline is a classifier without predict_proba, so it gives no mean")
    if classifies and (count := len(np.unique(target))) > _MAX_CLASSES:
        raise ValueError(f"baseline is a classifier, but y has {count} values; use a regressor")
    unseeded = [k for k, v in template.get_params().items() if "random_state" in k and v is None]
    encoded, prediction = trial.centre + trial.scale * trial.x, np.empty(trial.n)
    for seen in plan.outside(min(FOLDS, trial.design.n_units)):
        learner = clone(template).set_params(**dict.fromkeys(unseeded, plan.seed % 2**31))
        if np.ptp(target[seen]) == 0:  # Every event is in the fold that is left out.
            prediction[~seen] = target[seen][0]
        elif classifies:
            values, classes = np.unique(target[seen], return_inverse=True)
            learner.fit(encoded[seen], classes)
            prediction[~seen] = learner.predict_proba(encoded[~seen]) @ values
        else:
            learner.fit(encoded[seen], target[seen])
            prediction[~seen] = np.ravel(learner.predict(encoded[~seen]))
    if not np.isfinite(prediction).all():
        raise ValueError("baseline predicted values that are not finite")
    return prediction
