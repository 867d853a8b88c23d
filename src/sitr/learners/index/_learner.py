"""The single-index learner: search for a direction, backfit the baseline, solve, and shrink."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

from sitr._arrays import TINY, row_dot
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.learners._held_out import HeldOut
from sitr.learners._learner import Candidate, Task
from sitr.learners._settings import Settings
from sitr.learners._uncertainty import Uncertainty
from sitr.learners._weights import reported_share
from sitr.learners.index._covariance import Covariance
from sitr.learners.index._evidence import Evidence, weigh
from sitr.learners.index._links import LinkFit, redraw, refine_links, search_links
from sitr.learners.index._profiler import Profiler
from sitr.learners.index._roots import Solution
from sitr.learners.index._solver import Solver
from sitr.learners.index._uncertainty import AlongIndex
from sitr.learners.index._units import orient
from sitr.learners.index._windows import pilot_bandwidth, precision_weights
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._training import Training
from sitr.rules._effect import EffectModel

BACKFITS = 4  # The paper's sixth simulation, whose effect dwarfs its noise, needs them all.
_PROGRESS = 0.9  # A backfit must change the noise by this factor to count as better, or as worse.
_FAINT = 0.005  # of the residual variance. An effect that varies less has not biased the baseline.


@dataclass(frozen=True, eq=False)
class IndexCandidate(Candidate):
    solver: Solver
    solution: Solution
    solved: EffectModel  # the unshrunk effect at the root of the estimating equation
    scale: float  # the least-squares multiple of its variation
    shrinkage: float | None  # the share of that variation to report. None leaves it as it is.
    lead: float  # in log odds: of its line over a curve, or of its curve over a line

    @property
    def direction(self) -> Array:
        return self.solution.directions[0]

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance of the direction."""
        return self.solver.covariance(self.direction)

    @property
    def form(self) -> str:
        return "linear" if self.solver.linear else "flexible"

    @property
    def varies(self) -> bool:
        return self.shrinkage != 0

    @property
    def least_squares(self) -> EffectModel:
        return self.solved.shrunk(self.scale)

    @property
    def unshrunk(self) -> EffectModel:
        return self.solved if self.varies else self.least_squares

    @cached_property
    def effect(self) -> EffectModel:
        """The fit, with any shrinkage toward the average treatment effect."""
        if self.shrinkage is None:
            return self.solved
        return self.training.centre(self.solved.shrunk(self.shrinkage))

    def uncertainty(self) -> Uncertainty:
        return self.at_root()

    def at_root(self) -> Uncertainty:
        """Return the errors of the paper's curve and coefficients, given that its model holds."""
        return AlongIndex.of(self.solver, self.solved.terms[0], self.covariance.joint)


def index_among(candidates: Sequence[Candidate]) -> IndexCandidate:
    return next(each for each in candidates if isinstance(each, IndexCandidate))


class IndexLearner:
    def fit(self, task: Task, earlier: Sequence[Candidate]) -> IndexCandidate:
        settings, start = task.settings, task.held_out
        # If no fold favours heterogeneity, the index will get no weight, so it is only fitted
        # roughly.
        varies = start is None or max(each.log_odds for each in start.evidence) > 0
        task.stage("searching")
        known = (start.residual, start.prognostic) if start else (task.baseline.residual(),)
        training = Training.of_all_rows(task.working.rows, *known)
        if varies and start and not training.rows.effort.thorough_search:
            evidence = _from_best_fold(training, settings, start)
        else:
            hints = [each.fits[-1] for each in start.evidence] if start else []
            evidence = weigh(training, 0, search_links(training, settings, hints, varies)[0])
        if varies:
            task.stage("backfitting")
            training, evidence = _backfit(task.baseline, training, settings, evidence)
        task.stage("solving")
        solver, solution = _solve(training, settings, evidence.fits, evidence.best)
        solved = solver.effect(solution.directions[0])
        shrinkage = min(1.0, evidence.kept) if settings.regularize else None
        if shrinkage and settings.is_prescribed:
            shrinkage *= reported_share(evidence.log_odds, as_index=True)
        found = solver, solution, solved, evidence.scale, shrinkage, evidence.lead
        return IndexCandidate(solver.training, evidence.log_odds, *found)


def _from_best_fold(training: Training, settings: Settings, folds: HeldOut) -> Evidence:
    """Start from the best fold's fit: half of a large trial is enough to find the right optimum."""
    evidence = max(folds.evidence, key=lambda each: each.log_odds)
    if _signal_to_noise(training, evidence.best.effect) <= _FAINT:
        return evidence
    # Noise in a curve would pass into the baseline, and then sway the choice of bandwidth.
    narrowing = pilot_bandwidth(training.rows.size) / pilot_bandwidth(folds.rows.size)
    best = redraw(training, settings, evidence.best, narrowing)
    fits = [best if each is evidence.best else each for each in evidence.fits]
    return replace(evidence, fits=fits, best=best, scale=1 + (evidence.scale - 1) * narrowing**2)


def _solve(
    training: Training, settings: Settings, fits: Sequence[LinkFit], winner: LinkFit
) -> tuple[Solver, Solution]:
    """Solve the method's own equation, for the link that won."""
    solver, held = Solver(training, settings, fits[-1].windows, winner.linear), training.held
    solver = solver.to_the_letter(winner.effect(held.x)) if settings.literal else solver
    return solver, solver.solve(orient(held, winner.effect, settings))


def _signal_to_noise(training: Training, effect: EffectModel) -> float:
    sample, some = training.rows.sample(VARIANCE_ROWS).held, training.rows.sampled(VARIANCE_ROWS)
    variation = row_dot(sample.centred, effect.variation(sample.x))
    return float(variation.var() / ((training.residual().held[some] - variation).var() + TINY))


def _backfit(
    baseline: Baseline, training: Training, settings: Settings, evidence: Evidence
) -> tuple[Training, Evidence]:
    """Improve the baseline, the weights and the effect in turn, each given the others."""
    rows, effort = training.rows, training.rows.effort
    # In a large trial the misfit is small beside the noise, unless the effect exceeds the noise.
    ratio = inf if effort.thorough_backfit else _signal_to_noise(training, evidence.best.effect)
    for _ in range(BACKFITS if ratio > 1 else 1):
        leader, last, weights = evidence.best, training, None
        at = evidence.fits.index(leader)
        if ratio > 1:  # Even for a line: a few rows in a steep tail can hide that a curve fits.
            profiler = Profiler.of(training, settings.degree)
            weights = precision_weights(profiler, leader.direction, leader.windows)
        # If the curve won on all rows, less noise can only favour it more, so the line is dropped.
        fits = evidence.fits[at:] if effort.thorough_search else evidence.fits
        effect = rows.at(leader.effect.shrunk(evidence.scale))
        residual = baseline.residual(effect, weights) if ratio > _FAINT else training.left()
        training = replace(Training.given(rows, residual, effect.held, weights), thorough=ratio > 1)
        del effect, residual  # They would add to a large trial's peak of memory.
        # The refit is worse: a few rows in the tails have misled it.
        if _PROGRESS * training.noise > last.noise:
            return last, evidence
        fits = refine_links(training, settings, fits)
        before, evidence = evidence, weigh(training, 0, fits)
        if len(fits) == 1:  # The line was not refitted.
            lead = before.lead + max(0, evidence.log_odds - before.log_odds)
            evidence = replace(evidence, lead=lead)
        if training.noise > _PROGRESS * last.noise and evidence.best.linear == leader.linear:
            break
    return training, evidence
