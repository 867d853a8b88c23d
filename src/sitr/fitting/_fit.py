"""A whole fit: choose, finish on all rows, and measure the uncertainty."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.fitting._average import Average, constant_effect, effect_scores, mean_of
from sitr.fitting._covariance import direction_covariance
from sitr.fitting._cross_fit import SMALL_TRIAL, CrossFit
from sitr.fitting._curve import FINE, Curve, Knots
from sitr.fitting._estimator import Estimator, carry_to_all_rows
from sitr.fitting._evidence import Evidence
from sitr.fitting._profiler import LINEAR, Candidates, Profiler
from sitr.fitting._selection import Choice, Tuning, choose, fit_curve, shrink
from sitr.fitting._settings import Settings
from sitr.fitting._sharpening import choose_sharpening
from sitr.smoothing._engine import Engine
from sitr.trial._trial import Trial

_TRENDING = 0.5  # a correlation of effect with index that is enough to orient the index by


@dataclass(frozen=True)
class IndexFit:
    estimator: Estimator
    direction: Array  # (p,)
    covariance: Array  # (p, p), of the direction
    variance_alone: Array  # (p,), for covariates outside the covariance
    curve: Curve  # the reported effect
    shrinkage: float  # the share of the fitted variation that it keeps
    average: Average
    converged: bool
    n_iter: int
    grid: Array  # the bandwidths tried
    losses: Array  # and their leave-one-out losses
    fits: CrossFit | None
    evidence: Evidence | None

    @property
    def form(self) -> str:
        return (
            "constant" if self.shrinkage == 0 else "linear" if self.estimator.linear else "flexible"
        )


def _orient(
    choice: Choice, tuning: Tuning, settings: Settings, to_link: Array, engine: Engine
) -> Array:
    """Fix the index's sign: by the anchor, else so that the effect rises, else by main weight."""
    direction, trial, curve = choice.direction, choice.tuned_on, choice.effect
    if settings.anchor is not None:
        return -direction if direction[settings.anchor] < 0 else direction
    if choice.shrinkage == 0:
        found = Candidates.of(direction, LINEAR if choice.linear else tuning.bandwidth)
        curve = fit_curve(Profiler.of(trial, tuning.response, settings, engine), found, 1)
    index = trial.x @ direction
    effect = curve(index) @ to_link.sum(axis=1)
    effect -= effect.mean()
    trend = effect @ index / (np.linalg.norm(effect) * np.linalg.norm(index) + 1e-300)
    lead = trend if abs(trend) > _TRENDING else direction[np.argmax(np.abs(direction))]
    return -direction if lead < 0 else direction


def _curve_values(
    estimator: Estimator,
    profiler: Profiler,
    direction: Array,
    knots: Array,
    choice: Choice,
    tuning: Tuning,
) -> Array:
    equation, settings = estimator.equation(profiler), estimator.settings
    width = LINEAR if estimator.linear else equation.curve_bandwidth(estimator.smoothing)
    found = Candidates.of(direction, width)
    if estimator.penalised and not estimator.linear and settings.bandwidth is None:
        tuned = Profiler.of(choice.tuned_on, tuning.response, settings, profiler.engine)
        tuned = tuned.widened(tuning.widening)
        if sharpening := choose_sharpening(tuned, Candidates.of(direction, tuning.bandwidth)):
            return sharpening.curve(profiler, found, knots)
    return equation.curve(found, knots)


def fit_index(trial: Trial, settings: Settings, to_link: Array, engine: Engine) -> IndexFit:
    choice, tuning = choose(trial, settings, engine)
    estimator = carry_to_all_rows(trial, choice, tuning, settings, to_link, engine)
    profiler = estimator.profiler(engine)
    start = _orient(choice, tuning, settings, to_link, engine)
    solution = estimator.finish(profiler, start, 1e-6 if trial.n <= SMALL_TRIAL else 1e-2)
    direction = solution.directions[0]
    if settings.anchor is not None and direction[settings.anchor] < 0:
        direction = -direction

    found = Candidates.of(direction, estimator.bandwidth)
    covariance, alone = direction_covariance(
        estimator.equation(profiler.trusting(estimator.trust)), found, estimator.support(direction)
    )
    index = trial.x @ direction
    knots = Knots.on(index, trial.arm, FINE)
    if choice.shrinkage == 0:
        average = constant_effect(trial, estimator.response)
        curve = Curve(knots.span, np.tile(average.estimate, (2, 1)))
    else:
        curve = knots.curve(
            _curve_values(estimator, profiler, direction, knots.points, choice, tuning)
        )
        curve = shrink(curve, index, trial, choice.shrinkage)
        average = mean_of(trial, effect_scores(trial, estimator.response, curve(index)))
    return IndexFit(
        estimator=estimator,
        direction=direction,
        covariance=covariance,
        variance_alone=alone,
        curve=curve,
        shrinkage=choice.shrinkage,
        average=average,
        converged=bool(solution.converged[0]),
        n_iter=solution.n_iter,
        grid=tuning.grid,
        losses=tuning.losses,
        fits=choice.fits,
        evidence=choice.evidence,
    )
