"""Which learner's variation the data support, and how much of it to keep.

A variation with d parameters that explains chi^2 = r d has a Bayes factor of exp(d (r - 1) / 2) /
r^(d / 2) against none, when its size is estimated from the data: George and Foster's criterion.
What is kept is close to a posterior mean, which is not exaggerated by having been selected.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from sitr._arrays import TINY, row_dot
from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.learners._learner import Proposal
from sitr.nuisance._dictionary import CLIP
from sitr.nuisance._sparse import log_chance_of_index
from sitr.nuisance._training import Training
from sitr.trial._adjusted import Adjusted
from sitr.trial._trial import Trial

_NO_STEP = 1e-9  # of a fit's sum of squares: two fits this close differ by rounding error


@dataclass(frozen=True)
class Verdict:
    proposal: Proposal
    log_odds: float  # of its variation against none
    scale: float  # the least-squares multiple of that variation: over 1 where it was flattened
    kept: float  # the posterior mean's multiple: its chance, James and Stein's factor, and `scale`


def restrained(trial: Trial, variation: Array, weights: Array) -> Array:
    """Return (n,) weights under which a few extreme predictions are not all of the evidence."""
    spread = trial.centred.T @ trial.centred

    def squares() -> Array:
        values = np.empty(trial.n)
        for rows in row_blocks(*variation.shape):
            values[rows] = row_dot(np.dot(variation[rows], spread), variation[rows])
        return values

    def capped(squares: Array) -> Array:
        np.divide(most, np.maximum(squares, most, out=squares), out=squares)
        return np.multiply(squares, weights, out=squares)

    most = CLIP**2 * (weights @ (own := squares())) / weights.sum() + TINY
    return trial.design.partitions.stand_in(capped(own), lambda: capped(squares()))


def _held_twice(columns: Adjusted, plain: Array) -> tuple[Array, Array]:
    """Return what a second restraint takes from the cross products, and the sum of the weights."""
    weights = columns.weights
    cut = np.flatnonzero(weights < plain)
    return columns.products(cut, weights[cut] * (1 - weights[cut] / plain[cut])), weights.sum()


def _odds(proposal: Proposal, chi_squared: float) -> tuple[float, float]:
    """Return the log odds of a proposal's variation, and the parameters that it spends.

    A covariate that is shrunk to under two standard errors counts only in part, so that nothing
    jumps as it enters.
    """
    size = max(1, np.minimum(1, chi_squared * proposal.reliance / 2**2).sum())
    prior = log_chance_of_index(len(proposal.direction), size)
    spent = proposal.flattery * (proposal.parameters + size - 1)
    ratio = max(chi_squared / spent, 1)
    return prior + spent * (ratio - 1 - np.log(ratio)) / 2, spent


def weigh(training: Training, which: int, proposals: Sequence[Proposal]) -> Verdict:
    """Return the verdict on the likeliest of one training set's proposals, given simplest first."""
    trial, plain = training.trial, training.weight(which)
    variations = trial.each(lambda: [own.effect.variation(trial.x) for own in proposals])
    weights = restrained(trial, variations[-1], plain)
    columns = trial.adjusted(list(map(trial.signal, variations)), training.residual(which), weights)
    # Below, a vector holds multiples of those columns: each proposal's signal, then the residual.
    gram, (*signals, residual) = columns.gram, np.eye(len(proposals) + 1)
    scales = [max(0.0, float(own @ gram @ residual / (own @ gram @ own + TINY))) for own in signals]
    fits = np.array(scales)[:, None] * signals

    def gain(fitted: Array, step: Array) -> float:
        """Return the fall in the sum of squares, over the design's variance of this step."""
        if step @ gram @ step <= _NO_STEP * (fitted @ gram @ fitted):
            return 0.0
        left = residual - fitted
        dispersion = columns.slopes(np.array([step, left + step])).dispersion[0]
        return step @ gram @ (step + 2 * left) / (dispersion + trial.noise_floor)

    (taken, mass), *gains = trial.together(
        partial(trial.total, partial(_held_twice, columns, plain)),
        *(partial(gain, *own) for own in zip(fits, np.diff(fits, axis=0, prepend=0), strict=True)),
    )
    twice_held, verdicts = gram - taken, []
    for proposal, scale, fitted, chi_squared in zip(
        proposals, scales, fits, np.cumsum(gains), strict=True
    ):
        left = residual - fitted
        log_odds, spent = _odds(proposal, chi_squared)
        # James and Stein's factor is 1 less the share of the fit that noise alone would explain.
        inflation = np.average(training.inflation[which], weights=proposal.direction**2)
        chance = spent * inflation * max(0, left @ gram @ left) / mass
        # A restrained row's noise is restrained as much as its signal.
        explained = fitted @ gram @ fitted + TINY
        chance *= (fitted @ twice_held @ fitted + TINY) / explained
        real, scale = max(0, 1 - chance / explained), max(1, scale)
        verdicts.append(Verdict(proposal, log_odds, scale, float(expit(log_odds) * real * scale)))
    return max(verdicts, key=lambda verdict: verdict.log_odds)
