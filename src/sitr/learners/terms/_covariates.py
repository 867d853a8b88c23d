"""The covariates as the terms see them: every level of a text column is one, with no reference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._typing import Array
from sitr.learners._weights import ramp
from sitr.smoothing._sum_types import SharedPrior
from sitr.trial._one_hot import OneHot
from sitr.trial._trial import Trial

_APART = (0.03, 0.2)  # shares of an index's variance that lie beyond any one column's
_TABLE = 3  # columns of text, or of two values


@dataclass(frozen=True)
class Covariates:
    """An index is given by its *weights* on these L covariates."""

    one_hot: OneHot
    directions: Array  # (L, p), each of unit variance
    columns: Array  # (L,) codes from 0. The levels of a text column have one.
    can_bend: Array  # (L,) bool
    correlation: Array  # (L, L)
    one_index: bool  # whether the fit will be reported by one

    @classmethod
    def of(cls, trial: Trial, one_index: bool) -> "Covariates":
        one_hot = trial.one_hot
        directions = one_hot.directions(np.arange(len(one_hot)))
        codes = np.unique(one_hot.source, return_inverse=True)[1].astype(np.int64)
        correlation = directions @ trial.correlation @ directions.T
        return cls(one_hot, directions, codes, trial.can_bend, correlation, one_index)

    @cached_property
    def _within(self) -> Array:
        """(L, L): the inverse of each column's own correlations."""
        inverse = np.eye(len(self.columns))
        for levels in self.membership.T[self.membership.sum(axis=0) > 1]:
            block = np.ix_(*[np.flatnonzero(levels)] * 2)
            inverse[block] = np.linalg.pinv(self.correlation[block], 1e-6, True)
        return inverse

    @cached_property
    def membership(self) -> Array:
        """(L, C): 1 where a covariate is of one of the user's columns."""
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
        """Return, from 0 to 1, how far each index is more than one column over again."""
        each = weights @ self.correlation
        return ramp(1 - np.max((each @ self._within * each) @ self.membership, axis=-1), *_APART)

    def _is_graded(self, weights: Array) -> Array:
        """Whether an index is more than a small table, which products would show more plainly."""
        main = np.abs(weights) > np.abs(weights).max(axis=-1, keepdims=True) / 4
        columns = (main @ self.membership).astype(bool).sum(axis=-1)
        return (main & self.can_bend).any(axis=-1) | (columns > _TABLE) | self.one_index

    def distinct(self, weights: Array) -> Array:
        """Return, from 0 to 1, how far each index says what no plainer term would."""
        return self.apart(weights) * self._is_graded(weights)
