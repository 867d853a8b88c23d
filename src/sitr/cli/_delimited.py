"""Reading CSV and TSV as people save them."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, repeat, takewhile
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.cli._numbers import is_number
from sitr.cli._sheet import (
    HEAD_ROWS,
    HEADER_ROWS,
    Sheet,
    find_header,
    fold,
    is_missing,
    require_narrow,
    tidy,
)
from sitr.cli._text import DELIMITERS

Record = tuple[int, list[str]]  # the line on which it starts, and its cells

_BREAK = re.compile("[\r\n]")
_EXCERPT = 2**22  # bytes that are searched for a header


def _lines(content: bytes) -> Iterator[str]:
    # Only the excerpt that is searched for a header can end within a character.
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", errors="ignore", newline="")


def _split(lines: Iterable[str], delimiter: str, **options: Any) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, **options)


@dataclass(frozen=True)
class _Shape:
    """What a table's rows look like: for each column, whether it holds numbers, text, or either."""

    delimiter: str
    numeric: list[bool | None]
    gaps: list[bool]  # whether a column has missing values

    @classmethod
    def of(cls, records: Iterable[Record], delimiter: str, width: int) -> "_Shape":
        whole = [row for _, row in records if len(row) >= width]
        kinds = [{is_number(r[j]) for r in whole if not is_missing(r[j])} for j in range(width)]
        gaps = [any(is_missing(row[j]) for row in whole) for j in range(width)]
        return cls(delimiter, [own.pop() if len(own) == 1 else None for own in kinds], gaps)

    def _fits(self, cells: list[str], gaps: Iterable[bool]) -> bool:
        width, cells = len(self.numeric), [c if c == '"' else c.replace('"', "") for c in cells]
        if width == 1 or len(cells) < width or any(cells[width:]) or not any(cells):
            return False
        return all(
            gap if is_missing(cell) else numeric in (None, is_number(cell))
            for cell, numeric, gap in zip(cells, self.numeric, gaps, strict=False)
        )

    def _is_row(self, line: str, gaps: Iterable[bool]) -> bool:
        line = line.rstrip("\r\n")
        splits = line.split(self.delimiter), *_split([line], self.delimiter)
        return any(self._fits(cells, gaps) for cells in splits)

    def swallows_rows(self, lines: list[str]) -> bool:
        """Whether a record of several lines is rows run together, and not a cell with breaks."""
        padding = f'(?<=") +(?=[{self.delimiter}\r\n]|$)'
        try:
            list(_split((re.sub(padding, "", own) for own in lines), self.delimiter, strict=True))
        except csv.Error:  # What closed the cell is no cell's end: it opens another.
            return True
        first, *inner, last = (self._is_row(line, self.gaps) for line in lines)
        loosely = sum(self._is_row(line, repeat(True)) for line in lines[1:-1])
        return (first and last) or any(inner) or loosely > 1


def _records(
    content: bytes, delimiter: str, source: str, shape: _Shape | None = None
) -> Iterator[Record]:
    """Given the table's `shape`, a quotation mark that is left open is an error."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for text in _lines(content):
            taken.append(text)
            yield text
        taken.append("")  # csv reads past a record's last line only within quotation marks.

    line = 1
    try:
        for record in _split(lines(), delimiter):
            if shape and len(taken) > 1 and (not taken[-1] or shape.swallows_rows(taken)):
                end = f"row {line + len(taken) - 1}" if taken[-1] else "the end"
                raise ValueError(
                    f"{source}, row {line}, has a quotation mark that is left open, so that its "
                    f"cell runs on to {end}. "
                    "Close or remove it" + ", unless the file is cut off" * (not taken[-1])
                )
            yield line, record
            line += len(taken)
            taken.clear()
    except csv.Error as error:
        raise ValueError(f"{source}, row {line}: {error}. Is a quotation mark left open?") from None


def _read_forgivingly(
    records: Iterable[Record], source: str, names: list[str], delimiter: str, wanted: Sequence[str]
) -> Sheet:
    width, lines, cells, odd, broken = len(names), [], [], None, []
    for line, record in records:
        text = "".join(record)
        broken += [line] * bool(_BREAK.search(text))
        if not text.strip() and not (width == 1 and record == [""]):
            continue
        if len(record) == 1 < width:
            odd = odd or (line, 1)  # a footnote, unless rows follow
            continue
        if odd or len(record) < width or "".join(record[width:]).strip():
            line, count = odd or (line, len(record))
            Sheet(source, names, [], np.empty(0)).find(
                wanted[0]
            )  # A wrong name is the likelier fault.
            raise ValueError(
                f"{source}, row {line}, has {count} cells, but the header has {width}. Is a "
                f"{delimiter!r} missing, or inside a cell that is not quoted? Is the file cut off?"
            )
        lines.append(line)
        cells.extend(record[:width])
    notes = [f"Text below the table, from row {odd[0]}, was ignored."] if odd else []
    if broken:
        notes.append(
            f"{len(broken):,} rows of {source} have a line break between quotation marks, which "
            f"was read as part of a cell (first: row {broken[0]})."
        )
    grid = np.array(cells, dtype=object).reshape(len(lines), width)
    return Sheet(source, names, list(grid.T), np.array(lines), delimiter=delimiter, notes=notes)


def _split_quickly(
    content: bytes, line: int, delimiter: str, width: int, needed: Sequence[int]
) -> tuple[list[Any], Array] | None:
    """Return the columns and the row numbers from `line` on, if pyarrow can be trusted to."""
    try:
        from sitr.cli._well_formed import split_well_formed
    except ImportError:
        return None
    start = sum(len(text.encode()) for text in islice(_lines(content), line - 1))
    split = split_well_formed(content, start, delimiter, width, needed)
    return split and (split[0], split[1] + line)


def read_delimited(
    content: bytes, source: str, wanted: Sequence[str], needed: Sequence[str] | None
) -> Sheet:
    """Read UTF-8 text. Columns that are not `needed` may be left out; None needs them all."""
    content = content.rstrip(b"\x1a")  # the end-of-file mark of old Windows programs
    if b"\0" in content:
        raise ValueError(f"{source} is not a text table, nor another format that sitr reads")

    def best_header(delimiter: str) -> tuple[tuple[int, int], int]:
        try:
            head = islice(_records(content[:_EXCERPT], delimiter, source), HEADER_ROWS)
            return find_header([record for _, record in head], wanted)
        except ValueError:
            return (0, 0), 0

    delimiter = max(DELIMITERS, key=lambda candidate: best_header(candidate)[0])
    top = best_header(delimiter)[1]
    names = [
        tidy(name)
        for name in next(islice(_records(content, delimiter, source), top, None), (0, []))[1]
    ]
    while names and not names[-1]:
        names.pop()
    require_narrow(len(names), source)
    sample = _records(content[:_EXCERPT], delimiter, source)
    shape = _Shape.of(islice(sample, top + 1, top + 1 + HEADER_ROWS), delimiter, len(names))
    records = islice(_records(content, delimiter, source, shape), top + 1, None)
    keys = set(map(fold, names if needed is None else needed))
    chosen = [j for j, name in enumerate(names) if fold(name) in keys]
    first, split = list(islice(records, 1)), None
    if first and chosen:
        split = _split_quickly(content, first[0][0], delimiter, len(names), chosen)
    if split is None:
        sheet = _read_forgivingly(chain(first, records), source, names, delimiter, wanted)
    else:  # The head holds every column, needed or not, so it is read the forgiving way.
        columns, rows = split
        last = rows[:HEAD_ROWS].max(initial=0)
        head = takewhile(lambda record: record[0] <= last, chain(first, records))
        sheet = _read_forgivingly(head, source, names, delimiter, wanted)
        sheet = replace(sheet, columns=columns, rows=rows)
    if len(sheet.rows) and not content.endswith((b"\n", b"\r")):
        *_, before, end = [b"", *content[-200:].splitlines()]
        if (
            len(names) > 1
            and before
            and delimiter.encode() not in end
            and is_number(end.decode(errors="replace").strip('"'))
        ):
            raise ValueError(f"{source} is cut off, in the row after row {sheet.rows[-1]}")
        sheet.notes.append(
            f"{source} ends without a line break. Check that it is not cut off at row "
            f"{sheet.rows[-1]}."
        )
    return sheet
