"""Blocks of rows. A chain of numpy steps is several times faster where it stays in cache."""

from collections.abc import Iterable

import numpy as np

from sitr._typing import Array

_VALUES = 2**15  # in each array of a block, so that half a dozen arrays fit in 2 MiB
_CELLS = 2**20  # values in a batch of full-length columns, which bounds the memory
_LEAST_ROWS = 2**13  # With fewer, numpy's overhead costs more than the cache saves.


def row_blocks(n: int, width: int = 1) -> list[slice]:
    """Cut n rows into slices that stay in cache, for arrays of `width` columns."""
    size = max(_VALUES // width, _LEAST_ROWS)
    return [slice(start, start + size) for start in range(0, n, size)]


def rows_at_once(width: int) -> int:
    """Return how many rows to take at once, so that several arrays of `width` stay small."""
    return max(1, _CELLS // 8 // width)


def columns_at_once(n: int) -> int:
    """Return how many columns to take, for work that needs all n rows of each."""
    return max(1, _CELLS // n)


def totals(parts: Iterable[tuple[Array, ...]]) -> list[Array]:
    """Add up the blocks' tuples of arrays, position by position."""
    each = iter(parts)
    sums = [np.array(first, float) for first in next(each)]
    for part in each:
        for total, addend in zip(sums, part, strict=True):
            total += addend
    return sums
