"""A trial's AIPW scores on the outcome's own scale, beside predictions that have not seen them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.nuisance._aipw import AIPW
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.scores._score import Average, FittedScore
from sitr.trial._basis import Basis
from sitr.trial.design._estimate import Estimate


def rows_by_fold(fold: Array) -> list[Array]:
    members = (np.flatnonzero(fold == k) for k in range(fold.max() + 1))
    return [rows for rows in members if len(rows)]


@dataclass(frozen=True)
class Evaluation:
    """The predictions are the folds', or those of a rule from another trial."""

    score: FittedScore
    scores: AIPW  # which hold the predictions
    basis: Basis
    sign: int  # 1 where higher is better
    possible: tuple[float, float]  # the range that a mean outcome must lie in
    fold: ByRow[Array] | None  # Folds' levels differ by chance, so ranks are within folds.
    # Gives (n, K) variation on the model's scale. It varies even where a constant effect won.
    variation: Callable[[], ByRow[Array]]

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

    def mean_effect(
        self,
        groups: ByRow[Array] | None = None,
        count: int = 1,
        which: slice = slice(None),
        population: str = "all",
    ) -> Future[Estimate]:
        """Return some comparisons' average treatment effects, for all patients or each group."""
        asked = Average(self.basis.contrasts()[1][which], self.bound, groups, count, population)
        return self.score.estimate(self.scores, asked)
