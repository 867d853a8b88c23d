"""Columns that are described and not stored, and what numpy does with blocks of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sitr._blocks import row_blocks
from sitr._typing import Array


def aligned(array: Array) -> Array:
    """Copy an array if it is not aligned, as one that came from another process may not be."""
    return array if array.flags.aligned else array.copy("K")


def contiguous(array: Array) -> Array:
    """Return the array as aligned, C-ordered floats."""
    return aligned(np.ascontiguousarray(array, float))


@dataclass(frozen=True)
class Columns:
    """Columns that need never be stored: a source, clipped to a limit, times any factor."""

    source: Array  # (n, J)
    factor: Array | None = None  # (n,)
    limit: float = np.inf
    absolute: bool = False  # whether the source loses its sign first
    squared: bool = False  # whether it is squared once it is clipped

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", aligned(self.source))
        if self.factor is not None:
            object.__setattr__(self, "factor", aligned(self.factor))


def column_values(columns: Sequence[Columns], rows: Array | slice = slice(None)) -> Array:
    """Return all of the columns' values for some rows, (C, rows)."""
    sources = [group.source[rows].T for group in columns]
    values, start = np.empty((sum(map(len, sources)), sources[0].shape[1])), 0
    for group, source in zip(columns, sources, strict=True):
        out = values[start : (start := start + len(source))]
        out[:] = np.abs(source) if group.absolute else source
        if group.limit < np.inf:
            out.clip(-group.limit, group.limit, out=out)
        if group.squared:
            out *= out
        if group.factor is not None:
            out *= group.factor[rows]
    return values


def mixed_values(columns: Sequence[Columns], mixture: Array) -> Array:
    """Return the (n,) values of one (C,) mixture of the columns."""
    values = np.empty(len(columns[0].source))
    for at in row_blocks(len(values), len(mixture)):
        np.dot(mixture, column_values(columns, at), out=values[at])
    return values


def count_columns(columns: Sequence[Columns]) -> int:
    return sum(group.source.shape[1] for group in columns)


def blas_products(columns: Sequence[Columns], weights: Array) -> Array:
    """Return the columns' (C, C) weighted cross products, by BLAS on blocks of rows."""
    width = count_columns(columns)

    def products(rows: slice) -> Array:
        """Sum each sign's weights apart: a matrix times its own transpose costs half as much."""
        w, total = weights[rows], np.zeros((width, width))
        for sign in (1, -1):
            if (some := sign * w > 0).any():
                at = rows if some.all() else rows.start + np.flatnonzero(some)
                values = column_values(columns, at)
                values *= np.sqrt(sign * weights[at])
                total += sign * (values @ values.T)
        return total

    return sum(map(products, row_blocks(len(weights), width)), np.zeros((width, width)))
