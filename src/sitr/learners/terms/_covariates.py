"""The candidate effect modifiers. Each level of a categorical column is one, with no reference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._typing import Array
from sitr.learners._weights import ramp
from sitr.smoothing._sum_types import SharedPrior
from sitr.trial._one_hot import OneHot
from sitr.trial._trial import Trial

_APART = (0.03, 0.2)  # shares of an index's variance that no single column explains
_TABLE = 3  # categorical or binary columns, up to which products serve in place of an index


@dataclass(frozen=True)
class Covariates:
    """An index is given by its *weights* on these L covariates."""

    one_hot: OneHot
    directions: Array  # (L, p), each of unit variance
    columns: Array  # (L,) codes from 0. The levels of a categorical column share one.
    can_bend: Array  # (L,) bool
    correlation: Array  # (L, L)
    one_index: bool  # whether the fit will be reported as a single index

    @classmethod
    def of(cls, trial: Trial, one_index: bool) -> "Covariates":
        one_hot = trial.one_hot
        directions = one_hot.directions(np.arange(len(one_hot)))
        codes = np.unique(one_hot.source, return_inverse=True)[1].astype(np.int64)
        correlation = directions @ trial.correlation @ directions.T
        return cls(one_hot, directions, codes, trial.can_bend, correlation, one_index)

    @cached_property
    def _within(self) -> Array:
        """(L, L), block diagonal: the pseudo-inverse of the correlation within each column."""
        inverse = np.eye(len(self.columns))
        for levels in self.membership.T[self.membership.sum(axis=0) > 1]:
            block = np.ix_(*[np.flatnonzero(levels)] * 2)
            inverse[block] = np.linalg.pinv(self.correlation[block], 1e-6, True)
        return inverse

    @cached_property
    def membership(self) -> Array:
        """(L, C): 1 where a covariate belongs to one of the user's C columns."""
        return np.eye(self.columns.max() + 1)[self.columns]

    @cached_property
    def prior(self) -> SharedPrior:
        """Each of the user's columns has an equal share, which is divided among its levels."""
        counts = np.bincount(self.columns)
        return SharedPrior(1 / (counts[self.columns] * len(counts)), self.columns)

    def normalised(self, weights: Array) -> Array:
        """Rescale (..., L) weights to an index of unit variance."""
        variance = np.einsum("...l,...l->...", weights @ self.correlation, weights)
        return weights / np.sqrt(np.maximum(variance, 1e-200))[..., None]

    def apart(self, weights: Array) -> Array:
        """Return, from 0 to 1, how clearly each index differs from every single column."""
        each = weights @ self.correlation
        return ramp(1 - np.max((each @ self._within * each) @ self.membership, axis=-1), *_APART)

    def _is_graded(self, weights: Array) -> Array:
        """Whether an index is more than a table of a few discrete columns.

        Products show such a table more plainly, but cannot be reported by a single-index fit.
        """
        main = np.abs(weights) > np.abs(weights).max(axis=-1, keepdims=True) / 4
        columns = (main @ self.membership).astype(bool).sum(axis=-1)
        return (main & self.can_bend).any(axis=-1) | (columns > _TABLE) | self.one_index

    def distinct(self, weights: Array) -> Array:
        """Return, from 0 to 1, how far each index adds something that simpler terms cannot."""
        return self.apart(weights) * self._is_graded(weights)
