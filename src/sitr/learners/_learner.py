"""What every learner takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from sitr._arrays import index_of
from sitr._typing import Array
from sitr.index._knots import Knots
from sitr.index._windows import Windows
from sitr.nuisance._training import Training
from sitr.rules._effect import EffectModel
from sitr.trial._plan import VARIANCE_ROWS


@dataclass(frozen=True, eq=False)
class Proposal:
    """A learner's effect, and what is needed to price it."""

    form: str
    effect: EffectModel
    parameters: float  # of its variation, given the index
    reliance: Array  # (p,): the share of that variation which may rest on each covariate
    flattery: float  # how much each parameter flatters it, where one of least squares has 1
    windows: Windows  # that suit a curve along its index

    @property
    def direction(self) -> Array:
        return self.effect.terms[0].direction


@dataclass(frozen=True)
class Outline:
    """Enough of a training set's rows along a direction to place a curve's knots, and centre it."""

    direction: Array
    index: Array
    weights: Array
    knots: Knots

    @classmethod
    def of(cls, training: Training, which: int, direction: Array, count: int) -> "Outline":
        trial, rows = training.plan.sample(VARIANCE_ROWS).trial, training.plan.rows(VARIANCE_ROWS)
        weights, index = training.weights[which, rows], index_of(trial.x, direction)
        knots = Knots.on(index.compress(weights > 0), trial.arm.compress(weights > 0), count)
        return cls(direction, index, weights, knots)

    def effect(self, values: Array) -> EffectModel:
        """Return the effect that has these values at the knots."""
        return EffectModel.along(self.direction, self.knots.curve(values), self.index, self.weights)


class Learner(Protocol):
    def learn(
        self, training: Training, hints: Sequence[Proposal] = (), search: bool = True
    ) -> list[Proposal]:
        """Fit each training set. Without `search`, the best of the `hints` will do."""

    def follow(self, training: Training, starts: Sequence[Proposal]) -> list[Proposal]:
        """Fit each training set, given its own fit to a sample."""

    def redraw(self, training: Training, start: Proposal, narrowing: float) -> Proposal:
        """Fit all rows along the index of a fold's fit, with its bandwidth times `narrowing`."""

    def refine(self, training: Training, start: Proposal) -> Proposal:
        """Improve a proposal, given a better baseline."""
