"""A trial's AIPW scores on the outcome's own scale, with out-of-sample predictions to evaluate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.nuisance._aipw import AIPW, BlockScores
from sitr.nuisance._arm_means import arm_means
from sitr.nuisance._baseline import OutcomeModel
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.scores._fitted import Average, FittedScore
from sitr.trial._basis import Basis
from sitr.trial.design._estimate import Estimate


def rows_by_fold(fold: Array) -> list[Array]:
    members = (np.flatnonzero(fold == k) for k in range(fold.max() + 1))
    return [rows for rows in members if len(rows)]


def _own_arms(score: FittedScore, curves: ByRow[Array]) -> AIPW:
    """Return scores in which each patient contributes only to the arms that they could have had.

    The usual scores scale an arm's weights up to the whole trial.
    """
    rows, effect = score.rows, score.differences(curves)
    held, residual = rows.held, OutcomeModel(rows).residual()
    weighted = held.centred.T * held.design.w
    left = residual.held - row_dot(held.centred, effect.held)
    shift = np.linalg.lstsq(weighted @ held.centred, weighted @ left, None)[0]
    return replace(AIPW.of(rows, residual, ByRow(effect.held + shift)), predictions=effect)


@dataclass(frozen=True)
class Evaluation:
    """The predictions are the folds', or those of a rule from another trial."""

    score: FittedScore
    scores: AIPW  # which hold the predictions
    basis: Basis
    sign: int  # 1 where higher is better
    possible: tuple[float, float]  # the range that a mean outcome must lie in
    fold: ByRow[Array] | None  # Ranks are within folds, whose means differ by chance.
    # Gives (n, K) variation on the model's scale. It varies even where a constant effect won.
    variation: Callable[[], ByRow[Array]]
    impossible: Array | None = None  # (n, arms): marks the arms that a patient could not have had

    @classmethod
    def of_new(
        cls,
        score: FittedScore,
        curves: ByRow[Array],
        basis: Basis,
        sign: int,
        possible: tuple[float, float],
        impossible: Array | None = None,
    ) -> "Evaluation":
        """`curves` are an (n, K) effect that was fitted to none of these rows."""
        scores = score.influence(curves) if impossible is None else _own_arms(score, curves)
        return cls(score, scores, basis, sign, possible, None, lambda: curves, impossible)

    @property
    def rows(self) -> Rows:
        return self.scores.rows

    @property
    def bound(self) -> float:
        """The largest possible difference."""
        return self.possible[1] - self.possible[0]

    def folds(self) -> list[Array]:
        """Return each fold's held rows."""
        return [np.arange(self.rows.held.n)] if self.fold is None else rows_by_fold(self.fold.held)

    @property
    def usual(self) -> Average:
        """Each arm against the control, on the estimand's scale."""
        treatments = self.basis.expand(self.basis.singles())
        each = np.eye(len(treatments))
        return Average(treatments, each[1:] - each[0], self.score.scale, self.bound)

    def mean_effect(self, asked: Average | None = None) -> Future[Estimate]:
        return self.score.estimate(self.scores, asked or self.usual)

    def arm_means(
        self, groups: ByRow[Array] | None = None, count: int = 1, treatments: Array | None = None
    ) -> Future[Estimate]:
        """Return the mean outcome under each arm, or (M, K) treatments, in each group in turn."""
        scores = self.score.prepared(self.scores, replace(self.usual, groups=groups, count=count))
        # A block's mean cancels in a contrast but not in an arm's mean, so blocks count as sampled.
        scores = scores.mapped(BlockScores.with_sampled_blocks)
        means = arm_means(
            scores, self.usual.treatments if treatments is None else treatments, groups
        )
        return means.then(lambda found: found.within(*self.possible))
