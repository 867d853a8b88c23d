"""Reading a whole column of plain numbers at once, as `Cells` would read them one by one."""

from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.files._sheet import is_missing
from sitr.files._strings import end_bytes
from sitr.files._threads import all_or_none
from sitr.files.cells._numbers import evident_mark

_WITNESSES = 100  # cells searched for the decimal mark; if none tells, `Cells` weighs them all
# Arrow reads a point and refuses a comma. Where the mark is not known, it must refuse both.
_TO_POINT = {"comma": bytes.maketrans(b",.", b".,"), None: bytes.maketrans(b".", b",")}


def _cast(texts: Any, mark: str | None) -> Array:
    """Parse text that ends in a digit. Whatever Arrow accepts, `parse_number` reads identically."""
    pa = import_extra("pyarrow", "cli")
    if mark != "point":
        _, offsets, data = texts.buffers()
        buffers = [None, offsets, pa.py_buffer(bytes(data or b"").translate(_TO_POINT[mark]))]
        texts = pa.Array.from_buffers(texts.type, len(texts), buffers, offset=texts.offset)
    return texts.cast(pa.float64()).to_numpy()


def _ends_in_digit(texts: Any) -> Array:
    last = end_bytes(texts, last=True)
    return (last >= ord("0")) & (last <= ord("9"))


def _parse_chunk(texts: Any, mark: str | None) -> Array | None:
    pa, present = import_extra("pyarrow", "cli"), _ends_in_digit(texts)
    others = [] if present.all() else texts.filter(pa.array(~present)).unique().to_pylist()
    if not all(cell is None or is_missing(cell) for cell in others):
        return None
    try:
        parsed = _cast(texts.filter(pa.array(present)) if others else texts, mark)
    except pa.ArrowInvalid:
        return None
    if not others:
        return parsed
    numbers = np.full(len(present), np.nan)
    numbers[present] = parsed
    return numbers


def _parse(column: Any, decimal: str | None) -> Array | None:
    # The first few cells choose the mark. Any later cell that needs the other then fails to parse.
    firsts = (c.take(np.flatnonzero(_ends_in_digit(c))[:_WITNESSES]) for c in column.chunks)
    witnesses = islice(chain.from_iterable(first.to_pylist() for first in firsts), _WITNESSES)
    parts = all_or_none(
        partial(_parse_chunk, mark=decimal or evident_mark(witnesses)), column.chunks
    )
    return None if parts is None else np.concatenate([[], *parts])


def plain_numbers(column: Any, decimal: str | None) -> Array | None:
    """Return floats, with NaN for missing; or None if any cell is not plainly one of those."""
    if not isinstance(column, np.ndarray):
        numbers = _parse(column, decimal)
    else:
        numbers = column.astype(float) if column.dtype.kind in "iuf" else None
    if numbers is not None:
        zero = np.flatnonzero(numbers == 0)
        numbers[zero] = numbers[zero[:1]]  # To `Cells`, 0 and -0 are one value: the first.
    return numbers


def telling_rows(column: Any, numbers: Array, mark: str) -> Array:
    """Return the rows of the first number, the first with the mark, and the first unambiguous one.

    A number is ambiguous if its decimal mark could be a thousands mark, as in 1.234. The column
    is one that `plain_numbers` has read by that mark.
    """
    kinds = [~np.isnan(numbers)]
    if not isinstance(column, np.ndarray):
        pc, sign = import_extra("pyarrow.compute", "cli"), "." if mark == "point" else ","
        texts = column.fill_null("")
        kinds.append(kinds[0] & pc.match_substring(texts, sign).to_numpy())
        if kinds[1].any():
            either = rf"^[+-]?[1-9][0-9]{{0,2}}[{sign}][0-9]{{3}}([eE]|$)"  # It may mark thousands.
            kinds.append(kinds[1] & ~pc.match_substring_regex(texts, either).to_numpy())
    return np.unique(np.array([kind.argmax() for kind in kinds if kind.any()], int))
