"""Columns that are described and not stored, and what numpy does with blocks of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sitr._blocks import row_blocks
from sitr._typing import Array


def aligned(array: Array) -> Array:
    """An array that came from another process may start at any byte of its message."""
    return array if array.flags.aligned else array.copy("K")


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
    widths = [group.source.shape[1] for group in columns]
    values = np.empty((sum(widths), len(columns[0].source[rows])))
    for group, out in zip(columns, np.split(values, np.cumsum(widths)[:-1]), strict=True):
        out[:] = np.abs(group.source[rows].T) if group.absolute else group.source[rows].T
        if group.limit < np.inf:
            out.clip(-group.limit, group.limit, out=out)
        if group.squared:
            out *= out
        if group.factor is not None:
            out *= group.factor[rows]
    return values


def count_columns(columns: Sequence[Columns]) -> int:
    return sum(group.source.shape[1] for group in columns)


def blas_products(columns: Sequence[Columns], weights: Array) -> Array:
    """Return the columns' (C, C) weighted cross products, by BLAS on blocks of rows."""
    width = count_columns(columns)

    def products(rows: slice) -> Array:
        values = column_values(columns, rows)
        if weights[rows].min() < 0:
            return (values * weights[rows]) @ values.T
        values *= np.sqrt(weights[rows])  # A matrix times itself costs half as much.
        return values @ values.T

    return sum(map(products, row_blocks(len(weights), width)), np.zeros((width, width)))
