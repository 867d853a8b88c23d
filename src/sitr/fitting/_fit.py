"""A whole fit, from top to bottom. Start at `fit_effect`."""

from collections.abc import Callable, Sequence
from functools import partial

from sitr.fitting._combination import Combination
from sitr.fitting._cross_fit import cross_fit
from sitr.fitting._partitioned import fit_partitioned
from sitr.learners._blend import Blend
from sitr.learners._constant import ConstantLearner, constant_among
from sitr.learners._learner import Candidate, Learner, Task
from sitr.learners._one_index import projected
from sitr.learners._settings import Settings
from sitr.learners.index._learner import IndexLearner, index_among
from sitr.learners.terms._learner import SumCandidate, TermsLearner
from sitr.nuisance._baseline import OutcomeModel
from sitr.nuisance._propensity import with_propensity
from sitr.rows._rows import Rows
from sitr.scores._fitted import FittedScore, Working
from sitr.scores._score import Score
from sitr.trial._assemble import Study

STAGES = ("cross-fitting", "testing", "searching", "backfitting", "solving", "averaging")
LEARNERS: tuple[Learner, ...] = (IndexLearner(), ConstantLearner(), TermsLearner())


def fit_effect(
    study: Study, rows: Rows, score: Score, settings: Settings, stage: Callable[[str], object]
) -> tuple[FittedScore, Combination]:
    """Fit the score's nuisance models, and then the learners to each working trial that it makes.

    `stage` is told each of `STAGES` as it starts.
    """
    # A learned baseline is still used to search for the root of the paper's own equation.
    fixed = settings.fixed_baseline and not settings.literal
    baseline = partial(OutcomeModel, learner=settings.learner, fixed=fixed)
    fitted = score.fit(with_propensity(rows, study.propensity_model), study.outcome, baseline)
    return fitted, fitted.solve(lambda working: fit_working(working, settings, stage))


def fit_working(
    working: Working, settings: Settings, stage: Callable[[str], object] = str
) -> Combination:
    """Cross-fit and test; let each learner offer a candidate; and combine those."""
    if working.rows.effort.calibrates:
        return fit_partitioned(working, partial(fit_working, settings=settings, stage=stage))
    stage("cross-fitting")
    baseline = working.baseline()
    held_out = cross_fit(baseline, settings, stage) if settings.regularize else None
    task, candidates = Task(working, baseline, settings, stage, held_out), list[Candidate]()
    for learner in LEARNERS:
        if (candidate := learner.fit(task, candidates)) is not None:
            candidates.append(candidate)
    return Combination(working, candidates, combine(candidates, settings), held_out)


def combine(candidates: Sequence[Candidate], settings: Settings) -> Candidate:
    """Average the candidates by their evidence, and project that on one index if asked to."""
    index = index_among(candidates)
    if not isinstance(terms := candidates[-1], SumCandidate):
        return index if index.varies else constant_among(candidates)
    average = Blend.of(index, constant_among(candidates), terms)
    return projected(average, index) if settings.one_index else average
