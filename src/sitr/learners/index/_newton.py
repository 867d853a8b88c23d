"""Gauss-Newton steps for the direction, plain or sparse."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.learners.index._information import Expanded, Formed, Information, OnDemand
from sitr.nuisance._sparse import Grams, sparse_regression
from sitr.nuisance._training import Training

_MAX_SELECTED = 50  # or 1% of the rows, to bound the time
_TYPICAL_SIZE = 5  # covariates in an index: sets the search's penalty for each covariate


@dataclass(frozen=True)
class Candidates:
    directions: Array  # (B, p)
    bandwidths: Array  # (B,); a straight line ignores them
    weighting: Array  # (B,): the training set that each is fitted on

    @classmethod
    def of(
        cls, directions: Array, bandwidths: Array | float = 1, weighting: Array | int = 0
    ) -> "Candidates":
        """Broadcast the three against each other."""
        directions = np.atleast_2d(directions)
        count = max(len(directions), np.size(bandwidths), np.size(weighting))
        return cls(
            np.resize(directions, (count, directions.shape[1])),
            np.full(count, bandwidths, float),
            np.full(count, weighting, np.int64),
        )

    def __len__(self) -> int:
        return len(self.directions)

    def __getitem__(self, items: Array | slice) -> "Candidates":
        return Candidates(self.directions[items], self.bandwidths[items], self.weighting[items])

    def moved(self, directions: Array) -> "Candidates":
        return Candidates(directions, self.bandwidths, self.weighting)


@dataclass(frozen=True)
class Linearisation:
    """With the curve fixed, the direction is a regression on slope times centred covariates."""

    information: Information
    score: Array  # (B, L): both are of the weights on the training set's covariates
    noise: Array  # (B,): a score's variance is this, times its information and its inflation
    gain: Array  # (B,): the fall in the sum of squares due to the effect, over noise

    @classmethod
    def of(
        cls,
        training: Training,
        found: Candidates,
        encoded: Formed | OnDemand,
        score: Array,
        fit: Array,
    ) -> "Linearisation":
        noise, gain = noise_and_gain(training, found, fit)
        one_hot = training.one_hot
        information = encoded if one_hot.is_encoded else Expanded(encoded, one_hot)
        information.diagonal[:] += 1e-9 * (information.diagonal.mean(axis=1) + noise)[:, None]
        return cls(information, one_hot.expand(score), noise, gain)


def noise_and_gain(training: Training, found: Candidates, fit: Array) -> tuple[Array, Array]:
    """`fit` is (B, 2): the mean squared error, and its fall due to the effect."""
    noise = fit[:, 0] + training.held.noise_floor
    return noise, fit[:, 1] * training.totals[found.weighting] / noise


class Smoother(Protocol):
    """Fits the effect along a direction: as a curve, or as a straight line."""

    @property
    def training(self) -> Training: ...

    def linearise(self, candidates: Candidates) -> Linearisation: ...

    def bar(self, rarity: Array) -> Array:
        """Return the z^2 that a covariate must exceed, at a prior probability of exp(-rarity)."""


@dataclass(frozen=True)
class Stepper:
    """Proposes the next direction. Unless it is sparse, its training set must be `as_encoded`."""

    smoother: Smoother
    sparse: bool
    keep: int | None = None  # an encoded column that is never dropped

    def merit(self, candidates: Candidates, gain: Array) -> Array:
        """Return the gain less a penalty per covariate, over the least variance inflation."""
        training = self.smoother.training
        inflation = training.inflation[candidates.weighting]
        threshold = (
            self.smoother.bar(np.log(max(1, inflation.shape[1] / _TYPICAL_SIZE))) * self.sparse
        )
        cost = threshold * row_dot(inflation, training.one_hot.weights(candidates.directions) != 0)
        return (gain - cost) / inflation.min(axis=1)

    def __call__(self, candidates: Candidates, at: Linearisation) -> Array:
        training, directions = self.smoother.training, candidates.directions
        trial, inflation = training.held, training.inflation[candidates.weighting]
        if not self.sparse:
            # Damp the step as a prior of unit variance on the change would, in case the curve is
            # flat.
            damping = at.noise[:, None, None] * trial.correlation
            step = np.linalg.solve(at.information.whole() + damping, at.score[:, :, None])[:, :, 0]
            return trial.normalise(directions + step)
        one_hot, count = training.one_hot, len(training.one_hot)
        weights = one_hot.weights(directions)
        cross = at.information.times(weights) + at.score
        grams = Grams(at.information.diagonal, at.information.rows)
        unit = grams.diagonal * inflation * at.noise[:, None]
        # The size of the index is a soft count of the covariates that are significant given the
        # others. A count of those in use would jump, and would lower its own threshold.
        given_others = (weights * grams.diagonal + at.score) ** 2 / unit
        size = np.clip(given_others / max(2, 2 * np.log(count)) - 1, 0, 1).sum(axis=1)
        bar = self.smoother.bar(np.log(count / np.maximum(size, 1)))
        # The strongest covariate always passes: whether there is any index is decided elsewhere.
        bar = np.minimum(bar, 0.6 * (cross**2 / unit).max(axis=1))
        thresholds = bar[:, None] * inflation + 1e-9
        if self.keep is not None:
            thresholds[:, one_hot.positions[self.keep]] = 1e-12
        limit = min(max(_MAX_SELECTED, training.rows.size // 100), training.rows.size // 5 + 1)
        proposal = one_hot.direction(sparse_regression(grams, cross, at.noise, thresholds, limit))
        return trial.normalise(np.where(proposal.any(axis=1, keepdims=True), proposal, directions))
