"""A response, and the sums of its residuals at the knots."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.learners.terms._axis import Axis
from sitr.learners.terms._instrument import Instrument
from sitr.rows._rows import Rows
from sitr.smoothing._sum_types import KnotProducts

_QUIET = 1e-6  # the floor on the residual variance, as a share of the response's variance


@dataclass(frozen=True)
class Residuals:
    """The residuals of an effect, and their sums. Everything is on the instrument."""

    values: Array  # (n,), within strata
    noise: float  # their variance
    shift: Array  # (K,): the least-squares change in the average effect
    scores: Array  # (M, K) at the axes' knots
    meats: KnotProducts  # those scores' robust variances


@dataclass(frozen=True)
class Tables:
    instrument: Instrument
    response: Array  # (n,): the outcome less the baseline
    # The least residual variance. Below it, an effect would be more standard errors than its prior
    # allows.
    floor: float
    average: Array  # (K,): the least-squares constant effect
    noise: float  # the residual variance of that constant effect
    inflation: float | None = None  # a common variance inflation: see `Sum.as_standard`
    passes: int | None = None  # after which a fit to independent rows stops, converged or not

    @classmethod
    def of(cls, instrument: Instrument, response: Array) -> "Tables":
        rough = cls(instrument, response, 0, np.zeros(instrument.k), 0)
        totals = instrument.sums(instrument.within_strata(response), ())[2]
        held, average = instrument.rows.held, totals[:-1] / instrument.total
        floor = _QUIET * float(response[instrument.binning.some].var()) + held.noise_floor
        if held.design.strata is None:
            return cls(instrument, response, floor, average, rough._noise(totals) + floor)
        return cls(instrument, response, floor, average, rough.residuals(average).noise + floor)

    @property
    def rows(self) -> Rows:
        return self.instrument.rows

    def _noise(self, totals: Array) -> float:
        left = totals[-1] - totals[:-1] @ totals[:-1] / self.instrument.total
        return max(float(left), 0) / self.instrument.freedom + self.floor

    def residual(
        self, average: Array, axes: Sequence[Axis] = (), curves: Array | None = None
    ) -> Array:
        """Return the residual of an average effect and any (M, K) curves, within strata."""
        instrument = self.instrument
        if curves is None:
            axes, curves = (), np.empty((0, instrument.k))
        return instrument.within_strata(instrument.subtract(self.response, axes, curves, average))

    def residuals(
        self, average: Array, axes: Sequence[Axis] = (), curves: Array | None = None
    ) -> Residuals:
        """Return that residual with its sums at the axes' knots."""
        values = self.residual(average, axes, curves)
        scores, meats, totals = self.instrument.sums(values, axes)
        shift = totals[:-1] / self.instrument.total
        return Residuals(values, self._noise(totals), shift, scores, meats)
