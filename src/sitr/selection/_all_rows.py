"""The fit to all rows: search, backfit and solve."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.index._covariance import Covariance
from sitr.index._roots import Solution
from sitr.index._settings import Settings
from sitr.index._solver import Solver
from sitr.index._units import orient
from sitr.index._windows import pilot_bandwidth
from sitr.learners._index import IndexLearner
from sitr.learners._learner import Learner, Proposal
from sitr.nuisance._ratio import AnyBaseline
from sitr.nuisance._training import Training
from sitr.rules._effect import EffectModel
from sitr.selection._held_out import HeldOut
from sitr.selection._heterogeneity import LEVEL
from sitr.selection._verdict import Verdict, weigh
from sitr.smoothing._engine import Engine
from sitr.trial._plan import VARIANCE_ROWS

BACKFITS = 4  # The paper's sixth simulation, whose effect dwarfs its noise, needs them all.
_PROGRESS = 0.9  # A backfit must change the noise by this factor to count as better, or as worse.
_FAINT = 0.005  # of the noise: an effect that varies less has not disturbed the baseline


class Root(NamedTuple):
    """The fit to all rows, before it is shrunk."""

    training: Training
    verdict: Verdict
    solver: Solver
    solution: Solution
    found: EffectModel
    covariance: Covariance


def fit_all_rows(
    baseline: AnyBaseline,
    learners: list[Learner],
    settings: Settings,
    engine: Engine,
    stage: Callable[[str], object],
    held_out: HeldOut | None,
) -> Root:
    """Start from the folds' fits, where there are any."""
    plan, trial = baseline.plan, baseline.plan.trial
    varies = held_out is None or held_out.test.pvalue <= LEVEL

    stage("searching")  # Where nothing varies, the direction is only for the record.
    known = (held_out.residual, held_out.prognostic) if held_out else (baseline.residual(),)
    training = Training.of_all_rows(plan, *known)
    if varies and held_out and not trial.small:  # Half of a large trial has found the basin.
        verdict = max(held_out.verdicts, key=lambda own: own.log_odds)
        proposals = [each[held_out.verdicts.index(verdict)] for each in held_out.proposals]
        # Noise in a curve would pass into the baseline, and then sway the choice of bandwidth.
        if _signal_to_noise(training, verdict.proposal.effect) > _FAINT:
            at = proposals.index(verdict.proposal)
            narrowing = pilot_bandwidth(trial.size) / pilot_bandwidth(held_out.plan.trial.size)
            proposals[at] = learners[at].redraw(training, verdict.proposal, narrowing)
            flattening = (verdict.scale - 1) * narrowing**2
            verdict = replace(verdict, proposal=proposals[at], scale=1 + flattening)
    else:
        hints = zip(learners, held_out.proposals if held_out else [[]], strict=True)
        steps = (partial(learner.learn, training, own, search=varies) for learner, own in hints)
        proposals = [own[0] for own in trial.together(*steps)]
        verdict = weigh(training, 0, proposals)
    solve = partial(_solve, settings, engine)
    if varies:
        stage("backfitting")
        precision = IndexLearner(settings, engine).precision
        training, proposals, verdict = _backfit(
            baseline, training, learners, precision, solve, proposals, verdict
        )

    stage("solving")
    solver, solution = solve(training, proposals, verdict.proposal)
    found, covariance = trial.together(
        *(
            partial(step, engine, solution.directions[0])
            for step in (solver.effect, solver.covariance)
        )
    )
    return Root(training, verdict, solver, solution, found, covariance)


def _solve(
    settings: Settings,
    engine: Engine,
    training: Training,
    proposals: list[Proposal],
    winner: Proposal,
) -> tuple[Solver, Solution]:
    """Solve the method's own equation, for the form that won."""
    trial = training.trial
    solver = Solver(training, settings, proposals[-1].windows, winner.form == "linear")
    solver = solver.to_the_letter(winner.effect(trial.x)) if settings.literal else solver
    return solver, solver.solve(engine, orient(trial, winner.effect, settings))


def _signal_to_noise(training: Training, effect: EffectModel) -> float:
    trial, rows = training.plan.sample(VARIANCE_ROWS).trial, training.plan.rows(VARIANCE_ROWS)
    variation = row_dot(trial.centred, effect.variation(trial.x))
    return float(variation.var() / ((training.residual()[rows] - variation).var() + TINY))


def _backfit(
    baseline: AnyBaseline,
    training: Training,
    learners: list[Learner],
    precision: Callable[[Training, Proposal], Array],
    solve: Callable[[Training, list[Proposal], Proposal], object],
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
        steps: list[Callable[[], Any]] = [partial(weigh, training, 0, proposals)]
        if not trial.in_memory and ratio <= 1:  # Its sums are kept, for if the leader wins again.
            steps.append(partial(solve, training, proposals, proposals[at]))
        verdict = trial.together(*steps)[0]
        if training.noise > _PROGRESS * last.noise and verdict.proposal.form == leader.form:
            break
    return training, proposals, verdict
