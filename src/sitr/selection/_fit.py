"""A whole fit, top to bottom: test, search, backfit, solve, shrink. Start at `select_effect`.

`estimators/_fitted.py` then puts the result in the user's units, as the rule that is saved.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from sitr._typing import Array
from sitr.index._covariance import Covariance
from sitr.index._intervals import AlongIndex, AroundAverage, Uncertainty
from sitr.index._roots import Solution
from sitr.index._settings import Settings
from sitr.index._solver import Solver
from sitr.learners._index import IndexLearner
from sitr.learners._learner import Learner
from sitr.learners._linear import LinearLearner
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._ratio import AnyBaseline, RatioBaseline
from sitr.nuisance._training import Training
from sitr.rules._effect import EffectModel
from sitr.selection._all_rows import Root, fit_all_rows
from sitr.selection._held_out import HeldOut, cross_fit
from sitr.selection._heterogeneity import LEVEL, Heterogeneity
from sitr.selection._specification import Specification, judge_specification
from sitr.smoothing._engine import Engine
from sitr.trial._partitions import once
from sitr.trial._plan import Plan
from sitr.trial._trial import Trial

STAGES = ("cross-fitting", "testing", "searching", "backfitting", "solving", "shrinking")
_SURE = 50.0  # log odds in half of a sample, at which its direction is within a few degrees


@dataclass(frozen=True)
class Selection:
    solver: Solver
    solution: Solution
    covariance: Covariance
    found: EffectModel  # before shrinkage
    shrinkage: float  # the share of that variation which is reported
    effect: EffectModel  # as reported
    held_out: HeldOut | None  # where the fit needed it
    log_odds: float  # of the variation that was found, against none

    @property
    def direction(self) -> Array:
        return self.solution.directions[0]

    @property
    def test(self) -> Heterogeneity | None:
        return self.held_out.test if self.held_out else None

    @property
    def form(self) -> str:
        return "constant" if self.shrinkage == 0 else "linear" if self.solver.linear else "flexible"

    @once
    def specification(self) -> Specification:
        return judge_specification(self.solver.training, self.found)

    def uncertainty(self, engine: Engine) -> Uncertainty:
        if self.shrinkage == 0 and self.held_out is not None:
            return AroundAverage.of(self.held_out.scores, self.found)
        return AlongIndex.of(self.solver, engine, self.found.terms[0], self.covariance.joint)


def select_effect(
    trial: Trial, settings: Settings, engine: Engine, stage: Callable[[str], object] = str
) -> Selection:
    """`stage` is told each of `STAGES` as it starts."""
    plan, learners = Plan(trial, settings.seed), make_learners(settings, engine)

    stage("cross-fitting")
    baseline = make_baseline(plan, settings, engine)
    fit_all = partial(fit_all_rows, baseline, learners, settings, engine, stage)
    if not settings.regularize:
        held_out, root = None, fit_all(None)
    elif trial.in_memory:
        held_out = cross_fit(*baseline.for_folds(), learners, True, stage)
        root = fit_all(held_out)
    else:
        held_out, root = _side_by_side(*baseline.for_folds(), learners, fit_all, stage)
    training, verdict, solver, solution, found, covariance = root
    varies = held_out is None or held_out.test.pvalue <= LEVEL

    stage("shrinking")  # toward the population's average
    shrinkage = min(1.0, verdict.kept) * varies if settings.regularize else 1.0
    if shrinkage == 0 and held_out is not None:
        found = found.shrunk(verdict.scale)
        effect = EffectModel(held_out.scores.average, found.shrunk(0).terms)
    elif held_out is not None:
        steps: list[Callable[[], Any]] = [partial(training.centre, found.shrunk(shrinkage))]
        if not trial.in_memory:  # The rule's value will need this, and here it shares a pass.
            steps.append(lambda: held_out.scores.average)
        effect = trial.together(*steps)[0]
    else:
        effect = found
    return Selection(
        solver, solution, covariance, found, shrinkage, effect, held_out, verdict.log_odds
    )


def _side_by_side(
    training: Training,
    residual: Array,
    learners: list[Learner],
    fit_all: Callable[[HeldOut], Root],
    stage: Callable[[str], object],
) -> tuple[HeldOut, Root]:
    """Where the rows in memory find the basin, the folds and the final fit can share passes."""
    pilot = cross_fit(training.held, residual, learners)
    if pilot.test.pvalue > LEVEL or min(own.log_odds for own in pilot.verdicts) < _SURE:
        held_out = cross_fit(training, residual, learners, True, stage)
        return held_out, fit_all(held_out)
    folds = partial(cross_fit, training, residual, learners, pilot=pilot)
    held_out, root = training.trial.together(folds, partial(fit_all, pilot))
    return held_out, root


def make_baseline(plan: Plan, settings: Settings, engine: Engine) -> AnyBaseline:
    if plan.trial.emphasis is not None:
        return RatioBaseline(plan)
    # The paper's own equation is still searched for with a learned baseline.
    return Baseline(plan, settings.learner, settings.fixed_baseline and settings.regularize, engine)


def make_learners(settings: Settings, engine: Engine) -> list[Learner]:
    """Return the learners that compete, simplest first."""
    index = IndexLearner(settings, engine)
    return [LinearLearner(), index] if settings.regularize else [index]
