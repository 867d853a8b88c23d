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
from sitr.scores._fitted import Working


@dataclass(frozen=True)
class Task:
    """A working trial in memory, and the results of cross-fitting it."""

    working: Working
    baseline: Baseline
    settings: Settings
    stage: Callable[[str], object]  # called with the name of each stage as it starts
    held_out: HeldOut | None  # None if `regularize=False`


@dataclass(frozen=True, eq=False)
class Candidate(ABC):
    """An effect, its evidence and its variance. What is costly is computed on first use."""

    training: Training  # all rows, with the residuals that it was fitted to
    log_odds: float  # its log Bayes factor against a constant effect

    @property
    @abstractmethod
    def form(self) -> str: ...

    @property
    @abstractmethod
    def effect(self) -> EffectModel:
        """The estimate that is reported, on the standardised covariates."""

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms by which the effect varies."""
        return self.effect.terms

    @property
    def varies(self) -> bool:
        return True

    @property
    def probabilities(self) -> tuple[float, ...]:
        """The posterior inclusion probability of each of `terms`."""
        return (float(expit(self.log_odds)),) * len(self.terms)

    @property
    def unshrunk(self) -> EffectModel:
        """The best fit of its form, which is what the specification test examines."""
        return self.effect

    @cached_property
    def specification(self) -> Future[Specification]:
        return specification_test(self.training, self.unshrunk)

    @abstractmethod
    def uncertainty(self) -> Uncertainty:
        """Return what the confidence intervals of each patient's effect are made from."""

    def term_variance(self, j: int, x: Array, contrasts: Array) -> Array:
        """Return the (m, J) variance of term j. A lone term has that of the whole effect."""
        return self.uncertainty().spread(x, contrasts)[1] ** 2

    def cross_fitted(self, folds: HeldOut) -> HeldOut:
        """Return this form's fits without each fold, given the folds' single-index fits."""
        return folds


class Learner(Protocol):
    def fit(self, task: Task, earlier: Sequence[Candidate]) -> Candidate | None:
        """Start from any earlier learners' candidates. Return None if it has nothing to add."""
