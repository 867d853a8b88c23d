"""Signs that a column which a rule uses is no longer what it was in the trial."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sitr._sizes import OUTLIER_SCREEN_ROWS, thinned
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning, ExtrapolationWarning
from sitr.trial.tables._encoding import Encoding
from sitr.trial.tables._outliers import Range, is_beyond
from sitr.trial.tables._tables import Table

_FAR = 0.1  # of the range. Any new sample has a few patients just past the old one's extremes.
_UNLIKELY = 1e-4  # that so many patients all lack a value, at the trial's rate


def widened(seen: Range) -> Range:
    low, high = seen
    return low - _FAR * (high - low), high + _FAR * (high - low)


@dataclass(frozen=True)
class Feed:
    encoding: Encoding
    used: Sequence[int]  # among its sources
    seen: Sequence[Range | None] | None

    def count(self, table: Table, rows: slice = slice(None)) -> Array:
        """Return (used, 2): the values that are missing, and far outside. Tables' counts add."""
        counts = np.zeros((len(self.used), 2), int)
        for own, j in zip(counts, self.used, strict=True):
            column = table.columns[j].take(rows)
            own[0] = np.count_nonzero(column.missing)
            if self.seen and (seen := self.seen[j]) is not None and column.levels is None:
                own[1] = np.count_nonzero(is_beyond(column.values, widened(seen)))
        return counts

    def faults(self, counts: Array, m: int) -> Iterator[tuple[str, type[Warning]]]:
        rates = {f.source: f.fill for f in self.encoding.features if f.kind == "missing"}
        for j, (missing, far) in zip(self.used, counts.tolist(), strict=True):
            name, rows = self.encoding.sources[j].name, f"{m:,} rows" if m > 1 else "the one row"
            if 0 < m == missing and min(max(rates.get(j, 0), 0), 1) ** m < _UNLIKELY:
                whole = f"all {rows}" if m > 1 else rows
                yield f"column {name!r} is missing in {whole}. Has its feed broken?", DataWarning
            elif 2 * far > m - missing and self.seen and (seen := self.seen[j]):
                message = (
                    f"column {name!r} is far outside the trial's {seen[0]:g} to {seen[1]:g} in "
                    f"{f'{far:,} of ' * (m > 1)}{rows}. Have its units or its codes changed?"
                )
                yield message, ExtrapolationWarning

    def check(self, table: Table) -> None:
        """Warn. Each fault is of most rows, so a few show that there is none."""
        m, some = len(table), thinned(len(table), OUTLIER_SCREEN_ROWS)
        if any(self.faults(self.count(table, some), len(range(m)[some]))):
            for fault in self.faults(self.count(table), m):
                warn(*fault)
