"""Ranking a trial's patients by a priority, and judging that by their scores."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.nuisance._scores import Scores
from sitr.rules._effect import Curve
from sitr.selection._judged import Judged, rows_by_fold
from sitr.selection._toc import Ranks, toc_and_areas
from sitr.trial._estimate import Estimate
from sitr.trial._plan import thinned
from sitr.trial._trial import Trial

_BINS = 4096  # of a fold's priorities, where its rows cannot be sorted. A bin's are taken as tied.
_LEAST_FRACTION = 0.001  # four bins


def _across(
    trial: Trial, priority: Array, scores: Scores, fold: Array | None, fractions: Array
) -> tuple[Estimate, Ranks]:
    """Each row in memory stands for its share of a bin, whose sums come from all rows."""
    if fractions.min() < _LEAST_FRACTION:
        raise ValueError(
            f"fraction must be at least {_LEAST_FRACTION}, where rows are ranked in bins"
        )
    fold = trial.each(lambda: np.zeros(trial.n, np.uint8)) if fold is None else fold
    folds = rows_by_fold(fold)
    quantiles = np.linspace(0, 1, _BINS)
    edges = [np.unique(np.quantile(priority[own], quantiles, method="lower")) for own in folds]
    # A curve finds a row's place among them several times faster than a search does.
    places = [Curve(own, np.arange(len(own))[:, None]) for own in edges]

    def place() -> Array:
        bins = np.empty(trial.n, np.intp)
        for own, curve in enumerate(places):
            rows = np.flatnonzero(fold == own)
            bins[rows] = own * _BINS + np.rint(curve(priority[rows])[:, 0])
        return bins

    bins, w, count = trial.each(place), trial.design.w, len(edges) * _BINS

    def sums() -> list[Array]:
        own = w * scores.values[:, 0]
        return [np.bincount(bins, each, count) for each in (w, own, w * w, w * own, own * own)]

    mass, gained, *squares = trial.total(sums)
    shares = mass[bins] / np.bincount(bins)[bins]
    ranks = Ranks.of(bins, gained[bins] / mass[bins], shares, folds, fractions)
    # A row adds w (weight * score + shift - value) to the error, and a bin's rows share all else.
    used, members = np.unique(bins, return_index=True)
    weights, shifts = ranks.terms(members, fractions)
    value, (plain, mixed, scored) = weights @ gained[used] / trial.size, np.array(squares)[:, used]
    shifts -= value[:, None]
    cross = weights * mixed @ shifts.T
    covariance = weights * scored @ weights.T + cross + cross.T + shifts * plain @ shifts.T
    freedom = np.full(len(value), trial.size - 1.0)
    return Estimate(value, covariance / trial.size**2, freedom), ranks


def rank(
    judged: Judged, effect: Array, priority: Array | None, contrasts: Array, fractions: Array
) -> tuple[Estimate, Ranks]:
    """Judge each patient on the best of some (J, K) contrasts, by a predicted (n, K) `effect`."""
    trial, scores, signed = judged.trial, judged.scores, judged.stakes.sign * contrasts
    benefits = trial.each(lambda: effect @ signed.T)
    one = trial.each(
        lambda: scores.along(signed[benefits.argmax(axis=1) if len(signed) > 1 else 0])
    )
    order = trial.each(lambda: benefits.max(axis=1)) if priority is None else priority
    if not trial.in_memory:
        return _across(trial, order, one, judged.fold if priority is None else None, fractions)
    folds = judged.folds() if priority is None else [np.arange(trial.n)]
    ranks = Ranks.of(order, one.values[:, 0], scores.design.w, folds, fractions)
    return toc_and_areas(one, ranks, fractions), ranks


@dataclass(frozen=True)
class Ranking:
    estimate: Estimate
    shared: float | None  # where folds made the priority: the share of their ranks that is noise

    @classmethod
    def by_priority(
        cls, judged: Judged, priority: Array, contrasts: Array, fractions: Array
    ) -> "Ranking":
        return cls(rank(judged, judged.scores.effect, priority, contrasts, fractions)[0], None)

    @classmethod
    def by_folds(
        cls, judged: Judged, final: Array, contrasts: Array, fractions: Array
    ) -> "Ranking":
        """`final` is the final fit's effect, for the rows that `thinned` gives.

        A fold's fit differs from it by the variance of the folds' noise, over the number of folds.
        """
        effect, rows = judged.scores.effect, thinned(judged.trial.n)
        if judged.ratios is None:
            variation, average = judged.variation(), judged.scores.average
            effect = judged.trial.each(lambda: variation + average)
        estimate, ranks = rank(judged, effect, None, contrasts, fractions)
        own = 1 - ranks.start[rows] - ranks.width[rows] / 2
        benefit = (judged.stakes.sign * final @ contrasts.T).max(axis=1)
        gap = own - (rankdata(benefit) - 0.5) / len(final)
        return cls(estimate, float(min(1, len(judged.folds()) * gap.var() / (own.var() + TINY))))
