"""The log link of a ratio: each arm's mean, its variance, and the constant ratio to start from.

With m(x) the mean outcome and g the log ratio, arm a has the mean

    mu_a = m exp(g_a) / sum_b e_b exp(g_b).
"""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._blocks import row_blocks
from sitr._sizes import thinned
from sitr._typing import Array
from sitr.nuisance._baseline import OutcomeModel
from sitr.nuisance._level import fit_log_level, from_mean_treatment, mean_treatment
from sitr.nuisance._terms import Terms
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial

_REACH = 8.0  # how far from the constant log ratio a step may start
_LEAST_FACTOR = 0.2  # One step may multiply an arm's mean by no less than this.
_LEAST_MEAN = 0.03  # the floor on a user's baseline before its log, as a share of the mean outcome
# With exposure, the level is refitted until the constant log ratio changes by less than `_SETTLED`,
# at most `_ROUNDS` times.
_SETTLED, _ROUNDS = 0.02, 3
# the floor on 1 - risk, so that a few risks near 1 do not take all of the weight
_LEAST_COMPLEMENT = 0.2
# Candidates for the extra variance at the mean outcome, as a multiple of the Poisson variance.
_OVERDISPERSIONS = np.r_[0, 3.0 ** np.arange(-4, 5)]


def relative_means(propensity: Array, log_ratios: Array) -> Array:
    """Return mu_a / m, (n, arms), for (n or 1, K) propensity and log ratios."""
    ratios = np.exp(log_ratios)
    control = 1 / (1 + row_dot(propensity, ratios - 1))[:, None]
    return np.hstack([control, control * ratios])


def of_own_arm(values: Array, arm: Array) -> Array:
    """Return each row's own entry of (n or 1, arms) values."""
    return values[0, arm] if len(values) == 1 else np.take_along_axis(values, arm[:, None], 1)[:, 0]


def _log_excess(rows: Rows, exposure: Array | None, expected: Array | float) -> Array:
    """Return the log of each arm's outcomes over their expected values, in the held rows."""
    block = rows.held
    weights = block.design.w / block.assigned_propensity() * (1.0 if exposure is None else exposure)
    observed, fitted = (
        np.bincount(block.arm, weights * v, block.k + 1) for v in (block.y, expected)
    )
    means = observed / fitted
    if means.min() <= 0:
        raise ValueError("an arm's mean is estimated as 0 or less, so it has no ratio")
    return np.log(means)


def _log_baseline(block: Trial, residual: Array, usual: float) -> Array:
    return np.log(np.maximum((block.y - residual) / usual, _LEAST_MEAN))


def _expected(block: Trial, level: Array, usual: Array, constant: Array) -> Array:
    return np.exp(level + from_mean_treatment(block, usual) @ constant)


def _scaled_by_arm(block: Trial, values: Array, factors: Array) -> Array:
    return values * factors[block.arm]


def fit_constant(baseline: OutcomeModel, exposure: Array | None) -> tuple[Array, ByRow[Array]]:
    """Return a constant log ratio, and each row's held-out mean in its own arm."""
    rows, terms, hint = baseline.rows, baseline.terms, None
    # A step's length depends on m, so a user's baseline is only one term of the built-in.
    if not baseline.is_built_in or terms is None:
        terms = Terms(rows, True)
        hint = rows.by_row(_log_baseline, baseline.residual(), rows.held.y.mean())
    crude, usual = _log_excess(rows, exposure, 1.0), mean_treatment(rows)
    constant = crude[1:] - crude[0]
    # Exposure may depend on treatment, and so confound the crude ratio.
    for _ in range(1 if exposure is None else _ROUNDS):
        level = fit_log_level(
            terms, from_mean_treatment(rows.held, usual) @ constant, exposure, hint
        )
        expected = rows.by_row(_expected, level.held_out(), usual, constant)
        # The level was fitted to a sample, whose mean is not quite that of the held rows.
        excess = _log_excess(rows, exposure, expected.held)
        constant = constant + (step := excess[1:] - excess[0])
        if np.abs(step).max() < _SETTLED:
            break
    return constant, rows.by_row(_scaled_by_arm, expected, np.exp(excess))


def likeliest_variance(y: Array, mean: Array, exposure: Array | float) -> tuple[int, float]:
    """Return the p and the phi for which the variance best follows mean^p + phi mean^2.

    That covers the normal, Poisson, negative binomial and gamma families. The last term also
    absorbs the error of the fitted mean, so that the largest means do not take all of the weight.
    """
    some = thinned(len(y))
    squares, mean = ((y - mean) ** 2 * exposure + TINY)[some], mean[some]

    def deviance(family: tuple[int, float]) -> float:
        variance = mean ** family[0] + family[1] * mean**2
        return float(np.log(np.mean(squares / variance)) + np.log(variance).mean())

    return min(
        [(0, 0.0), *((1, phi / mean.mean()) for phi in _OVERDISPERSIONS), (2, 0.0)], key=deviance
    )


@dataclass(frozen=True)
class Link:
    """The link's parameters. Its methods take a block of rows, and their baseline m as `mean`."""

    constant: Array  # (K,): the log ratio, if it is the same for all
    most: float  # the greatest possible outcome. If it is finite, the variance is binomial.
    power: int  # of the mean, that the variance follows otherwise
    overdispersion: float  # times the squared mean, is added to that

    def near(self, log_ratios: Array) -> Array:
        return log_ratios.clip(self.constant - _REACH, self.constant + _REACH)

    def linearised(
        self, block: Trial, mean: Array, exposure: Array | None, log_ratios: Array
    ) -> Array:
        """Return (2, n): each row's working weight and response, at (n or 1, K) log ratios."""
        precision, y = both = np.empty((2, block.n))
        for at in row_blocks(block.n, block.k + 1):
            start = self.near(log_ratios if len(log_ratios) == 1 else log_ratios[at])
            propensity = block.design.propensity.block(at).mean
            means = relative_means(propensity, start) * mean[at, None]
            spread = means ** (self.power - 2.0) * np.maximum(
                1 - means / self.most, _LEAST_COMPLEMENT
            )
            spread += self.overdispersion
            precision[at] = 1 / row_dot(spread, np.c_[propensity.sum(axis=1), 1 - propensity])
            relative_error = block.y[at] / of_own_arm(means, block.arm[at]) - 1
            y[at] = row_dot(block.centred[at], start) + relative_error
        precision *= 1 if exposure is None else exposure
        return both

    def after_step(
        self, block: Trial, mean: Array, used: Array, start: Array, linear: Array
    ) -> Array:
        """Return the (n, K) log ratios that a working trial's `linear` effects imply.

        A step estimates how much more each arm's mean has grown than the control's, with m fixed.
        `used` is the m that the step was taken with, and `mean` is a corrected one.
        """
        propensity, start = block.design.propensity.mean, self.near(start)
        step = (linear - start) * (used / mean)[:, None]
        shares = relative_means(propensity, start)[:, 1:] * propensity
        control = 1 - row_dot(shares, step)[:, None]
        factors = np.log(np.maximum(np.hstack([control, control + step]), _LEAST_FACTOR))
        return self.near(start + factors[:, 1:] - factors[:, :1])

    def differences(self, block: Trial, mean: Array, log_ratios: Array, at: slice) -> Array:
        means = relative_means(block.design.propensity.block(at).mean, self.near(log_ratios))
        return (means[:, 1:] - means[:, :1]) * mean[at, None]


def marginal_mean(block: Trial, arm_mean: Array, constant: Array, most: float) -> Array:
    shares = relative_means(block.design.propensity.mean, constant[None])
    return np.minimum(arm_mean / of_own_arm(shares, block.arm), most)
