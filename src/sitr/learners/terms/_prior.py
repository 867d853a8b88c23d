"""The prior that the terms share: how many there are, how large, and whether all are lines.

Those three are on a grid of H points, and are averaged over. So a trial in which one term is large
expects others to be, and a trial of many faint ones keeps them all, shrunk.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._arrays import TINY, sums_by
from sitr._typing import Array
from sitr.learners.terms._curves import SIZES

_COUNTS = np.array([0.3, 1, 2.5, 6, 15])  # of terms that are expected, however many the covariates
_COUNT_PRIOR = np.array([0.05, 0.15, 0.35, 0.3, 0.15])
_TYPICAL = np.array([0.03, 0.35, 0.35, 0.12, 0.05, 0.03, 0.03, 0.02, 0.01, 0.01])  # of each size
_STRAY = 0.25  # the relative probability of each step from the typical size
_ALL_LINES = 0.3


def _grid() -> tuple[Array, Array, Array]:
    """Return each point's probability, (H,); its count; and its (H, 2 S) prior on a term's kind."""
    steps = np.abs(np.arange(len(SIZES))[:, None] - np.arange(len(SIZES)))
    sizes = _STRAY**steps / (_STRAY**steps).sum(axis=1, keepdims=True)
    kinds = np.kron(np.eye(2), sizes)
    prior = np.kron(_COUNT_PRIOR, np.kron([_ALL_LINES, 1 - _ALL_LINES], _TYPICAL))
    return prior, _COUNTS.repeat(len(kinds)), np.tile(kinds, (len(_COUNTS), 1))


_PRIOR, _COUNT, _KINDS = _grid()
# (2 S,): the prior on a curve's kind, when nothing is shared
ANY_SIZE = _TYPICAL @ _KINDS[len(SIZES) : 2 * len(SIZES)]
NO_TERM = float(_COUNT_PRIOR @ np.exp(-_COUNTS))  # the prior probability of that


def known_shape_evidence(chi_squared: Array, k: int) -> Array:
    """Return the log Bayes factor of a column whose K coefficients explain chi^2."""
    kept = SIZES**2 / (1 + SIZES**2)
    logs = (np.multiply.outer(chi_squared, kept) + k * np.log1p(-kept)) / 2
    return np.logaddexp.reduce(logs + np.log(ANY_SIZE[len(SIZES) :]), axis=-1)


@dataclass(frozen=True)
class Weighed:
    log_evidence: float
    kinds: Array  # (J, 2, S): each axis's posterior probabilities. The rest is that it has no term.
    count: float  # the posterior mean of the expected count


@dataclass(frozen=True)
class SharedPrior:
    shares: Array  # (J,): each axis's share of the expected count; infinite if it surely has a term
    columns: Array  # (J,) codes from 0. The levels of a text column have one.

    @classmethod
    def sure(cls, count: int) -> "SharedPrior":
        return cls(np.full(count, np.inf), np.arange(count))

    def with_more(self, shares: Array) -> "SharedPrior":
        columns = self.columns.max() + 1 + np.arange(len(shares))
        return SharedPrior(np.r_[self.shares, shares], np.r_[self.columns, columns])

    @cached_property
    def _present(self) -> Array:
        """(H, J): the probability of each axis's term."""
        return -np.expm1(-np.outer(_COUNT, self.shares))

    @cached_property
    def _pooled(self) -> Array:
        """(H, columns): the probability that all of a column's levels differ, as random effects."""
        shares, levels = (np.bincount(self.columns, each) for each in (self.shares, None))
        return -np.expm1(-np.outer(_COUNT, shares)) / 2 * (levels > 1)

    def weigh(self, evidence: Array) -> Weighed:
        """`evidence` is (J, 2, S), as in `Mixture`."""
        logs, sure = evidence.reshape(len(evidence), -1), np.isinf(self.shares)
        top = np.maximum(logs.max(axis=1), np.where(sure, -np.inf, 0))
        factors = np.exp(np.maximum(logs - top[:, None], -500))
        factors[sure] *= ANY_SIZE
        with_term = np.where(sure, factors.sum(axis=1), _KINDS @ factors.T)  # (H, J)
        each = self._present * with_term + (1 - self._present) * np.exp(-top.clip(0, 500))

        apart = sums_by((np.log(each) + top).T, self.columns).T + np.log1p(-self._pooled)
        together = sums_by(logs, self.columns) + np.log(ANY_SIZE + TINY)  # (columns, 2 S)
        at_any_size = np.logaddexp.reduce(together, axis=1)
        with np.errstate(divide="ignore"):
            by_column = np.logaddexp(apart, at_any_size + np.log(self._pooled))
        log_evidence = np.logaddexp.reduce(grid := by_column.sum(axis=1) + np.log(_PRIOR))
        grid = np.exp(grid - log_evidence)

        is_apart = grid[:, None] * np.exp(apart - by_column)[:, self.columns]
        odds = is_apart * self._present / each
        kinds = factors * np.where(sure[:, None], odds.sum(axis=0)[:, None], odds.T @ _KINDS)
        as_pool = np.exp(together - at_any_size[:, None])[self.columns]
        kinds += np.maximum(1 - is_apart.sum(axis=0), 0)[:, None] * as_pool
        return Weighed(float(log_evidence), kinds.reshape(evidence.shape), grid @ _COUNT)
