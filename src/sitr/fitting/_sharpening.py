"""Taking the smoothing bias out of the reported curve.

A local line flattens peaks by an amount that grows as the bandwidth squared. Extrapolating from two
bandwidths back toward none cancels that, and lets both be wider, and so less noisy.
"""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.fitting._profiler import Candidates, Profiler

_STEP = 1.26
_APART = 2  # steps between the two bandwidths
_STRETCHES = _STEP ** np.arange(6)
_FULL = 1 / (_STEP ** (2 * _APART) - 1)  # the strength that cancels the leading bias exactly


@dataclass(frozen=True)
class Sharpening:
    stretch: float  # the narrower bandwidth, over the one that is best alone
    strength: float

    def curve(self, profiler: Profiler, found: Candidates, knots: Array) -> Array:
        widths = found.bandwidths[0] * self.stretch * np.array([1, _STEP**_APART])
        both = Candidates.of(np.tile(found.directions, (2, 1)), widths)
        narrow, wide = profiler(both, ("curve",), np.tile(knots, (2, 1))).curve
        return narrow + self.strength * (narrow - wide)


def choose_sharpening(profiler: Profiler, found: Candidates) -> Sharpening | None:
    """Return the extrapolation with the least leave-one-out loss, or None if none helps."""
    directions = np.tile(found.directions, (len(_STRETCHES), 1))
    ladder = Candidates.of(directions, found.bandwidths[0] * _STRETCHES)
    residuals, weights = profiler(ladder, ("residual",)).residual, profiler.row_weights(0)
    best, least = None, residuals[0] ** 2 @ weights
    for stretch, narrow, wide in zip(_STRETCHES, residuals, residuals[_APART:], strict=False):
        for strength in (_FULL, 2 * _FULL):
            if (loss := (narrow + strength * (narrow - wide)) ** 2 @ weights) < least:
                best, least = Sharpening(float(stretch), strength), loss
    return best
