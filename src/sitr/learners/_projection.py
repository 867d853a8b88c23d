"""The function of one index that is closest to an effect.

Given a posterior mean, that is the estimate of least expected squared error among all that have one
index. It is fitted to the effect's values, which hold no noise, by Gauss-Newton steps.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import TINY, index_of, row_dot
from sitr._typing import Array
from sitr.learners._weights import noticed
from sitr.learners.index._knots import Knots
from sitr.learners.terms._average import centred
from sitr.learners.terms._axis import KnotProducts
from sitr.learners.terms._shapes import knots_on
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.smoothing._rows import Columns, at_knots, knot_moments
from sitr.trial._trial import Trial

_PIECES = 48
_STARTS = 3  # terms whose own directions are tried
_STEPS, _STILL = 12, 1e-3  # the most, and a relative fall in the loss too small to go on for
_PENALTIES = np.logspace(-6, 4, 21)  # on a curve's roughness


@dataclass(frozen=True, eq=False)
class _Fit:
    direction: Array
    curve: Curve
    loss: float  # by generalised cross-validation


@dataclass(frozen=True)
class _Target:
    trial: Trial
    values: Array  # (n, K), of mean 0
    metric: Array  # (K, K): a root of D's covariance, under which no arm is singled out
    resolution: float  # the `size` of one standard error

    @cached_property
    def weights(self) -> Array:
        return self.trial.design.w / self.trial.design.w.sum()

    def size(self, values: Array) -> float:
        return float(self.weights @ row_dot(seen := values @ self.metric, seen))

    def noticed(self, shares: Array | float) -> Array:
        return noticed(0.0, shares, shares * self.size(self.values) / self.resolution)

    def line(self, support: Array) -> Array:
        """Return the direction along which a straight line fits best, given (S, p) directions."""
        x = self.trial.x @ support.T
        gram, cross = (x.T * self.weights @ each for each in (x, self.values @ self.metric))
        slopes = np.linalg.lstsq(gram, cross, 1e-8)[0]
        return self.trial.normalise(slopes @ np.linalg.eigh(cross.T @ slopes)[1][:, -1] @ support)

    def along(self, direction: Array) -> _Fit:
        """Fit a penalised spline, so that what one index cannot follow leaves no wiggles in it."""
        x, n = self.trial.x, self.trial.n
        knots = knots_on(np.sort(index_of(x, direction)), _PIECES)
        columns = [Columns(np.c_[self.values, np.ones(n)], self.weights)]
        moments = knot_moments(knots, x, direction, columns)
        sums, gram = at_knots(moments[:-1]).T, KnotProducts.of(moments[-1])(np.eye(len(knots)))
        gram += 1e-10 * np.eye(len(knots))
        rises = np.diff(np.eye(len(knots)), axis=0)
        bends = np.diff(rises / np.diff(knots)[:, None], axis=0)
        bends /= np.linalg.norm(bends, axis=1, keepdims=True)
        root = np.linalg.inv(np.linalg.cholesky(gram))
        _, roughness, turn = np.linalg.svd(np.vstack([bends, np.zeros((2, len(knots)))]) @ root.T)
        parts, kept = turn @ root @ sums, 1 / (1 + np.outer(_PENALTIES, roughness**2))
        squares = np.sum((parts @ self.metric) ** 2, axis=1)
        left = np.maximum(self.size(self.values) - kept * (2 - kept) @ squares, 0)
        losses = left / np.maximum(1 - 2 * kept.sum(axis=1) / n, 1 / n) ** 2
        values = root.T @ turn.T @ (kept[losses.argmin(), :, None] * parts)
        return _Fit(direction, Curve(knots, values), float(losses.min()))

    def improved(self, start: Array, support: Array) -> _Fit:
        fit, x, length = self.along(start), self.trial.x @ support.T, 1.0
        for _ in range(_STEPS * (len(support) > 1)):
            index = index_of(self.trial.x, fit.direction)
            slope = fit.curve.slope()(index) @ self.metric
            pulls = row_dot(slope, (self.values - fit.curve(index)) @ self.metric)
            columns = np.vstack([x.T, np.ones(len(x))])  # The curve may shift too.
            gram = columns * (self.weights * row_dot(slope, slope)) @ columns.T
            step = np.linalg.lstsq(gram, columns @ (self.weights * pulls), 1e-8)[0][:-1]
            new = self.along(self.trial.normalise(fit.direction + length * step @ support))
            if abs(new.loss - fit.loss) <= _STILL * fit.loss:
                break
            fit, length = (new, 1.0) if new.loss < fit.loss else (fit, length / 2)
        return fit

    def pruned(self, fit: _Fit) -> _Fit:
        """Return it without the weights that are too slight to report.

        A fit may rest on those: beside a discrete covariate, they spread each value into a range.
        """
        one_hot = self.trial.one_hot
        weights = one_hot.weights(fit.direction)
        kept = one_hot.direction(weights * self.noticed(weights**2 / (weights @ weights)))
        fit = self.along(self.trial.normalise(kept)) if kept.any() else fit
        knots = Knots(fit.curve.knots, fit.curve.knots[[0, -1]])
        return replace(fit, curve=knots.curve(fit.curve.values))

    def straightened(self, direction: Array, curve: Curve) -> tuple[Curve, bool]:
        """Return a curve less any bends too slight to report, and whether it is then a line."""
        index = index_of(self.trial.x, direction)
        values, index = curve(index), index - (middle := self.weights @ index)
        level, slope = self.weights @ values, (self.weights * index) @ values
        slope /= self.weights @ index**2 + TINY
        bends = self.size(values - level - np.outer(index, slope))
        kept = float(self.noticed(bends / (self.size(values - level) + TINY)))
        line = level + np.outer(curve.knots - middle, slope)
        return Curve(curve.knots, line + kept * (curve.values - line)), not kept


def _starts(term: Term, trial: Trial) -> list[Array]:
    """A product bends most along the sum and the difference of its sides."""
    if term.factor is None:
        return [term.direction]
    return [trial.normalise(term.direction + sign * term.factor.direction) for sign in (1, -1)]


def closest_index(effect: EffectModel, trial: Trial, resolution: float) -> tuple[EffectModel, bool]:
    """Return it for these patients, and whether it is a straight line."""
    effect = replace(effect, terms=centred(effect.terms, trial))
    values, w = effect.variation(trial.x), trial.design.w
    strengths, turn = np.linalg.eigh(trial.centred.T @ trial.centred / trial.n)
    target = _Target(trial, values, turn * np.sqrt(strengths.clip(0)), resolution)
    one_hot = trial.one_hot
    sides = np.array([side.direction for term in effect.terms for side in term.sides])
    used = one_hot.weights(sides).any(axis=0)
    support = one_hot.directions(np.flatnonzero(used))

    # A term as it is keeps any step sharp.
    terms = sorted(effect.terms, key=lambda term: -target.size(term(trial.x)))[:_STARTS]
    plain = [term for term in terms if term.factor is None]
    own = [_Fit(term.direction, term.curve, target.size(values - term(trial.x))) for term in plain]
    starts = [target.line(support), *(each for term in terms for each in _starts(term, trial))]
    fits = [] if len(sides) == 1 else [target.improved(each, support) for each in starts]
    best = min([*own, *map(target.pruned, fits)], key=lambda fit: fit.loss)
    curve, linear = target.straightened(best.direction, best.curve)
    index = index_of(trial.x, best.direction)
    found = EffectModel.along(best.direction, curve, index, w)
    return replace(found, average=effect.average), linear
