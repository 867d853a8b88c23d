"""A whole fit, from top to bottom. Start at `fit_effect`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from sitr._typing import Array
from sitr.fitting._cross_fit import cross_fit
from sitr.learners._blend import Blend
from sitr.learners._constant import ConstantLearner, constant_among
from sitr.learners._held_out import HeldOut
from sitr.learners._learner import Candidate, Learner, Task
from sitr.learners._one_index import projected
from sitr.learners._settings import Settings
from sitr.learners.index._learner import IndexCandidate, IndexLearner, index_among
from sitr.learners.terms._learner import SumCandidate, TermsLearner
from sitr.nuisance._baseline import OutcomeModel
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.scores._score import FittedScore, Score, Working
from sitr.trial._assemble import Study

STAGES = ("cross-fitting", "testing", "searching", "backfitting", "solving", "averaging")
LEARNERS: tuple[Learner, ...] = (IndexLearner(), ConstantLearner(), TermsLearner())


def fit_effect(
    study: Study, rows: Rows, score: Score, settings: Settings, stage: Callable[[str], object]
) -> tuple[FittedScore, "Combination"]:
    """Fit the score's nuisance models, and then the learners to each working trial that it makes.

    `stage` is told each of `STAGES` as it starts.
    """
    # The paper's own equation is still searched for with a learned baseline.
    fixed = settings.fixed_baseline and not settings.literal
    fitted = score.fit(
        rows, study.outcome, partial(OutcomeModel, learner=settings.learner, fixed=fixed)
    )
    return fitted, fitted.solve(lambda working: fit_working(working, settings, stage))


def fit_working(
    working: Working, settings: Settings, stage: Callable[[str], object] = str
) -> "Combination":
    """Cross-fit and test; let each learner offer a candidate; and combine those."""
    stage("cross-fitting")
    baseline, start, folds = (
        cross_fit(working, settings, stage)
        if settings.regularize
        else (working.baseline(), None, None)
    )
    task, candidates = Task(working, baseline, settings, stage, start, folds), list[Candidate]()
    for learner in LEARNERS:
        if (candidate := learner.fit(task, candidates)) is not None:
            candidates.append(candidate)
    held_out = None if folds is None else folds.result()
    return Combination(working, candidates, combine(candidates, settings), held_out)


def combine(candidates: Sequence[Candidate], settings: Settings) -> Candidate:
    """Average them by their evidence, and give that the form that is asked for."""
    index = index_among(candidates)
    if not isinstance(terms := candidates[-1], SumCandidate):
        return index if index.varies else constant_among(candidates)
    average = Blend.of(index, constant_among(candidates), terms)
    return projected(average, index) if settings.one_index else average


@dataclass(frozen=True)
class Combination:
    """The fit to one working trial."""

    working: Working
    candidates: list[Candidate]
    combined: Candidate
    held_out: HeldOut | None  # where the fit needed it

    @property
    def index(self) -> IndexCandidate:
        """The best single index, which every fit has."""
        return index_among([self.combined, *self.candidates])

    @property
    def risk(self) -> Array | None:
        """The direction of the prognostic index, which its terms share."""
        sums = self.candidates[-1]
        return sums.average.risk if isinstance(sums, SumCandidate) else None

    @property
    def effect(self) -> EffectModel:
        return self.combined.effect

    @property
    def varies(self) -> bool:
        return self.combined.varies

    @property
    def direction(self) -> Array:
        return self.index.direction
