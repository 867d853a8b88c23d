"""Where a trial's rows are. A step that needs them all asks for sums, which add across partitions.

A step is a function of no arguments, written for the rows in memory. `sitr.partitions` runs the
same function on each other partition, with that partition's arrays in place of these. So an array
by row that a step uses must be the trial's own, or have been made by `each`, and never be changed.

What is computed outside `total` comes from the rows in memory, which are a random sample.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from sitr._typing import Array

_T = TypeVar("_T")


class Partitions:
    """One partition, which is in memory."""

    rows = 0  # that are elsewhere
    squared_weights = 0.0  # the sum over those rows
    strata = 0  # that span partitions
    rarity = 1.0  # how many times larger a sample must be, for an arm or an event that is rare

    def each(self, make: Callable[[], _T]) -> _T:
        """Return values by row, or a tuple or list of them, which any partition can make."""
        return self.stand_in(make(), make)

    def stand_in(self, value: _T, make: Callable[[], _T]) -> _T:
        """Return `value`. Other partitions `make` theirs."""
        return value

    def total(self, sums: Callable[[], _T]) -> _T:
        """Return `sums` over all rows: arrays, or anything else that adds, or a tuple of them."""
        return self.add_others(sums(), sums)

    def add_others(self, own: _T, sums: Callable[[], _T]) -> _T:
        """Return `own`, plus the `sums` of the other partitions."""
        return own

    def together(self, steps: Iterable[Callable[[], _T]]) -> list[_T]:
        """Return the results of steps that do not wait on each other, and so can share passes."""
        return [step() for step in steps]


IN_MEMORY = Partitions()


def add(first: Any, second: Any) -> Any:
    """Add two partitions' sums. None is those of no rows."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple | list):
        return type(first)(add(a, b) for a, b in zip(first, second, strict=True))
    return first + second


@dataclass(frozen=True)
class Extremes:
    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array) -> "Extremes":
        return cls(values.min(axis=0), values.max(axis=0))

    @classmethod
    def by(cls, codes: Array, values: Array, count: int) -> "Extremes":
        """Return those of each code. One without a row has infinite ends, in the wrong order."""
        low, high = np.full((2, count), [[np.inf], [-np.inf]])
        np.minimum.at(low, codes, values)
        np.maximum.at(high, codes, values)
        return cls(low, high)

    def __add__(self, other: "Extremes") -> "Extremes":
        return Extremes(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class once(Generic[_T]):
    """A cached property that may ask for sums. Python 3.11's holds a lock while it waits."""

    def __init__(self, compute: Callable[[Any], _T]):
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> _T:
        if owner is None:
            return self  # type: ignore[return-value]
        return vars(owner).setdefault(self.compute.__name__, self.compute(owner))
