"""Signs that a column which a rule uses is no longer what it was in the trial."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._sizes import OUTLIER_SCREEN_ROWS, thinned
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning, ExtrapolationWarning
from sitr.trial.tables._encoding import Encoding
from sitr.trial.tables._outliers import Range
from sitr.trial.tables._tables import Table

_FAR = 0.1  # of the range. Any new sample has a few patients just past the old one's extremes.
_UNLIKELY = 1e-4  # that so many patients all lack a value, at the trial's rate


def widened(seen: Range) -> Range:
    low, high = seen
    return low - _FAR * (high - low), high + _FAR * (high - low)


def are_too_many_pooled(count: int, m: int, usual: float) -> bool:
    """Whether over half of the rows that should have a level of their own lack one."""
    excess = count / max(m, 1) - usual
    return bool(2 * excess > 1 - usual and np.exp(-2 * m * excess**2) < _UNLIKELY)  # Hoeffding's


@dataclass(frozen=True)
class Feed:
    encoding: Encoding
    used: Sequence[int]  # among its sources
    seen: Sequence[Range | None] | None
    coded: Collection[str] = ()  # numbers that a card takes as codes, of which any other is a fault

    @cached_property
    def _limits(self) -> Array:
        """(2, used, 1)"""
        each = (self.seen[j] if self.seen else None for j in self.used)
        limits = [widened(seen) if seen else (-np.inf, np.inf) for seen in each]
        return np.reshape(limits, (-1, 2)).T[..., None]

    def count(self, table: Table, rows: slice = slice(None)) -> Array:
        """Count values that are missing, far out of range, and pooled: (used, 3). Counts add."""
        values, (low, high) = np.empty((len(self.used), len(range(len(table))[rows]))), self._limits
        for row, column in zip(values, (table.columns[j] for j in self.used), strict=True):
            row[:] = column.values[rows]
            if column.levels is not None:
                row[:] = np.where(row < 0, np.nan, 0)
        is_number = [table.columns[j].levels is None for j in self.used]
        far = ((values < low) | (values > high)).sum(axis=1) * np.array(is_number, int)
        pooled = np.zeros_like(far)
        for at, j in enumerate(self.used):
            if self.encoding.sources[j].is_pooled:
                column = table.columns[j]
                chosen = replace(column, values=column.values[rows])
                pooled[at] = self.encoding.count_pooled(j, chosen)
        return np.array([np.isnan(values).sum(axis=1), far, pooled]).T

    def faults(self, counts: Array, m: int) -> Iterator[tuple[str, type[Warning]]]:
        rates = {f.source: f.fill for f in self.encoding.features if f.kind == "missing"}
        for j, (missing, far, pooled) in zip(self.used, counts.tolist(), strict=True):
            name, rows = self.encoding.sources[j].name, f"{m:,} rows" if m > 1 else "the one row"
            if 0 < m == missing and min(max(rates.get(j, 0), 0), 1) ** m < _UNLIKELY:
                whole = f"all {rows}" if m > 1 else rows
                yield f"column {name!r} is missing in {whole}. Has its feed broken?", DataWarning
            elif pooled and are_too_many_pooled(
                pooled, m - missing, usual := self.encoding.pooled_share(j)
            ):
                message = (
                    f"column {name!r} has none of the rule's levels in {pooled:,} of {rows}, "
                    f"against {usual:.0%} in the trial. Have its codes changed?"
                )
                yield message, DataWarning
            elif (
                2 * far > (m - missing) * (name not in self.coded)
                and self.seen
                and (seen := self.seen[j])
            ):
                message = (
                    f"column {name!r} is far outside the trial's {seen[0]:g} to {seen[1]:g} in "
                    f"{f'{far:,} of ' * (m > 1)}{rows}. Have its units or its codes changed?"
                )
                yield message, ExtrapolationWarning

    def check(self, table: Table) -> None:
        """Warn. Each fault is of most rows, so a few show that there is none."""
        m, some = len(table), thinned(len(table), OUTLIER_SCREEN_ROWS)
        counts = self.count(table, some)
        if counts.any() and any(self.faults(counts, len(range(m)[some]))):
            for fault in self.faults(self.count(table), m):
                warn(*fault)
