"""What a column holds, in a form that adds across partitions."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from sitr._checks import require
from sitr.trial.tables._columns import Column, Label


@dataclass(frozen=True)
class Tally:
    name: str  # as an error would call it
    present: int
    missing: int
    counts: dict[Label, int] | None  # of each level, in order, used or not. None for numbers
    is_sorted: bool = True  # whether that order is only the sorted one, and was not declared
    total: float = 0.0
    low: float = np.inf
    high: float = -np.inf
    unit: str = ""  # as a `Column` has it

    @classmethod
    def of(cls, column: Column, name: str, as_labels: bool = False) -> "Tally":
        """With `as_labels`, each distinct number is a level."""
        missing = column.missing
        sizes = len(missing) - (gaps := int(missing.sum())), gaps
        if column.levels is None and not as_labels:
            numbers = column.numbers(name)
            require(~np.isinf(numbers), numbers, name, "be finite")
            known = numbers[~missing] if gaps else numbers
            ends = known.min(initial=np.inf), known.max(initial=-np.inf)
            low, high = map(float, ends)
            return cls(name, *sizes, None, True, float(known.sum()), low, high, column.unit)
        codes, levels = column.coded() if column.levels is None else (column.values, column.levels)
        counts = np.bincount(codes[~missing], minlength=len(levels)).tolist()
        is_sorted = list(levels) == sorted(levels, key=_rank)
        return cls(name, *sizes, dict(zip(levels, counts, strict=True)), is_sorted)

    def __add__(self, other: "Tally") -> "Tally":
        counts, is_sorted = None, self.is_sorted and other.is_sorted
        if len({tally.counts is None for tally in (self, other) if tally.present}) > 1:
            raise TypeError(f"{self.name} holds numbers in some partitions, and text in others")
        if any(tally.counts for tally in (self, other)):
            (merged := Counter(self.counts)).update(other.counts)
            counts = {
                level: merged[level]
                for level in (sorted(merged, key=_rank) if is_sorted else merged)
            }
        return Tally(
            self.name,
            self.present + other.present,
            self.missing + other.missing,
            counts,
            is_sorted,
            self.total + other.total,
            min(self.low, other.low),
            max(self.high, other.high),
            self.unit or other.unit,
        )

    @property
    def mean(self) -> float:
        return self.total / max(1, self.present)

    @property
    def seen(self) -> dict[Label, int]:
        """The counts of the levels that occur."""
        return {level: count for level, count in (self.counts or {}).items() if count}


def _rank(level: Label) -> tuple[bool, Label]:
    return isinstance(level, str), level
