"""Gauss-Newton steps for the direction, plain or sparse."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.fitting._profiler import Candidates, Profiler
from sitr.fitting._sparse import sparse_regression

_MAX_SELECTED = 50


@dataclass(frozen=True)
class Linearisation:
    """With the curve fixed, the direction is a regression on slope times centred covariates."""

    information: Array  # (B, p, p)
    score: Array  # (B, p)
    noise: Array  # (B,): the score's variance is about noise times the information
    gain: Array  # (B,): the fall in the leave-one-out sum of squares due to the effect, over noise


def measure_gain(profiler: Profiler, candidates: Candidates, fit: Array) -> tuple[Array, Array]:
    """Return the noise and the gain, given a profile's (B, 2) fit."""
    total, inflation = (sums[candidates.weighting] for sums in profiler.weight_sums())
    noise = (fit[:, 0] + profiler.trial.noise_floor) * inflation
    return noise, fit[:, 1] * total / noise


def linearise(profiler: Profiler, candidates: Candidates, centre: bool = False) -> Linearisation:
    profile = profiler(candidates, ("score", "information"), centre=centre)
    sums = profile.information[:, -1, :-1]
    means = sums / (profile.information[:, -1, -1:] + 1e-300)
    information = profile.information[:, :-1, :-1] - sums[:, :, None] * means[:, None, :]
    noise, gain = measure_gain(profiler, candidates, profile.fit)
    diagonal = np.einsum("bjj->bj", information)
    diagonal += 1e-9 * (diagonal.mean(axis=1) + noise)[:, None]
    score = profile.score[:, :-1] - means * profile.score[:, -1:]
    return Linearisation(information, score, noise, gain)


def selection_threshold(p: int, selected: Array | float) -> Array:
    """Return the z^2 that a covariate must pass: higher for a sparser index, as in an FDR rule."""
    return 1 + 2 * np.log(p / np.minimum(selected, p))


@dataclass(frozen=True)
class Stepper:
    """Proposes the next direction."""

    profiler: Profiler
    sparse: bool
    keep: int | None = None  # a covariate that is never dropped

    def penalty(self, directions: Array) -> Array:
        """Return what each direction's covariates cost, in units of the gain."""
        cost = max(2.0, float(selection_threshold(directions.shape[1], 5))) if self.sparse else 0.0
        return cost * np.count_nonzero(directions, axis=1)

    def __call__(self, directions: Array, at: Linearisation) -> Array:
        if not self.sparse:
            # As if a unit change of direction had a prior of unit variance: tames flat curves.
            damping = at.noise[:, None, None] * self.profiler.trial.correlation
            step = np.linalg.solve(at.information + damping, at.score[:, :, None])[:, :, 0]
            return self.profiler.normalise(directions + step)
        cross = (at.information @ directions[:, :, None])[:, :, 0] + at.score
        p = directions.shape[1]
        strongest = (cross**2 / np.einsum("bjj->bj", at.information)).max(axis=1) / at.noise
        # The strongest covariate always passes: whether there is any index is decided elsewhere.
        bar = np.minimum(
            selection_threshold(p, np.count_nonzero(directions, axis=1)), 0.6 * strongest
        )
        thresholds = np.repeat(bar[:, None] + 1e-9, p, axis=1)
        if self.keep is not None:
            thresholds[:, self.keep] = 1e-12
        limit = min(
            max(_MAX_SELECTED, self.profiler.trial.n // 100), self.profiler.trial.n // 5 + 1
        )
        proposal = sparse_regression(at.information, cross, at.noise, thresholds, limit)
        return self.profiler.normalise(
            np.where(proposal.any(axis=1, keepdims=True), proposal, directions)
        )
