"""A fit's single index, in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._arrays import index_of
from sitr._typing import Array
from sitr.learners.index._learner import IndexCandidate
from sitr.learners.index._units import Units, coef_covariance
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import critical_value


@dataclass(frozen=True)
class ReportedIndex:
    candidate: IndexCandidate
    units: Units
    beyond: Array  # the covariates of any rows that lie further out than the held ones

    @property
    def direction(self) -> Array:
        return self.candidate.direction

    @property
    def weights(self) -> Array:
        """The coefficients of the standardised covariates, at unit length."""
        return self.direction / np.linalg.norm(self.direction)

    @property
    def _held(self) -> Trial:
        return self.candidate.training.held

    @cached_property
    def coef_se(self) -> Array:
        parts, anchor = self.candidate.covariance, self.candidate.solver.settings.anchor
        covariance = coef_covariance(
            self._held, self.direction, anchor, parts.joint + np.diag(parts.alone)
        )
        return np.sqrt(np.maximum(np.diag(covariance), 0))

    @property
    def freedom(self) -> float:
        """The degrees of freedom of the coefficients' errors."""
        design = self._held.design
        return np.inf if design.units is None else max(1, design.n_units - self._held.k - 1)

    def coef_margin(self, level: float) -> Array:
        return critical_value(self.freedom, level) * self.coef_se

    @cached_property
    def values(self) -> Array:
        """The index of each held row."""
        return self.units.to_user(index_of(self._held.x, self.direction))

    @property
    def span(self) -> Array:
        """The index's minimum and maximum, over the held rows and any `beyond` them."""
        ends = np.r_[
            self.values.min(), self.values.max(), self.units.to_user(self.beyond @ self.direction)
        ]
        return np.array([ends.min(), ends.max()])

    def distribution(self) -> tuple[Array, Array]:
        """Return the held rows' values in order, and the weight at each."""
        design = self._held.design
        order = slice(None) if design.weights is None else np.argsort(self.values)
        return np.sort(self.values), design.w[order]
