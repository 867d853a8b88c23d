"""Blocks of rows. A chain of numpy steps is several times faster where it stays in cache."""

from collections.abc import Iterable

import numpy as np

from sitr._typing import Array

_VALUES = 2**15  # in one array of a block, so that half a dozen fit in 2 MiB
_CELLS = 2**20  # of whole columns at once, which bounds the memory
_LEAST_ROWS = 2**13  # With fewer, numpy's overhead costs more than the cache saves.


def row_blocks(n: int, width: int = 1) -> list[slice]:
    """Return slices of n rows, for arrays of `width` columns."""
    size = max(_VALUES // width, _LEAST_ROWS)
    return [slice(start, start + size) for start in range(0, n, size)]


def rows_at_once(width: int) -> int:
    """Return how many rows to take, for work that makes several arrays of any width."""
    return max(1, _CELLS // 8 // width)


def columns_at_once(n: int) -> int:
    """Return how many columns to take, for work that needs all n rows of each."""
    return max(1, _CELLS // n)


def totals(parts: Iterable[tuple[Array, ...]]) -> list[Array]:
    """Add up the blocks' first results, their second, and so on."""
    each = iter(parts)
    sums = [np.array(first, float) for first in next(each)]
    for part in each:
        for total, addend in zip(sums, part, strict=True):
            total += addend
    return sums
