"""Gross outliers in a column of numbers, such as a code of 999, and limits that leave them out.

They are recognised by the gap that separates them from the rest, and not by their size, since a
long tail has large values but no such gap. A gap's *ratio* is the distance from the median to its
far side, over that to its near side. Even in a Pareto tail, the probability of a ratio r with k
values beyond it falls as a power of r^k. Many distinct values beyond a gap are taken as a
subpopulation, and not as a code, unless they are rare and the gap is so wide that standardising
would squash the rest of the column.

An outlier is treated as missing. Winsorising would put it where it has the most leverage, with an
outcome that does not belong there: one such row in 2,000 can double the error of a curve.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from sitr._document import listed, percent
from sitr._sizes import OUTLIER_SCREEN_ROWS, thinned
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial.tables._histogram import Histogram
from sitr.trial.tables._tables import Table

Range = tuple[float, float]

_MOST = 0.1  # the greatest share of outliers on one side. More are part of the distribution.
_STRAY = 0.02  # the greatest share, if they have many distinct values
_RATIO = 3.0  # the least ratio of a gap. A code of -99 among adults' ages has about 4.
_ENOUGH = 20.0  # a ratio that needs no other evidence. Doses may be spaced by factors of 10.
_TAIL_POWER = 1.5  # by simulation: a lognormal column (sigma 1.5) then has a gap 1 time in 100
# With fewer distinct values before a gap, or fewer rows there that are not at the median, the
# tail's shape is unknown, and the gap needs a ratio of `_ENOUGH`.
_FEW_VALUES, _FEW_ROWS = 10, 50
_NEARLY_ALL = 0.9  # of the variance

EVERYWHERE = "in the fit and in predictions"


@dataclass(frozen=True)
class Outliers:
    limits: Range  # within the gaps; infinite on a side without outliers
    mean: float  # of the other values
    count: int
    rate: float  # their share of the values
    values: tuple[Range, ...]  # in order: each is one value, or a range where there are many
    share: float  # of the column's sum of squares that is due to them

    @property
    def are_a_group(self) -> bool:
        """Whether they get an indicator. Without one, their effect would bend a curve at `mean`."""
        return self.count > _FEW_VALUES and self.share >= _NEARLY_ALL


def _quantile(values: Array, counts: Array, share: float) -> float:
    order = np.argsort(values, kind="stable")
    return float(values[order][np.searchsorted(counts[order].cumsum(), share * counts.sum())])


def _upper_limit(low: Array, high: Array, counts: Array, median: float, spread: float) -> float:
    """Return a round number within the first gap that is wide enough, or infinity."""
    above = counts.sum() - counts.cumsum()[:-1]
    near = np.maximum(high[:-1] - median, spread)
    ratio = (low[1:] - median) / near
    # The longer the tail is before a gap, the wider that gap must be.
    needed = np.maximum(np.minimum((near / spread) ** _TAIL_POWER, _ENOUGH) ** (1 / above), _RATIO)
    rows = np.cumsum(counts * ((low != median) | (high != median)))[:-1]
    needed[(np.arange(1, len(counts)) < _FEW_VALUES) | (rows < _FEW_ROWS)] = _ENOUGH
    distinct = np.cumsum(1 + (high > low)[::-1])[-2::-1]  # at least, beyond each gap
    stray = (ratio >= _ENOUGH) & (above <= _STRAY * counts.sum())
    few = (above <= _MOST * counts.sum()) & ((distinct <= _FEW_VALUES) | stray)
    if not (wide := np.flatnonzero((ratio >= needed) & few)).size:
        return np.inf
    # Its geometric middle leaves room for new patients who are well past the others.
    middle = float(near[wide[0]] * np.sqrt(min(ratio[wide[0]], 1 / np.finfo(float).eps)))
    return round(median + middle, 1 - int(np.floor(np.log10(middle))))


def _squares(values: Array, counts: Array) -> float:
    return float(counts @ (values - np.average(values, weights=counts)) ** 2)


@np.errstate(over="ignore", invalid="ignore")
def outliers_in(histogram: Histogram | None) -> Outliers | None:
    if histogram is None or len(histogram.counts) < 3:
        return None
    low, high, counts = histogram.low, histogram.high, histogram.counts
    means = (histogram.sums / counts).clip(low, high)
    median = _quantile(low / 2 + high / 2, counts, 1 / 2)
    # Those at the median are left out, or a column that is mostly 0 would have no spread.
    distance = np.maximum(high - median, median - low)
    spread = _quantile(distance, counts * (distance > 0), 3 / 4)
    least = 0.0 - _upper_limit(-high[::-1], -low[::-1], counts[::-1], -median, spread)
    greatest = _upper_limit(low, high, counts, median, spread)
    if (rest := (high >= least) & (low <= greatest)).all():
        return None
    scaled = (means - median) / distance.max()
    return Outliers(
        (least, greatest),
        float(histogram.sums[rest].sum() / counts[rest].sum()),
        int(counts[~rest].sum()),
        float(counts[~rest].sum() / counts.sum()),
        tuple(zip(low[~rest].tolist(), high[~rest].tolist(), strict=True)),
        1 - _squares(scaled[rest], counts[rest]) / _squares(scaled, counts),
    )


@np.errstate(over="ignore", invalid="ignore")
def _may_have_outliers(values: Array, ends: Range) -> bool:
    """Screen a column without sorting all of it. Any gap in it is at least as wide in a sample."""
    some = np.sort(np.append(values[thinned(len(values), OUTLIER_SCREEN_ROWS)], ends))
    if (n := np.count_nonzero(~np.isnan(some))) < len(some):
        return bool(n) and _may_have_outliers(values[~np.isnan(values)], ends)
    # Twice the share, and a ratio of 2, allow for the sample's error.
    outer, median = 2 + int(2 * _MOST * n), some[n // 2]
    tails = np.abs([some[-outer:] - median, some[:outer][::-1] - median])
    return bool((tails[:, 1:] > 2 * tails[:, :-1]).any())


def find_outliers(table: Table) -> dict[int, Outliers]:
    """Return the outliers of each column that has any, by its position."""
    found = {}
    for j, column in enumerate(table.columns):
        if column.levels is None and column.values.dtype != bool:
            values = np.ascontiguousarray(column.values, float)
            ends = np.fmin.reduce(values), np.fmax.reduce(values)
            if _may_have_outliers(values, ends) and (its := outliers_in(Histogram.of(values))):
                found[j] = its
    return found


def is_beyond(values: Array, limits: Range) -> Array:
    values = values.astype(float, copy=False)
    return (values < limits[0]) | (values > limits[1])


def describe_limits(limits: Range) -> str:
    pairs = zip(("below", "above"), limits, strict=True)
    return " or ".join(f"{side} {end:.12g}" for side, end in pairs if np.isfinite(end))


def warn_of_outliers(name: str, outliers: Outliers, use: str | None, where: str = "") -> None:
    """Warn of a column's outliers. `use` says where they count as missing: None for nowhere."""
    ranges = (dict.fromkeys(f"{end:.7g}" for end in ends) for ends in outliers.values)
    values = listed(list(dict.fromkeys(map(" to ".join, ranges))), 5)
    share = "nearly all" if outliers.share >= _NEARLY_ALL else percent(outliers.share)
    found = (
        f"one value of {name!r} makes up {share} of its variance, and lies"
        if outliers.count == 1
        else f"{outliers.count:,} values of {name!r} make up {share} of its variance, and lie"
    )
    done = (
        "With regularize=False the column is used as given, which may hide an effect"
        if use is None
        else f"Any value {describe_limits(outliers.limits)} is treated as missing {use}, and "
        f"replaced by the mean of the rest, {outliers.mean:.4g}"
    )
    warn(
        f"{found} far from the rest: {values}{where}. {done}. If this is a code for a missing "
        "value, recode it as missing; if the values are real, transform the column, as by a "
        "logarithm",
        DataWarning,
    )


def warn_of_table(
    table: Table, found: Mapping[int, Outliers], use: str | None, row_of: Callable[[int], int]
) -> None:
    """`row_of` gives the user's row for one of the table's."""
    for j, outliers in found.items():
        row = row_of(int(np.argmax(is_beyond(table.columns[j].values, outliers.limits))))
        warn_of_outliers(table.names[j], outliers, use, f" (first: row {row})")
