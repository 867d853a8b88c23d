"""A sparse histogram of a column, which is the same however its rows are ordered or partitioned."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from sitr._typing import Array

_BINS = 512  # non-empty bins at most: enough to place a quartile, and 16 KiB to send
_EXPONENTS = range(-1074, 1024)  # of all the powers of 2 that a float can hold


def _starts(ordered: Array, exponent: int) -> Array:
    """Return where each bin of width 2^exponent starts, among values in order."""
    # Scale in two steps, since 2^-exponent may overflow. ldexp is far slower.
    half = -exponent // 2
    with np.errstate(over="ignore"):
        bins = ordered * 2.0**half
        bins *= 2.0 ** (-exponent - half)
    np.floor(bins, out=bins)
    apart = (bins[1:] != bins[:-1]) | np.isinf(bins[1:])  # What overflows has a bin to itself.
    return np.flatnonzero(np.append(True, apart & (ordered[1:] > ordered[:-1])))


def _finest(ordered: Array, least: int) -> int:
    """Return the smallest exponent, from `least`, at which the values fill few enough bins."""
    exponents = range(least, _EXPONENTS.stop)
    return least + bisect_left(exponents, True, key=lambda e: len(_starts(ordered, e)) <= _BINS)


@dataclass(frozen=True)
class Histogram:
    """Empty bins are left out, so a distant value costs the others no resolution."""

    exponent: int  # The bins' edges are the multiples of 2 to this power.
    low: Array  # (bins,), in order: the least value in each
    high: Array  # the greatest
    counts: Array
    sums: Array

    @classmethod
    def of(cls, values: Array) -> "Histogram | None":
        """Return the histogram of the finite values, or None if there are none."""
        ordered = values[np.isfinite(values)].astype(float, copy=False)
        ordered.sort()
        if not (n := len(ordered)):
            return None
        # A subset needs bins no wider than all values do, so it gives a quick first binning.
        exponent = _finest(ordered[:: 1 + n // (8 * _BINS)], _EXPONENTS.start)
        edges = np.append(starts := _starts(ordered, exponent), n)
        with np.errstate(over="ignore", invalid="ignore"):
            sums = np.add.reduceat(ordered, starts)
        ends = ordered[starts], ordered[edges[1:] - 1]
        return cls(exponent, *ends, np.diff(edges), sums)._coarsened()

    def __add__(self, other: "Histogram") -> "Histogram":
        order = np.argsort(np.r_[self.low, other.low], kind="stable")
        names = "low", "high", "counts", "sums"
        joined = (np.r_[getattr(self, name), getattr(other, name)][order] for name in names)
        return Histogram(max(self.exponent, other.exponent), *joined)._coarsened()

    def _coarsened(self) -> "Histogram":
        starts = _starts(self.low, exponent := _finest(self.low, self.exponent))
        with np.errstate(over="ignore", invalid="ignore"):
            counts, sums = (np.add.reduceat(each, starts) for each in (self.counts, self.sums))
        high = np.maximum.reduceat(self.high, starts)
        return Histogram(exponent, self.low[starts], high, counts, sums)
