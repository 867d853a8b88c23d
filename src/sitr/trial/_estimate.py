"""Estimates with their covariance, and the limits that follow."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import stdtrit

from sitr._typing import Array


def critical_value(freedom: Array | float, level: float) -> Array:
    return stdtrit(freedom, (1 + level) / 2)


@dataclass(frozen=True)
class Estimate:
    value: Array  # (J,)
    covariance: Array  # (J, J)
    freedom: Array  # (J,): Student's degrees of freedom
    possible: tuple[float, float] = (-np.inf, np.inf)  # the range that a value must lie in

    @property
    def se(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def limits(self, level: float) -> tuple[Array, Array]:
        margin = critical_value(self.freedom, level) * self.se
        least, most = self.possible
        return np.maximum(self.value - margin, least), np.minimum(self.value + margin, most)

    def take(self, columns: Array | slice) -> Self:
        value, freedom = self.value[columns], self.freedom[columns]
        covariance = self.covariance[columns][:, columns]
        return replace(self, value=value, covariance=covariance, freedom=freedom)

    def within(self, low: float, high: float) -> "Estimate":
        return replace(self, value=np.clip(self.value, low, high), possible=(low, high))


class Ratio(Estimate):
    """Its limits are symmetric on the log scale."""

    def limits(self, level: float) -> tuple[Array, Array]:
        factor = np.exp(np.minimum(critical_value(self.freedom, level) * self.se / self.value, 700))
        return self.value / factor, self.value * factor
