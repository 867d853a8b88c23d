"""Centring columns within strata, where they are computed block by block and never stored."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import numpy as np

from sitr._arrays import TINY, sums_by
from sitr._blocks import rows_at_once, totals
from sitr._typing import Array
from sitr.smoothing._columns import Columns, column_values, count_columns
from sitr.smoothing._rows import column_products
from sitr.trial.design._design import Design, share_within
from sitr.trial.design._units import Positions, UnitBlock


class WithinStrata:
    """`Design.centre`, block by block, for the (rows, J) array that `values` gives for any rows.

    `width` is the number of columns in the widest array that `values` makes. Blocks are in order of
    stratum, so most strata lie in one block. The means of those that are cut across blocks are
    computed beforehand.
    """

    def __init__(
        self, design: Design, values: Callable[[Positions], Array], width: int, weights: Array
    ):
        assert design.strata is not None
        self._design, self._values, self._weights = design, values, weights
        self._strata, self._size = design.strata, rows_at_once(width)
        self._mass = np.bincount(self._strata, weights) + TINY
        blocks = np.zeros(len(self._mass), np.int32)
        for block in design.unit_blocks(self._size):
            blocks[self._strata[block.rows]] += 1  # A repeated index adds once.
        self._cut = blocks > 1
        self._place = self._cut.cumsum(dtype=np.int32) - 1  # among those that are cut
        rows = np.flatnonzero(self._cut[self._strata])
        self._means = np.zeros((self._place[-1] + 1, values(slice(1)).shape[1]))
        for start in range(0, len(rows), self._size):
            some = rows[start : start + self._size]
            places = self._place[self._strata[some]]
            means = self._parts(values(some), some, places - (low := places.min()))
            self._means[low : low + len(means)] += means

    def _parts(self, values: Array, rows: Positions, codes: Array) -> Array:
        """Return some rows' contributions to the weighted means of their strata."""
        return sums_by(values, codes, self._weights[rows] / self._mass[self._strata[rows]])

    def __iter__(self) -> Iterator[tuple[UnitBlock, Array, Array]]:
        """Yield each block, with its values and the same less their strata's means."""
        for block in self._design.unit_blocks(self._size):
            values, strata = (
                np.ascontiguousarray(self._values(block.rows)),
                self._strata[block.rows],
            )
            codes = strata - (low := strata.min())
            means = self._parts(values, block.rows, codes)
            cut = np.flatnonzero(self._cut[low : low + len(means)])
            means[cut] = self._means[self._place[low + cut]]
            centred = means.take(codes, axis=0)
            yield block, values, np.subtract(values, centred, out=centred)

    def attenuation(self) -> Array:
        """Return `Design.attenuation` for each `Design.size_class`, (classes, J)."""
        kind = self._design.size_class
        count = int(kind.max()) + 1

        def squares(values: Array, rows: Positions) -> Array:
            return sums_by(np.square(values), kind[rows], self._weights[rows], count)

        each = ((squares(centred, b.rows), squares(values, b.rows)) for b, values, centred in self)
        return share_within(*totals(each))


def products_within_strata(design: Design, columns: Sequence[Columns], weights: Array) -> Array:
    """Return the weighted cross products of columns, centred within strata if there are any."""
    if design.strata is None:
        return column_products(columns, weights)
    width = count_columns(columns)
    blocks = WithinStrata(design, lambda rows: column_values(columns, rows).T, width, weights)
    each = (column_products([Columns(centred)], weights[at.rows]) for at, _, centred in blocks)
    return reduce(np.add, each)
