"""Reading CSV and TSV as people save them."""

import codecs
import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, takewhile
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.cli._sheet import HEAD_ROWS, Sheet, find_header, fold, tidy

HEADER_ROWS = 50  # within which the header must lie
_DELIMITERS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


Record = tuple[int, list[str]]  # the line on which it starts, and its cells


def as_utf8(raw: bytes, source: str, encoding: str | None) -> tuple[bytes, list[str]]:
    """Return a file's text in UTF-8, and a note if its encoding was a guess."""
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and raw.isascii():
        return raw, []
    try:
        text = raw.decode(encoding or "utf-8")
        return text.encode() if encoding else raw, []
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    lenient = raw.decode(errors="replace")
    not_ascii = len(lenient) - len(lenient.encode("ascii", "ignore"))
    if encoding is None and lenient.count("\ufffd") * 2 < not_ascii:
        raise ValueError(f"{source} is UTF-8 text with a damaged character in line {line}")
    if encoding is None and not any(byte in raw for byte in b"\0\x81\x8d\x8f\x90\x9d"):
        note = (
            f"{source} is not UTF-8 (line {line}), so it was read as Windows-1252. If its "
            "letters look wrong, give --encoding."
        )
        return raw.decode("cp1252").encode(), [note]
    raise ValueError(
        f"{source} is not {encoding or 'UTF-8'} text (line {line}), nor another format that sitr "
        "reads. If it is text, give its --encoding"
    )


def _lines(content: bytes) -> Iterator[str]:
    # Only the excerpt that is searched for a header can end within a character.
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", errors="ignore", newline="")


def _records(content: bytes, delimiter: str, source: str) -> Iterator[Record]:
    reader = csv.reader(_lines(content), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{source}, row {line}: {error}. Is a quotation mark left open?") from None


def _read_forgivingly(
    records: Iterable[Record], source: str, names: list[str], delimiter: str, wanted: Sequence[str]
) -> Sheet:
    width, lines, cells, odd = len(names), [], [], None
    for line, record in records:
        if not "".join(record).strip():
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
                f"{delimiter!r} missing, or inside a cell that is not quoted?"
            )
        lines.append(line)
        cells.extend(record[:width])
    notes = [f"Text below the table, from row {odd[0]}, was ignored."] if odd else []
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
            head = islice(_records(content[: 2**20], delimiter, source), HEADER_ROWS)
            return find_header([record for _, record in head], wanted)
        except ValueError:
            return (0, 0), 0

    delimiter = max(_DELIMITERS, key=lambda candidate: best_header(candidate)[0])
    records = islice(_records(content, delimiter, source), best_header(delimiter)[1], None)
    names = [tidy(name) for name in next(records, (0, []))[1]]
    while names and not names[-1]:
        names.pop()
    keys = set(map(fold, names if needed is None else needed))
    chosen = [j for j, name in enumerate(names) if fold(name) in keys]
    first, split = list(islice(records, 1)), None
    if first and chosen:
        split = _split_quickly(content, first[0][0], delimiter, len(names), chosen)
    if split is None:
        return _read_forgivingly(chain(first, records), source, names, delimiter, wanted)
    # The head holds every column, needed or not, so it is read the forgiving way.
    columns, rows = split
    last = rows[:HEAD_ROWS].max(initial=0)
    head = takewhile(lambda record: record[0] <= last, chain(first, records))
    sheet = _read_forgivingly(head, source, names, delimiter, wanted)
    return replace(sheet, columns=columns, rows=rows)
