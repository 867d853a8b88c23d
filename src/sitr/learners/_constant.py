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
class OfAverage(Uncertainty):
    """The error of the average effect, which is the same for every patient."""

    average: Array

    @classmethod
    def of(cls, scores: AIPW) -> "OfAverage":
        trial = scores.rows.held
        mean = scores.mean(np.eye(trial.k)).result()
        curves = (
            Curve(np.zeros(1), each.reshape(1, -1)) for each in (mean.covariance, mean.freedom)
        )
        return cls(np.eye(trial.p)[0], next(curves), next(curves), mean.value)

    def _centre_and_variance(
        self, x: Array, index: Array, contrasts: Array, variance: Array, *curves: Array
    ) -> tuple[Array, Array]:
        return row_dot(contrasts, self.average), variance


@dataclass(frozen=True, eq=False)
class ConstantCandidate(Candidate):
    held_out: HeldOut
    rejected: IndexCandidate

    @property
    def form(self) -> str:
        return "constant"

    @cached_property
    def effect(self) -> EffectModel:
        """The average treatment effect, with a flat curve along the rejected index."""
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
        """Return the rejected index's: finding no heterogeneity does not prove its absence."""
        return self.rejected.uncertainty()


def constant_among(candidates: Sequence[Candidate]) -> ConstantCandidate:
    return next(each for each in candidates if isinstance(each, ConstantCandidate))


class ConstantLearner:
    def fit(self, task: Task, earlier: Sequence[Candidate]) -> Candidate | None:
        if task.held_out is None:
            return None
        index = index_among(earlier)
        return ConstantCandidate(index.training, 0.0, task.held_out, index)
