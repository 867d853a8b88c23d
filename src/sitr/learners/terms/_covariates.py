"""The covariates as the terms see them: every level of a text column is one, with no reference."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.learners._weights import ramp
from sitr.trial._trial import Trial

_APART = (0.03, 0.2)  # shares of an index's variance that lie beyond any one covariate's
_TABLE = 3  # covariates of two values


@dataclass(frozen=True)
class Covariates:
    """An index is given by its *weights* on these L covariates."""

    directions: Array  # (L, p), each of unit variance
    columns: Array  # (L,) codes from 0. The levels of a text column have one.
    can_bend: Array  # (L,) bool
    correlation: Array  # (L, L)

    @classmethod
    def of(cls, trial: Trial) -> "Covariates":
        directions, columns = list(np.eye(trial.p)), list(range(trial.p))
        can_bend = trial.can_bend.copy()
        for levels in trial.levels:
            can_bend[levels] = False  # A missing value's fill is no third level.
            if len(levels) > 1:
                directions.append(trial.normalise(-trial.scale * np.isin(range(trial.p), levels)))
                columns = [levels[0] if j in levels else j for j in columns] + [levels[0]]
        stacked, codes = np.array(directions), np.unique(columns, return_inverse=True)[1]
        can_bend = np.pad(can_bend, (0, len(stacked) - trial.p))
        return cls(stacked, codes, can_bend, stacked @ trial.correlation @ stacked.T)

    @property
    def even_shares(self) -> Array:
        """(L,): one for each of the user's columns, divided among its levels. They sum to 1."""
        counts = np.bincount(self.columns)
        return 1 / (counts[self.columns] * len(counts))

    def normalised(self, weights: Array) -> Array:
        """Rescale (..., L) weights to an index of unit variance."""
        variance = np.einsum("...l,...l->...", weights @ self.correlation, weights)
        return weights / np.sqrt(np.maximum(variance, 1e-200))[..., None]

    def apart(self, weights: Array) -> Array:
        """Return, from 0 to 1, how far each index is more than one covariate over again."""
        return ramp(1 - np.max((weights @ self.correlation) ** 2, axis=-1), *_APART)

    def is_graded(self, weights: Array) -> Array:
        """Whether an index is more than a small table, which products would show more plainly."""
        main = np.abs(weights) > np.abs(weights).max(axis=-1, keepdims=True) / 4
        return (main & self.can_bend).any(axis=-1) | (main.sum(axis=-1) > _TABLE)

    def weights_of(self, direction: Array) -> Array:
        return np.pad(direction, (0, len(self.columns) - len(direction)))
