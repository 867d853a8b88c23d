"""The built-in baseline: sparse regression on the dictionary, without each part of a plan."""

import numpy as np

from sitr._typing import Array
from sitr.nuisance._dictionary import Dictionary
from sitr.nuisance._sparse import Grams, sparse_regression
from sitr.trial._design import TINY
from sitr.trial._plan import PARTS, Plan

_TRAINING_ROWS = 2**15  # Which rows are drawn then moves an estimate by about 0.03 of its error.
_MAX_TERMS = 60  # bounds the time where there is no noise to end the selection
_CHUNK = 8192  # rows predicted at once, to stay in cache
_FORCED, _AKAIKE = 1e-9, 2.0  # bars: one that any term passes, and that of a lone candidate


class Regression:
    """Its columns are the dictionary's terms, then 1, D, and K + 2 that the caller offers.

    D takes the average effect out of the fit, and is left out of predictions. Terms are screened
    without each fold, so a fit that leaves out a part owes nothing to that part's outcomes.
    """

    def __init__(self, plan: Plan, screened: bool):
        rows = np.arange(plan.trial.n)[plan.rows(_TRAINING_ROWS)]
        self.plan, self.rows = plan, rows[np.argsort(plan.part[rows], kind="stable")]
        sample, self.part = plan.trial.take(self.rows), plan.part[self.rows]
        self.design, self.weights = sample.design, sample.design.w
        self.dictionary = Dictionary.of(sample.x)
        weights, centred = self._without_each(plan.n_folds, sample.y)
        screens = [self.dictionary.screen(sample.x, own) for own in weights * centred if screened]
        self.terms = np.unique(np.concatenate([np.empty(0, int), *(own for own, _ in screens)]))

        count = len(self.terms)
        padded = np.r_[self.terms, [0] * (2 * sample.k + 3)]  # Term 0 is the constant 1.
        self.values = self.dictionary.columns(sample.x, padded)
        self.means = self.values[:count].mean(axis=1, keepdims=True)
        self.values[:count] -= self.means
        self.treatment, self.offered = slice(count + 1, -2 - sample.k), slice(-2 - sample.k, None)
        self.values[self.treatment] = sample.centred.T
        self.grams = np.empty((PARTS, len(self.values), len(self.values)))
        self._sum_products()

        self.bars = np.full((plan.n_folds, len(self.values)), np.inf)
        self.bars[:, count:], self.bars[:, self.offered] = _FORCED, _AKAIKE
        for fold, (own, bars) in enumerate(screens):
            self.bars[fold, np.searchsorted(self.terms, own)] = bars
            self.bars[fold] *= self.design.inflation(self.values.T, centred[fold], weights[fold])

    def _sum_products(self) -> None:
        self.columns = self.design.centre(self.values.T, self.weights).T
        if (self.weights != 1).any():
            self.columns = self.columns * np.sqrt(self.weights)
        self.blocks = np.hsplit(self.columns, np.searchsorted(self.part, np.arange(1, PARTS)))
        for gram, block in zip(self.grams, self.blocks, strict=True):
            np.matmul(block, block.T, out=gram)

    def _without_each(self, count: int, target: Array) -> tuple[Array, Array]:
        """Return (count, rows) weights that leave out each fold, and the target centred on them."""
        weights = (self.part % count != np.arange(count)[:, None]) * self.weights
        centred = target - (weights @ target / weights.sum(axis=1))[:, None]
        return weights, np.stack(list(map(self.design.centre, centred, weights)))

    def _solve(self, count: int, target: Array, offered: Array) -> tuple[Array, Array, Array]:
        """Return each fit's coefficients, and the least and greatest target that it saw."""
        target, design = target[self.rows], self.design
        self.values[last := self.offered] = offered[:, self.rows]
        within = design.centre(self.values[last].T, self.weights).T
        self.columns[last] = within * np.sqrt(self.weights)
        for gram, block in zip(self.grams, self.blocks, strict=True):
            gram[last] = block[last] @ block.T
            gram[:, last] = gram[last].T

        weights, centred = self._without_each(count, target)
        inside = 1.0 * (np.arange(PARTS) % count != np.arange(count)[:, None])
        total, diagonal = weights.sum(axis=1), inside @ np.einsum("gjj->gj", self.grams)
        # Centring leaves only rounding error of a column that is constant within strata.
        diagonal *= diagonal > 1e-20 * np.einsum("jn,jn->j", self.values, self.values)
        rows = total * (1 if design.strata is None else 1 - (design.strata.max() + 1) / design.n)
        coefficients = sparse_regression(
            Grams(diagonal, lambda terms: np.einsum("bg,gbj->bj", inside, self.grams[:, terms])),
            (centred * weights / np.sqrt(self.weights)) @ self.columns.T,
            (weights * centred**2).sum(axis=1) / (rows + TINY) + TINY,
            self.bars[np.arange(count) % len(self.bars)],
            int(min(len(offered) + _MAX_TERMS, rows.min() / 3)),  # leaves most rows for the noise
            rows,
        )
        misfit = target - coefficients @ self.values
        coefficients[:, len(self.terms)] += (weights * misfit).sum(axis=1) / total
        coefficients[:, self.treatment] = 0
        seen = np.where(weights > 0, target, np.nan)
        return coefficients, np.nanmin(seen, axis=1), np.nanmax(seen, axis=1)

    def _apply(self, coefficients: Array, offered: Array) -> Array:
        """Return each of B fits' predictions for every row of the trial, (B, n)."""
        x, used = self.plan.trial.x, np.flatnonzero(coefficients[:, : len(self.terms)].any(axis=0))
        level = coefficients[:, [len(self.terms)]] - coefficients[:, used] @ self.means[used]
        predictions = level + coefficients[:, self.offered] @ offered
        for rows in (slice(start, start + _CHUNK) for start in range(0, len(x), _CHUNK)):
            values = self.dictionary.columns(x[rows], self.terms[used])
            predictions[:, rows] += coefficients[:, used] @ values
        return predictions

    def without_folds(self, target: Array, offered: Array) -> tuple[Array, Array]:
        """Return (folds, n) predictions of fits without each fold, and the covariates they use."""
        coefficients, low, high = self._solve(self.plan.n_folds, target, offered)
        used = [self.dictionary.uses(self.terms[c[: len(self.terms)] != 0]) for c in coefficients]
        return np.clip(self._apply(coefficients, offered).T, low, high).T, np.array(used)

    def held_out(self, target: Array, offered: Array, precision: Array | None) -> Array:
        """Return (n,) predictions, each from fits without its row."""
        weights = self.design.w if precision is None else self.design.w * precision[self.rows]
        if (weights != self.weights).any():
            self.weights = weights
            self._sum_products()
        coefficients, low, high = self._solve(PARTS, target, offered)
        prediction = np.empty(len(target))
        if len(self.rows) < len(target):
            pooled = self._apply(coefficients.mean(axis=0, keepdims=True), offered)[0]
            prediction = np.clip(pooled, low.min(), high.max())
        own = (coefficients @ self.values)[self.part, np.arange(len(self.rows))]
        prediction[self.rows] = np.clip(own, low[self.part], high[self.part])
        return prediction
