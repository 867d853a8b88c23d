"""Whether the data support a line or a curve along an index, and how much to shrink it.

A fit with d parameters that explains chi^2 = r d has, against a constant effect, a Bayes factor of

    exp(d (r - 1) / 2) / r^(d / 2)

when its prior variance is estimated from the data. That is George and Foster's criterion. The
shrunken fit is close to a posterior mean, so selection does not exaggerate it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaln, expit

from sitr._arrays import TINY, row_dot
from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.learners.index._links import LinkFit
from sitr.nuisance._adjusted import Adjusted, adjust_block
from sitr.nuisance._dictionary import CLIP
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.smoothing._columns import Columns
from sitr.trial._trial import Trial

_NO_STEP = 1e-9  # of a fit's sum of squares: two fits this close differ by rounding error


def _log_prior_of_index(p: int, size: float) -> float:
    """Return the log prior probability of one set of s = `size` covariates, out of p.

    An index has s covariates with probability 1 / (s (s + 1)), and all sets of that size are
    equally likely.
    """
    return float(np.log(p + 1) + betaln(p - size + 1, size + 1) - np.log(size * (size + 1)))


@dataclass(frozen=True)
class Evidence:
    fits: Sequence[LinkFit]  # that competed, simplest first
    best: LinkFit
    log_odds: float  # of `best` against a constant effect
    scale: float  # the least-squares multiple of its variation: over 1 if smoothing flattened it
    # The shrinkage factor: the posterior probability, times the James-Stein factor, times `scale`.
    kept: float
    lead: float = np.inf  # in log odds, over the next best of `fits`


def signals(block: Trial, *effects: Array) -> list[Columns]:
    """Return D times each (n, K) effect, as one column."""
    if block.k == 1:
        return [Columns(effect, block.centred[:, 0]) for effect in effects]
    return [Columns(row_dot(block.centred, effect)[:, None]) for effect in effects]


def _squares(variation: Array, spread: Array) -> Array:
    values = np.empty(len(variation))
    for at in row_blocks(*variation.shape):
        values[at] = row_dot(np.dot(variation[at], spread), variation[at])
    return values


def _capped(squares: Array, weights: Array, most: float) -> Array:
    np.divide(most, np.maximum(squares, most, out=squares), out=squares)
    return np.multiply(squares, weights, out=squares)


def _restrain(block: Trial, variation: Array, weights: Array, spread: Array, most: float) -> Array:
    return _capped(_squares(variation, spread), weights, most)


def capped_weights(rows: Rows, variation: ByRow[Array], weights: ByRow[Array]) -> ByRow[Array]:
    """Return weights that cap the influence of a few extreme predictions on the evidence."""
    spread, w = rows.held.centred.T @ rows.held.centred, weights.held
    most = CLIP**2 * (w @ (squares := _squares(variation.held, spread))) / w.sum() + TINY
    return rows.cross_fitted(_capped(squares, w, most), _restrain, variation, weights, spread, most)


def _restrained_twice(columns: Adjusted, plain: Array) -> Array:
    """Return the fall in the cross products if the capping factors were applied twice."""
    cut = np.flatnonzero((weights := columns.weights.held) < plain)
    values = columns.values(cut)
    return values * (weights[cut] * (1 - weights[cut] / plain[cut])) @ values.T


def _log_odds(fit: LinkFit, chi_squared: float) -> tuple[float, float]:
    """Return a fit's log odds against a constant effect, and its effective number of parameters.

    A covariate that is shrunk to under two standard errors counts only in part, so that the log
    odds do not jump as it enters.
    """
    size = max(1, np.minimum(1, chi_squared * fit.reliance / 2**2).sum())
    prior = _log_prior_of_index(len(fit.reliance), size)
    spent = fit.optimism * (fit.parameters + size - 1)
    ratio = max(chi_squared / spent, 1)
    return prior + spent * (ratio - 1 - np.log(ratio)) / 2, spent


def weigh(training: Training, which: int, fits: Sequence[LinkFit]) -> Evidence:
    """Return the evidence for the likeliest of one training set's fits, given simplest first."""
    trial, plain = training.held, training.weight(which)
    variations = [fit.effect.variation(trial.x) for fit in fits]
    weights = capped_weights(training.rows, ByRow(variations[-1]), plain).held
    residuals = training.residual(which).held
    columns = adjust_block(trial, residuals, weights, signals(trial, *variations))
    # Below, a vector holds multiples of the columns: each fit's signal, and then the residual.
    gram, (*units, residual) = columns.gram, np.eye(len(fits) + 1)
    scales = [max(0.0, float(one @ gram @ residual / (one @ gram @ one + TINY))) for one in units]
    multiples, floor = np.array(scales)[:, None] * units, training.held.noise_floor

    def gain(fitted: Array, step: Array) -> float:
        """Return the fall in the sum of squares, over the design's variance of this step."""
        if step @ gram @ step <= _NO_STEP * (fitted @ gram @ fitted):
            return 0.0
        left = residual - fitted
        slopes = columns.slopes(np.array([step, left + step])).result()
        return float(step @ gram @ (step + 2 * left) / (slopes.dispersion[0] + floor))

    gains, each = list(map(gain, multiples, np.diff(multiples, axis=0, prepend=0))), []
    taken, mass = _restrained_twice(columns, plain.held), weights.sum()
    for fit, scale, fitted, chi_squared in zip(
        fits, scales, multiples, np.cumsum(gains), strict=True
    ):
        left, (log_odds, spent) = residual - fitted, _log_odds(fit, chi_squared)
        # James and Stein's factor is 1 less the share of the fit that noise would explain.
        squares = training.one_hot.weights(fit.direction) ** 2
        inflation = np.average(training.inflation[which], weights=squares)
        by_chance = spent * inflation * max(0, left @ gram @ left) / mass
        # Capping a row's weight scales down its noise as much as its signal.
        explained = fitted @ gram @ fitted + TINY
        by_chance *= (fitted @ (gram - taken) @ fitted + TINY) / explained
        real, scale = max(0, explained - by_chance) / explained, max(1, scale)
        each.append(Evidence(fits, fit, log_odds, scale, float(expit(log_odds) * real * scale)))
    first, *others = sorted(each, key=lambda evidence: -evidence.log_odds)
    return replace(first, lead=first.log_odds - others[0].log_odds) if others else first
