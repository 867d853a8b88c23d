"""The equation that finishes a fit on all rows, and that the bootstrap solves again."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sitr._arrays import index_of, row_dot
from sitr._typing import Array
from sitr.learners._settings import Settings
from sitr.learners.index._covariance import Covariance, direction_covariance
from sitr.learners.index._equations import EQUATIONS, Efficient
from sitr.learners.index._knots import FINE, Knots
from sitr.learners.index._line import Line
from sitr.learners.index._newton import Candidates, Smoother, Stepper
from sitr.learners.index._profiler import Profiler
from sitr.learners.index._roots import RootFinder, Solution, numerical_slope, settle
from sitr.learners.index._windows import Windows, pilot_bandwidth, sharpened
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rules._effect import EffectModel

# The tolerance of a root, in standard errors: where precision is cheap, and elsewhere.
_EXACT, _ROUGH = 1e-6, 0.02
# The reported curve has this many times the usual cells, or binning would hide a window's bias.
_FINER = 3
_MAX_WIDENING = 10.0  # Past this, windows would hold most of a small trial.


@dataclass(frozen=True)
class Solver:
    """All that stays fixed while the direction is solved for."""

    training: Training
    settings: Settings
    windows: Windows
    linear: bool  # whether the effect is a straight line in the index

    def to_the_letter(self, effect: Array) -> "Solver":
        """Return the paper's own equation, with f* as given, for an (n, K) effect found so far.

        With no local intercept to absorb the baseline, a window needs its treatments to be well
        balanced. So it is made wider the noisier the outcome is, and the further the mean treatment
        lies from the control.
        """
        training, trial, windows = self.training, self.training.held, self.windows
        propensity, outcome = trial.design.propensity, trial.less_known_baseline
        left = outcome - row_dot(trial.centred + propensity.mean, effect)
        ratio = np.average(left**2, weights=training.weights.held[0]) / training.noise
        excess = 1 if self.settings.bandwidth else np.clip(ratio, 1, _MAX_WIDENING**2)
        mean = propensity.mean.mean(axis=0)
        remoteness = mean @ np.linalg.solve(propensity.variance.mean(axis=0), mean) / (trial.k + 1)
        widening = max(min(windows.widening, 1) * excess**0.5, min(remoteness, _MAX_WIDENING))
        # More noise acts like fewer rows, so the bandwidth grows as its fifth root.
        windows = Windows(windows.bandwidth * excess**0.2, widening)
        training = replace(training.unweighted(), residuals=ByRow(outcome[None]), signal=None)
        return replace(self, training=training, windows=windows)

    @property
    def bandwidth(self) -> float:
        """The bandwidth of the estimating equation."""
        undersmoothing, n = EQUATIONS[self.settings.method].undersmoothing, self.training.rows.size
        if self.settings.bandwidth is not None or undersmoothing == 1:
            return self.windows.bandwidth
        # The bias of Methods II to IV must fall faster than the standard error: h^2 < n^(-1/2).
        widest = min(self.windows.bandwidth, pilot_bandwidth(n))
        return undersmoothing * widest * min(1, 1000 / n) ** 0.1

    def profiler(self) -> Profiler:
        settings = self.settings
        profiler = Profiler.of(
            self.training, settings.degree, settings.literal, not settings.penalised
        )
        return profiler.widened(self.windows.widening)

    def _equation(self, profiler: Profiler) -> Efficient:
        return EQUATIONS[self.settings.method](profiler, self.settings)

    def _support(self, direction: Array) -> Array:
        """Return the (s, p) directions of the covariates that the index may use."""
        if not self.settings.regularize:
            return np.eye(len(direction))
        one_hot, anchor = self.training.one_hot, self.settings.anchor
        used = one_hot.weights(direction) != 0
        if anchor is not None and direction[anchor] == 0:
            used[one_hot.positions[anchor]] = True
        return one_hot.directions(np.flatnonzero(used))

    def solve(self, direction: Array, multipliers: Array | None = None) -> Solution:
        """Solve from `direction`: once, or for each row of the bootstrap's weight `multipliers`."""
        fitter, anchor = self.profiler(), self.settings.anchor
        profiler, exact = fitter.reweighted(multipliers), self.training.rows.effort.precise_roots
        start = Candidates.of(direction, self.bandwidth, np.arange(len(profiler.training)))
        if self.settings.penalised:
            smoother: Smoother = replace(profiler, centre=True)
            if self.linear:
                smoother = Line(self.training.reweighted(multipliers))
            solution = settle(Stepper(smoother, True, anchor), start, guarded=not self.linear)
        else:
            finder = RootFinder.around(self._equation(fitter), start[:1], self._support(direction))
            finder = replace(finder, equation=self._equation(profiler))
            solution = finder.solve(start, _EXACT if exact and multipliers is None else _ROUGH)
            smooth = Candidates.of(direction, self.windows.bandwidth)
            if multipliers is None and finder.equation.is_flat(smooth):
                solution = finder.near(direction, solution, self.covariance(direction).joint)
        if anchor is not None and multipliers is None:
            solution.directions[solution.directions[:, anchor] < 0] *= -1
        return solution

    def effect(self, direction: Array) -> EffectModel:
        trial, index = self.training.held, index_of(self.training.held.x, direction)
        knots = Knots.on(index, trial.arm, FINE)
        if self.linear:
            values = Line(self.training.unweighted()).values(direction, 0, knots.points)
        else:
            profiler = replace(self.profiler().unweighted(), fineness=_FINER)
            equation, width = self._equation(profiler), self.windows.bandwidth
            if self.settings.bandwidth is None and self.settings.penalised:
                widths, weights = sharpened(profiler, direction, width)
                each, at = Candidates.of(direction, widths), np.tile(knots.points, (len(widths), 1))
                values = np.tensordot(weights, profiler(each, ("curve",), at).curve, 1)
            else:
                found = Candidates.of(direction, equation.curve_bandwidth(width))
                values = equation.curve(found, knots.points)
        return EffectModel.along(direction, knots.curve(values), index, trial.design.w)

    def covariance(self, direction: Array) -> Covariance:
        settings, support = self.settings, self._support(direction)
        if self.linear and settings.penalised:
            influence = Line(self.training).influence(direction)
            return direction_covariance(self.training, direction, support, influence)
        profiler, found = self.profiler(), Candidates.of(direction, self.bandwidth)
        equation = self._equation(profiler)
        influence, biased = equation.influence(found), settings.method != "efficient"
        plain = not settings.regularize and self.training.rows.effort.precise_roots
        slope = partial(numerical_slope, equation, found, step=0.1)
        jacobian = slope if plain or influence.sensitivity is None else None
        return direction_covariance(
            profiler.training, direction, support, influence, jacobian, biased
        )
