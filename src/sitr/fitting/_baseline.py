"""The baseline m(x) = E(Y | x), cross-fitted: no row's prediction has seen that row's outcome.

Any baseline leaves the estimate consistent. A good one takes noise out of the outcome.
"""

import numpy as np
from sklearn.base import clone

from sitr._typing import Array
from sitr.fitting._dictionary import Dictionary
from sitr.fitting._sampling import assign_folds, sample_rows
from sitr.fitting._settings import Settings
from sitr.fitting._sparse import sparse_regression
from sitr.trial._trial import Trial

_FOLDS = 10  # The built-in learner works on cross products, so folds cost it little.
_LEARNER_FOLDS = 5
_TRAINING_ROWS = 16_000  # puts the built-in learner's own error under 1% of the noise
_MAX_TERMS = 60
_CHUNK = 8192  # rows predicted at once, to stay in cache
_LEAST_STRATUM = 20  # units: below this, a stratum's mean would absorb too much of the effect


class _BuiltIn:
    """Sparse regression on a dictionary of lines, curves and products."""

    def __init__(self, trial: Trial, settings: Settings):
        rng = settings.rng("baseline")
        rows = sample_rows(trial, _TRAINING_ROWS, rng)
        sample = trial if rows is None else trial.take(rows)
        fold = assign_folds(sample, min(_FOLDS, sample.n_units), rng)
        order = np.argsort(fold, kind="stable")
        self.x, self.rows = trial.x, order if rows is None else rows[order]
        self.weights, self.edges = sample.w[order], np.r_[0, np.bincount(fold).cumsum()]
        self.units = sample.n_units
        self.dictionary = Dictionary.screen(sample.x, sample.y)
        # Laid out as: the dictionary, the caller's extra term, the target, a constant.
        terms = self.dictionary.columns(sample.x[order])
        self.columns = np.hstack([terms, np.ones((sample.n, 3))])
        self.covariates_used = np.empty(0, int)

    def _fit_folds(self, folds: list[slice], weights: Array) -> tuple[Array, Array]:
        root = np.sqrt(weights)[:, None]
        grams = np.stack([(part := self.columns[fold] * root[fold]).T @ part for fold in folds])
        grams = grams.sum(axis=0) - grams
        total, sums = grams[:, -1, -1], grams[:, -1, :-1]
        means = sums / total[:, None]
        centred = grams[:, :-1, :-1] - sums[:, :, None] * means[:, None, :]
        # A term that is constant outside a fold keeps only rounding error: make it unusable.
        terms = np.arange(means.shape[1] - 1)
        centred[:, terms, terms] += 1e-9 * (grams[:, terms, terms] + grams[:, terms, terms].max(0))
        # Unequal weights, and rows that share a cluster, overstate every z^2 by up to this.
        inflation = np.mean(self.weights**2) * np.sqrt(len(self.weights) / self.units)
        coefficients = sparse_regression(
            centred[:, :-1, :-1],
            centred[:, -1, :-1],
            np.maximum(centred[:, -1, -1], 0) / total + 1e-300,
            np.append(self.dictionary.thresholds, 2) * inflation,
            int(min(_MAX_TERMS, self.units / 4, total.min() / 2)),
            rows=total,
        )
        return coefficients, means[:, -1] - (means[:, :-1] * coefficients).sum(axis=1)

    def predict(self, target: Array, extra: Array, trust: Array | None) -> Array:
        centre = target[self.rows].mean()
        self.columns[:, -3], self.columns[:, -2] = extra[self.rows], target[self.rows] - centre
        folds = [slice(*ends) for ends in zip(self.edges[:-1], self.edges[1:], strict=True)]
        coefficients, intercepts = self._fit_folds(
            folds, self.weights if trust is None else self.weights * trust[self.rows]
        )
        common = (coefficients[:, :-1] != 0).mean(axis=0) > 0.5
        self.covariates_used = self.dictionary.covariates_used(common, self.x.shape[1])

        prediction = np.empty(len(target))
        if len(self.rows) < len(target):
            pooled = coefficients.mean(axis=0)
            for start in range(0, len(target), _CHUNK):
                rows = slice(start, start + _CHUNK)
                prediction[rows] = self.dictionary.predict(self.x[rows], pooled[:-1])
            prediction += pooled[-1] * extra + intercepts.mean()
        for fold, own, intercept in zip(folds, coefficients, intercepts, strict=True):
            prediction[self.rows[fold]] = self.columns[fold, :-2] @ own + intercept
        return np.clip(prediction + centre, target.min(), target.max())


def _predict_with(trial: Trial, settings: Settings, target: Array) -> Array:
    """Cross-fit the user's regressor, on the encoded columns in their own units."""
    fold = assign_folds(trial, min(_LEARNER_FOLDS, trial.n_units), settings.rng("baseline"))
    encoded, prediction = trial.centre + trial.scale * trial.x, np.empty(trial.n)
    for k in range(fold.max() + 1):
        learner = clone(settings.learner)
        unseeded = {
            name: settings.seed % 2**31
            for name, value in learner.get_params().items()
            if name.endswith("random_state") and value is None
        }
        learner.set_params(**unseeded).fit(encoded[fold != k], target[fold != k])
        prediction[fold == k] = np.ravel(learner.predict(encoded[fold == k]))
    if not np.isfinite(prediction).all():
        raise ValueError("baseline predicted values that are not finite")
    return prediction


class Baseline:
    def __init__(self, trial: Trial, settings: Settings):
        self.trial, self.settings = trial, settings
        # The paper's own equation is still searched for with a learned baseline.
        self._fixed = settings.fixed_baseline and settings.regularize
        own = trial.has_baseline and not self._fixed and settings.learner is None
        self._built_in = _BuiltIn(trial, settings) if own else None

    @property
    def covariates_used(self) -> Array:
        """The covariates that the last fit found prognostic, where the learner can say."""
        return np.empty(0, int) if self._built_in is None else self._built_in.covariates_used

    def residual(self, effect: Array, trust: Array | None = None) -> Array:
        """Return y - m(x), given the effect so far, (n, K) or (K,), which is taken out first.

        `trust` weights down rows whose effect is badly fitted.
        """
        trial = self.trial
        if not trial.has_baseline:
            return trial.y
        effect = np.broadcast_to(effect, trial.centred.shape)
        target = trial.y - np.einsum("nk,nk->n", trial.centred, effect)
        mean = np.broadcast_to(trial.randomization.mean, effect.shape)
        if self._built_in is not None:
            # m = f + e'g, so e'g is offered as a term.
            baseline = self._built_in.predict(target, np.einsum("nk,nk->n", mean, effect), trust)
        elif self._fixed:
            baseline = np.einsum("nk,nk->n", mean, effect)
            baseline += 0 if trial.known_baseline is None else trial.known_baseline
        else:
            # Only the part of e'g that is no function of the index need be spared the learner.
            offset = np.einsum("nk,nk->n", mean - mean.mean(axis=0), effect)
            baseline = offset + _predict_with(trial, self.settings, target - offset)
        return trial.y - baseline - _stratum_means(trial, target - baseline)


def _stratum_means(trial: Trial, values: Array) -> Array | float:
    overall = float(np.average(values, weights=trial.weights))
    if trial.strata is None:
        return overall
    means = np.bincount(trial.strata, trial.w * values) / np.bincount(trial.strata, trial.w)
    share = trial.to_rows(1 / trial.unit_sums(np.ones(trial.n)))
    return np.where(np.bincount(trial.strata, share) > _LEAST_STRATUM - 0.5, means, overall)[
        trial.strata
    ]
