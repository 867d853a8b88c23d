"""Baseline hazards of a Cox model, which are Kaplan-Meier's where there are no covariates."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sitr._arrays import tail_sums
from sitr._typing import Array


@dataclass(frozen=True)
class Hazard:
    """A cumulative baseline hazard."""

    times: Array
    values: Array  # 0, and then from each time on

    def at(self, times: Array, side: Literal["left", "right"] = "right") -> Array:
        """Return its value at some times, or with side="left" just before them."""
        return self.values[self.times.searchsorted(times, side)]

    def thinned(self, most: int) -> "Hazard":
        """Return it with at most so many steps."""
        kept = np.arange(len(self.times))[:: -1 - len(self.times) // most][::-1]
        return Hazard(self.times[kept], np.r_[0, self.values[kept + 1]])


@dataclass(frozen=True)
class Exits:
    """The times at which follow-up ends by one cause, among rows sorted by follow-up time."""

    times: Array
    starts: Array  # the first row of each
    jumps: Array  # in minus the log of the Kaplan-Meier curve, times the weight at risk

    @classmethod
    def of(cls, time: Array, starts: Array, exits: Array, weights: Array) -> "Exits":
        """`starts` has the first row of every run of tied times, and `exits` marks this cause."""
        leaving = np.add.reduceat(weights * exits, starts)
        starts = starts[some := np.flatnonzero(leaving)]
        at_risk = tail_sums(weights)[starts]
        share = np.minimum(leaving[some] / at_risk, 1 - 1e-6)
        return cls(time[starts], starts, -np.log1p(-share) * at_risk)

    def before(self, n: int) -> Array:
        """For each of the n rows, count the exit times whose first row is at or before it."""
        return np.repeat(np.arange(len(self.starts) + 1), np.diff(self.starts, prepend=0, append=n))

    def hazard(self, risks: Array) -> Hazard:
        """Return the baseline hazard. `risks` are the rows' weights times relative hazards."""
        steps = self.jumps / tail_sums(risks)[self.starts]
        return Hazard(self.times, np.r_[0, steps.cumsum()])
