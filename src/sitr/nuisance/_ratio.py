"""A ratio as a difference: the working trial on which the learners fit a log ratio g.

With m(x) the mean outcome, arm a's mean is mu_a = m exp(g_a) / sum_b e_b exp(g_b). A step of Fisher
scoring from g is least squares of k (D'g + y / mu - 1) on k D. Here k(x), the *emphasis*, is m over
the outcome's standard deviation. As k D has mean 0 given x, a wrong m costs only precision.
"""

from dataclasses import dataclass, replace

import numpy as np

from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._level import fit_log_level, from_mean_treatment
from sitr.nuisance._scores import Scores
from sitr.nuisance._training import Training
from sitr.trial._design import Estimate, Ratio
from sitr.trial._plan import Plan
from sitr.trial._trial import Trial, row_dot

_REACH = 3.0  # from the average log ratio: the furthest that a step starts
_LEAST_MEAN = 0.03  # of the trial's, for a baseline that is not fitted on the log scale
_LEAST_SPARE = 0.2  # of 1 - risk, so that a few near certainties do not take all of the weight


def relative_means(chances: Array, log_ratios: Array) -> Array:
    """Return mu_a / m, (n, arms), for (n or 1, K) chances and log ratios."""
    ratios = np.exp(log_ratios)
    control = 1 / (1 + row_dot(chances, ratios - 1))[:, None]
    return np.hstack([control, control * ratios])


def _of_own_arm(trial: Trial, log_ratios: Array) -> Array:
    """Return mu / m for each row's own arm, given (n or 1, K) log ratios."""
    chances, values = trial.design.chances, np.empty(trial.n)
    for rows in row_blocks(trial.n, trial.k):
        own = log_ratios if len(log_ratios) == 1 else log_ratios[rows]
        each, arm = relative_means(chances.block(rows).mean, own), trial.arm[rows, None]
        values[rows] = np.take_along_axis(np.broadcast_to(each, (len(arm), trial.k + 1)), arm, 1)[
            :, 0
        ]
    return values


def _crude_log_ratios(trial: Trial, exposure: Array | None) -> Array:
    weights = trial.design.w / trial.own_chance()
    weights = weights if exposure is None else weights * exposure
    means = np.bincount(trial.arm, weights * trial.y) / np.bincount(trial.arm, weights)
    if means.min() <= 0:
        raise ValueError("an arm's mean is estimated as 0 or less, so it has no ratio")
    return np.log(means[1:] / means[0])


def _precision(
    trial: Trial, mean: Array, own: Array, exposure: Array | float, most: float
) -> Array:
    """Return m^2 over the variance: binomial if there is a `most`, or else a likely power of m."""
    if most < np.inf:
        return mean / np.maximum(1 - mean / most, _LEAST_SPARE)
    squares, logs = (trial.y - mean * own) ** 2 * exposure, np.log(mean * own).mean()
    losses = [np.log(np.mean(squares / (mean * own) ** power)) + power * logs for power in range(3)]
    return mean ** (2 - int(np.argmin(losses))) * exposure


@dataclass(frozen=True)
class Ratios:
    trial: Trial  # as it was observed
    mean: Array  # (n,): m, held out
    exposure: Array | None  # (n,), over its arm's mean, since treatment may change it
    working: Trial

    @classmethod
    def of(cls, baseline: Baseline, exposure: Array | None, most: float) -> "Ratios":
        """`most` is the greatest possible outcome."""
        plan, trial, w = baseline.plan, baseline.trial, baseline.trial.design.w
        if exposure is not None:
            exposure = (
                exposure
                / (np.bincount(trial.arm, w * exposure) / np.bincount(trial.arm, w))[trial.arm]
            )
        constant = _crude_log_ratios(trial, exposure)
        own = _of_own_arm(trial, constant[None])
        if baseline.is_built_in and baseline.terms is not None:
            offset = from_mean_treatment(plan) @ constant
            mean = np.exp(fit_log_level(baseline.terms, offset, exposure).held_out() + offset) / own
        else:
            mean = np.maximum(trial.y - baseline.residual(), _LEAST_MEAN * (w @ trial.y) / trial.n)
        precision = _precision(trial, mean, own, 1.0 if exposure is None else exposure, most)
        emphasis = np.sqrt(precision * trial.n / (w @ precision))
        working = replace(
            trial,
            y=emphasis * (trial.centred @ constant + trial.y / (mean * own) - 1),
            centred=trial.centred * emphasis[:, None],
            known_baseline=None,
            emphasis=emphasis,
            relative=trial.y / mean,
        )
        return cls(trial, mean, exposure, working)

    def differences(self, log_ratios: Array, rows: slice = slice(None)) -> Array:
        """Return some rows' (rows, K) effects on the outcome's own scale."""
        means = relative_means(self.trial.design.chances.block(rows).mean, log_ratios)
        return (means[:, 1:] - means[:, :1]) * self.mean[rows, None]

    def scores(self, log_ratios: Array) -> tuple[Array, Scores]:
        """Return the outcome, with a count's noise weighed by its exposure, and absolute scores."""
        trial, effect, y = self.trial, self.differences(log_ratios), self.trial.y
        if self.exposure is not None:
            fitted = self.mean + row_dot(trial.centred, effect)
            y = fitted + self.exposure * (y - fitted)
        return y, Scores.of(trial.design, trial.centred, y - self.mean, effect)


def ratio_of_means(trial: Trial, scores: Scores, among: Array | None = None) -> Ratio:
    """Return each arm's mean over the control's, from absolute scores. It is NaN without both."""
    arms, chances = np.eye(trial.k + 1)[:, 1:], trial.design.chances

    def means(weights: Array) -> Estimate:
        """Estimate (J, arms) combinations of the arms' means."""
        totals = weights.sum(axis=1)

        def choices(rows: slice) -> Array:
            own = weights @ arms - totals[:, None] * chances.block(rows).mean[:, None]
            return np.broadcast_to(own, (len(trial.y[rows]), *own.shape[1:]))

        return scores.mean(
            choices, among, lambda rows: np.outer(scores.at_mean(trial, rows), totals)
        )

    levels = means(np.eye(trial.k + 1)).value
    inverse = 1 / np.where(levels > 0, levels, 1)
    logs = means(np.c_[np.full(trial.k, -inverse[0]), np.diag(inverse[1:])])
    value = np.where((levels[1:] > 0) & (levels[0] > 0), levels[1:] * inverse[0], np.nan)
    return Ratio(value, logs.covariance * np.outer(value, value), logs.freedom)


@dataclass(frozen=True)
class RatioBaseline:
    """A working trial's residual needs no other baseline. It is the next step's response."""

    plan: Plan
    is_linear: bool = False

    def for_folds(self) -> tuple[Training, Array]:
        plan, y = self.plan, self.plan.trial.y
        weights = plan.outside(plan.n_folds) * plan.trial.design.w
        return Training.of(plan, np.tile(y, (plan.n_folds, 1)), weights), y

    def residual(self, effect: Array | None = None, precision: Array | None = None) -> Array:
        trial = self.plan.trial
        if effect is None or trial.emphasis is None or trial.relative is None:
            return trial.y
        average = effect.mean(axis=0)
        effect = effect.clip(average - _REACH, average + _REACH)
        surprise = trial.relative / _of_own_arm(trial, effect) - 1
        return row_dot(trial.centred, effect) + trial.emphasis * surprise


AnyBaseline = Baseline | RatioBaseline
