"""Splitting text into records as `csv` does, and noticing a quotation mark that is left open."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

from sitr.files._sheet import is_missing
from sitr.files.cells._numbers import is_number
from sitr.files.text._text import Text

Record = tuple[int, list[str]]  # the line on which it starts, and its cells

_READ_AHEAD = 2**16  # bytes: many lines for each read, and little to waste if few are wanted


@dataclass
class Cursor:
    """How far a UTF-8 text has been read."""

    text: Text
    at: int = 0  # bytes
    line: int = 1  # the next one's number

    def lines(self) -> Iterator[str]:
        while piece := self.text[self.at :].whole_lines(_READ_AHEAD).read():
            for line in piece.splitlines(keepends=True):
                self.at += len(line)
                self.line += 1
                # Only the excerpt that is searched for a header can end within a character.
                yield line.decode(errors="ignore")


def _split(lines: Iterable[str], delimiter: str, **options: Any) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, **options)


@dataclass(frozen=True)
class Shape:
    """What a table's rows look like: for each column, whether it holds numbers, text, or either."""

    delimiter: str
    numeric: list[bool | None]
    gaps: list[bool]  # whether a column has missing values

    @classmethod
    def of(cls, records: Iterable[Record], delimiter: str, width: int) -> "Shape":
        whole = [row for _, row in records if len(row) >= width]
        kinds = [{is_number(r[j]) for r in whole if not is_missing(r[j])} for j in range(width)]
        gaps = [any(is_missing(row[j]) for row in whole) for j in range(width)]
        return cls(delimiter, [kind.pop() if len(kind) == 1 else None for kind in kinds], gaps)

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
            list(_split((re.sub(padding, "", line) for line in lines), self.delimiter, strict=True))
        except (
            csv.Error
        ):  # The mark that closed the cell is not at a cell's end, so it opens another.
            return True
        first, *inner, last = (self._is_row(line, self.gaps) for line in lines)
        loosely = sum(self._is_row(line, repeat(True)) for line in lines[1:-1])
        return (first and last) or any(inner) or loosely > 1


def read_records(cursor: Cursor, delimiter: str, shape: Shape | None = None) -> Iterator[Record]:
    """Given the table's `shape`, a quotation mark that is left open is an error."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for text in cursor.lines():
            taken.append(text)
            yield text
        taken.append("")  # csv reads past a record's last line only within quotation marks.

    line, source = cursor.line, cursor.text.source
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
            line = cursor.line
            taken.clear()
    except csv.Error as error:
        raise ValueError(f"{source}, row {line}: {error}. Is a quotation mark left open?") from None
