"""Looking at Arrow strings' own bytes, which is many times faster than a pattern."""

from typing import Any

import numpy as np

from sitr._typing import Array


def _layout(texts: Any) -> tuple[Array, Array]:
    """Return an array's bytes, and the bounds of its cells among them."""
    _, offsets, data = texts.buffers()
    kind = np.dtype(np.int64 if texts.type == "large_string" else np.int32)
    bounds = np.frombuffer(offsets, kind, len(texts) + 1, kind.itemsize * texts.offset)
    return np.frombuffer(data or b"", np.uint8), bounds


def content(texts: Any) -> bytes:
    """Return an array's cells, end to end."""
    data, bounds = _layout(texts)
    return data[bounds[0] : bounds[-1]].tobytes()


def end_bytes(texts: Any, last: bool) -> Array:
    """Return each cell's first byte, or its `last`; and 0 for one that is empty or null."""
    data, bounds = _layout(texts)
    if not len(data):
        return np.zeros(len(texts), np.uint8)
    filled = bounds[1:] > bounds[:-1]
    if texts.null_count:
        filled &= texts.is_valid().to_numpy(zero_copy_only=False)
    return data.take(bounds[1:] - 1 if last else bounds[:-1], mode="clip") * filled
