"""The weighted average of a constant effect, the paper's index and the sums of terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.learners._held_out import HeldOut
from sitr.learners._learner import Candidate
from sitr.learners._uncertainty import Uncertainty, mixed
from sitr.learners.terms._learner import SumCandidate
from sitr.rules._effect import EffectModel, Term
from sitr.trial._folds import FOLDS

Weighed = Sequence[tuple[float, Candidate]]


@dataclass(frozen=True)
class _Mixture(Uncertainty):
    members: tuple[tuple[float, Uncertainty], ...]

    def _centre_and_variance(
        self, x: Array, index: Array, contrasts: Array, variance: Array, *curves: Array
    ) -> tuple[Array, Array]:
        each = ((weight, member.spread(x, contrasts)) for weight, member in self.members)
        return mixed((weight, centre, se**2) for weight, (centre, se, _) in each)


@dataclass(frozen=True, eq=False)
class Blend(Candidate):
    members: Weighed  # the candidates in the estimate, simplest first. No weight is 0.
    # The candidates in the confidence intervals, which allow for variation that is not reported.
    possible: Weighed
    sums: SumCandidate

    @classmethod
    def of(cls, index: Candidate, constant: Candidate, terms: SumCandidate) -> "Blend":
        rest, share = 1 - terms.of_index, terms.variation_share * bool(terms.terms)
        members = [(rest * (1 - share), constant), (terms.of_index, index), (rest * share, terms)]
        possible = [(terms.of_index, index), (rest, terms)]
        members, possible = ([each for each in some if each[0]] for some in (members, possible))
        return cls(terms.training, terms.log_odds, members, possible, terms)

    @property
    def _last(self) -> Candidate:
        return self.members[-1][1]

    @property
    def form(self) -> str:
        return self._last.form

    @property
    def varies(self) -> bool:
        return self._last.varies

    @cached_property
    def effect(self) -> EffectModel:
        if len(self.members) == 1:
            return self._last.effect
        average = np.sum([weight * each.effect.average for weight, each in self.members], axis=0)
        terms = (term.times(weight) for weight, each in self.members for term in each.terms)
        return EffectModel(average, tuple(terms))

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.effect.terms if self.varies else ()

    @property
    def probabilities(self) -> tuple[float, ...]:
        return tuple(
            weight * probability
            for weight, each in self.members
            for probability in each.probabilities
        )

    @property
    def unshrunk(self) -> EffectModel:
        return self._last.unshrunk if len(self.members) == 1 else self.effect

    def term_variance(self, j: int, x: Array, contrasts: Array) -> Array:
        """Return a term's variance, plus the square of the share that averaging removed."""
        owners = [(w, each, i) for w, each in self.members for i in range(len(each.terms))]
        weight, member, position = owners[j]
        left_out = (1 - weight) * row_dot(contrasts, member.terms[position](x)[:, None])
        return member.term_variance(position, x, contrasts) + left_out**2

    def uncertainty(self) -> Uncertainty:
        members = tuple((weight, each.uncertainty()) for weight, each in self.possible)
        last = members[-1][1]
        if len(members) == 1:
            return last
        return _Mixture(last.direction, last.covariance, last.freedom, members)

    def cross_fitted(self, folds: HeldOut) -> HeldOut:
        """Cross-fit the most flexible member, or else the sums where the index has too few folds.

        A large trial's index has only two folds, and fits to half of the rows would understate a
        weak effect.
        """
        too_few = self.varies and len(folds.evidence) < FOLDS and not folds.is_overwhelming
        return (self.sums if too_few else self._last).cross_fitted(folds)
