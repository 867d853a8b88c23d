"""A ratio as a difference: the working trial on which the learners fit a log ratio g.

With m(x) the mean outcome, arm a's mean is mu_a = m exp(g_a) / sum_b e_b exp(g_b). A step of Fisher
scoring from g is least squares of k (D'g + y / mu - 1) on k D. Here k(x), the *emphasis*, evens out
the noise. As k D has mean 0 given x, a wrong m cannot make a constant ratio seem to vary.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from sitr._arrays import TINY, index_of, row_dot
from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._level import fit_log_level, from_mean_treatment
from sitr.nuisance._scores import Scores
from sitr.nuisance._terms import Terms
from sitr.nuisance._training import Training
from sitr.trial._estimate import Estimate, Ratio
from sitr.trial._partitions import once
from sitr.trial._plan import Plan, thinned
from sitr.trial._trial import Trial

_REACH = 8.0  # from the constant log ratio: the furthest that a step starts
_LEAST_FACTOR = 0.2  # by which one step may lower an arm's mean
_LEAST_MEAN = 0.03  # of the trial's, for the log of a user's baseline
_SETTLED, _ROUNDS = 0.02, 3  # a change in the constant log ratio, and fits of the level to reach it
_LEAST_SPARE = 0.2  # of 1 - risk, so that a few near certainties do not take all of the weight
_CUTS = ndtr(np.linspace(-4, 4, 32))  # quantiles of an index, close together in its tails


def relative_means(chances: Array, log_ratios: Array) -> Array:
    """Return mu_a / m, (n, arms), for (n or 1, K) chances and log ratios."""
    ratios = np.exp(log_ratios)
    control = 1 / (1 + row_dot(chances, ratios - 1))[:, None]
    return np.hstack([control, control * ratios])


def _of_own_arm(values: Array, arm: Array) -> Array:
    """Return each row's own entry of (n or 1, arms) values."""
    return values[0, arm] if len(values) == 1 else np.take_along_axis(values, arm[:, None], 1)[:, 0]


def _means_by(codes: Array, values: Array) -> Array:
    """Return the mean of each row's group."""
    return np.bincount(codes, values)[codes] / np.bincount(codes)[codes]


def _log_excess(trial: Trial, exposure: Array | None, expected: Array | float) -> Array:
    """Return the log of each arm's outcomes over their (n,) expected values."""

    def sums() -> list[Array]:
        weights = trial.design.w / trial.own_chance() * (1.0 if exposure is None else exposure)
        return [np.bincount(trial.arm, weights * own, trial.k + 1) for own in (trial.y, expected)]

    if (means := np.divide(*trial.total(sums))).min() <= 0:
        raise ValueError("an arm's mean is estimated as 0 or less, so it has no ratio")
    return np.log(means)


def _fit_constant(baseline: Baseline, exposure: Array | None) -> tuple[Array, Array]:
    """Return a constant log ratio, and each row's held-out mean in its own arm."""
    plan, trial, terms, hint = baseline.plan, baseline.trial, baseline.terms, None
    if not baseline.is_built_in or terms is None:  # A step's length rests on m, so none is trusted.
        terms, usual, left = Terms(plan, True, baseline.engine), trial.y.mean(), baseline.residual()
        hint = trial.each(lambda: np.log(np.maximum((trial.y - left) / usual, _LEAST_MEAN)))
    crude, moves = _log_excess(trial, exposure, 1.0), from_mean_treatment(plan)

    def refit(constant: Array) -> tuple[Array, Array]:
        level = fit_log_level(terms, moves @ constant, exposure, hint).held_out()
        own = trial.each(lambda: np.exp(level + moves @ constant))
        # The level was fitted to a sample, whose mean is not quite that of all rows.
        excess = _log_excess(trial, exposure, own)
        return excess[1:] - excess[0], trial.each(lambda: own * np.exp(excess)[trial.arm])

    constant = crude[1:] - crude[0]
    # Exposure follows treatment, and so may confound the crude ratio.
    for _ in range(1 if exposure is None else _ROUNDS):
        step, own = refit(constant)
        constant = constant + step
        if np.abs(step).max() < _SETTLED:
            break
    return constant, own


def _likeliest_power(y: Array, mean: Array, exposure: Array | float) -> int:
    """Return the power of the mean that the variance follows best: 0, 1 or 2."""
    squares, logs = (y - mean) ** 2 * exposure + TINY, np.log(mean).mean()
    return int(np.argmin([np.log(np.mean(squares / mean**own)) + own * logs for own in range(3)]))


@dataclass(frozen=True)
class Ratios:
    trial: Trial  # as it was observed
    constant: Array  # (K,): the log ratio, if it is the same for all
    mean: Array  # (n,): m, held out
    exposure: Array | None  # (n,), over its arm's mean, since treatment may change it
    most: float  # the greatest possible outcome. If it is finite, the variance is binomial.
    power: int  # of the mean, that the variance follows otherwise

    @classmethod
    def of(cls, baseline: Baseline, exposure: Array | None, most: float) -> "Ratios":
        trial, w = baseline.trial, baseline.trial.design.w
        if exposure is not None:
            usual = np.bincount(trial.arm, w * exposure) / np.bincount(trial.arm, w)
            exposure = exposure / usual[trial.arm]
        constant, own = _fit_constant(baseline, exposure)
        shares = trial.each(lambda: relative_means(trial.design.chances.mean, constant[None]))
        mean = trial.each(lambda: np.minimum(own / _of_own_arm(shares, trial.arm), most))
        power = (
            1
            if most < np.inf
            else _likeliest_power(trial.y, own, 1.0 if exposure is None else exposure)
        )
        return cls(trial, constant, mean, exposure, most, power)

    def take(self, rows: Array | slice, trial: Trial) -> "Ratios":
        if trial is self.trial:
            return self
        exposure = None if self.exposure is None else self.exposure[rows]
        return replace(self, trial=trial, mean=self.mean[rows], exposure=exposure)

    def along(self, direction: Array, log_ratios: Array) -> "Ratios":
        """Correct m along an index, where the outcomes contradict it, and even out exposure.

        The effect bends m there, as the level's terms may not. An m that is too low lengthens each
        step in proportion, and past twice they diverge. One that is too high stalls them.
        """
        trial, mean, most, exposure = self.trial, self.mean, self.most, self.exposure
        index = trial.each(lambda: index_of(trial.x, direction))
        cuts, weights = np.quantile(index, _CUTS), trial.design.w
        bins = trial.each(lambda: np.searchsorted(cuts, index))
        if exposure is not None:
            cells = bins * (trial.k + 1) + trial.arm
            exposure = exposure * _means_by(bins, exposure) / _means_by(cells, exposure)
            weights = weights * exposure
        shares = relative_means(trial.design.chances.mean, self._near(log_ratios))
        y, fitted = weights * trial.y, weights * mean * _of_own_arm(shares, trial.arm)
        terms = y, fitted, weights * fitted, (y - fitted) ** 2
        seen, expected, spread, squares = (
            np.bincount(bins, own, len(cuts) + 1) + TINY for own in terms
        )
        dispersion = np.median((squares / spread)[bins[thinned(trial.n)]])
        event, by_chance = dispersion * spread / expected, 2**2 * dispersion * spread
        real = np.maximum(1 - by_chance / ((seen - expected) ** 2 + TINY), 0)
        factors = ((seen + event) / (expected + event)) ** real
        corrected = trial.each(lambda: np.minimum(mean * factors[bins], most))
        return replace(self, mean=corrected, exposure=exposure)

    def _near(self, log_ratios: Array) -> Array:
        return log_ratios.clip(self.constant - _REACH, self.constant + _REACH)

    def working(self, log_ratios: Array) -> Trial:
        """Return the trial whose effect is a step from (n or 1, K) log ratios."""
        trial = self.trial
        unscaled = trial.each(lambda: self._linearised(log_ratios))
        usual = np.average(unscaled[0], weights=trial.design.w)
        emphasis = trial.each(lambda: np.sqrt(unscaled[0] / usual))
        y, centred = trial.each(lambda: (unscaled[1] * emphasis, trial.centred * emphasis[:, None]))
        return replace(trial, y=y, centred=centred, known_baseline=None, emphasis=emphasis)

    def _linearised(self, log_ratios: Array) -> Array:
        """Return (2, n): each row's precision, and its outcome."""
        trial = self.trial
        emphasis, y = both = np.empty((2, trial.n))
        for rows in row_blocks(trial.n, trial.k + 1):
            start = self._near(log_ratios if len(log_ratios) == 1 else log_ratios[rows])
            chances = trial.design.chances.block(rows).mean
            means = relative_means(chances, start) * self.mean[rows, None]
            spread = means ** (self.power - 2.0) * np.maximum(1 - means / self.most, _LEAST_SPARE)
            emphasis[rows] = 1 / row_dot(spread, np.c_[chances.sum(axis=1), 1 - chances])
            surprise = trial.y[rows] / _of_own_arm(means, trial.arm[rows]) - 1
            y[rows] = row_dot(trial.centred[rows], start) + surprise
        emphasis *= 1 if self.exposure is None else self.exposure
        return both

    def after_step(self, start: Array, linear: Array, used: Array) -> Array:
        """Return the (n, K) log ratios that a working trial's effects stand for.

        A step estimates how much more each arm's mean has grown than the control's, with m held.
        It was taken with the (n,) m that was `used`, which this one may correct.
        """
        chances, start = self.trial.design.chances.mean, self._near(start)
        step = (linear - start) * (used / self.mean)[:, None]
        shares = relative_means(chances, start)[:, 1:] * chances
        control = 1 - row_dot(shares, step)[:, None]
        factors = np.log(np.maximum(np.hstack([control, control + step]), _LEAST_FACTOR))
        return self._near(start + factors[:, 1:] - factors[:, :1])

    def differences(self, log_ratios: Array, rows: slice = slice(None)) -> Array:
        """Return some rows' (rows, K) effects on the outcome's own scale."""
        means = relative_means(self.trial.design.chances.block(rows).mean, self._near(log_ratios))
        return (means[:, 1:] - means[:, :1]) * self.mean[rows, None]

    def scores(self, log_ratios: Array) -> tuple[Array, Scores]:
        """Return the outcome, with a count's noise weighed by its exposure, and absolute scores."""
        trial, y = self.trial, self.trial.y
        effect = trial.each(lambda: self.differences(log_ratios))
        if self.exposure is not None:
            fitted = self.mean + row_dot(trial.centred, effect)
            y = fitted + self.exposure * (y - fitted)
        residual = trial.levelled(trial.each(lambda: y - self.mean))
        return y, Scores.of(trial.design, trial.centred, residual, effect)


def ratio_of_means(trial: Trial, scores: Scores, groups: Array | None = None) -> Ratio:
    """Return each arm's mean over the control's, from absolute scores. It is NaN without both."""
    arms, chances = np.eye(trial.k + 1), trial.design.chances

    def means(weights: Array) -> Estimate:
        """Estimate (groups or 1, J, arms) combinations of the arms' means."""

        def own(rows: slice) -> Array:
            return weights if groups is None or len(weights) == 1 else weights[groups[rows]]

        def choices(rows: slice) -> Array:
            each = own(rows)
            moves = each[..., 1:] - each.sum(axis=2)[..., None] * chances.block(rows).mean[:, None]
            return np.broadcast_to(moves, (len(trial.y[rows]), *moves.shape[1:]))

        return scores.mean(
            choices, groups, lambda rows: scores.at_mean(trial, rows)[:, None] * own(rows).sum(2)
        )

    levels = means(arms[None]).value.reshape(-1, trial.k + 1)
    inverse = 1 / np.where(levels > 0, levels, 1)
    logs = means((arms[1:] - arms[0]) * inverse[:, None])
    both = (levels[:, 1:] > 0) & (levels[:, :1] > 0)
    value = np.where(both, levels[:, 1:] * inverse[:, :1], np.nan).ravel()
    return Ratio(value, logs.covariance * np.outer(value, value), logs.freedom)


@dataclass(frozen=True)
class RatioBaseline:
    """A working trial's outcome is a residual already."""

    plan: Plan

    @once
    def _levelled(self) -> Array:
        return self.plan.trial.levelled(self.plan.trial.y)

    def for_folds(self) -> tuple[Training, Array]:
        plan, y = self.plan, self.plan.trial.y
        left = plan.trial.each(lambda: np.tile(y, (plan.n_folds, 1)))
        training, residual = plan.trial.together(
            partial(Training.of_folds, plan, left), self.residual
        )
        return training, residual

    def residual(self, effect: Array | None = None, precision: Array | None = None) -> Array:
        return self._levelled


AnyBaseline = Baseline | RatioBaseline
