"""Reading CSV and TSV as people save them."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from sitr.cli._sheet import Sheet, find_header, tidy

HEADER_ROWS = 50  # within which the header must lie
_DELIMITERS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _decode(raw: bytes, source: str, encoding: str | None) -> tuple[str, list[str]]:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    head = raw[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8"), []
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    lenient = raw.decode(errors="replace")
    if encoding is None and lenient.count("\ufffd") * 2 < len(re.findall(r"[^\0-\x7f]", lenient)):
        raise ValueError(f"{source} is UTF-8 text with a damaged character in line {line}")
    if encoding is None and not set(raw) & set(b"\0\x81\x8d\x8f\x90\x9d"):
        note = (
            f"{source} is not UTF-8 (line {line}), so it was read as Windows-1252. If its "
            "letters look wrong, give --encoding."
        )
        return raw.decode("cp1252"), [note]
    raise ValueError(
        f"{source} is not {encoding or 'UTF-8'} text (line {line}), nor another format that sitr "
        "reads. If it is text, give its --encoding"
    )


def _records(text: str, delimiter: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the line on which it starts."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{source}, row {line}: {error}. Is a quotation mark left open?") from None


def read_delimited(raw: bytes, source: str, wanted: Sequence[str], encoding: str | None) -> Sheet:
    text, notes = _decode(raw, source, encoding)
    text = text.rstrip("\x1a")  # the end-of-file mark of old Windows programs
    if "\0" in text:
        raise ValueError(f"{source} is not a text table, nor another format that sitr reads")

    def best_header(delimiter: str) -> tuple[tuple[int, int], int]:
        try:
            head = islice(_records(text[: 2**20], delimiter, source), HEADER_ROWS)
            return find_header([record for _, record in head], wanted)
        except ValueError:
            return (0, 0), 0

    delimiter = max(_DELIMITERS, key=lambda candidate: best_header(candidate)[0])
    records = islice(_records(text, delimiter, source), best_header(delimiter)[1], None)
    names = [tidy(name) for name in next(records, (0, []))[1]]
    while names and not names[-1]:
        names.pop()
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
    if odd:
        notes.append(f"Text below the table, from row {odd[0]}, was ignored.")
    grid = np.array(cells, dtype=object).reshape(len(lines), width)
    return Sheet(source, names, list(grid.T), np.array(lines), delimiter=delimiter, notes=notes)
