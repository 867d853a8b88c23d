"""The equation that finishes a fit, and that the bootstrap solves again."""

from dataclasses import dataclass, replace

import numpy as np

from sitr._typing import Array
from sitr.fitting._bandwidth import pilot_bandwidth, rescale_bandwidth
from sitr.fitting._baseline import Baseline
from sitr.fitting._equations import EQUATIONS, Efficient
from sitr.fitting._newton import Stepper, measure_gain
from sitr.fitting._profiler import LINEAR, Candidates, Profiler
from sitr.fitting._roots import RootFinder, Solution, settle
from sitr.fitting._selection import Choice, Tuning
from sitr.fitting._settings import Settings
from sitr.smoothing._engine import Engine
from sitr.trial._trial import Trial

_CURVATURE_GAIN = 6.0  # noise variances by which a curve must beat a line, on all of many rows
_MAX_EXCESS_NOISE = 100.0  # Past this, windows would hold most of a small trial.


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


def carry_to_all_rows(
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
