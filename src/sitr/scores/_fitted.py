"""A score whose nuisance models are fitted.

A `FittedScore` hands the learners a *working* trial, in which the effect g is a plain difference.
It then turns their predictions into AIPW scores and average treatment effects.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Protocol, TypeVar

import numpy as np

from sitr._typing import Array
from sitr.nuisance._aipw import AIPW
from sitr.nuisance._arm_means import ratios_of_means
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._level import LevelFit
from sitr.nuisance._population import in_population
from sitr.nuisance._terms import Terms
from sitr.nuisance._unadjusted import normalised
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.rules._compliance import Compliance
from sitr.rules._effect import EffectModel
from sitr.trial.design._estimate import Estimate

Unseen = dict[str, Array]  # for each cause, the (groups, arms) whose mean the trial did not see


@dataclass(frozen=True)
class Working:
    """A trial in which E[y | x, T] is a baseline plus D'g(x), for the g that is sought."""

    rows: Rows
    make_baseline: Callable[[Rows], Baseline]
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of y's mean, where they are natural zeros
    start: EffectModel | None = None  # what an earlier step has found beyond doubt

    def baseline(self) -> Baseline:
        """Return a new one. It is large, so a fit does not keep it."""
        return self.make_baseline(self.rows)


class WorkingFit(Protocol):
    """What a score needs of a fit to its working trial."""

    @property
    def effect(self) -> EffectModel: ...

    @property
    def varies(self) -> bool: ...

    @property
    def is_beyond_doubt(self) -> bool:
        """Whether its variation is."""

    @property
    def direction(self) -> Array:
        """Along which it varies most."""


class CrossFit(Protocol):
    """What a score needs of the fits that leave out each fold."""

    @property
    def rows(self) -> Rows: ...

    def predictions(self) -> ByRow[Array]: ...

    @property
    def scores(self) -> AIPW:
        """Of the working trial."""


Fit = TypeVar("Fit", bound=WorkingFit)


@dataclass(frozen=True)
class Average:
    """Which average effects are asked for."""

    treatments: Array  # (M, K) basis columns
    weights: Array  # (J, M): contrasts of their means, or on a ratio scale of the logs or log odds
    scale: str
    bound: float  # that no difference exceeds
    groups: ByRow[Array] | None = None  # each row's, as codes
    count: int = 1  # of those
    population: str = "all"

    @property
    def contrasts(self) -> Array:
        """(J, K)"""
        return self.weights @ self.treatments


@dataclass(frozen=True)
class Completion:
    """An outcome that is known in every row. Subclasses make one by weighting within each arm."""

    rows: Rows

    def within(self, groups: ByRow[Array], count: int) -> Rows:
        """Return the rows as they are by weighting within each group's arms.

        Otherwise a group that was seen less than the rest would be given the model's prediction.
        """
        return self.rows

    def unseen(self, groups: ByRow[Array], count: int) -> Unseen:
        return {}


@dataclass(frozen=True)
class FittedScore(ABC):
    """The defaults are for a g that is the difference in the outcome's own units."""

    rows: Rows  # whose y is in the outcome's own units, and known in every row
    completion: Completion | None = field(default=None, kw_only=True)  # that made it so

    is_additive: ClassVar[bool] = True  # If not, patients with one g may differ in their benefit.
    scale: ClassVar[str] = "difference"  # of its own average
    undefined: ClassVar[str] = "an arm's mean is estimated at or past the end of its range"

    @property
    def compliance(self) -> Compliance | None:
        """What makes the arms' difference of g, if that is the compliers' effect."""
        return None

    @property
    def uptake_scores(self) -> AIPW | None:
        """Those of the arm's effect on taking the treatment, if g is the compliers' effect."""
        return None

    def cautions(self) -> list[str]:
        """Return what a reader must be told of the fit, as a warning is worded."""
        return []

    @abstractmethod
    def solve(self, fit: Callable[[Working], Fit]) -> Fit:
        """Return the last of as many fits to working trials as g needs."""

    @abstractmethod
    def influence(self, effect: ByRow[Array]) -> AIPW:
        """Return the scores of the differences, given an (n, K) g that has not seen these rows."""

    def held_out_influence(self, folds: CrossFit) -> AIPW:
        return self.influence(folds.predictions())

    def rows_within(self, groups: ByRow[Array] | None, count: int) -> Rows:
        """Return the rows with the y that these groups' own patients give."""
        if groups is None or self.completion is None:
            return self.rows
        return self.completion.within(groups, count)

    def scores_to_average(self, scores: AIPW, groups: ByRow[Array] | None, count: int) -> AIPW:
        """Return those by which each group's estimate falls back to its own unadjusted one."""
        if (rows := self.rows_within(groups, count)) is not self.rows:
            scores = scores.with_outcome(rows)
        elif groups is None or self.is_additive:  # A plain difference is the mean of its scores.
            return scores
        return normalised(scores, groups, count)

    def unseen(self, groups: ByRow[Array], count: int) -> Unseen:
        return self.completion.unseen(groups, count) if self.completion else {}

    def undefined_in(self, groups: ByRow[Array], count: int) -> Unseen:
        """Return the arms of groups that have a mean, but no effect on its own scale."""
        return {}

    def prepared(self, scores: AIPW, asked: Average) -> AIPW:
        """Return the scores whose means are the differences that are asked for."""
        scores = self.scores_to_average(scores, asked.groups, asked.count)
        return in_population(scores, asked.population, asked.groups, asked.count)

    def estimate(self, scores: AIPW, asked: Average) -> Future[Estimate]:
        scores = self.prepared(scores, asked)
        if asked.scale != "difference":
            of_odds = asked.scale == "odds_ratio"
            return ratios_of_means(scores, asked.treatments, asked.weights, of_odds, asked.groups)
        mean = scores.mean(asked.contrasts, asked.groups)
        return mean.then(lambda found: found.within(-asked.bound, asked.bound))

    @abstractmethod
    def predicted_average(
        self, effect: Array, contrast: Array, groups: Array, bound: float
    ) -> Array:
        """Return what the held rows' (n, K) differences predict of `estimate`, by group."""

    def constant(self, effect: EffectModel, average: Callable[[], Estimate]) -> EffectModel:
        """Return a constant g that agrees with the average effect."""
        return effect

    def differences(self, effect: ByRow[Array], at: slice = slice(None)) -> ByRow[Array]:
        """Return the differences that g implies. It is of the rows `at` in each block."""
        return effect

    @abstractmethod
    def level(self, terms: Terms, offset: Array) -> LevelFit:
        """Fit the mean outcome, on g's scale, given each held row's offset from it."""
