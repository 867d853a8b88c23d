"""The built-in baseline: sparse regression on the dictionary, without each part of a plan."""

from functools import partial

import numpy as np

from sitr._typing import Array
from sitr.nuisance._dictionary import Dictionary
from sitr.nuisance._sparse import Grams, sparse_regression
from sitr.smoothing._engine import Engine
from sitr.trial._design import TINY
from sitr.trial._plan import PARTS, Plan
from sitr.trial._trial import row_dot

_TRAINING_ROWS = 2**15  # Which rows are drawn then moves an estimate by about 0.03 of its error.
_MAX_TERMS = 60  # bounds the time where there is no noise to end the selection
_CHUNK = 2**15  # rows predicted at once: few enough for the cache, and enough for threads to pay
_FORCED, _AKAIKE = 1e-9, 2.0  # bars: one that any term passes, and that of a lone candidate


class Regression:
    """Its columns: the dictionary's terms, 1, D, K + 2 that the caller offers, and y.

    D takes the average effect out of the fit, and is left out of predictions. Terms are screened
    without each fold, so a fit that leaves out a part owes nothing to that part's outcomes.
    """

    def __init__(self, plan: Plan, screened: bool, engine: Engine):
        self.engine = engine
        rows = np.arange(plan.trial.n)[plan.rows(_TRAINING_ROWS)]
        self.plan, self.rows = plan, rows[np.argsort(plan.part[rows], kind="stable")]
        sample, self.part = plan.trial.take(self.rows), plan.part[self.rows]
        self.edges = np.searchsorted(self.part, np.arange(1, PARTS))
        self.design, self.weights = sample.design, sample.design.w
        self.dictionary = Dictionary.of(x := np.asfortranarray(sample.x))
        weights, centred = self._without_each(plan.n_folds, sample.y)
        signals = list(weights * centred) if screened else []
        screens = engine.map(partial(self.dictionary.screen, x), signals, sample.n)
        self.terms = np.unique(np.concatenate([np.empty(0, int), *(own for own, _ in screens)]))

        count = len(self.terms)
        padded = np.r_[self.terms, [0] * (2 * sample.k + 4)]  # Term 0 is the constant 1.
        self.values = np.empty((len(padded), sample.n))
        halves = slice(sample.n // 2), slice(sample.n // 2, None)
        engine.map(
            lambda own: self.dictionary.columns(x[own], padded, self.values[:, own]),
            halves,
            sample.n,
        )
        self.means = self.values[:count].mean(axis=1, keepdims=True)
        self.values[:count] -= self.means
        self.treatment, self.offered = slice(count + 1, -3 - sample.k), slice(-3 - sample.k, -1)
        self.values[self.treatment] = sample.centred.T
        self._sum_products()

        self.bars = np.full((plan.n_folds, len(self.values)), np.inf)
        self.bars[:, count:-1], self.bars[:, self.offered] = _FORCED, _AKAIKE
        for fold, (own, bars) in enumerate(screens):
            self.bars[fold, np.searchsorted(self.terms, own)] = bars
            self.bars[fold] *= self.design.inflation(self.values.T, centred[fold], weights[fold])

    def _sum_products(self) -> None:
        self.columns = self.design.centre(self.values.T, self.weights).T
        if (self.weights != 1).any():
            self.columns = self.columns * np.sqrt(self.weights)
        self.blocks = np.hsplit(self.columns, self.edges)
        self.grams = np.array(self.engine.map(lambda own: own @ own.T, self.blocks, len(self.rows)))

    def _offer(self, offered: Array, target: Array) -> None:
        self.values[last := slice(self.offered.start, None)] = np.vstack([offered, target])
        within = self.design.centre(self.values[last].T, self.weights).T
        self.columns[last] = within * np.sqrt(self.weights)
        products = self.engine.map(lambda own: own @ own[last].T, self.blocks, len(self.rows))
        self.grams[:, :, last], self.grams[:, last] = products, np.swapaxes(products, 1, 2)

    def _without_each(self, count: int, target: Array) -> tuple[Array, Array]:
        """Return (count, rows) weights that leave out each fold, and the target centred on them."""
        weights = (self.part % count != np.arange(count)[:, None]) * self.weights
        centred = target - (weights @ target / weights.sum(axis=1))[:, None]
        return weights, np.stack(list(map(self.design.centre, centred, weights)))

    def _cross(self, inside: Array, target: Array) -> Array:
        """Return each fit's products of the columns with its centred target, which comes last."""
        if self.design.strata is None:
            one, own = (inside @ self.grams[:, j] for j in (len(self.terms), -1))
            return own - one * (one[:, -1] / one[:, len(self.terms)])[:, None]
        # Strata's means come from each fit's own rows, or the outcomes left out would leak in.
        weights, centred = self._without_each(len(inside), target)
        cross = (centred * weights / np.sqrt(self.weights)) @ self.columns.T
        cross[:, -1] = row_dot(weights, centred**2)
        return cross

    def _solve(self, count: int, target: Array, offered: Array) -> tuple[Array, Array, Array]:
        """Return each fit's coefficients, and the least and greatest target that it saw."""
        target, design = target[self.rows], self.design
        self._offer(offered[:, self.rows], target - (typical := np.median(target)))
        inside = 1.0 * (np.arange(PARTS) % count != np.arange(count)[:, None])
        total = inside @ np.bincount(self.part, self.weights, PARTS)
        cross, diagonal = self._cross(inside, target), inside @ np.einsum("gjj->gj", self.grams)
        if design.strata is not None:  # Centring leaves rounding error of a column that is theirs.
            diagonal *= diagonal > 1e-20 * np.einsum("jn,jn->j", self.values, self.values)
        rows = total * (1 if design.strata is None else 1 - (design.strata.max() + 1) / design.n)
        coefficients = sparse_regression(
            Grams(diagonal, lambda terms: np.einsum("bg,gbj->bj", inside, self.grams[:, terms])),
            cross,
            np.maximum(cross[:, -1], 0) / (rows + TINY) + TINY,
            self.bars[np.arange(count) % len(self.bars)],
            int(min(len(offered) + _MAX_TERMS, rows.min() / 3)),  # leaves most rows for the noise
            rows,
        )
        used = np.r_[np.flatnonzero(coefficients.any(axis=0)), -1]
        sums = [own.sum(axis=1) for own in np.hsplit(self.values[used] * self.weights, self.edges)]
        means = inside @ sums / total[:, None]
        level = typical + means[:, -1] - (coefficients[:, used] * means).sum(axis=1)
        coefficients[:, len(self.terms)] += level
        coefficients[:, self.treatment] = 0
        ends = [
            (t.min(initial=np.inf), -t.max(initial=-np.inf)) for t in np.split(target, self.edges)
        ]
        low, high = np.where(inside[:, :, None], ends, np.inf).min(axis=1).T
        return coefficients, low, -high

    def _apply(self, coefficients: Array, offered: Array, low: Array, high: Array) -> Array:
        """Return B fits' predictions for every row of the trial, (B, n), within (B,) limits."""
        x, used = self.plan.trial.x, np.flatnonzero(coefficients[:, : len(self.terms)].any(axis=0))
        level = coefficients[:, [len(self.terms)]] - coefficients[:, used] @ self.means[used]
        predictions = np.empty((len(coefficients), len(x)))

        def predict(start: int) -> None:
            rows = slice(start, start + _CHUNK)
            own = level + coefficients[:, used] @ self.dictionary.columns(x[rows], self.terms[used])
            own += coefficients[:, self.offered] @ offered[:, rows]
            np.clip(own, low[:, None], high[:, None], out=predictions[:, rows])

        self.engine.map(predict, range(0, len(x), _CHUNK), len(x))
        return predictions

    def without_folds(self, target: Array, offered: Array) -> tuple[Array, Array]:
        """Return (folds, n) predictions of fits without each fold, and the covariates they use."""
        coefficients, low, high = self._solve(self.plan.n_folds, target, offered)
        used = [self.dictionary.uses(self.terms[c[: len(self.terms)] != 0]) for c in coefficients]
        return self._apply(coefficients, offered, low, high), np.array(used)

    def held_out(
        self, target: Array, offered: Array, precision: Array | None, others: Array | None
    ) -> Array:
        """Return (n,) predictions, each from fits without its row.

        `others` may already hold those of the rows that no fit is trained on. It is overwritten.
        """
        weights = self.design.w if precision is None else self.design.w * precision[self.rows]
        if (weights != self.weights).any():
            self.weights = weights
            self._sum_products()
        coefficients, low, high = self._solve(PARTS, target, offered)
        prediction = np.empty(len(target)) if others is None else others
        if others is None and len(self.rows) < len(target):
            pooled, ends = coefficients.mean(axis=0), np.array([[low.min()], [high.max()]])
            prediction = self._apply(pooled[None], offered, *ends)[0]
        used = coefficients.any(axis=0)
        own = np.einsum("nj,jn->n", coefficients[:, used][self.part], self.values[used])
        prediction[self.rows] = np.clip(own, low[self.part], high[self.part])
        return prediction
