"""Differences in the mean outcome, by AIPW. The working trial is the trial itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.nuisance._aipw import AIPW
from sitr.nuisance._level import LevelFit, fit_level
from sitr.nuisance._terms import Terms
from sitr.nuisance._unadjusted import shrunk_scores
from sitr.rows._by_row import ByRow
from sitr.rows._dask import for_learners
from sitr.rows._rows import Rows
from sitr.scores._fitted import CrossFit, Fit, FittedScore, Working
from sitr.scores._score import MakeBaseline, Score
from sitr.trial._assemble import Study
from sitr.trial._outcome import Outcome


@dataclass(frozen=True)
class Difference(Score):
    def fit(self, rows: Rows, outcome: Outcome, baseline: MakeBaseline) -> FittedScore:
        is_amount = not outcome.is_bounded and outcome.range[0] == 0
        return FittedDifference(rows, baseline, (0, np.inf) if is_amount else outcome.possible)

    def meaning(self, study: Study) -> list[str]:
        is_risk = study.outcome.possible == (0, 1)
        return ["The outcome is 0 or 1, so effects are risk differences."] * is_risk


@dataclass(frozen=True)
class FittedDifference(FittedScore):
    baseline: MakeBaseline
    bounds: tuple[float, float]

    def solve(self, fit: Callable[[Working], Fit]) -> Fit:
        return fit(Working(for_learners(self.rows), self.baseline, self.bounds))

    def influence(self, effect: ByRow[Array]) -> AIPW:
        return shrunk_scores(self.rows, self.baseline(self.rows).residual(effect), effect)

    def held_out_influence(self, folds: CrossFit) -> AIPW:
        if self.rows.held.design.strata is not None and folds.rows.held.design.strata is None:
            return self.influence(folds.predictions())  # The learners' rows were independent.
        return folds.scores

    def predicted_average(
        self, effect: Array, contrast: Array, groups: Array, bound: float
    ) -> Array:
        w = self.rows.held.design.w
        means = np.bincount(groups, w * row_dot(effect, contrast)) / np.bincount(groups, w)
        return means.clip(-bound, bound)

    def level(self, terms: Terms, offset: Array) -> LevelFit:
        return fit_level(terms, offset)
