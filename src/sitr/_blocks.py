"""Blocks of rows. A chain of numpy steps is several times faster where it stays in cache."""

from collections.abc import Iterable

import numpy as np

from sitr._typing import Array

_VALUES = 2**14  # in one array of a block, so that half a dozen fit in 1 MiB
_LEAST_ROWS = 2**12  # With fewer, numpy's overhead costs more than the cache saves.


def row_blocks(n: int, width: int = 1) -> list[slice]:
    """Return slices of n rows, for arrays of `width` columns."""
    size = max(_VALUES // width, _LEAST_ROWS)
    return [slice(start, start + size) for start in range(0, n, size)]


def totals(parts: Iterable[tuple[Array, ...]]) -> list[Array]:
    """Add up the blocks' first results, their second, and so on."""
    return [np.sum(each, axis=0) for each in zip(*parts, strict=True)]
