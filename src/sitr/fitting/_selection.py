"""Choosing a direction, a form and a bandwidth, on no more rows than the choice needs."""

from dataclasses import dataclass, replace

import numpy as np

from sitr._typing import Array
from sitr.fitting._average import regress_on_treatment, rough_effect
from sitr.fitting._bandwidth import choose_widening, cross_validate, pilot_bandwidth
from sitr.fitting._baseline import Baseline
from sitr.fitting._cross_fit import SMALL_TRIAL, CrossFit, cross_fit
from sitr.fitting._curve import COARSE, Curve, Knots
from sitr.fitting._evidence import Evidence, weigh_evidence
from sitr.fitting._newton import Stepper
from sitr.fitting._profiler import LINEAR, Candidates, Profiler
from sitr.fitting._sampling import subsample
from sitr.fitting._search import (
    THOROUGH,
    all_starts,
    descend,
    quick_effort,
    search_again,
    search_flexible,
    search_linear,
)
from sitr.fitting._settings import Settings
from sitr.fitting._tails import tail_weights
from sitr.smoothing._engine import Engine
from sitr.trial._trial import Trial

_FIRST_SAMPLE = 3_000
_GROWTH = 8
_DECISIVE = 7.0  # an out-of-fold z beyond which more rows would not change the basin
_TUNING_ROWS = 16_000
_BACKFITS = 4
_WORTH_ANOTHER = 0.9  # a backfit that leaves under this share of the loss earns another


@dataclass(frozen=True)
class Choice:
    direction: Array
    linear: bool
    shrinkage: float
    effect: Curve  # shrunk
    tuned_on: Trial
    fits: CrossFit | None  # where they cover the whole trial
    evidence: Evidence | None


@dataclass(frozen=True)
class Tuning:
    """The windows that suit a flexible curve on the tuning rows, whatever the form."""

    bandwidth: float
    widening: float  # patients of each arm in a window, as a multiple of the usual number
    trust: Array | None  # each row's weight in the direction's equation
    grid: Array  # the bandwidths tried
    losses: Array  # and their leave-one-out losses
    response: Array


def _gather_evidence(
    trial: Trial, settings: Settings, engine: Engine
) -> tuple[Baseline, CrossFit, Evidence]:
    """Cross-fit on growing samples, until one is decisive or the rows run out."""
    size, rng = _FIRST_SAMPLE, settings.rng("sample")
    while True:
        sample = trial if trial.n <= SMALL_TRIAL else subsample(trial, size, rng)
        baseline = Baseline(sample, settings)
        fits = cross_fit(baseline, settings, engine)
        evidence = weigh_evidence(sample, fits)
        if sample is trial or evidence.winner.z > _DECISIVE:
            return baseline, fits, evidence
        # z grows as the root of n, so skip the sizes that could not be decisive either.
        size = int(sample.n * max(_GROWTH, (_DECISIVE / max(1, evidence.winner.z)) ** 2))


def fit_curve(profiler: Profiler, candidate: Candidates, shrinkage: float) -> Curve:
    trial = profiler.trial
    if shrinkage == 0:
        return Curve(np.zeros(1), regress_on_treatment(trial, profiler.response)[None])
    index = trial.x @ candidate.directions[0]
    knots = Knots.on(index, trial.arm, COARSE)
    curve = knots.curve(profiler(candidate, ("curve",), knots.points[None]).curve[0])
    return shrink(curve, index, trial, shrinkage)


def shrink(curve: Curve, index: Array, trial: Trial, shrinkage: float) -> Curve:
    """Pull a curve toward its average over the trial's patients."""
    if shrinkage == 1:
        return curve
    average = np.average(curve(index), axis=0, weights=trial.weights)
    return Curve(curve.knots, average + shrinkage * (curve.values - average))


def _find_basin(
    baseline: Baseline, fits: CrossFit | None, linear: bool, settings: Settings, engine: Engine
) -> tuple[Profiler, Candidates]:
    """Search on all of the baseline's rows, from fresh starts and from what the folds found."""
    trial = baseline.trial
    response = baseline.residual(rough_effect(trial)) if fits is None else fits.response
    stepper = Stepper(Profiler.of(trial, response, settings, engine), settings.regularize)
    if linear and fits is not None and trial.n > SMALL_TRIAL:
        return stepper.profiler, Candidates.of(fits.linear_directions[0], LINEAR)
    effort = THOROUGH if trial.n <= SMALL_TRIAL else quick_effort(trial.n)
    starts = all_starts(stepper, baseline.covariates_used, effort, settings.rng("starts"))
    if linear:
        return stepper.profiler, search_linear(stepper, starts)
    if fits is not None:
        starts = np.concatenate([fits.flexible_directions[None], starts], axis=1)
    found = search_flexible(stepper, starts, settings.bandwidth, effort)
    if effort is THOROUGH:
        found = search_again(stepper, found, settings.bandwidth, settings.rng("again"))
    return stepper.profiler, found


def _backfit(
    choice: Choice, baseline: Baseline, settings: Settings, engine: Engine, once: bool
) -> tuple[Choice, Tuning]:
    """Improve the baseline, the windows and the direction in turn, each given the others."""
    trial, loss, widening, trust = baseline.trial, np.inf, 1.0, None
    large = trial.n > 4 * _TUNING_ROWS
    for _ in range(_BACKFITS):
        response = baseline.residual(choice.effect(trial.x @ choice.direction), trust)
        profiler = Profiler.of(trial, response, settings, engine)
        found = Candidates.of(choice.direction, settings.bandwidth or pilot_bandwidth(trial.n))
        chosen, grid, losses = cross_validate(
            profiler.widened(widening).trusting(trust), found, large
        )
        found = Candidates.of(choice.direction, settings.bandwidth or chosen[0])
        if not large:
            widening = choose_widening(profiler, found)
        profiler = profiler.widened(widening)
        if choice.shrinkage > 0 and not once and not large:
            trust = tail_weights(profiler, found)
        tuning = Tuning(float(found.bandwidths[0]), widening, trust, grid, losses[0], response)
        if large:
            break
        found = Candidates.of(choice.direction, LINEAR) if choice.linear else found
        found = descend(Stepper(profiler.trusting(trust), settings.regularize), found, 3)[0]
        choice = replace(
            choice,
            direction=found.directions[0],
            effect=fit_curve(profiler, found, choice.shrinkage),
        )
        if once or choice.shrinkage == 0 or losses.min() > _WORTH_ANOTHER * loss:
            break
        loss = losses.min()
    return choice, tuning


def choose(trial: Trial, settings: Settings, engine: Engine) -> tuple[Choice, Tuning]:
    fits, evidence, linear, shrinkage = None, None, False, 1.0
    if settings.regularize or trial.n > SMALL_TRIAL:
        baseline, fits, evidence = _gather_evidence(trial, settings, engine)
    else:
        baseline = Baseline(trial, settings)
    if settings.regularize and evidence is not None:
        linear, shrinkage = not evidence.prefers_flexible, evidence.shrinkage
        if baseline.trial is not trial:  # The error that shrinkage offsets falls as 1 / n.
            shrinkage = 1 - (1 - shrinkage) * baseline.trial.n / trial.n
    profiler, found = _find_basin(baseline, fits, linear, settings, engine)
    effect = fit_curve(profiler, found, shrinkage)

    if baseline.trial is not trial:
        size = max(_TUNING_ROWS, baseline.trial.n)
        fits, baseline = None, Baseline(subsample(trial, size, settings.rng("tuning")), settings)
    choice = Choice(found.directions[0], linear, shrinkage, effect, baseline.trial, fits, evidence)
    return _backfit(choice, baseline, settings, engine, once=baseline.trial is not trial)
