"""A whole fit, top to bottom: test, search, backfit, solve, shrink. Start at `select_effect`.

`estimators/_fitted.py` then puts the result in the user's units, as the rule that is saved.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import NamedTuple

from sitr._typing import Array
from sitr.index._covariance import Covariance
from sitr.index._intervals import AlongIndex, AroundAverage, Uncertainty
from sitr.index._roots import Solution
from sitr.index._settings import Settings
from sitr.index._solver import Solver
from sitr.index._units import orient
from sitr.learners._index import IndexLearner
from sitr.learners._learner import Learner, Proposal
from sitr.learners._linear import LinearLearner
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._ratio import AnyBaseline, RatioBaseline
from sitr.nuisance._training import Training
from sitr.rules._effect import EffectModel
from sitr.selection._held_out import HeldOut, cross_fit
from sitr.selection._heterogeneity import LEVEL, Heterogeneity
from sitr.selection._specification import Specification, judge_specification
from sitr.selection._verdict import Verdict, weigh
from sitr.smoothing._engine import Engine
from sitr.trial._design import TINY, VARIANCE_ROWS
from sitr.trial._partitions import once
from sitr.trial._plan import Plan
from sitr.trial._trial import Trial, row_dot

STAGES = ("cross-fitting", "testing", "searching", "backfitting", "solving", "shrinking")
BACKFITS = 4  # The paper's sixth simulation, whose effect dwarfs its noise, needs them all.
_PROGRESS = 0.9  # A backfit must change the noise by this factor to count as better, or as worse.
_SURE = 50.0  # log odds in half of a sample, at which its direction is within a few degrees
_FAINT = 0.005  # of the noise: an effect that varies less has not disturbed the baseline


@dataclass(frozen=True)
class Selection:
    solver: Solver
    solution: Solution
    covariance: Covariance
    found: EffectModel  # before shrinkage
    shrinkage: float  # the share of that variation which is reported
    effect: EffectModel  # as reported
    held_out: HeldOut | None  # where the fit needed it
    test: Heterogeneity | None
    log_odds: float  # of the variation that was found, against none

    @property
    def direction(self) -> Array:
        return self.solution.directions[0]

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


class _Root(NamedTuple):
    """The fit to all rows, before it is shrunk."""

    training: Training
    verdict: Verdict
    solver: Solver
    solution: Solution
    found: EffectModel
    covariance: Covariance


def select_effect(
    trial: Trial, settings: Settings, engine: Engine, stage: Callable[[str], object] = str
) -> Selection:
    """`stage` is told each of `STAGES` as it starts."""
    plan, learners = Plan(trial, settings.seed), make_learners(settings, engine)

    stage("cross-fitting")
    baseline = make_baseline(plan, settings, engine)
    fit_all = partial(_fit_all_rows, baseline, learners, settings, engine, stage)
    if not settings.regularize:
        held_out, root = None, fit_all(None)
    elif trial.in_memory:
        held_out = cross_fit(*baseline.for_folds(), learners, True, stage)
        root = fit_all(held_out)
    else:
        held_out, root = _side_by_side(*baseline.for_folds(), learners, fit_all, stage)
    training, verdict, solver, solution, found, covariance = root
    test = held_out.test if held_out else None
    varies = held_out is None or held_out.test.pvalue <= LEVEL

    stage("shrinking")  # toward the population's average
    shrinkage = min(1.0, verdict.kept) * varies if settings.regularize else 1.0
    if shrinkage == 0 and held_out is not None:
        found = found.shrunk(verdict.scale)
        effect = EffectModel(held_out.scores.average, found.shrunk(0).terms)
    elif settings.regularize:
        effect = training.centre(found.shrunk(shrinkage))
    else:
        effect = found
    return Selection(
        solver, solution, covariance, found, shrinkage, effect, held_out, test, verdict.log_odds
    )


def _side_by_side(
    training: Training,
    residual: Array,
    learners: list[Learner],
    fit_all: Callable[[HeldOut], _Root],
    stage: Callable[[str], object],
) -> tuple[HeldOut, _Root]:
    """Where the rows in memory find the basin, the folds and the final fit can share passes."""
    pilot = cross_fit(training.held, residual, learners)
    if pilot.test.pvalue > LEVEL or min(own.log_odds for own in pilot.verdicts) < _SURE:
        held_out = cross_fit(training, residual, learners, True, stage)
        return held_out, fit_all(held_out)
    folds = partial(cross_fit, training, residual, learners, pilot=pilot)
    held_out, root = training.trial.together(folds, partial(fit_all, pilot))
    return held_out, root


def _fit_all_rows(
    baseline: AnyBaseline,
    learners: list[Learner],
    settings: Settings,
    engine: Engine,
    stage: Callable[[str], object],
    held_out: HeldOut | None,
) -> _Root:
    plan, trial = baseline.plan, baseline.plan.trial
    varies = held_out is None or held_out.test.pvalue <= LEVEL

    stage("searching")  # Where nothing varies, the direction is only for the record.
    known = (held_out.residual, held_out.prognostic) if held_out else (baseline.residual(),)
    training = Training.of_all_rows(plan, *known)
    if varies and held_out and not trial.small:  # Half of a large trial has found the basin.
        verdict = max(held_out.verdicts, key=lambda own: own.log_odds)
        proposals = [each[held_out.verdicts.index(verdict)] for each in held_out.proposals]
    else:
        hints = zip(learners, held_out.proposals if held_out else [[]], strict=True)
        steps = (partial(learner.learn, training, own, search=varies) for learner, own in hints)
        proposals = [own[0] for own in trial.together(*steps)]
        verdict = weigh(training, 0, proposals)
    if varies:
        stage("backfitting")
        precision = IndexLearner(settings, engine).precision
        training, proposals, verdict = _backfit(
            baseline, training, learners, precision, proposals, verdict
        )

    stage("solving")  # the method's own equation, for the form that won
    winner = verdict.proposal
    solver = Solver(training, settings, proposals[-1].windows, winner.form == "linear")
    solver = solver.to_the_letter(winner.effect(trial.x)) if settings.literal else solver
    solution = solver.solve(engine, orient(trial, winner.effect, settings))
    found, covariance = trial.together(
        *(
            partial(step, engine, solution.directions[0])
            for step in (solver.effect, solver.covariance)
        )
    )
    return _Root(training, verdict, solver, solution, found, covariance)


def make_baseline(plan: Plan, settings: Settings, engine: Engine) -> AnyBaseline:
    if plan.trial.emphasis is not None:
        return RatioBaseline(plan)
    # The paper's own equation is still searched for with a learned baseline.
    return Baseline(plan, settings.learner, settings.fixed_baseline and settings.regularize, engine)


def make_learners(settings: Settings, engine: Engine) -> list[Learner]:
    """Return the learners that compete, simplest first."""
    index = IndexLearner(settings, engine)
    return [LinearLearner(), index] if settings.regularize else [index]


def _signal_to_noise(training: Training, effect: EffectModel) -> float:
    trial, rows = training.plan.sample(VARIANCE_ROWS).trial, training.plan.rows(VARIANCE_ROWS)
    variation = row_dot(trial.centred, effect.variation(trial.x))
    return float(variation.var() / ((training.residual()[rows] - variation).var() + TINY))


def _backfit(
    baseline: AnyBaseline,
    training: Training,
    learners: list[Learner],
    precision: Callable[[Training, Proposal], Array],
    proposals: list[Proposal],
    verdict: Verdict,
) -> tuple[Training, list[Proposal], Verdict]:
    """Improve the baseline, the weights and the effect in turn, each given the others."""
    # A large trial's misfit is lost in its noise, unless the effect is the larger of the two.
    trial = training.trial
    ratio = inf if trial.small else _signal_to_noise(training, verdict.proposal.effect)
    for _ in range(BACKFITS if ratio > 1 else 1):
        leader, at, last = verdict.proposal, proposals.index(verdict.proposal), training
        # Even where a line leads: a few rows in a steep tail can hide that a curve fits the rest.
        weights = precision(training, leader) if ratio > 1 else None
        if trial.small:  # All rows chose the leader, and less noise can only favour flexibility.
            learners, proposals = learners[at:], proposals[at:]
        effect = trial.each(partial(leader.effect.shrunk(verdict.scale), trial.x))
        residual = baseline.residual(effect, weights) if ratio > _FAINT else training.left()
        training = replace(
            Training.given(baseline.plan, residual, effect, weights), thorough=ratio > 1
        )
        del effect, residual  # They would add to a large trial's peak of memory.
        if _PROGRESS * training.noise > last.noise:  # A few rows in the tails have misled it.
            return last, proposals, verdict
        starts = zip(learners, proposals, strict=True)
        proposals = trial.together(*(partial(each.refine, training, own) for each, own in starts))
        verdict = weigh(training, 0, proposals)
        if training.noise > _PROGRESS * last.noise and verdict.proposal.form == leader.form:
            break
    return training, proposals, verdict
