"""Blocks of rows that hold whole units, so that sums by unit never need all rows at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sitr._arrays import sums_by
from sitr._typing import Array

Positions = Array | slice  # of some rows
ALL = slice(None)


def members_of(codes: Array, count: int = 0) -> list[Array]:
    """Return the positions of the rows with each code, for at least `count` codes."""
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    return np.split(order, np.bincount(codes, minlength=count).cumsum()[:-1])


@dataclass(frozen=True)
class UnitBlock:
    """Some rows, with their units and any subgroups.

    Sums of J columns have groups * J entries: J for each subgroup in turn.
    """

    rows: Positions
    units: Array | None  # each row's, as codes from 0. None: each row is one.
    groups: Array | None = None  # codes under `n_groups`
    n_groups: int = 1

    @cached_property
    def _cells(self) -> sparse.csc_array:
        """The sparse matrix that sums the rows of each unit in each group."""
        groups = 0 if self.groups is None else self.groups
        units = np.arange(np.size(groups)) if self.units is None else self.units
        n, count = len(units), (int(units.max()) + 1) * self.n_groups
        entries = np.ones(n), units * self.n_groups + groups, np.arange(n + 1)
        return sparse.csc_array(entries, (count, n))

    def unit_sums(self, values: Array) -> Array:
        """Return the (units, groups * J) sums of (rows, J) values."""
        if self.units is None and self.groups is None:
            return values
        return (self._cells @ values).reshape(-1, self.n_groups * values.shape[1])

    def totals(self, values: Array, weights: Array | None = None) -> Array:
        """Return the (groups * J,) sums of (rows, J) values over all of the block's rows."""
        if self.groups is not None:
            return sums_by(values, self.groups, weights, self.n_groups).ravel()
        return values.sum(axis=0) if weights is None else weights @ values

    def expected_variance(self, loading: Array, correlation: float) -> Array:
        """Return the variance of each unit's sum of loading * residual.

        The residuals are taken to have variance 1, and this intracluster `correlation`.
        """
        squares = self.unit_sums(loading**2)
        if self.units is None:
            return squares
        return squares + correlation * (self.unit_sums(loading) ** 2 - squares)


@dataclass(frozen=True)
class UnitOrder:
    """The rows in an order that keeps each unit's together."""

    n: int
    order: Array | None = None  # None: as they are
    starts: Array | None = None  # of each unit in that order, and then n. None: each row is one.

    @classmethod
    def by(cls, key: Array, units: Array | None) -> "UnitOrder":
        """Sort by an (n,) key, in which no unit's rows lie among another's."""
        n, small = len(key), np.min_scalar_type(len(key))
        order = None if (key[:-1] <= key[1:]).all() else key.argsort(kind="stable").astype(small)
        if units is None:
            return cls(n, order)
        codes = units if order is None else units[order]
        return cls(n, order, np.flatnonzero(np.r_[True, codes[1:] != codes[:-1], True]))

    def blocks(self, rows: int, units: int) -> Iterator[UnitBlock]:
        """Yield blocks of at most `units` units and `rows` rows, plus the rest of the last unit."""
        if (starts := self.starts) is None:
            for start in range(0, self.n, size := min(rows, units)):
                yield UnitBlock(self._between(start, start + size), None)
            return
        first, count = 0, len(starts) - 1
        while first < count:
            last = min(int(starts.searchsorted(starts[first] + rows)), first + units, count)
            codes = np.arange(last - first).repeat(np.diff(starts[first : last + 1]))
            yield UnitBlock(self._between(starts[first], starts[last]), codes)
            first = last

    def _between(self, start: int, stop: int) -> Positions:
        return slice(start, stop) if self.order is None else self.order[start:stop].astype(np.intp)
