"""Reading CSV and TSV as people save them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.files._batches import batch_rows
from sitr.files._sheet import HEAD_ROWS, Sheet, fold
from sitr.files.cells._numbers import is_number
from sitr.files.text._header import Header
from sitr.files.text._records import Cursor, read_records
from sitr.files.text._text import Text

_BREAK = re.compile("[\r\n]")
_CELL_BYTES = 8  # of a typical cell, to turn a batch's rows into bytes before reading them


@dataclass
class _Forgiving:
    """The slow reader, which takes irregular text, and the irregularities that it has met."""

    source: str
    header: Header
    footnote: int | None = None  # a line of one cell, which is a fault if rows follow
    broken: int = 0  # rows with a line break in a cell
    first_broken: int | None = None

    def read(self, cursor: Cursor, stop: int, most: int | None = None) -> Sheet:
        """Read the records that start before byte `stop`, or the first `most` rows of them."""
        source, names, shape = self.source, self.header.names, self.header.shape
        width, delimiter = len(names), shape.delimiter
        records = read_records(cursor, delimiter, shape)
        lines: list[int] = []
        cells: list[str] = []
        while cursor.at < stop and len(lines) != most and (found := next(records, None)):
            line, record = found
            text = "".join(record)
            if _BREAK.search(text):
                self.broken, self.first_broken = self.broken + 1, self.first_broken or line
            if not text.strip() and not (width == 1 and record == [""]):
                continue
            if len(record) == 1 < width:
                self.footnote = self.footnote or line
                continue
            if self.footnote or len(record) < width or "".join(record[width:]).strip():
                line, count = (self.footnote, 1) if self.footnote else (line, len(record))
                # A wrong name is the likelier fault.
                for name in self.header.wanted[:1]:
                    Sheet(source, names, [], np.empty(0)).find(name)
                raise ValueError(
                    f"{source}, row {line}, has {count} cells, but the header has {width}. Is a "
                    f"{delimiter!r} missing, or inside a cell that is not quoted? Is the file cut "
                    "off?"
                )
            lines.append(line)
            cells.extend(record[:width])
        grid = np.array(cells, dtype=object).reshape(len(lines), width)
        return Sheet(source, names, list(grid.T), np.array(lines), delimiter=delimiter)

    def notes(self) -> Iterator[str]:
        if self.footnote:
            yield f"Text below the table, from row {self.footnote}, was ignored."
        if self.broken:
            yield (
                f"{self.broken:,} rows of {self.source} have a line break between quotation marks, "
                f"which was read as part of a cell (first: row {self.first_broken})."
            )


def _split_quickly(
    piece: Text, delimiter: str, width: int, needed: Sequence[int]
) -> tuple[list[Any], Array] | None:
    """Return the columns, and which lines are rows, if pyarrow can be trusted to."""
    try:
        from sitr.files.text._well_formed import split_well_formed
    except ImportError:
        return None
    return split_well_formed(piece, delimiter, width, needed)


def _as_arrow(sheet: Sheet) -> Sheet:
    """Arrow's strings are the quicker to turn into numbers, and to write."""
    try:
        import pyarrow as pa
    except ImportError:
        return sheet
    return replace(
        sheet, columns=[pa.chunked_array([column], pa.string()) for column in sheet.columns]
    )


def _note_end(text: Text, delimiter: str, width: int, last_row: int) -> list[str]:
    tail, source = text[-200:].read(), text.source
    if not last_row or tail.endswith((b"\n", b"\r")):
        return []
    *_, before, end = [b"", *tail.splitlines()]
    if (
        width > 1
        and before
        and delimiter.encode() not in end
        and is_number(end.decode(errors="replace").strip('"'))
    ):
        raise ValueError(f"{source} is cut off, in the row after row {last_row}")
    return [f"{source} ends without a line break. Check that it is not cut off at row {last_row}."]


def read_delimited(header: Header, needed: Sequence[str] | None, whole: bool) -> Iterator[Sheet]:
    """Yield the rows under a header in batches, or `whole` as one. The last batch has the notes.

    Columns that are not `needed` may be left out; None needs them all.
    """
    names, shape, cursor = header.names, header.shape, replace(header.end)
    text, width = cursor.text, len(names)
    forgiving = _Forgiving(text.source, header)
    keys = set(map(fold, names if needed is None else needed))
    chosen = [j for j, name in enumerate(names) if fold(name) in keys]
    size = len(text) if whole or not width else batch_rows(width) * width * _CELL_BYTES
    count, last_row, ended = 0, 0, False
    while not ended:
        piece, split = text[cursor.at :].whole_lines(max(size, 1)), None
        stop = cursor.at + len(piece)
        if piece and chosen and not forgiving.footnote:
            split = _split_quickly(piece, shape.delimiter, width, chosen)
        if split is None:
            sheet = forgiving.read(cursor, stop)
            sheet = sheet if whole else _as_arrow(sheet)
        else:  # The head holds every column, needed or not, so it is read the forgiving way.
            columns, filled = split
            head = forgiving.read(replace(cursor), stop, most=max(HEAD_ROWS - count, 0))
            sheet = replace(head, columns=columns, rows=cursor.line + np.flatnonzero(filled))
            cursor.at, cursor.line = stop, cursor.line + len(filled)
        count, last_row = count + len(sheet.rows), int(sheet.rows.max(initial=last_row))
        if ended := cursor.at >= len(text):
            sheet.notes = [*forgiving.notes(), *_note_end(text, shape.delimiter, width, last_row)]
        yield sheet
