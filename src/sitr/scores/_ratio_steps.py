"""Fisher scoring for a log ratio g that varies.

A step from g is least squares of k (D'g + y / mu - 1) on k D. Here k(x) stabilises the variance. As
k D has mean 0 given x, a wrong mean outcome m cannot make a constant ratio seem to vary.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtr

from sitr._arrays import ROUNDING, TINY, index_of, row_dot
from sitr._sizes import VARIANCE_ROWS, thinned
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import ConvergenceWarning, DataWarning
from sitr.nuisance._baseline import NoBaseline, OutcomeModel
from sitr.rows._by_row import ByRow
from sitr.rows._dask import for_learners
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.scores._fitted import Fit, Working, WorkingFit
from sitr.scores._ratio_link import (
    Link,
    fit_constant,
    likeliest_variance,
    marginal_mean,
    of_own_arm,
    relative_means,
)
from sitr.trial._trial import Trial
from sitr.trial._warnings import FEW_EVENTS

_CUTS = ndtr(np.linspace(-4, 4, 32))  # quantiles of an index, close together in its tails

_STEPS = 6  # Each is a whole fit. A ratio that needs more is diverging.
# A step's error is about the square of its start's. To keep that in proportion to the standard
# error of all n rows, the start is fitted to this many times sqrt(n) rows.
_START = 50


def _relative_exposure(block: Trial, usual: Array) -> Array:
    return block.columns["exposure"] / usual[block.arm]


def _evened(block: Trial, exposure: Array, bins: Array, factors: Array) -> Array:
    return exposure * factors.take(bins * (block.k + 1) + block.arm)


def _evening_factors(trial: Trial, exposure: Array, bins: Array) -> Array:
    """Return (bins, arms): the mean exposure of each bin, over that of its arm."""
    sums, counts = (trial.sums_by_arm(bins, len(_CUTS) + 1, v) for v in (exposure, None))
    usual = sums.sum(axis=1, keepdims=True) / (counts.sum(axis=1, keepdims=True) + TINY)
    return np.divide(usual * counts, sums, out=np.ones(sums.shape), where=sums > 0)


def _bins(block: Trial, direction: Array, cuts: Array) -> Array:
    return np.searchsorted(cuts, index_of(block.x, direction))


def _corrected(mean: Array, bins: Array, factors: Array, most: float) -> Array:
    return np.minimum(mean * factors[bins], most)


def _toward_line(
    block: Trial, log_ratios: Array, direction: Array, line: Array, bins: Array, kept: Array
) -> Array:
    straight = line[0] + np.outer(index_of(block.x, direction), line[1])
    return straight + kept[bins, None] * (log_ratios - straight)


def _working_trial(block: Trial, linearised: Array, usual: float) -> Trial:
    factor = np.sqrt(linearised[0] / usual)
    y, centred = linearised[1] * factor, block.centred * factor[:, None]
    return replace(
        block, y=y, centred=centred, known_baseline=None, stabiliser=factor, least_variance=None
    )


def _eventful(block: Trial, link: Link, effect: EffectModel) -> tuple[Array, Array, Array]:
    """Return the arm, the propensity score and each arm's mu / m, of the patients with events."""
    rows = np.flatnonzero(block.y > 0)
    propensity = block.design.propensity.block(rows).mean
    shares = relative_means(propensity, link.near(effect(block.x)[rows]))
    return block.arm[rows], propensity, shares


def _events_below(
    block: Trial, link: Link, eventful: tuple[Array, Array, Array], least: Array
) -> Array:
    """Count each arm's patients with events, where its mu / m is under `least`.

    Also return the count that the other arms' events there would imply, under a constant ratio.
    """
    arm, propensity, fitted = eventful
    usual = relative_means(propensity, link.constant[None])
    # An arm whose mean is only moderately low may have no events by chance.
    below = fitted < np.minimum(least, usual / FEW_EVENTS)
    shares = usual * np.c_[1 - propensity.sum(axis=1), propensity]
    rows = np.flatnonzero(below.any(axis=1))
    below, is_own = below[rows], arm[rows, None] == np.arange(block.k + 1)
    odds = np.broadcast_to(shares / (1 - shares + TINY), fitted.shape)[rows]
    return np.sum([below & is_own, (below & ~is_own) * odds], axis=1)


def _gap(working: Trial, gaps: Array) -> float:
    """Return the size of (n, K) gaps in the log ratio, in standard errors of a single row."""
    return float(np.sqrt(np.mean(row_dot(working.centred, gaps) ** 2) / working.y.var()))


@dataclass(frozen=True)
class LogLinear:
    """The log-linear model E[Y | x, T] = f(x) exp(T'g(x)), and the steps that fit g."""

    rows: Rows
    link: Link
    mean: ByRow[Array]  # m, held out
    exposure: ByRow[Array] | None  # (n,), over its arm's mean, since treatment may change it

    @classmethod
    def of(cls, baseline: OutcomeModel, most: float) -> Self:
        rows, trial, w = baseline.rows, baseline.rows.held, baseline.rows.held.design.w
        exposure = None
        if (given := trial.columns.get("exposure")) is not None:
            usual = np.bincount(trial.arm, w * given) / np.bincount(trial.arm, w)
            exposure = rows.by_row(_relative_exposure, usual)
        constant, arm_mean = fit_constant(baseline, exposure.held if exposure else None)
        size = 1.0 if exposure is None else exposure.held
        family = (1, 0.0) if most < np.inf else likeliest_variance(trial.y, arm_mean.held, size)
        mean = rows.by_row(marginal_mean, arm_mean, constant, most)
        return cls(rows, Link(constant, most, *family), mean, exposure)

    def _sample(self, size: int) -> Self:
        if (rows := self.rows.sample(size)) is self.rows:
            return self
        some = self.rows.sampled(size)
        exposure = self.exposure and ByRow(self.exposure.held[some])
        return replace(self, rows=rows, mean=ByRow(self.mean.held[some]), exposure=exposure)

    def _bins(self, direction: Array) -> ByRow[Array]:
        x = self.rows.held.x
        cuts = np.quantile(index_of(x[thinned(len(x))], direction), _CUTS) + ROUNDING
        return self.rows.by_row(_bins, direction, cuts)

    def _recalibrated(self, by_row: ByRow[Array], log_ratios: Array) -> Self:
        """Recalibrate m in bins of an index, and balance the arms' exposure in each bin.

        Each bin's m is multiplied by its ratio of observed to expected outcomes, as far as that
        differs from 1 by more than chance. The effect makes m vary along the index, in a way that
        the level's terms may miss. An m that is too low lengthens each step in proportion, and
        beyond a factor of two the steps diverge. One that is too high stalls them.
        """
        trial, exposure, weights = self.rows.held, self.exposure, self.rows.held.design.w
        bins = by_row.held
        if exposure is not None:
            evening = _evening_factors(trial, exposure.held, bins)
            exposure = self.rows.by_row(_evened, exposure, by_row, evening)
            weights = weights * exposure.held
        shares = relative_means(trial.design.propensity.mean, self.link.near(log_ratios))
        y, fitted = weights * trial.y, weights * self.mean.held * of_own_arm(shares, trial.arm)
        terms = y, fitted, weights * fitted, (y - fitted) ** 2
        observed, expected, spread, squares = (
            np.bincount(bins, each, len(_CUTS) + 1) + TINY for each in terms
        )
        dispersion = np.median((squares / spread)[bins[thinned(trial.n)]])
        event, by_chance = dispersion * spread / expected, 2**2 * dispersion * spread
        signal_share = np.maximum(1 - by_chance / ((observed - expected) ** 2 + TINY), 0)
        factors = ((np.maximum(observed, 0) + event) / (expected + event)) ** signal_share
        mean = self.rows.apply(_corrected, self.mean, by_row, factors, self.link.most)
        return replace(self, mean=mean, exposure=exposure)

    def _shrunk_to_line(
        self, direction: Array, bins: ByRow[Array], log_ratios: ByRow[Array]
    ) -> ByRow[Array]:
        """Shrink log ratios toward a line in the index, where there are almost no events.

        A step there only reproduces its start, so one fit's noise would look like signal to the
        next.
        """
        trial = self.rows.held
        some = (eventful := np.flatnonzero(trial.y > 0))[thinned(len(eventful))]
        columns = np.c_[np.ones(len(some)), index_of(trial.x, direction)[some]]
        line = np.linalg.lstsq(columns, log_ratios.held[some], None)[0]
        events = (
            np.bincount(bins.held[eventful], minlength=len(_CUTS) + 1) * self.rows.size / trial.n
        )
        return self.rows.by_row(
            _toward_line, log_ratios, direction, line, bins, events / (events + 1)
        )

    def _working(self, log_ratios: ByRow[Array] | Array, last: WorkingFit | None = None) -> Working:
        """Return the trial whose effect is a step from each row's log ratios, or (1, K) for all."""
        linearised = self.rows.by_row(self.link.linearised, self.mean, self.exposure, log_ratios)
        usual = np.average(linearised.held[0], weights=self.rows.held.design.w)
        rows = for_learners(self.rows.map(_working_trial, linearised, usual))
        return Working(
            rows, NoBaseline, start=last.effect if last and last.is_overwhelming else None
        )

    def _steps(
        self,
        fit: Callable[[Working], Fit],
        start: ByRow[Array] | Array,
        used: Self,
        last: Fit | None = None,
    ) -> tuple[Fit, list[float]]:
        """Take steps from some log ratios and `used`'s m. Return the last fit, and each step's gap.

        A gap is the error of linearising: the distance from the step's fit to the log ratios that
        it implies. The steps end when it is under one standard error. Where an arm has no events,
        that happens once the model expects about one.
        """
        found, gaps, rows = fit(working := used._working(start, last)), [], self.rows
        while found.varies:
            linear = rows.at(found.effect)
            better = self._recalibrated(bins := self._bins(found.direction), linear.held)
            end = rows.by_row(self.link.after_step, better.mean, used.mean, start, linear)
            gaps.append(_gap(working.rows.held, end.held - self.link.near(linear.held)))
            if not self._matters(gaps[-1]) or len(gaps) == _STEPS:
                break
            start = self._shrunk_to_line(found.direction, bins, end)
            found, used = fit(working := better._working(start, found)), better
        if not found.varies and isinstance(start, ByRow):
            # The working response at a noisy curve has heavy tails, which hide heterogeneity. So a
            # finding of none is replaced by the step from the constant ratio.
            found = fit(used._working(self.link.constant[None]))
        return found, gaps

    def _matters(self, gap: float) -> bool:
        return gap**2 * self.rows.size > 1

    def _lacks_events(self, effect: EffectModel) -> bool:
        """Whether an arm has no events where the fit puts it lowest, though many were expected."""
        trial, eventful = self.rows.held, self.rows.by_row(_eventful, self.link, effect)
        arm, _, shares = eventful.held
        least = np.array([shares[arm == a, a].min(initial=np.inf) for a in range(trial.k + 1)])
        many = _events_below(trial, self.link, eventful.held, least)[1] > FEW_EVENTS
        if not many.any():
            return False
        given = self.link, eventful, least
        return bool((self.rows.reduce(_events_below, *given).result()[0, many] <= 0).any())

    def solve(self, fit: Callable[[Working], Fit]) -> Fit:
        """Return the last step's fit. A large trial takes its first steps on a sample."""
        start: ByRow[Array] | Array = self.link.constant[None]
        found, used = None, self
        some = self._sample(max(VARIANCE_ROWS, int(_START * self.rows.size**0.5)))
        if some is not self:
            found, gaps = some._steps(fit, start, some)
            if gaps and self._matters(gaps[0]):
                start = self.rows.at(found.effect)
                used = self._recalibrated(bins := self._bins(found.direction), start.held)
                start = self._shrunk_to_line(found.direction, bins, start)
        found, gaps = self._steps(fit, start, used, found)
        if found.varies and self._lacks_events(found.effect):
            warn(
                "one arm has no events among some kinds of patient. Their ratio may be 0 or "
                "infinite, so read only the limit of its interval that is nearer to 1. "
                "scale='difference' avoids this problem",
                DataWarning,
            )
        elif len(gaps) == _STEPS and self._matters(gaps[-1]):
            warn(
                f"the ratio did not settle in {_STEPS} steps of Fisher scoring. For some patients "
                "it is extreme. scale='difference' avoids this problem",
                ConvergenceWarning,
            )
        return found
