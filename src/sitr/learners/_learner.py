"""What every learner takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from sitr._typing import Array
from sitr.index._windows import Windows
from sitr.nuisance._training import Training
from sitr.rules._effect import EffectModel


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


class Learner(Protocol):
    def learn(
        self, training: Training, hints: Sequence[Proposal] = (), search: bool = True
    ) -> list[Proposal]:
        """Fit each training set. Without `search`, the best of the `hints` will do."""

    def refine(self, training: Training, start: Proposal, all_rows: bool) -> Proposal:
        """Improve a proposal, given a better baseline: on all rows, or on as many as it needs."""

    def precision(self, training: Training, proposal: Proposal) -> Array | None:
        """Return any (n,) weights that discount the rows which this form fits worst."""
