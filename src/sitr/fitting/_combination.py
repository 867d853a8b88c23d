"""The fit to one working trial."""

from dataclasses import dataclass

from sitr._typing import Array
from sitr.learners._held_out import HeldOut
from sitr.learners._learner import Candidate
from sitr.learners._specification import Specification
from sitr.learners._weights import OVERWHELMING
from sitr.learners.index._learner import IndexCandidate, index_among
from sitr.learners.terms._learner import SumCandidate
from sitr.rows._future import Future
from sitr.rules._effect import EffectModel
from sitr.scores._fitted import Working


@dataclass(frozen=True)
class Combination:
    working: Working
    candidates: list[Candidate]
    combined: Candidate
    held_out: HeldOut | None  # where the fit needed it

    @property
    def index(self) -> IndexCandidate:
        """The best single index, which every fit has."""
        return index_among([self.combined, *self.candidates])

    @property
    def sums(self) -> SumCandidate | None:
        return last if isinstance(last := self.candidates[-1], SumCandidate) else None

    @property
    def risk(self) -> Array | None:
        """The direction of the prognostic index, which its terms share."""
        return None if self.sums is None else self.sums.average.risk

    @property
    def effect(self) -> EffectModel:
        return self.combined.effect

    @property
    def varies(self) -> bool:
        return self.combined.varies

    @property
    def is_overwhelming(self) -> bool:
        return self.combined.log_odds >= OVERWHELMING[0]

    @property
    def direction(self) -> Array:
        return self.index.direction

    @property
    def beyond(self) -> Array:
        """The covariates of any rows that lie further out than the held ones."""
        return self.working.rows.held.x[:0]

    def cross_fitted(self, folds: HeldOut) -> HeldOut:
        """Return fits of the chosen form without each fold, given the folds' single-index fits."""
        return self.combined.cross_fitted(folds)

    def specification(self) -> Future[Specification]:
        return self.combined.specification
