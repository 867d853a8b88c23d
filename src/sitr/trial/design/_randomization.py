"""The propensity score: the mean and covariance of the treatment basis, given the covariates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._typing import Array

_ROUNDING = 1e-14  # of a moment of the basis, whose columns have a variance of at most 1


@dataclass(frozen=True)
class DoseDistribution:
    """A scipy distribution of doses: a frozen one, or one of its newer random variables."""

    given: Any
    n: int | None  # the number of the user's rows, if its parameters vary by row
    rows: Array | None = None  # each patient's row among those

    def take(self, rows: Array) -> "DoseDistribution":
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def draw(self, patients: int, rng: np.random.Generator) -> Array:
        if hasattr(self.given, "rvs"):
            doses = self.given.rvs(size=self.n or patients, random_state=rng)
        else:
            doses = self.given.sample(() if self.n else patients, rng=rng).ravel()
        return doses if self.n is None or self.rows is None else doses[self.rows]


@dataclass(frozen=True)
class Randomization:
    """The moments of the treatment basis: by row, or one row if they are the same for everyone."""

    mean: Array  # (n or 1, K)
    covariance: Array | None  # (n or 1, K, K). None for arms, where it follows from `mean`
    stated: bool
    distribution: DoseDistribution | None = None  # where the user gave one
    # (K, K), in a partitioned trial: rescales the AIPW weights to make up for strata that lack an
    # arm, and so say nothing of its effect. See `informed_weight`.
    stretch: Array | None = None
    estimated: bool = False  # from the covariates, where the design is not known

    @property
    def varies(self) -> bool:
        return len(self.mean) > 1

    @property
    def by_arm(self) -> Array:
        """(n or 1, arms): the probabilities, with the control's first."""
        return np.c_[1 - self.mean.sum(axis=1), self.mean]

    @property
    def variance(self) -> Array:
        if self.covariance is not None:
            return self.covariance
        variance = np.eye(self.mean.shape[1]) - self.mean[:, None, :]
        return np.multiply(variance, self.mean[:, :, None], out=variance)

    def block(self, rows: Array | slice) -> "Randomization":
        """Return some rows' moments."""
        if not self.varies:
            return self
        covariance = None if self.covariance is None else self.covariance[rows]
        return replace(self, mean=self.mean[rows], covariance=covariance, distribution=None)

    def simplified(self) -> "Randomization":
        """Return arms' probabilities as a single row, if all rows have the same."""
        is_same = self.covariance is None and (self.mean == self.mean[:1]).all()
        return replace(self, mean=self.mean[:1]) if is_same else self

    def take(self, rows: Array) -> "Randomization":
        if not self.varies:
            return self
        return replace(
            self.block(rows), distribution=self.distribution and self.distribution.take(rows)
        )


def observe_randomization(columns: Array, strata: Array | None, weights: Array) -> Randomization:
    """Estimate the moments of the (n, K) basis columns, within strata."""
    k = columns.shape[1]
    if strata is None or not strata.any():
        mean = weights @ columns / weights.sum()
        centred = columns - mean
        return Randomization(
            mean[None], ((centred.T * weights) @ centred / weights.sum())[None], False
        )
    total = np.bincount(strata, weights)

    def average(values: Array) -> Array:
        return np.bincount(strata, weights * values) / total

    mean = np.column_stack([average(column) for column in columns.T])
    centred, variance = (columns - mean[strata]).T.copy(), np.empty((len(total), k, k))
    for a in range(k):
        for b in range(a + 1):
            variance[:, a, b] = variance[:, b, a] = average(centred[a] * centred[b])
    # Strata with the same allocation have moments that differ only by rounding error.
    alike = max(np.ptp(each, axis=0).max() for each in (mean, variance)) <= _ROUNDING
    some = [0] if alike else strata
    return Randomization(mean[some], variance[some], False)


def informed_weight(shares: Array, sizes: Array) -> Array:
    """Return the (K, K) total weight of the strata in which each contrast can be estimated.

    `shares` are the strata's (strata, K) propensity scores, and `sizes` their weights. A stratum
    adds its weight times the projection on the range of its treatment covariance.
    `Randomization.stretch` is the inverse of the result over the total weight.
    """
    variance = Randomization(shares, None, False).variance
    informed = variance @ np.linalg.inv(variance + 1e-12 * np.eye(shares.shape[1]))
    return np.tensordot(sizes, informed, 1)
