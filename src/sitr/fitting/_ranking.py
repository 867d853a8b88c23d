"""Ranking a trial's patients by a priority, and estimating its TOC from their AIPW scores."""

from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import TINY
from sitr._sizes import thinned
from sitr._typing import Array
from sitr.fitting._evaluation import Evaluation, rows_by_fold
from sitr.fitting._toc import Ranks
from sitr.nuisance._aipw import AIPW, BlockScores, Targets
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rules._effect import Curve
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate
from sitr.trial.design._units import Positions

_BINS = 4096  # of a fold's priorities, where its rows cannot be sorted. A bin's are taken as tied.
_LEAST_FRACTION = 0.001  # four bins


def _bins(priority: Array, fold: Array, places: list[Curve]) -> Array:
    """A curve finds a row's place among a fold's edges several times faster than a search does."""
    bins = np.empty(len(priority), np.intp)
    for j, curve in enumerate(places):
        members = np.flatnonzero(fold == j)
        bins[members] = j * _BINS + np.rint(curve(priority[members])[:, 0])
    return bins


def _one_fold(block: Trial) -> Array:
    return np.zeros(block.n, np.uint8)


def _binned_ranks(
    scores: AIPW, priority: ByRow[Array], fold: ByRow[Array] | None, fractions: Array
) -> ByRow[Ranks]:
    """Give each row the rank of the held rows in its bin.

    The cut points are only the sample's quantiles, but the influence function's terms for estimated
    quantiles correct that, to first order.
    """
    if fractions.min() < _LEAST_FRACTION:
        raise ValueError(
            f"fraction must be at least {_LEAST_FRACTION}, where rows are ranked in bins"
        )
    rows, fold = scores.rows, fold or scores.rows.by_row(_one_fold)
    folds, quantiles = rows_by_fold(fold.held), np.linspace(0, 1, _BINS)
    edges = [
        np.unique(np.quantile(priority.held[each], quantiles, method="lower")) for each in folds
    ]
    bins = rows.apply(_bins, priority, fold, [Curve(e, np.arange(len(e))[:, None]) for e in edges])
    ranks = Ranks.of(bins.held, scores.held.values[:, 0], rows.held.design.w, folds, fractions)
    member = np.zeros(len(folds) * _BINS, np.intp)
    member[bins.held] = np.arange(rows.held.n)
    return rows.apply(Ranks.take, ranks.take(member), bins)


def _along_best(scores: BlockScores, benefits: Array, contrasts: Array) -> BlockScores:
    return scores.along(contrasts[benefits.argmax(axis=1) if len(contrasts) > 1 else 0])


def _toc(
    block: Trial, scores: BlockScores, at: Positions, ranks: Ranks, fractions: Array
) -> Targets:
    return ranks.targets(at, fractions)


def _toc_less(
    block: Trial, scores: BlockScores, at: Positions, ranks: Ranks, other: Ranks, fractions: Array
) -> Targets:
    (weights, shifts), (less, fewer) = (each.targets(at, fractions) for each in (ranks, other))
    return weights - less, shifts - fewer


def rank(
    evaluation: Evaluation,
    effect: ByRow[Array],
    priority: ByRow[Array] | None,
    contrasts: Array,
    fractions: Array,
    against: ByRow[Array] | None = None,
) -> tuple[Future[Estimate], Ranks]:
    """Estimate the TOC and its areas, for the best of (J, K) contrasts for each patient.

    The best is chosen by a predicted (n, K) `effect`, whose benefit is also the default priority.
    Given a priority to compare `against`, the estimate is the difference from that. Also return the
    held rows' ranks.
    """
    rows, signed = evaluation.rows, evaluation.sign * contrasts
    benefits = rows.apply(np.matmul, effect, signed.T)
    scores = evaluation.scores.mapped(_along_best, benefits, signed)

    def ranks_by(order: ByRow[Array], fold: ByRow[Array] | None = None) -> ByRow[Ranks]:
        if not rows.effort.sorts:
            return _binned_ranks(scores, order, fold, fractions)
        folds = [np.arange(rows.held.n)] if fold is None else evaluation.folds()
        values, w = scores.held.values[:, 0], rows.held.design.w
        return ByRow(Ranks.of(order.held, values, w, folds, fractions))

    ranks = (
        ranks_by(priority)
        if priority
        else ranks_by(rows.apply(np.max, benefits, 1), evaluation.fold)
    )
    if against is not None:
        return scores.mean_of(_toc_less, ranks, ranks_by(against), fractions), ranks.held
    return scores.mean_of(_toc, ranks, fractions), ranks.held


@dataclass(frozen=True)
class Ranking:
    estimate: Estimate
    # Where the priority was cross-fitted: the share of the variance in the folds' ranks that is
    # noise, and how much less their rankings gain than the final fit's, by the model.
    shared: float | None = None
    lost: Array | float = 0.0

    @property
    def widened(self) -> Estimate:
        """The estimate, widened since folds train each other and stand in for the final fit."""
        covariance = self.estimate.covariance * (1 + (self.shared or 0))
        return replace(self.estimate, covariance=covariance + np.outer(self.lost, self.lost))


def _expected(priority: Array, benefit: Array, weights: Array, fractions: Array) -> Array:
    """Return the curve and the areas that a priority would have, if this were the benefit."""
    ranks = Ranks.of(priority, benefit, weights, [np.arange(len(benefit))], fractions)
    return (weights * benefit) @ ranks.targets(slice(None), fractions)[0][:, :, 0] / weights.sum()


def rank_by_folds(
    evaluation: Evaluation,
    final: Array,
    contrasts: Array,
    fractions: Array,
    against: ByRow[Array] | None = None,
) -> Future[Ranking]:
    """Estimate the TOC of the model's own cross-fitted priority.

    `final` is the final fit's effect, for the held rows that `thinned` gives. The variance of a
    fold's difference from it is that of the folds' estimation noise, over the number of folds.
    """
    from scipy.stats import rankdata  # Here, since Dask's workers import this module.

    rows, effect = evaluation.rows, evaluation.scores.predictions
    some = thinned(rows.held.n)
    if evaluation.score.is_additive:
        effect = rows.apply(np.add, evaluation.variation(), evaluation.scores.average.result())
    estimate, ranks = rank(evaluation, effect, None, contrasts, fractions, against)
    place = 1 - ranks.start[some] - ranks.width[some] / 2
    benefit = (evaluation.sign * final @ contrasts.T).max(axis=1)
    gap = place - (rankdata(benefit) - 0.5) / len(final)
    shared = float(min(1, len(evaluation.folds()) * gap.var() / (place.var() + TINY)))
    given = benefit, rows.held.design.w[some], fractions
    lost = _expected(benefit, *given) - _expected(place, *given)
    return estimate.then(lambda found: Ranking(found, shared, lost))
