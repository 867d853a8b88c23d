"""The function of one index that is closest to an effect.

Given a posterior mean, that is the estimate of least expected squared error among all that have one
index. It is fitted to the effect's values, which hold no noise, by Gauss-Newton steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from sitr._arrays import TINY, index_of, row_dot
from sitr._sizes import NOISE_ROWS
from sitr._typing import Array
from sitr.learners._weights import retained_share
from sitr.learners.index._knots import Knots
from sitr.learners.terms._shapes import knots_on
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.smoothing._columns import Columns
from sitr.smoothing._rows import at_knots, knot_moments
from sitr.smoothing._sum_types import KnotProducts
from sitr.trial._trial import Trial

_PIECES = 48
_STARTS = 3  # terms whose own directions are tried
# The most steps, and the relative change in the loss at which they stop.
_STEPS, _TOLERANCE = 12, 1e-3
_PENALTIES = np.logspace(-6, 4, 21)  # on a curve's roughness
_NEGLIGIBLE = 0.01  # squared standard errors. A change in the loss this small also stops them.
_SAME = 0.995  # a correlation between two indexes, above which they lead to one fit
_GOLDEN = (5**0.5 - 1) / 2  # The fractional parts of its multiples are spread evenly.


@dataclass(frozen=True, eq=False)
class _Fit:
    direction: Array
    curve: Curve
    loss: float  # by generalised cross-validation
    penalty: float = 0.0


@dataclass(frozen=True)
class _Target:
    trial: Trial
    x: Array  # (n, p): its rows, or some of them
    weights: Array  # (n,), which sum to 1
    values: Array  # (n, K), of mean 0
    metric: Array  # (K, K): a square root of D's covariance, so that all arms are treated alike
    resolution: float  # the `size` of one standard error

    def thinned(self) -> "_Target":
        """Return a weighted sample to search on, which favours rows with an unusual effect."""
        if len(self.x) < 2 * NOISE_ROWS:
            return self
        squares = row_dot(scaled := np.dot(self.values, self.metric), scaled) / (self.whole + TINY)
        probabilities = np.minimum(NOISE_ROWS * self.weights * (1 + squares) / 2, 1)
        some = np.flatnonzero(np.arange(len(probabilities)) * _GOLDEN % 1 < probabilities)
        weights, x = self.weights[some] / probabilities[some], np.asfortranarray(self.x[some])
        return replace(self, x=x, weights=weights / weights.sum(), values=self.values[some])

    def size(self, values: Array) -> float:
        return float(self.weights @ row_dot(scaled := np.dot(values, self.metric), scaled))

    @cached_property
    def whole(self) -> float:
        return self.size(self.values)

    @cached_property
    def _columns(self) -> list[Columns]:
        return [Columns(self.values, self.weights), Columns(self.weights[:, None])]

    def retained_share(self, shares: Array | float) -> Array:
        return retained_share(0.0, shares, shares * self.whole / self.resolution)

    def line(self, support: Array) -> Array:
        """Return the direction along which a straight line fits best, given (S, p) directions."""
        x = self.x @ support.T
        gram, cross = (x.T * self.weights @ each for each in (x, self.values @ self.metric))
        slopes = np.linalg.lstsq(gram, cross, 1e-8)[0]
        return self.trial.normalise(slopes @ np.linalg.eigh(cross.T @ slopes)[1][:, -1] @ support)

    def along(self, direction: Array, penalty: float | None = None) -> _Fit:
        """Fit a penalised spline, so that variation in other directions is not fitted as noise."""
        n, knots = len(self.x), knots_on(np.sort(index_of(self.x, direction)), _PIECES)
        moments = knot_moments(knots, self.x, direction, self._columns)
        identity = np.eye(len(knots))
        sums, gram = at_knots(moments[:-1]).T, KnotProducts.of(moments[-1])(identity)
        gram += 1e-10 * identity
        slopes = (identity[1:] - identity[:-1]) / (knots[1:] - knots[:-1])[:, None]
        bends = slopes[1:] - slopes[:-1]
        rough = bends.T @ (bends / row_dot(bends, bends)[:, None])
        if penalty is None:
            roughness, turn = eigh(rough, gram, check_finite=False)
            kept = 1 / (1 + _PENALTIES[:, None] * np.maximum(roughness, 0))
            squares = np.sum((turn.T @ sums @ self.metric) ** 2, axis=1)
            left = np.maximum(self.whole - kept * (2 - kept) @ squares, 0)
            losses = left / np.maximum(1 - 2 * kept.sum(axis=1) / n, 1 / n) ** 2
            penalty = float(_PENALTIES[losses.argmin()])
        solved = np.linalg.solve(gram + penalty * rough, np.concatenate([gram, sums], axis=1))
        values, freedom = solved[:, len(knots) :], solved.trace()
        explained = np.vdot(values @ self.metric, (2 * sums - gram @ values) @ self.metric)
        loss = max(self.whole - explained, 0) / max(1 - 2 * freedom / n, 1 / n) ** 2
        return _Fit(direction, Curve(knots, values), float(loss), penalty)

    def improved(self, fit: _Fit, support: Array, found: Sequence[_Fit]) -> _Fit | None:
        """Take Gauss-Newton steps. Return None if they approach a fit that was already `found`."""
        columns = np.vstack([support @ self.x.T, np.ones(len(self.x))])  # The curve may shift too.
        others = np.reshape([each.direction for each in found], (-1, support.shape[1]))
        others, step = others @ self.trial.correlation, None
        for _ in range(_STEPS * (len(support) > 1)):
            if (np.abs(others @ fit.direction) > _SAME).any():
                return None
            if step is None:
                curves = np.concatenate([fit.curve.slope().values, fit.curve.values], axis=1)
                slope, fitted = np.hsplit(
                    Curve(fit.curve.knots, curves).along(self.x, fit.direction), 2
                )
                slope = np.dot(slope, self.metric)
                pulls = row_dot(slope, np.dot(self.values - fitted, self.metric))
                gram = columns * (self.weights * row_dot(slope, slope)) @ columns.T
                step = np.linalg.lstsq(gram, columns @ (self.weights * pulls), 1e-8)[0][:-1]
            new = self.along(self.trial.normalise(fit.direction + step @ support), fit.penalty)
            if abs(new.loss - fit.loss) <= _TOLERANCE * fit.loss + _NEGLIGIBLE * self.resolution:
                return min(fit, new, key=lambda each: each.loss)
            fit, step = (new, None) if new.loss < fit.loss else (fit, step / 2)
        return fit

    def pruned(self, fit: _Fit) -> _Fit:
        """Refit without the weights that are too small to report.

        The fit may depend on those: added to a discrete covariate, they spread each of its values
        into a range.
        """
        one_hot = self.trial.one_hot
        weights = one_hot.weights(fit.direction)
        kept = one_hot.direction(weights * self.retained_share(weights**2 / (weights @ weights)))
        return self.along(self.trial.normalise(kept) if kept.any() else fit.direction)

    def straightened(self, direction: Array, curve: Curve) -> tuple[Curve, bool]:
        """Return a curve less any bends too slight to report, and whether it is then a line."""
        index = index_of(self.x, direction)
        values, index = curve(index), index - (middle := self.weights @ index)
        level, slope = self.weights @ values, (self.weights * index) @ values
        slope /= self.weights @ index**2 + TINY
        bends = self.size(values - level - np.outer(index, slope))
        kept = float(self.retained_share(bends / (self.size(values - level) + TINY)))
        line = level + np.outer(curve.knots - middle, slope)
        return Curve(curve.knots, line + kept * (curve.values - line)), not kept


def _starts(term: Term, trial: Trial) -> list[Array]:
    """Return directions to start from. A product's are the sum and difference of its sides."""
    if term.factor is None:
        return [term.direction]
    return [trial.normalise(term.direction + sign * term.factor.direction) for sign in (1, -1)]


def closest_index(
    effect: EffectModel, trial: Trial, resolution: float, thorough: bool = True
) -> tuple[EffectModel, bool]:
    """Return the projection of an effect for these patients, and whether it is a straight line.

    Unless it is `thorough`, only the best start is followed, and only on a sample of the rows.
    """
    w, variation = trial.design.w / trial.design.w.sum(), effect.variation(trial.x)
    strengths, turn = np.linalg.eigh(trial.centred.T @ trial.centred / trial.n)
    metric = turn * np.sqrt(strengths.clip(0))
    every = _Target(trial, trial.x, w, variation - w @ variation, metric, resolution)
    target, one_hot = every.thinned(), trial.one_hot
    sides = np.array([side.direction for term in effect.terms for side in term.sides])
    support = one_hot.directions(np.flatnonzero(one_hot.weights(sides).any(axis=0)))

    def centred(values: Array) -> Array:
        return values - target.weights @ values

    # Each large term is also a candidate as it stands, since a spline would blur a step.
    each = [(term, centred(term(target.x))) for term in effect.terms]
    terms = sorted(each, key=lambda pair: -target.size(pair[1]))[:_STARTS]
    of_terms = [
        _Fit(term.direction, term.curve, target.size(target.values - values))
        for term, values in terms
        if term.factor is None
    ]
    fits: list[_Fit] = []
    if len(sides) > 1:
        starts = [target.line(support), *(d for term, _ in terms for d in _starts(term, trial))]
        ranked = sorted(map(target.along, starts), key=lambda fit: fit.loss)
        for start in ranked if thorough else ranked[:1]:
            fits += filter(None, [target.improved(start, support, fits)])
    best, last = min([*of_terms, *map(target.pruned, fits)], key=lambda fit: fit.loss), target
    if best not in of_terms:
        if thorough and target is not every:
            best = (last := every).along(best.direction)
        knots = Knots(best.curve.knots, best.curve.knots[[0, -1]])
        best = replace(best, curve=knots.curve(best.curve.values))
    curve, linear = last.straightened(best.direction, best.curve)
    found = EffectModel.along(best.direction, curve, index_of(trial.x, best.direction), w)
    return replace(found, average=effect.average), linear
