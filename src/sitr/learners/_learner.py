"""What every learner takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from scipy.special import expit

from sitr._typing import Array
from sitr.learners._held_out import HeldOut
from sitr.learners._settings import Settings
from sitr.learners._specification import Specification, specification_test
from sitr.learners._uncertainty import Uncertainty
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._training import Training
from sitr.rows._future import Future
from sitr.rules._effect import EffectModel, Term
from sitr.scores._score import Working


@dataclass(frozen=True)
class Task:
    """A working trial in memory, and what cross-fitting has found in it."""

    working: Working
    baseline: Baseline
    settings: Settings
    stage: Callable[[str], object]  # is told the name of each stage as it starts
    held_out: HeldOut | None  # None where the user has asked for the plain root of an equation


@dataclass(frozen=True, eq=False)
class Candidate(ABC):
    """An effect, its evidence and its variance. What is costly is computed on first use."""

    training: Training  # all rows, as it was fitted to them
    log_odds: float  # of its variation, against a constant effect

    @property
    @abstractmethod
    def form(self) -> str: ...

    @property
    @abstractmethod
    def effect(self) -> EffectModel:
        """As it is reported, on the standardised covariates."""

    @property
    def terms(self) -> tuple[Term, ...]:
        """Those by which it varies."""
        return self.effect.terms

    @property
    def varies(self) -> bool:
        return True

    @property
    def probabilities(self) -> tuple[float, ...]:
        """The posterior probability that each of `terms` is real."""
        return (float(expit(self.log_odds)),) * len(self.terms)

    @property
    def unshrunk(self) -> EffectModel:
        """The best fit of its form, which is what could be misspecified."""
        return self.effect

    @cached_property
    def specification(self) -> Future[Specification]:
        return specification_test(self.training, self.unshrunk)

    @abstractmethod
    def uncertainty(self) -> Uncertainty:
        """Return what the confidence intervals of each patient's effect are made from."""

    def term_variance(self, j: int, x: Array, contrasts: Array) -> Array:
        """Return that of one of `terms`, as (m, J). A lone term has the whole effect's."""
        return self.uncertainty().spread(x, contrasts)[1] ** 2

    def cross_fitted(self, folds: HeldOut) -> HeldOut:
        """Return the fits of its own form without each fold, given those of one index."""
        return folds


class Learner(Protocol):
    def fit(self, task: Task, earlier: Sequence[Candidate]) -> Candidate | None:
        """Start from any earlier learners' candidates. Return None if it has nothing to add."""
