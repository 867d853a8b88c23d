"""The same effect for everyone: the average treatment effect, by the held-out AIPW scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.learners._held_out import HeldOut
from sitr.learners._learner import Candidate, Task
from sitr.learners._uncertainty import Uncertainty
from sitr.learners.index._learner import IndexCandidate, index_among
from sitr.nuisance._aipw import AIPW
from sitr.rules._effect import Curve, EffectModel, Term


@dataclass(frozen=True)
class AroundAverage(Uncertainty):
    """Finding no variation does not prove that there is none, so what could be missed counts."""

    average: Array
    rejected: EffectModel  # the best variation that was found

    @classmethod
    def of(cls, scores: AIPW, rejected: EffectModel) -> "AroundAverage":
        average = scores.mean(np.eye(len(rejected.average))).result()
        covariance = Curve(np.zeros(1), average.covariance.reshape(1, -1))
        freedom = Curve(np.zeros(1), average.freedom[None])
        return cls(rejected.terms[0].direction, covariance, freedom, average.value, rejected)

    def _centre_and_variance(
        self, x: Array, index: Array, contrasts: Array, variance: Array, *curves: Array
    ) -> tuple[Array, Array]:
        # A slope per standard deviation has the average's variance, and the largest of p such
        # slopes has a z^2 of about 2 log(2 p) by chance. Variation of twice that is often missed.
        hidden = 4 * np.log(2 * x.shape[1]) * row_dot(x, x)[:, None] / x.shape[1]
        found = row_dot(contrasts, self.rejected.variation(x)[:, None])
        return row_dot(contrasts, self.average), variance * (1 + hidden) + found**2


@dataclass(frozen=True, eq=False)
class ConstantCandidate(Candidate):
    held_out: HeldOut
    rejected: IndexCandidate

    @property
    def form(self) -> str:
        return "constant"

    @cached_property
    def effect(self) -> EffectModel:
        """It keeps the index that lost, with a flat curve."""
        return EffectModel(self.held_out.scores.average.result(), self.unshrunk.shrunk(0).terms)

    @property
    def terms(self) -> tuple[Term, ...]:
        return ()

    @property
    def varies(self) -> bool:
        return False

    @property
    def unshrunk(self) -> EffectModel:
        return self.rejected.least_squares

    def uncertainty(self) -> Uncertainty:
        return AroundAverage.of(self.held_out.scores, self.unshrunk)


class ConstantLearner:
    def fit(self, task: Task, earlier: Sequence[Candidate]) -> Candidate | None:
        if task.held_out is None:
            return None
        index = index_among(earlier)
        return ConstantCandidate(index.training, 0.0, task.held_out.result(), index)
