"""Writing columns as CSV."""

import codecs
import csv
import io
from collections.abc import Collection, Iterable, Sequence
from typing import IO, Any

from sitr.files._cell_text import as_text, as_texts

_MOVED = 2**22  # bytes held at a time, when a file's content is shifted


def _lines(rows: Iterable[Iterable[str]], delimiter: str) -> bytes:
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(rows)
    return text.getvalue().encode()


def as_csv(
    names: Sequence[str] | None,
    columns: Sequence[Any],
    labels: Sequence[dict[Any, str]],
    numeric: Collection[int] = (),
    delimiter: str = ",",
) -> bytes:
    """Write a table in UTF-8, under any `names`.

    Each column has `labels`, which stand in for its codes. `numeric` has the positions of any that
    `plain_numbers` has read, whose cells need no second look.
    """
    header = b"" if names is None else _lines([map(as_text, names)], delimiter)
    try:
        from sitr.files._arrow_lines import as_lines
    except ImportError:
        return header + _lines(zip(*map(as_texts, columns, labels), strict=True), delimiter)
    return header + as_lines(columns, labels, numeric, delimiter)


def _prepend(file: IO[bytes], carried: bytes) -> None:
    """Put bytes before what a file holds, and leave it at its end."""
    file.seek(0)
    while carried:
        at, displaced = file.tell(), file.read(_MOVED)
        file.seek(at)
        cut = len(displaced) or len(carried)
        file.write((joined := carried + displaced)[:cut])
        carried = joined[cut:]


class CsvFile:
    """Overwrites an open file.

    Once any text is not ASCII, a byte-order mark is put first: Excel needs it to read UTF-8.
    """

    def __init__(self, file: IO[bytes]):
        file.seek(0)
        file.truncate()
        self._file, self._marked = file, False

    def write(self, lines: bytes) -> None:
        if not self._marked and not lines.isascii():
            _prepend(self._file, codecs.BOM_UTF8)
            self._marked = True
        self._file.write(lines)
