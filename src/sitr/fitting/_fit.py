"""A whole fit, from top to bottom. Start at `fit_effect`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from sitr._typing import Array
from sitr.fitting._cross_fit import cross_fit
from sitr.learners._blend import Blend
from sitr.learners._constant import ConstantLearner
from sitr.learners._held_out import HeldOut
from sitr.learners._learner import Candidate, Learner, Task
from sitr.learners._settings import Settings
from sitr.learners._weights import believed
from sitr.learners.index._learner import IndexCandidate, IndexLearner, index_among
from sitr.learners.terms._learner import SumCandidate, TermsLearner
from sitr.nuisance._baseline import OutcomeModel
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.scores._score import FittedScore, Score, Working
from sitr.trial._assemble import Study

STAGES = ("cross-fitting", "testing", "searching", "backfitting", "solving", "shrinking")
ONE_INDEX: tuple[Learner, ...] = (IndexLearner(), ConstantLearner())
SUM_OF_TERMS: tuple[Learner, ...] = (IndexLearner(), ConstantLearner(), TermsLearner())


def fit_effect(
    study: Study,
    rows: Rows,
    score: Score,
    settings: Settings,
    learners: Sequence[Learner],
    stage: Callable[[str], object],
) -> tuple[FittedScore, "Combination"]:
    """Fit the score's nuisance models, and then the learners to each working trial that it makes.

    `stage` is told each of `STAGES` as it starts.
    """
    # The paper's own equation is still searched for with a learned baseline.
    fixed = settings.fixed_baseline and not settings.literal
    fitted = score.fit(
        rows, study.outcome, partial(OutcomeModel, learner=settings.learner, fixed=fixed)
    )
    return fitted, fitted.solve(lambda working: fit_working(working, settings, learners, stage))


def fit_working(
    working: Working,
    settings: Settings,
    learners: Sequence[Learner],
    stage: Callable[[str], object] = str,
) -> "Combination":
    """Cross-fit and test; let each learner offer a candidate; and combine those."""
    stage("cross-fitting")
    baseline = working.baseline()
    start, folds = cross_fit(baseline, settings, stage) if settings.regularize else (None, None)
    task, candidates = Task(working, baseline, settings, stage, start, folds), list[Candidate]()
    for learner in learners:
        if (candidate := learner.fit(task, candidates)) is not None:
            candidates.append(candidate)
    held_out = None if folds is None else folds.result()
    return Combination(working, candidates, combine(candidates, held_out), held_out)


def combine(candidates: Sequence[Candidate], held_out: HeldOut | None) -> Candidate:
    """Return the constant, unless the test of heterogeneity rejects; and then the last that varies.

    A later learner offers a candidate only where that is likelier than the earlier ones.
    """
    if isinstance(terms := candidates[-1], SumCandidate):
        index, constant = candidates[:2]
        of_index, share = terms.of_index, believed(terms.log_odds) * bool(terms.terms)
        members = [
            ((1 - of_index) * (1 - share), constant),
            (of_index, index),
            ((1 - of_index) * share, terms),
        ]
        possible = [(of_index, index), (1 - of_index, terms)]
        return Blend(
            terms.training,
            terms.log_odds,
            *([each for each in some if each[0]] for some in (members, possible)),
        )
    varying = [each for each in candidates if each.varies]
    if varying and (held_out is None or held_out.test.rejects):
        return varying[-1]
    return next(each for each in candidates if each.form == "constant")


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
        return index_among(self.candidates)

    @property
    def effect(self) -> EffectModel:
        return self.combined.effect

    @property
    def varies(self) -> bool:
        return self.combined.varies

    @property
    def direction(self) -> Array:
        return self.index.direction
