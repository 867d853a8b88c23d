"""Estimates with their covariance, and their confidence intervals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from sitr._arrays import TINY
from sitr._typing import Array


def critical_value(freedom: Array | float, level: float) -> Array:
    return stdtrit(freedom, (1 + level) / 2)


@dataclass(frozen=True)
class Estimate:
    value: Array  # (J,)
    covariance: Array  # (J, J)
    freedom: Array  # (J,): Student's degrees of freedom
    possible: tuple[float, float] = (-np.inf, np.inf)  # the range that a value must lie in
    # (J,): the part of each variance that is an allowance for rare events. Limits and tests use it.
    surplus: Array | float = 0.0

    @property
    def se(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.covariance) - self.surplus, 0))

    @property
    def _cautious_se(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def t(self) -> Array:
        """Student's statistics, for values of 0."""
        return self.value / (self._cautious_se + TINY)

    def _margin(self, level: float) -> Array:
        return critical_value(self.freedom, level) * self._cautious_se

    def limits(self, level: float) -> tuple[Array, Array]:
        margin = self._margin(level)
        least, most = self.possible
        return np.maximum(self.value - margin, least), np.minimum(self.value + margin, most)

    def within(self, low: float, high: float) -> "Estimate":
        return replace(self, value=np.clip(self.value, low, high), possible=(low, high))


class RatioEstimate(Estimate):
    """Its limits are symmetric on the log scale."""

    def limits(self, level: float) -> tuple[Array, Array]:
        factor = np.exp(np.minimum(self._margin(level) / self.value, 700))
        return self.value / factor, self.value * factor
