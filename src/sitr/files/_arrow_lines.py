"""Lines of CSV, as `csv` would write `as_text` of each cell, from whole columns in Arrow."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.files._cell_text import as_texts
from sitr.files._sheet import factorize
from sitr.files._strings import content, end_bytes

_TEXT = pa.large_string()  # A batch of long cells may pass the 2 GiB of pa.string().
# Text that `as_text` leaves as it is: by its first character, or as a number with a sign.
_HARMLESS = r"^([^=+\-@[:cntrl:]\x{85}\pZ]|[+-][0-9]+[.,]?[0-9]*([eE][+-]?[0-9]+)?$)"
_QUOTED = '"\r\n'  # A cell with any of these, or the delimiter, goes in quotation marks.
_POSITIONAL = 1e-4, 1e10  # Between these, neither Python nor Arrow writes an exponent.


def _joined(*parts: Any, between: str = "") -> Any:
    each = (pa.scalar(p, _TEXT) if isinstance(p, str) else p for p in (*parts, between))
    return pc.binary_join_element_wise(*each)


def _each_distinct(column: Any, labels: dict[Any, str]) -> Any:
    codes, distinct = factorize(column)
    return pa.array(["", *as_texts(distinct, labels)], _TEXT).take(codes + 1)


def _floats(column: Array) -> Any:
    texts, size = pa.array(column, from_pandas=True).cast(_TEXT).fill_null(""), np.abs(column)
    rest = ((size > 0) & (size < _POSITIONAL[0])) | (size >= _POSITIONAL[1])
    if not rest.any():
        return texts
    return pc.replace_with_mask(texts, pa.array(rest), _each_distinct(column[rest], {}))


def _strings(texts: Any, numeric: bool) -> Any:
    """Narrow down the cells that may need an apostrophe, by ever slower tests."""
    texts = texts.fill_null("") if texts.null_count else texts
    first = end_bytes(texts, last=False)
    # Spaces and signs sort before the point. 0 is the first byte of an empty cell.
    suspect = ((first < ord(".")) & (first > 0)) | (first > ord("~"))
    suspect |= (first == ord("=")) | (first == ord("@"))
    if numeric:  # A sign is then followed by a number.
        suspect &= (first != ord("-")) & (first != ord("+"))
    if suspect.any():
        harmless = pc.match_substring_regex(texts.filter(pa.array(suspect)), _HARMLESS)
        suspect[suspect] = ~harmless.to_numpy(zero_copy_only=False)
    if not suspect.any():
        return texts
    guarded = _each_distinct(texts.filter(pa.array(suspect)), {})
    return pc.replace_with_mask(texts, pa.array(suspect), guarded)


def _texts(column: Any, labels: dict[Any, str], numeric: bool) -> Any:
    if not isinstance(column, np.ndarray):
        texts = column.cast(_TEXT)
        whole = texts.chunk(0) if texts.num_chunks == 1 else texts.combine_chunks()  # which copies
        return _strings(whole, numeric)
    kind = column.dtype.kind
    if kind == "f" and not labels:
        return _floats(column.astype(float))
    if kind in "iu" and not labels:
        return pa.array(column).cast(_TEXT)
    if kind == "M" and not labels:
        return _strings(pa.chunked_array([column.astype(str)]).cast(_TEXT).combine_chunks(), False)
    # In a mixed column, cells that are equal may be written differently, like 1 and True.
    inferred = import_extra("pandas", "cli").api.types.infer_dtype(column)
    if kind == "f" or inferred in ("string", "integer", "boolean"):
        return _each_distinct(column, labels)
    return pa.array(as_texts(column, labels), _TEXT)


def _quoted(texts: Any, delimiter: str) -> Any:
    together = content(texts)
    if not (marks := [mark for mark in _QUOTED + delimiter if mark.encode() in together]):
        return texts
    needed = pc.match_substring_regex(texts, f"[{_QUOTED}{delimiter}]")
    inside = pc.replace_substring(texts, '"', '""') if '"' in marks else texts
    return pc.if_else(needed, _joined('"', inside, '"'), texts)


def as_lines(
    columns: Sequence[Any],
    labels: Sequence[dict[Any, str]],
    numeric: Collection[int],
    delimiter: str,
) -> bytes:
    each = enumerate(zip(columns, labels, strict=True))
    *rest, last = (
        _quoted(_texts(column, named, j in numeric), delimiter) for j, (column, named) in each
    )
    if not rest:  # An empty line would be no row.
        last = pc.replace_substring_regex(last, "^$", '""')
    return content(_joined(*rest, _joined(last, "\r\n"), between=delimiter))
