"""Small array operations that every numerical layer uses."""

import numpy as np

from sitr._blocks import row_blocks
from sitr._typing import Array

TINY = 1e-300  # added to a denominator that is 0 only where its numerator is
ROUNDING = 1e-9  # Standardised values that are closer than this are tied.


def row_dot(a: Array, b: Array) -> Array:
    """Return the dot product of each row of `a` with that of `b`, which may be a single row."""
    return a[..., 0] * b[..., 0] if a.shape[-1] == 1 else np.einsum("...k,...k->...", a, b)


def index_of(x: Array, direction: Array) -> Array:
    """Return x @ direction. If the direction is sparse, read only the columns that it uses."""
    used = np.flatnonzero(direction)
    if x.strides[0] != x.itemsize and 16 * len(used) < len(direction):
        return x[:, used] @ direction[used]
    if x.strides[0] != x.itemsize or 2 * len(used) > len(direction):
        return x @ direction
    index = np.empty(len(x))
    for rows in row_blocks(len(x)):
        np.dot(direction[used], x[rows].T[used], out=index[rows])
    return index


def first_rows(codes: Array) -> Array:
    """Return the position of the first row with each code, in order of the codes."""
    return np.unique(codes, return_index=True)[1]


def tail_sums(values: Array) -> Array:
    """Return the sum of each value and all later ones."""
    return values[::-1].cumsum()[::-1]


def sums_by(values: Array, codes: Array, weights: Array | None = None, count: int = 0) -> Array:
    """Return the weighted sums of (n, ...) values by code, for at least `count` codes."""
    from scipy import sparse  # imported late, so that applying a saved rule needs no scipy

    n = len(codes)
    entries, shape = np.ones(n) if weights is None else weights, (max(count, codes.max() + 1), n)
    members = sparse.csc_array((entries, codes, np.arange(n + 1)), shape)
    return (members @ values.reshape(n, -1)).reshape(-1, *values.shape[1:])
