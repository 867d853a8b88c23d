"""Splitting a well-formed text table with pyarrow, into the cells that `csv` would find.

Well formed means one record a line, each as wide as the header, with quotation marks only around
whole cells. Whatever else a file holds is left to the forgiving reader, to read or to explain.
"""

import codecs
import csv
from collections.abc import Sequence
from threading import Lock
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from sitr._typing import Array
from sitr.files._strings import end_bytes
from sitr.files._threads import all_or_none
from sitr.files.text._text import Text

_BLOCK = 2**22  # bytes at a time: many rows for each call, and little memory beside the file


def _line_bounds(body: memoryview) -> Array:
    """Return where each line starts, and where the last one ends."""
    starts = np.flatnonzero(np.frombuffer(body, np.uint8)[:-1] == ord("\n")) + 1
    return np.concatenate([[0], starts, [len(body)]], dtype=np.int64)


def _all_match(lines: Any, pattern: str) -> bool:
    return not pc.match_substring_regex(lines, rf"^{pattern}\r?\n?$").false_count


def _split_block(
    content: bytes, delimiter: str, width: int, needed: Sequence[int]
) -> tuple[list[Any], Array] | None:
    """Return the `needed` columns alone."""
    body = memoryview(content)
    bounds, buffer = _line_bounds(body), pa.py_buffer(body)
    # csv refuses a very long cell, and pyarrow would drop a byte-order mark.
    if np.diff(bounds).max() > csv.field_size_limit() or body[:3] == codecs.BOM_UTF8:
        return None
    lines = pa.Array.from_buffers(
        pa.large_binary(), len(bounds) - 1, [None, pa.py_buffer(bounds), buffer]
    )
    filled = pc.match_substring_regex(lines, "[[:alnum:].]")
    if not _all_match(lines.filter(pc.invert(filled)), f"[{delimiter} ]*"):
        return None
    # csv skips spaces before a cell, but not inside its quotes, and pyarrow keeps both.
    quoted = b'"' in content
    cell = rf'("([^"\r\n]|"")*"|[^ "{delimiter}\r\n][^"{delimiter}\r\n]*)?'
    if quoted and not _all_match(lines, f"{cell}([{delimiter}]{cell})*"):
        return None

    keys = [str(j) for j in needed]
    try:
        table = arrow_csv.read_csv(
            buffer,
            arrow_csv.ReadOptions(
                column_names=[str(j) for j in range(width)],
                block_size=len(content) + 1,
                use_threads=False,
            ),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                include_columns=keys,
                column_types=dict.fromkeys(keys, pa.string()),
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:  # a row of another width
        return None
    if table.num_rows != len(lines):  # A lone carriage return ends a row too.
        return None
    table = table.filter(filled) if filled.false_count else table
    columns, spaced = table.columns, not quoted and b" " in content
    for j, column in enumerate(columns):
        if spaced and any((end_bytes(c, last=False) == ord(" ")).any() for c in column.chunks):
            columns[j] = pc.ascii_ltrim(column, " ")
    return columns, filled.to_numpy(zero_copy_only=False)


def split_well_formed(
    text: Text, delimiter: str, width: int, needed: Sequence[int]
) -> tuple[list[Any], Array] | None:
    """Split UTF-8 lines, or return None if they are not well formed.

    The result is `width` columns of Arrow strings, None where not `needed`, and whether each line
    is a row. Empty lines are left out.
    """
    blocks, lock = [], Lock()
    while text:
        blocks.append(text.whole_lines(_BLOCK))
        text = text[len(blocks[-1]) :]

    def split(block: Text) -> tuple[list[Any], Array] | None:
        with lock:  # The blocks share one open file.
            content = block.read()
        return _split_block(content, delimiter, width, needed)

    if (parts := all_or_none(split, blocks)) is None:
        return None
    columns: list[Any] = [None] * width
    for at, j in enumerate(needed):
        chunks = [chunk for found, _ in parts for chunk in found[at].chunks]
        columns[j] = pa.chunked_array(chunks, pa.string())
    return columns, np.concatenate([filled for _, filled in parts])
