"""Reading a whole column of plain numbers at once, as `Cells` would read them one by one."""

from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.files._sheet import is_missing
from sitr.files.cells._numbers import evident_mark
from sitr.smoothing._threads import resolve_threads

WITNESSES = 100  # cells searched for the decimal mark; if none tells, `Cells` weighs them all
# Arrow reads a point and refuses a comma. Where the mark is not known, it must refuse both.
_TO_POINT = {"comma": bytes.maketrans(b",.", b".,"), None: bytes.maketrans(b".", b",")}


def _ends_in_digit(texts: Any) -> Array:
    """Look at an Arrow string array's own bytes, which is many times faster than a pattern."""
    _, offsets, data = texts.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    found = bounds[1:] > bounds[:-1]
    last = np.frombuffer(data, np.uint8)[bounds[1:][found] - 1]
    found[found] = (last >= ord("0")) & (last <= ord("9"))
    return found


def _cast(texts: Any, mark: str | None) -> Array:
    """Of text that ends in a digit, Arrow takes only what `parse_number` does, to the same bit."""
    pa = import_extra("pyarrow", "cli")
    if mark != "point":
        _, offsets, data = texts.buffers()
        buffers = [None, offsets, pa.py_buffer(data.to_pybytes().translate(_TO_POINT[mark]))]
        texts = pa.Array.from_buffers(texts.type, len(texts), buffers, offset=texts.offset)
    return texts.cast(pa.float64()).to_numpy()


def _parse(column: Any, decimal: str | None) -> Array | None:
    pa = import_extra("pyarrow", "cli")
    present = np.concatenate([_ends_in_digit(chunk) for chunk in column.chunks])
    texts = column if present.all() else column.filter(present)
    # No plain number speaks for the other mark, so the first few settle it for all.
    mark = decimal or evident_mark(texts[:WITNESSES].to_pylist())
    numbers = np.full(len(present), np.nan)
    try:
        with ThreadPoolExecutor(resolve_threads(None)) as pool:
            numbers[present] = np.concatenate([[], *pool.map(_cast, texts.chunks, repeat(mark))])
    except pa.ArrowInvalid:
        return None
    others = [] if present.all() else column.filter(~present).unique().to_pylist()
    return numbers if all(map(is_missing, others)) else None


def plain_numbers(column: Any, decimal: str | None) -> Array | None:
    """Return floats, with NaN for missing; or None, unless every cell is plainly one or other."""
    if not isinstance(column, np.ndarray):
        numbers = _parse(column, decimal)
    else:
        numbers = column.astype(float) if column.dtype.kind in "iuf" else None
    if numbers is not None:
        zero = numbers == 0
        numbers[zero] = numbers[zero][:1]  # To `Cells`, 0 and -0 are one value: the first.
    return numbers
