"""Writing columns as CSV that a spreadsheet shows, and never runs."""

import codecs
import re
from collections.abc import Iterable, Sequence
from typing import IO, Any

import numpy as np

from sitr._atomic import replacing
from sitr._extras import import_extra
from sitr._typing import Array
from sitr.files._sheet import factorize
from sitr.files.cells._numbers import is_number

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_HARMLESS = r"^([[:alnum:]]|-[0-9]+[.,]?[0-9]*$)"  # common text that `_as_text` leaves as it is
_QUOTED = ',"\r\n'  # A cell with any of these goes in quotation marks.
_POSITIONAL = 1e-4, 1e10  # Between these, neither Python nor Arrow writes an exponent.
_BLOCK_CELLS = 2**20  # held as Python strings at a time
_MOVED = 2**22  # bytes held at a time, when a file's content is shifted


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if cell != cell else repr(cell).removesuffix(".0")
    text = "" if cell is None or type(cell).__name__ in ("NAType", "NaTType") else str(cell)
    risky = text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
    if risky and not is_number(text):
        return f"'{text}"
    return text


def _each(column: Array, labels: dict[Any, str]) -> Array:
    cells = column.astype(str).tolist() if column.dtype.kind in "mM" else column.tolist()
    return np.array([_as_text(labels.get(c, c) if labels else c) for c in cells], object)


def _each_distinct(column: Any, labels: dict[Any, str]) -> Array:
    codes, distinct = factorize(column)
    return np.append(_each(distinct, labels), "")[codes]


def _floats(column: Array) -> Array:
    try:
        pa = import_extra("pyarrow", "cli")
    except ImportError:
        return _each(column, {})
    texts = pa.array(column).cast(pa.string()).to_numpy(zero_copy_only=False)
    rest = ~((np.abs(column) >= _POSITIONAL[0]) & (np.abs(column) < _POSITIONAL[1]))
    texts[rest] = _each(column[rest], {})
    return texts


def _texts(column: Any, labels: dict[Any, str]) -> Array:
    """Return `_as_text` of every cell, with as few calls as the kind of column allows."""
    if not isinstance(column, np.ndarray):
        harmless = import_extra("pyarrow.compute", "cli").match_substring_regex(column, _HARMLESS)
        texts, rest = column.to_numpy(), ~harmless.to_numpy()
        texts[rest] = _each_distinct(texts[rest], {})
        return texts
    if column.dtype.kind == "f" and not labels:
        return _floats(column.astype(float))
    # In a mixed column, cells that are equal may be written differently, like 1 and True.
    kind = import_extra("pandas", "cli").api.types.infer_dtype(column)
    uniform = kind in ("string", "integer", "boolean") or column.dtype.kind == "f"
    return (_each_distinct if uniform else _each)(column, labels)


def _quoted(texts: list[str]) -> list[str]:
    together = "".join(texts)
    if not (marks := [mark for mark in _QUOTED if mark in together]):
        return texts
    if marks == [","]:  # With decimal commas, this is most cells.
        return [f'"{text}"' if "," in text else text for text in texts]
    needs_quotes = re.compile(f"[{_QUOTED}]").search
    return ['"' + text.replace('"', '""') + '"' if needs_quotes(text) else text for text in texts]


def _lines(columns: Iterable[list[str]]) -> str:
    """Join cells as `csv` would, but faster, since most columns need no quotation marks."""
    rows = map(",".join, zip(*map(_quoted, columns), strict=True))
    return "\r\n".join([*(row or '""' for row in rows), ""])


def as_csv(
    names: Sequence[str] | None, columns: Sequence[Any], labels: Sequence[dict[Any, str]]
) -> str:
    """Write a table, under any `names`. Each column has `labels`, which stand in for its codes."""
    parts = [] if names is None else [_lines([_as_text(name)] for name in names)]
    step = max(1, _BLOCK_CELLS // len(columns))
    for at in range(0, len(columns[0]), step):
        block = map(_texts, (column[at : at + step] for column in columns), labels)
        parts.append(_lines(texts.tolist() for texts in block))
    return "".join(parts)


def _prepend(file: IO[bytes], carried: bytes) -> None:
    """Put bytes before what a file holds, and leave it at its end."""
    file.seek(0)
    while carried:
        at, displaced = file.tell(), file.read(_MOVED)
        file.seek(at)
        cut = len(displaced) or len(carried)
        file.write((joined := carried + displaced)[:cut])
        carried = joined[cut:]


def write_csv(path: str, texts: Iterable[str]) -> None:
    """Write a file whole, or not at all."""
    with replacing(path) as file:
        marked = False
        for text in texts:
            # Without a byte-order mark, Excel takes UTF-8 for the local code page.
            if not marked and not text.isascii():
                _prepend(file, codecs.BOM_UTF8)
                marked = True
            file.write(text.encode())
