"""The built-in baseline: sparse regression on the dictionary, without each part of the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.nuisance._sparse import Grams, sparse_regression
from sitr.nuisance._terms import FORCED, Terms
from sitr.rows._by_row import ByRow
from sitr.rules._effect import EffectModel
from sitr.smoothing._engine import current_engine
from sitr.trial._folds import PARTS
from sitr.trial._trial import Trial
from sitr.trial.design._units import Positions

Offered = Callable[[Positions], Array]  # from some of a block's rows to (J, rows) further terms

_MAX_TERMS = 60  # bounds the time where there is no noise to end the selection
_CHUNK = 2**14  # rows predicted at once: few enough for the cache, and enough for threads to pay
# A share of the target's variance. A fit that leaves less may extrapolate, since clipping the
# predictions of the extreme rows would be most of its error.
_NEARLY_EXACT = 0.02
_AKAIKE = 2.0  # the z^2 that an offered term must pass, as in Akaike's criterion


@dataclass(frozen=True)
class _Predictor:
    """B fits, which any block can evaluate."""

    columns: Callable[[Array], Array]  # from covariates to the terms in use
    slopes: Array  # (B, terms), of the type to compute in
    level: Array  # (B, 1)
    extra: Array  # (B, offered terms)
    limits: Array  # (2, B)

    def __call__(self, block: Trial, offered: Offered) -> Array:
        """Return their (B, n) predictions."""
        predictions, level, extra = np.empty((len(self.slopes), block.n)), self.level, self.extra

        def fill(start: int) -> None:
            at = slice(start, start + _CHUNK)
            terms = self.columns(block.x[at].astype(self.slopes.dtype, copy=False))
            values = (self.slopes @ terms).astype(float, copy=False)
            values += level + extra @ offered(at) if extra.any() else level
            np.clip(values, *self.limits[:, :, None], out=predictions[:, at])

        current_engine().map(fill, range(0, block.n, _CHUNK), block.n)
        return predictions

    def first(self, block: Trial, offered: Offered) -> Array:
        return self(block, offered)[0]

    def residuals(self, block: Trial, offered: Offered, y: Array) -> Array:
        predictions = self(block, offered)
        return np.subtract(y, predictions, out=predictions)


class Regression:
    """Sparse regressions of one (n,) target, each without some parts of the rows.

    D is a regressor, so as to absorb the average effect, but it is left out of every prediction.
    """

    def __init__(
        self, terms: Terms, target: Array, offered: ByRow[Offered], precision: Array | None
    ):
        self.terms, self.offered, self.target = terms, offered, target[terms.positions]
        self.weights = terms.design.w * (1 if precision is None else precision[terms.positions])
        self.typical = np.median(self.target)
        self.added = np.vstack([offered.held(terms.positions), self.target - self.typical])
        self.grams, self.blocks = terms.products(self.added, self.weights)

    def _thresholds(self) -> Array:
        """Return the z^2 that each column must pass, in the fits that leave out each fold."""
        terms, count = self.terms, len(self.terms.thresholds)
        fixed = np.hstack([terms.thresholds, np.full((count, terms.fixed - terms.one), FORCED)])
        added = np.tile([*[_AKAIKE] * (len(self.added) - 1), np.inf], (count, 1))
        return np.hstack([fixed * terms.inflation, added])

    def _cross(self, inside: Array) -> Array:
        """Return each fit's products of the columns with its centred target, which comes last."""
        terms = self.terms
        if terms.design.strata is None:
            one, target = (inside @ self.grams[:, j] for j in (terms.one, -1))
            return target - one * (one[:, -1] / one[:, terms.one])[:, None]
        # Strata's means come from each fit's own rows, or the outcomes left out would leak in.
        weights, centred = terms.without_each(len(inside), self.target, self.weights)
        if self.blocks:
            sides = np.hsplit(centred * weights / np.sqrt(self.weights + TINY), terms.edges[1:-1])
            cross = np.sum([a @ block.T for a, block in zip(sides, self.blocks, strict=True)], 0)
        else:  # These sum to 0 in each stratum, so the columns need no centring.
            cross = terms.times(self.added, centred * weights)
        cross[:, -1] = row_dot(weights, centred**2)
        return cross

    def _select(self, inside: Array, total: Array) -> tuple[Array, Array]:
        """Return each fit's coefficients, and about what share of its target they leave."""
        design, thresholds = self.terms.design, self._thresholds()
        cross, diagonal = self._cross(inside), inside @ np.einsum("gjj->gj", self.grams)
        if design.strata is not None:  # Drop columns of which centring leaves only rounding error.
            sizes = np.r_[[design.n] * self.terms.fixed, row_dot(self.added, self.added)]
            diagonal *= diagonal > 1e-20 * sizes
        rows = total * (1 if design.strata is None else 1 - (design.strata.max() + 1) / design.n)
        most = len(self.added) - 1 + len(self.terms.forced) + _MAX_TERMS
        coefficients = sparse_regression(
            Grams(diagonal, lambda terms: np.einsum("bg,gbj->bj", inside, self.grams[:, terms])),
            cross,
            np.maximum(cross[:, -1], 0) / (rows + TINY) + TINY,
            thresholds[np.arange(len(inside)) % len(thresholds)],
            int(min(most, rows.min() / 3)),  # Most degrees of freedom stay for the residual.
            rows,
        )
        return coefficients, 1 - row_dot(coefficients, cross) / (np.abs(cross[:, -1]) + TINY)

    def _solve(self, count: int) -> tuple[Array, Array, Array]:
        """Fit without each of `count` folds.

        Return the coefficients; the limits of each fit's predictions, (2, count); and
        each training row's prediction by the fit that left it out.
        """
        terms, fold = self.terms, self.terms.part % count
        inside = 1.0 * (np.arange(PARTS) % count != np.arange(count)[:, None])
        total, edges = inside @ np.bincount(terms.part, self.weights, PARTS), terms.edges[1:-1]
        coefficients, left = self._select(inside, total)
        used = np.union1d(
            np.flatnonzero(coefficients.any(axis=0)), [terms.one, len(self.grams[0]) - 1]
        )
        values = terms.values(self.added, used)
        parts = list(zip(np.hsplit(values, edges), np.split(self.weights, edges), strict=True))
        means = inside @ [columns @ weights for columns, weights in parts] / total[:, None]
        level = self.typical + means[:, -1] - (coefficients[:, used] * means).sum(axis=1)
        coefficients[:, terms.one] += level
        coefficients[:, terms.one + 1 : terms.fixed] = 0
        ends = [
            (t.min(initial=np.inf), -t.max(initial=-np.inf)) for t in np.split(self.target, edges)
        ]
        limits = (np.where(inside[:, :, None], ends, np.inf).min(axis=1) * [1, -1]).T
        # Predictions are clipped to the range of the training targets, unless the fit is nearly
        # exact.
        limits += np.diff(limits, axis=0) * np.clip(1 - left / _NEARLY_EXACT, 0, 1) * [[-1], [1]]
        each = [
            coefficients[part % count, used] @ columns for part, (columns, _) in enumerate(parts)
        ]
        return coefficients, limits, np.clip(np.concatenate(each), *limits[:, fold])

    def _predictor(self, coefficients: Array, limits: Array) -> _Predictor:
        terms = self.terms
        used = np.flatnonzero(coefficients[:, : terms.one].any(axis=0))
        columns = partial(terms.dictionary.columns, terms=terms.terms[used], less=terms.means[used])
        level, extra = coefficients[:, [terms.one]], coefficients[:, terms.fixed : -1]
        slopes: Array = coefficients[:, used].astype(terms.rows.effort.baseline_type)
        return _Predictor(columns, slopes, level, extra, limits)

    def without_folds(self, y: ByRow[Array]) -> tuple[ByRow[Array], Array]:
        """Return y less the fit without each fold, (folds, n), and the covariates each uses."""
        terms, rows = self.terms, self.terms.rows
        coefficients, limits, _ = self._solve(rows.folds.count)
        used = [terms.dictionary.uses(terms.terms[c[: terms.one] != 0]) for c in coefficients]
        predictor = self._predictor(coefficients, limits)
        return rows.by_row(predictor.residuals, self.offered, y), np.array(used)

    def of_training_rows(self) -> Array:
        """Return `held_out` for the training rows alone, in their order."""
        return self._solve(PARTS)[2]

    def as_model(self) -> EffectModel:
        """Return the mean of the fits, for new patients. It leaves out any offered terms."""
        terms, coefficients = self.terms, self._solve(PARTS)[0].mean(axis=0)
        used = np.flatnonzero(coefficients[: terms.one])
        constant = coefficients[terms.one] - coefficients[used] @ terms.means[used]
        curves = terms.dictionary.as_curves(terms.terms[used], coefficients[used])
        return EffectModel(np.array([constant]), curves)

    def held_out(self) -> ByRow[Array]:
        """Return predictions, each from fits without its row."""
        (coefficients, (low, high), out_of_fold), rows = self._solve(PARTS), self.terms.rows
        usual = coefficients.mean(axis=0) if rows.effort.averages_baselines else coefficients[0]
        predict = self._predictor(usual[None], np.array([[low.min()], [high.max()]])).first
        held = rows.held
        prediction = (
            predict(held, self.offered.held) if len(out_of_fold) < held.n else np.empty(held.n)
        )
        prediction[self.terms.positions] = out_of_fold
        return rows.cross_fitted(prediction, predict, self.offered)
