"""Sums and curves over rows. They hold no state, and run on the current engine's backend."""

from collections.abc import Sequence

from sitr._typing import Array
from sitr.smoothing._columns import Columns, aligned, blas_products, contiguous, count_columns
from sitr.smoothing._engine import current_engine

FUSED_COLUMNS = 32  # With more, BLAS makes their products faster than any backend does.


def column_products(columns: Sequence[Columns], weights: Array) -> Array:
    """Return the columns' (C, C) cross products, under (n,) weights of any sign."""
    if count_columns(columns) > FUSED_COLUMNS:
        return blas_products(columns, weights)
    return current_engine().kernel.column_products(columns, aligned(weights))


def slope_sums(
    columns: Sequence[Columns],
    weights: Array,
    mixture: Array,
    slopes: Array,
    sizes: Array,
) -> Array:
    """Return `_reference.slope_sums`, as (5, J), for a (J + 1, C) mixture of the columns."""
    mixture, slopes, sizes = map(contiguous, (mixture, slopes, sizes))
    return current_engine().kernel.slope_sums(columns, aligned(weights), mixture, slopes, sizes).T


def curve_along(knots: Array, values: Array, x: Array, direction: Array) -> Array:
    """Return the (m, K) values at sorted knots, interpolated at x @ direction, and flat outside."""
    knots, values, direction = map(contiguous, (knots, values, direction))
    return current_engine().kernel.curve_along(knots, values, aligned(x), direction)


def knot_moments(knots: Array, x: Array, direction: Array, columns: Sequence[Columns]) -> Array:
    """Return `_reference.knot_moments` along x @ direction. They add over blocks of rows."""
    knots, direction = contiguous(knots), contiguous(direction)
    return current_engine().kernel.knot_moments(knots, aligned(x), direction, columns)


def at_knots(moments: Array) -> Array:
    """Return (J, m) sums in which each row is shared between its two knots, as in interpolation."""
    sums = moments[:, :, 0] - moments[:, :, 1]
    sums[:, 1:] += moments[:, :-1, 1]
    return sums
