"""A text file's bytes, within the limits, as UTF-8."""

import codecs
import os
from collections.abc import Iterator
from typing import BinaryIO

from sitr.cli._sheet import HEADER_ROWS, MAX_COLUMNS, require_narrow

DELIMITERS = ",;\t|"
_LONGEST_LINE = 2**24  # bytes: room for the most columns, at 256 each
_CHUNK = 2**22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _checked_chunks(file: BinaryIO, head: bytes, source: str) -> Iterator[bytes]:
    """Yield a file in pieces, refusing it as soon as it is seen to be past a limit."""
    chunk, unended, done = head + file.read(_CHUNK), 0, 0
    for line in chunk.split(b"\n", HEADER_ROWS)[:HEADER_ROWS]:
        if len(line) >= MAX_COLUMNS and b"\r" not in line[:-2]:
            require_narrow(1 + max(line.count(mark.encode()) for mark in DELIMITERS), source)
    while chunk:
        last = chunk.rfind(b"\n")
        last = max(last, chunk.rfind(b"\r", last + 1))
        unended, done = len(chunk) - last - 1 + unended * (last < 0), done + len(chunk)
        if unended > _LONGEST_LINE:
            raise ValueError(
                f"{source} has a line of over {_LONGEST_LINE >> 20} MiB, which is the limit, from "
                f"byte {done - unended}. It is not a text table, or its line breaks are lost"
            )
        yield chunk
        chunk = file.read(_CHUNK)


def read_text(file: BinaryIO, head: bytes, source: str) -> bytes:
    """Return `head`, which has been read, and the rest."""
    if not file.seekable():
        return b"".join(_checked_chunks(file, head, source))
    # Read again, by size, a large file is held only once, and only if it is fit to be.
    size = sum(map(len, _checked_chunks(file, head, source)))
    file.seek(-size, os.SEEK_CUR)
    return file.read(size)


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
