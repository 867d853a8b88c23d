"""Out-of-fold predictions of the effect: the whole search is repeated without each fold."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.fitting._average import regress_on_treatment, rough_effect
from sitr.fitting._baseline import Baseline
from sitr.fitting._curve import COARSE, Knots
from sitr.fitting._newton import Stepper
from sitr.fitting._profiler import Candidates, Profiler
from sitr.fitting._sampling import assign_folds
from sitr.fitting._search import THOROUGH, all_starts, quick_effort, search_flexible, search_linear
from sitr.fitting._settings import Settings
from sitr.smoothing._engine import Engine

SMALL_TRIAL = 10_000  # rows up to which five folds and a thorough search are cheap


@dataclass(frozen=True)
class CrossFit:
    fold: Array  # (n,)
    response: Array  # (n,): the outcome less a baseline that knows nothing of the index
    average: Array  # (folds, K): the constant effect, without each fold
    linear: Array  # (n, K): the effect less its average, from the fit without the row's fold
    flexible: Array  # (n, K)
    linear_directions: Array  # (folds, p)
    flexible_directions: Array  # (folds, p)


def _held_out(profiler: Profiler, found: Candidates, fold: Array) -> Array:
    trial = profiler.trial
    indexes = found.directions @ trial.x.T
    knots = [Knots.on(t[fold != k], trial.arm[fold != k], COARSE) for k, t in enumerate(indexes)]
    curves = profiler(found, ("curve",), np.stack([own.points for own in knots])).curve
    deviation = np.empty(trial.centred.shape)
    for k, index in enumerate(indexes):
        effect, weights = knots[k].curve(curves[k])(index), profiler.row_weights(k)
        deviation[fold == k] = effect[fold == k] - weights @ effect / weights.sum()
    return deviation


def cross_fit(baseline: Baseline, settings: Settings, engine: Engine) -> CrossFit:
    trial, rng = baseline.trial, settings.rng("folds")
    small = trial.n <= SMALL_TRIAL or trial.n_units < 100
    count, effort = (min(5, trial.n_units), THOROUGH) if small else (2, quick_effort(trial.n))
    fold = assign_folds(trial, count, rng)
    response = baseline.residual(rough_effect(trial))
    profiler = Profiler.of(trial, response, settings, engine)
    profiler = profiler.reweighted(fold != np.arange(count)[:, None])
    stepper = Stepper(profiler, settings.regularize)
    starts = all_starts(stepper, baseline.covariates_used, effort, rng)
    linear = search_linear(stepper, starts)
    starts = np.concatenate([linear.directions[:, None], starts], axis=1)
    flexible = search_flexible(stepper, starts, settings.bandwidth, effort)
    return CrossFit(
        fold=fold,
        response=response,
        average=np.stack(
            [regress_on_treatment(trial, response, profiler.row_weights(k)) for k in range(count)]
        ),
        linear=_held_out(profiler, linear, fold),
        flexible=_held_out(profiler, flexible, fold),
        linear_directions=linear.directions,
        flexible_directions=flexible.directions,
    )
