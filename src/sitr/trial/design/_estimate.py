"""Estimates with their covariance, and their confidence intervals."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtr, stdtrit

from sitr._arrays import TINY
from sitr._typing import Array

ITT, SHARE = "intention to treat", "share of compliers"
WEAK = 10.0  # An instrument is weak if its first-stage F is below this (Staiger and Stock).


def critical_value(freedom: Array | float, level: float) -> Array:
    return stdtrit(freedom, (1 + level) / 2)


@dataclass(frozen=True)
class Estimate:
    value: Array  # (J,)
    covariance: Array  # (J, J)
    freedom: Array  # (J,): Student's degrees of freedom
    possible: tuple[float, float] = (-np.inf, np.inf)  # the range that a value must lie in
    # (J,): the part of each variance that is an allowance for rare events. Confidence intervals and
    # tests include it, and the standard error does not.
    surplus: Array | float = 0.0
    parts: Mapping[str, "Estimate"] = field(default_factory=dict)  # its components, by name

    @property
    def se(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.covariance) - self.surplus, 0))

    @property
    def _cautious_se(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def t(self) -> Array:
        """The t statistics for the null hypothesis of no effect."""
        return self.value / (self._cautious_se + TINY)

    @property
    def pvalue(self) -> Array:
        """(J,): two-sided, for no effect."""
        return 2 * stdtr(self.freedom, -np.abs(self.t))

    @property
    def is_near_normal(self) -> Array:
        """(J,): whether each estimate is near enough to normal for a Wald test."""
        return np.isfinite(self.value)

    def _margin(self, level: float) -> Array:
        return critical_value(self.freedom, level) * self._cautious_se

    def limits(self, level: float) -> tuple[Array, Array]:
        margin = self._margin(level)
        least, most = self.possible
        return np.maximum(self.value - margin, least), np.minimum(self.value + margin, most)

    def without(self, marked: Array) -> "Estimate":
        """Return a copy in which the marked estimates, and their covariances, are NaN."""
        covariance = np.where(marked | marked[:, None], np.nan, self.covariance)
        parts = {name: part.without(marked) for name, part in self.parts.items()}
        value = np.where(marked, np.nan, self.value)
        return replace(self, value=value, covariance=covariance, parts=parts)

    def within(self, low: float, high: float) -> "Estimate":
        return replace(self, value=np.clip(self.value, low, high), possible=(low, high))


class RatioEstimate(Estimate):
    """Ratios, whose tests and confidence intervals are computed on the log scale."""

    @property
    def t(self) -> Array:
        return np.log(self.value) * self.value / (self._cautious_se + TINY)

    def limits(self, level: float) -> tuple[Array, Array]:
        factor = np.exp(np.minimum(self._margin(level) / self.value, 700))
        return self.value / factor, self.value * factor


@dataclass(frozen=True)
class FiellerEstimate(Estimate):
    """The complier average effect: the intention-to-treat effect over the share of compliers.

    The denominator may be near 0, so confidence intervals are Fieller's.
    """

    cross: Array | float = 0.0  # (J,): the covariance of the numerator and the denominator

    @classmethod
    def of(
        cls, offer: Estimate, share: Estimate, both: Estimate, factor: float, bound: float
    ) -> "FiellerEstimate":
        """Divide the intention-to-treat effect, `offer`, by the `share` of compliers.

        `both` estimates offer + factor * share, and its variance gives their covariance. No effect
        can exceed `bound` in size.
        """
        first, second, summed = (
            each.covariance - np.diag(each.surplus + 0 * each.value)
            for each in (offer, share, both)
        )
        most = np.outer(offer.se, share.se)
        most = np.maximum(most, most.T)
        cross = ((summed - first - factor**2 * second) / (2 * factor)).clip(-most, most)
        size = np.where(share.value > 0, share.value, np.nan)
        value = offer.value / size
        covariance = offer.covariance - np.add.outer(value, value) * cross
        covariance = (covariance + np.outer(value, value) * second) / np.outer(size, size)
        parts = {ITT: offer.within(-bound, bound), SHARE: share.within(-1, 1)}
        given = offer.freedom, (-bound, bound), offer.surplus / size**2, parts, np.diag(cross)
        return cls(value.clip(-bound, bound), covariance, *given)

    @property
    def t(self) -> Array:
        return self.parts[ITT].t

    @property
    def is_near_normal(self) -> Array:
        return np.isfinite(self.value) & (self.parts[SHARE].t ** 2 >= WEAK)

    def limits(self, level: float) -> tuple[Array, Array]:
        """Return Fieller's interval: the effects that a test would not reject.

        Where that set is unbounded, as when it is two rays, return the whole possible range.
        """
        offer, share = self.parts[ITT], self.parts[SHARE]
        square = critical_value(self.freedom, level) ** 2
        a = share.value**2 - square * share.se**2
        b = offer.value * share.value - square * self.cross
        c = offer.value**2 - square * np.diag(offer.covariance)
        root, below = np.sqrt(np.maximum(b**2 - a * c, 0)), np.where(a > 0, a, 1)
        low, high = np.where(a > 0, [(b - root) / below, (b + root) / below], [[-np.inf], [np.inf]])
        low, high = (np.where(np.isnan(self.value), np.nan, end) for end in (low, high))
        return low.clip(*self.possible), high.clip(*self.possible)
