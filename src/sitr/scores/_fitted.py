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

# For each reason, marks of the (groups, arms) whose mean cannot be estimated.
Unseen = dict[str, Array]


@dataclass(frozen=True)
class Working:
    """A trial in which E[y | x, T] is a baseline plus D'g(x), for the g that is sought."""

    rows: Rows
    make_baseline: Callable[[Rows], Baseline]
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of y's mean, if the outcome has natural ones
    # an effect for which an earlier step had overwhelming evidence
    start: EffectModel | None = None

    def baseline(self) -> Baseline:
        """Return a new baseline. It takes much memory, so a fit does not keep it."""
        return self.make_baseline(self.rows)


class WorkingFit(Protocol):
    """What a score needs of a fit to its working trial."""

    @property
    def effect(self) -> EffectModel: ...

    @property
    def varies(self) -> bool: ...

    @property
    def is_overwhelming(self) -> bool:
        """Whether the evidence of heterogeneity is overwhelming."""

    @property
    def direction(self) -> Array:
        """The direction of the index along which the effect varies most."""


class CrossFit(Protocol):
    """What a score needs of the fits that leave out each fold."""

    @property
    def rows(self) -> Rows: ...

    def predictions(self) -> ByRow[Array]: ...

    @property
    def scores(self) -> AIPW:
        """The working trial's AIPW scores."""


Fit = TypeVar("Fit", bound=WorkingFit)


@dataclass(frozen=True)
class Average:
    """Which average effects are asked for."""

    treatments: Array  # (M, K) basis columns
    weights: Array  # (J, M): contrasts of their means, or on a ratio scale of the logs or log odds
    scale: str
    bound: float  # the largest possible difference
    groups: ByRow[Array] | None = None  # each row's subgroup, as a code
    count: int = 1  # the number of subgroups
    population: str = "all"

    @property
    def contrasts(self) -> Array:
        """(J, K)"""
        return self.weights @ self.treatments


@dataclass(frozen=True)
class Completion:
    """Rows whose outcome is known for everyone.

    Subclasses hold a pseudo-outcome, made by inverse-probability weighting within each arm.
    """

    rows: Rows

    def within(self, groups: ByRow[Array], count: int) -> Rows:
        """Return the rows with pseudo-outcomes that are weighted within each arm of each group.

        Otherwise the estimate for a group with more missing outcomes than the rest would lean on
        the outcome model.
        """
        return self.rows

    def unseen(self, groups: ByRow[Array], count: int) -> Unseen:
        """Return the groups' arms whose mean the data cannot estimate, by reason."""
        return {}


@dataclass(frozen=True)
class FittedScore(ABC):
    """A score and its nuisance models. The defaults are for a g that is a plain difference."""

    rows: Rows  # whose y is in the outcome's own units, and known in every row
    completion: Completion | None = field(default=None, kw_only=True)  # that supplied any unknown y

    # Whether g is itself the absolute effect. If not, patients with the same g may differ in their
    # benefit.
    is_additive: ClassVar[bool] = True
    scale: ClassVar[str] = "difference"  # on which its average effect is reported
    # Why an average effect may be NaN.
    undefined: ClassVar[str] = "an arm's mean is estimated at or past the end of its range"

    @property
    def compliance(self) -> Compliance | None:
        """The model of the share of compliers, if g is the compliers' effect."""
        return None

    @property
    def uptake_scores(self) -> AIPW | None:
        """The AIPW scores of the arm's effect on uptake, if g is the compliers' effect."""
        return None

    def cautions(self) -> list[str]:
        """Return the messages of any warnings about the fit."""
        return []

    @abstractmethod
    def solve(self, fit: Callable[[Working], Fit]) -> Fit:
        """Call `fit` on as many working trials as g needs, and return the last result."""

    @abstractmethod
    def influence(self, effect: ByRow[Array]) -> AIPW:
        """Return the AIPW scores of the absolute effects, given a held-out (n, K) g."""

    def held_out_influence(self, folds: CrossFit) -> AIPW:
        return self.influence(folds.predictions())

    def rows_within(self, groups: ByRow[Array] | None, count: int) -> Rows:
        """Return the rows, with any pseudo-outcomes weighted within these groups."""
        if groups is None or self.completion is None:
            return self.rows
        return self.completion.within(groups, count)

    def scores_to_average(self, scores: AIPW, groups: ByRow[Array] | None, count: int) -> AIPW:
        """Return the scores to average within groups.

        For a pseudo-outcome, or an effect that is not additive, the weights are normalised in each
        group. Where covariates add nothing, its estimate is then its own unadjusted one.
        """
        if (rows := self.rows_within(groups, count)) is not self.rows:
            scores = scores.with_outcome(rows)
        elif groups is None or self.is_additive:  # A plain difference is the mean of its scores.
            return scores
        return normalised(scores, groups, count)

    def unseen(self, groups: ByRow[Array], count: int) -> Unseen:
        return self.completion.unseen(groups, count) if self.completion else {}

    def undefined_in(self, groups: ByRow[Array], count: int) -> Unseen:
        """Return the groups' arms that have a mean, but no effect on this scale, by reason."""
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
        """Return the absolute effects that g implies, for the rows `at` in each block."""
        return effect

    @abstractmethod
    def level(self, terms: Terms, offset: Array) -> LevelFit:
        """Fit the mean outcome, on g's scale, given each held row's offset from it."""
