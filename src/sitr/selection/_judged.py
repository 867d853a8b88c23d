"""A trial's scores on the outcome's own scale, beside predictions that have not seen them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sitr._typing import Array
from sitr.nuisance._ratio import Ratios, ratio_of_means
from sitr.nuisance._scores import Scores
from sitr.selection._held_out import HeldOut
from sitr.trial._basis import Basis
from sitr.trial._estimate import Estimate
from sitr.trial._trial import Trial


def rows_by_fold(fold: Array) -> list[Array]:
    members = (np.flatnonzero(fold == k) for k in range(fold.max() + 1))
    return [rows for rows in members if len(rows)]


@dataclass(frozen=True)
class Stakes:
    """What may be given, and what is wanted."""

    basis: Basis
    sign: int  # 1 where higher is better
    possible: tuple[float, float]  # the range that a mean outcome must lie in

    @property
    def bound(self) -> float:
        return self.possible[1] - self.possible[0]


@dataclass(frozen=True)
class Judged:
    """The predictions are the folds', or those of a rule from another trial."""

    trial: Trial
    scores: Scores
    stakes: Stakes
    ratios: Ratios | None
    fold: Array | None  # (n,). Folds' levels differ by chance, so ranks are within folds.
    # Gives (n, K) variation on the model's scale. It varies even where a constant effect won.
    variation: Callable[[], Array]

    @classmethod
    def held_out(
        cls, held_out: HeldOut, trial: Trial, ratios: Ratios | None, stakes: Stakes
    ) -> "Judged":
        y, scores = ratios.scores(held_out.predictions()) if ratios else (trial.y, held_out.scores)
        trial = replace(trial, y=y) if ratios else trial
        fold = trial.each(lambda: held_out.plan.fold)
        return cls(trial, scores, stakes, ratios, fold, held_out.likeliest)

    def folds(self) -> list[Array]:
        """Return each fold's rows."""
        if self.fold is None:
            return [np.arange(self.trial.n)]
        return rows_by_fold(self.fold)

    def mean_effect(self, groups: Array | None = None) -> Estimate:
        """Return each comparison, on the user's scale, for all patients or for each group."""
        if self.ratios is not None:
            return ratio_of_means(self.trial, self.scores, groups)
        mean = self.scores.mean(self.stakes.basis.contrasts()[1], groups)
        return mean.within(-self.stakes.bound, self.stakes.bound)
