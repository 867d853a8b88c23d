"""Sums over rows, which add across blocks and partitions."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from sitr._typing import Array


def add(first: Any, second: Any) -> Any:
    """Add two blocks' sums, or their tuples or lists of sums. None stands for an empty block."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple | list):
        return type(first)(add(a, b) for a, b in zip(first, second, strict=True))
    return first + second


class Summable:
    """A dataclass that adds field by field."""

    def __add__(self: Any, other: Any) -> Any:
        names = [field.name for field in fields(self)]
        return type(self)(*(add(getattr(self, name), getattr(other, name)) for name in names))


@dataclass(frozen=True)
class Extremes:
    """The minimum and maximum of some values in each group."""

    low: Array
    high: Array

    @classmethod
    def by(cls, codes: Array, values: Array, count: int) -> "Extremes":
        """Return the extremes by code. A code without a row has low = inf and high = -inf."""
        low, high = np.full((2, count), [[np.inf], [-np.inf]])
        np.fmin.at(low, codes, values)
        np.fmax.at(high, codes, values)
        return cls(low, high)

    def __add__(self, other: "Extremes") -> "Extremes":
        return Extremes(np.minimum(self.low, other.low), np.maximum(self.high, other.high))
