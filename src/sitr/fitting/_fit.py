"""A whole fit: choose, finish on all rows, and measure the uncertainty."""

from dataclasses import dataclass, replace

import numpy as np

from sitr._typing import Array
from sitr.fitting._average import Average, constant_effect, effect_scores, mean_of
from sitr.fitting._bandwidth import pilot_bandwidth, rescale_bandwidth
from sitr.fitting._baseline import Baseline
from sitr.fitting._covariance import direction_covariance
from sitr.fitting._cross_fit import SMALL_TRIAL, CrossFit
from sitr.fitting._curve import FINE, Curve, Knots
from sitr.fitting._equations import EQUATIONS, Efficient
from sitr.fitting._evidence import Evidence
from sitr.fitting._newton import Stepper, measure_gain
from sitr.fitting._profiler import LINEAR, Candidates, Profiler
from sitr.fitting._roots import RootFinder, Solution, settle
from sitr.fitting._selection import Choice, Tuning, choose, fit_curve, shrink
from sitr.fitting._settings import Settings
from sitr.fitting._sharpening import choose_sharpening
from sitr.smoothing._engine import Engine
from sitr.trial._trial import Trial

_CURVATURE_GAIN = 6.0  # noise variances by which a curve must beat a line, on all of many rows
_MAX_EXCESS_NOISE = 100.0  # Past this, windows would hold most of a small trial.
_TRENDING = 0.5  # a correlation of effect with index that is enough to orient the index by


@dataclass(frozen=True)
class Estimator:
    """All that is fixed when the direction is finished, or refitted on resampled weights."""

    trial: Trial
    settings: Settings
    to_link: Array  # (K, K): takes a row of curves to the user's g_1..g_K
    response: Array  # (n,): the outcome less the learned baseline
    linear: bool
    smoothing: float  # the bandwidth that suits a flexible curve, whatever the form
    widening: float  # patients of each arm in a window, as a multiple of the usual number
    trust: Array | None  # (n,): each row's weight in the direction's equation

    @property
    def penalised(self) -> bool:
        return self.settings.regularize and self.settings.method == "efficient"

    @property
    def bandwidth(self) -> float:
        """The estimating equation's."""
        if self.linear:
            return LINEAR
        undersmoothing = EQUATIONS[self.settings.method].undersmoothing
        if self.settings.bandwidth is not None or undersmoothing == 1:
            return self.smoothing
        # Their bias must fall faster than their standard error: h^2 < n^(-1/2).
        n = self.trial.n
        return undersmoothing * min(self.smoothing, pilot_bandwidth(n)) * min(1, 1000 / n) ** 0.1

    def profiler(self, engine: Engine) -> Profiler:
        literal = self.settings.literal
        response = _less_known_baseline(self.trial) if literal else self.response
        return Profiler.of(self.trial, response, self.settings, engine, literal).widened(
            self.widening
        )

    def equation(self, profiler: Profiler) -> Efficient:
        return EQUATIONS[self.settings.method](profiler, self.settings, self.to_link)

    def support(self, direction: Array) -> Array:
        if not self.settings.regularize:
            return np.arange(self.trial.p)
        anchor = [] if self.settings.anchor is None else [self.settings.anchor]
        return np.union1d(np.flatnonzero(direction), anchor).astype(int)

    def finish(self, profiler: Profiler, direction: Array, precision: float) -> Solution:
        """Solve from `direction`, once for each of the profiler's weightings."""
        count = 1 if profiler.weights is None else len(profiler.weights)
        profiler = profiler.trusting(self.trust)
        start = Candidates.of(np.tile(direction, (count, 1)), self.bandwidth, np.arange(count))
        if self.penalised:
            return settle(Stepper(profiler, True, self.settings.anchor), start, not self.linear)
        own = self.equation(self.profiler(profiler.engine).trusting(self.trust))
        finder = RootFinder.around(own, start[:1], self.support(direction))
        return replace(finder, equation=self.equation(profiler)).solve(start, precision)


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


def _less_known_baseline(trial: Trial) -> Array:
    return trial.y if trial.known_baseline is None else trial.y - trial.known_baseline


def _excess_noise(choice: Choice, tuning: Tuning) -> float:
    """Return how many times noisier the literal equation is than the one that was tuned."""
    trial = choice.tuned_on
    basis = trial.centred + trial.randomization.mean
    effect = choice.effect(trial.x @ choice.direction)
    residual = _less_known_baseline(trial) - np.einsum("nk,nk->n", basis, effect)
    weights = trial.w if tuning.trust is None else trial.w * tuning.trust
    ratio = np.average(residual**2, weights=weights) / (tuning.losses.min() + 1e-300)
    return float(np.clip(ratio, 1, _MAX_EXCESS_NOISE))


def _on_all_rows(
    trial: Trial, choice: Choice, tuning: Tuning, settings: Settings, to_link: Array, engine: Engine
) -> Estimator:
    """Carry a choice, which may have been made on a sample, to the whole trial."""
    response, linear = tuning.response, choice.linear
    smoothing = settings.bandwidth or rescale_bandwidth(
        tuning.bandwidth, choice.tuned_on.n, trial.n
    )
    if choice.tuned_on is not trial:
        response = Baseline(trial, settings).residual(choice.effect(trial.x @ choice.direction))
    if linear and choice.fits is None:
        # A bend too slight for the sample to see may be plain on all rows.
        profiler = Profiler.of(trial, response, settings, engine)
        both = Candidates.of(np.tile(choice.direction, (2, 1)), np.array([LINEAR, smoothing]))
        line, curve = measure_gain(profiler, both, profiler(both, ("fit",)).fit)[1]
        linear = curve - line < _CURVATURE_GAIN
    linear = bool(linear) and settings.method == "efficient"
    if not settings.literal:
        return Estimator(
            trial, settings, to_link, response, linear, smoothing, tuning.widening, tuning.trust
        )
    # With no level to absorb the baseline, a window needs its treatments in fair balance: the more
    # so the noisier the outcome, and the further their mean lies from the control.
    excess = _excess_noise(choice, tuning) if settings.bandwidth is None else 1.0
    design = trial.randomization
    mean = design.mean.mean(axis=0)
    remoteness = mean @ np.linalg.solve(design.variance.mean(axis=0), mean) / (trial.k + 1)
    widening = max(min(tuning.widening, 1) * excess**0.5, min(remoteness, _MAX_EXCESS_NOISE**0.5))
    smoothing = smoothing * excess**0.2
    return Estimator(trial, settings, to_link, response, linear, smoothing, widening, None)


def _orient(
    choice: Choice, tuning: Tuning, settings: Settings, to_link: Array, engine: Engine
) -> Array:
    """Fix the index's sign: by the anchor; else so that the effect rises; else by the main weight."""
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
        tuned = tuned.widened(tuning.widening).trusting(tuning.trust)
        if sharpening := choose_sharpening(tuned, Candidates.of(direction, tuning.bandwidth)):
            return sharpening.curve(profiler, found, knots)
    return equation.curve(found, knots)


def fit_index(trial: Trial, settings: Settings, to_link: Array, engine: Engine) -> IndexFit:
    choice, tuning = choose(trial, settings, engine)
    estimator = _on_all_rows(trial, choice, tuning, settings, to_link, engine)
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
