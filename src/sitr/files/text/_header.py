"""Finding a text table's delimiter and header."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from sitr.files._sheet import HEADER_ROWS, find_header, require_narrow, tidy
from sitr.files.text._records import Cursor, Shape, read_records
from sitr.files.text._text import DELIMITERS, Text

_EXCERPT = 2**22  # bytes that are searched for a header


@dataclass(frozen=True)
class Header:
    names: list[str]
    wanted: Sequence[str]  # the names by which it was found
    shape: Shape
    end: Cursor  # where the rows start


def read_header(text: Text, wanted: Sequence[str]) -> Header:
    """Read the top of UTF-8 text."""
    text = text.rstrip(b"\x1a")  # the end-of-file mark of old Windows programs
    if any(b"\0" in chunk for chunk in text.chunks()):
        raise ValueError(f"{text.source} is not a text table, nor another format that sitr reads")

    def best_header(delimiter: str) -> tuple[tuple[int, int], int]:
        try:
            head = islice(read_records(Cursor(text[:_EXCERPT]), delimiter), HEADER_ROWS)
            return find_header([record for _, record in head], wanted)
        except ValueError:
            return (0, 0), 0

    found = {candidate: best_header(candidate) for candidate in DELIMITERS}
    delimiter = max(found, key=lambda candidate: found[candidate][0])
    top = found[delimiter][1]
    _, header = next(islice(read_records(Cursor(text), delimiter), top, None), (0, []))
    names = list(map(tidy, header))
    while names and not names[-1]:
        names.pop()
    require_narrow(len(names), text.source)
    sample = read_records(Cursor(text[:_EXCERPT]), delimiter)
    shape = Shape.of(islice(sample, top + 1, top + 1 + HEADER_ROWS), delimiter, len(names))
    next(islice(read_records(cursor := Cursor(text), delimiter, shape), top, None), None)
    return Header(names, wanted, shape, cursor)
