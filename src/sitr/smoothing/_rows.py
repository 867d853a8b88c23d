"""Plain loops over rows. They hold no state and need no engine, and run on the fastest backend.

C++ makes each column as it reads it. The other backends are handed blocks that numpy makes.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from sitr._blocks import row_blocks, totals
from sitr._typing import Array
from sitr.smoothing._backends import BUILT, available_backends, instruction_set

FUSED_COLUMNS = 32  # With more, BLAS makes their products faster than the kernel does.

_FASTEST = available_backends()[0]
_threads = ContextVar("threads", default=1)


@contextmanager
def row_threads(count: int) -> Iterator[None]:
    """Let this thread's loops over rows use so many threads. The count changes no result."""
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


@dataclass(frozen=True)
class Columns:
    """Columns that need never be stored: a source, clipped to a limit, times any factor."""

    source: Array  # (n, J)
    factor: Array | None = None  # (n,)
    limit: float = np.inf
    absolute: bool = False  # whether the source loses its sign first
    squared: bool = False  # whether it is squared once it is clipped

    def __post_init__(self) -> None:
        object.__setattr__(self, "source", _aligned(self.source))
        if self.factor is not None:
            object.__setattr__(self, "factor", _aligned(self.factor))


def column_values(columns: Sequence[Columns], rows: Array | slice = slice(None)) -> Array:
    """Return all of the columns' values for some rows, (C, rows)."""
    widths = [own.source.shape[1] for own in columns]
    values = np.empty((sum(widths), len(columns[0].source[rows])))
    for own, out in zip(columns, np.split(values, np.cumsum(widths)[:-1]), strict=True):
        out[:] = np.abs(own.source[rows].T) if own.absolute else own.source[rows].T
        if own.limit < np.inf:
            out.clip(-own.limit, own.limit, out=out)
        if own.squared:
            out *= out
        if own.factor is not None:
            out *= own.factor[rows]
    return values


def column_products(columns: Sequence[Columns], weights: Array, backend: str = _FASTEST) -> Array:
    """Return the columns' (C, C) cross products, under (n,) weights of any sign."""
    width = sum(own.source.shape[1] for own in columns)
    if backend == "cpp" and width <= FUSED_COLUMNS:
        return BUILT["cpp"].column_products(
            columns, _aligned(weights), _threads.get(), instruction_set()
        )

    def products(rows: slice) -> Array:
        values = column_values(columns, rows)
        if weights[rows].min() < 0:
            return (values * weights[rows]) @ values.T
        values *= np.sqrt(weights[rows])  # A matrix times itself costs half as much.
        return values @ values.T

    return sum(map(products, row_blocks(len(weights), width)), np.zeros((width, width)))


def slope_sums(
    columns: Sequence[Columns],
    weights: Array,
    mixture: Array,
    slopes: Array,
    sizes: Array,
    backend: str = _FASTEST,
) -> Array:
    """Return `_reference.slope_sums`, as (5, J), for a (J + 1, C) mixture of the columns."""
    mixture, slopes, sizes = map(_plain, (mixture, slopes, sizes))
    if backend == "cpp":
        execution = _threads.get(), instruction_set()
        return (
            BUILT["cpp"]
            .slope_sums(columns, _aligned(weights), mixture, slopes, sizes, *execution)
            .T
        )
    blocks = row_blocks(len(weights), mixture.shape[1])
    each = ((mixture @ column_values(columns, at), _plain(weights[at])) for at in blocks)
    return totals((BUILT[backend].slope_sums(*own, slopes, sizes).T,) for own in each)[0]


def curve_along(
    knots: Array, values: Array, x: Array, direction: Array, backend: str = _FASTEST
) -> Array:
    """Return the (m, K) values at sorted knots, interpolated at x @ direction, and flat outside."""
    knots, values, direction = map(_plain, (knots, values, direction))
    if backend == "cpp":
        execution = _threads.get(), instruction_set()
        return BUILT["cpp"].curve_along(knots, values, _aligned(x), direction, *execution)
    return BUILT[backend].interpolate(knots, values, x @ direction)


def knot_moments(
    knots: Array, x: Array, direction: Array, columns: Sequence[Columns], backend: str = _FASTEST
) -> Array:
    """Return `_reference.knot_moments` of the columns along x @ direction. Those of rows add."""
    knots, direction = _plain(knots), _plain(direction)
    if backend == "cpp":
        execution = _threads.get(), instruction_set()
        return BUILT["cpp"].knot_moments(knots, _aligned(x), direction, columns, *execution)
    each = ((x[at] @ direction, column_values(columns, at)) for at in row_blocks(len(x)))
    return totals((BUILT[backend].knot_moments(knots, *own),) for own in each)[0]


def at_knots(moments: Array) -> Array:
    """Return (J, m) sums in which each row is shared between its two knots, as in interpolation."""
    sums = moments[:, :, 0] - moments[:, :, 1]
    sums[:, 1:] += moments[:, :-1, 1]
    return sums


def _aligned(array: Array) -> Array:
    """An array that came from another process may start at any byte of its message."""
    return array if array.flags.aligned else array.copy("K")


def _plain(array: Array) -> Array:
    return _aligned(np.ascontiguousarray(array, float))
