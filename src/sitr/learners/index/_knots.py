"""Where on the index a curve is estimated, and how it goes on past the data."""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import ROUNDING
from sitr._sums import Extremes
from sitr._typing import Array
from sitr.rules._effect import Curve

FINE, COARSE = 192, 32  # knots of each kind, for the reported curve and for intermediate fits
_CHORD = 0.5  # standard deviations over which an end's slope is measured
# The distance past the data for which the curve keeps that slope, before it goes flat.
_OVERRUN = 0.25
_LONGEST_RUN = 1.5  # the furthest that it keeps that slope, however far off an outlier lies
FAR = 1.0  # the distance past the data at which the knots end, and a prediction gets a warning
_MOST_LEFT_OUT = 0.02  # of the patients, at each end, for lack of an arm


@dataclass(frozen=True)
class Knots:
    """Where a curve is estimated: the part of the index in which every arm has patients."""

    points: Array  # half evenly spaced, half where the patients are
    span: Array  # the least and greatest index

    @classmethod
    def on(cls, index: Array, arm: Array, count: int) -> "Knots":
        ends = Extremes.by(arm, index, int(arm.max()) + 1)
        ordered, lows, highs = np.sort(index), ends.low, ends.high
        lows, highs = lows[lows <= highs], highs[lows <= highs]
        spare = int(_MOST_LEFT_OUT * len(ordered))
        low, high = min(max(lows), ordered[spare]), max(min(highs), ordered[-1 - spare])
        if abs(high - low) < ROUNDING:
            low, high = min(lows), max(highs)
        ranks = ((np.arange(count) + 0.5) / count * len(ordered)).astype(int)
        quantiles = ((ordered[ranks] + ordered[-1 - ranks[::-1]]) / 2).clip(low, high)
        points = np.sort(np.r_[np.linspace(low, high, count), quantiles])
        return cls(points, np.array([min(lows), max(highs)]))

    def curve(self, values: Array) -> Curve:
        """Return the curve with these values at the points, and mild extrapolation beyond."""
        inner, outward = Curve(self.points, values), np.array([-1.0, 1.0])
        ends = self.points[[0, -1]]
        stops = ends + outward * np.minimum(np.abs(self.span - ends) + _OVERRUN, _LONGEST_RUN)
        rise = (values[[0, -1]] - inner(ends - _CHORD * outward)) / _CHORD
        beyond = values[[0, -1]] + rise * np.abs(stops - ends)[:, None]
        distinct = np.r_[True, np.diff(self.points) > 0]
        return Curve(
            np.r_[
                self.span[0] - FAR, stops[0], self.points[distinct], stops[1], self.span[1] + FAR
            ],
            np.vstack([beyond[[0, 0]], values[distinct], beyond[[1, 1]]]),
        )
