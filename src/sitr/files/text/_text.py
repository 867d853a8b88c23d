"""A text file's bytes, checked against the size limits, to be read in pieces and more than once."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import IO

from sitr._atomic import scratch_file
from sitr.files._sheet import HEADER_ROWS, MAX_COLUMNS, require_narrow

DELIMITERS = ",;\t|"
_LONGEST_LINE = 2**24  # bytes: room for the most columns, at 256 each
_CHUNK = 2**22
_GLANCE = 2**12  # bytes read at a time in search of a line's end, which is seldom far
_LINE_END = re.compile(rb"\r?\n|\r(?=.)", re.DOTALL)  # A last \r may yet be followed by \n.


@dataclass(frozen=True)
class Text:
    """A stretch of an open file."""

    source: str  # the file's name
    file: IO[bytes]
    start: int
    stop: int

    @classmethod
    def holding(cls, chunks: Iterable[bytes], source: str, closing: ExitStack) -> "Text":
        file = closing.enter_context(scratch_file())
        return cls(source, file, 0, sum(map(file.write, chunks)))

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, part: slice) -> "Text":
        within = range(self.start, self.stop)[part]
        return replace(self, start=within.start, stop=within.stop)

    def read(self) -> bytes:
        self.file.seek(self.start)
        if len(content := self.file.read(len(self))) < len(self):
            raise ValueError(f"{self.source} became shorter while it was being read")
        return content

    def chunks(self) -> Iterator[bytes]:
        return (self[at : at + _CHUNK].read() for at in range(0, len(self), _CHUNK))

    def whole_lines(self, size: int) -> "Text":
        """Return the first `size` bytes, and the rest of the line that they end in."""
        for at in range(size - 1, len(self), _GLANCE):
            if end := _LINE_END.search(self[at : at + _GLANCE + 1].read()):
                return self[: at + end.end()]
        return self

    def rstrip(self, byte: bytes) -> "Text":
        text = self
        while (tail := text[-_GLANCE:].read()).endswith(byte):
            text = text[: len(tail.rstrip(byte)) - len(tail)]
        return text


def _checked_chunks(file: IO[bytes], head: bytes, source: str) -> Iterator[bytes]:
    """Yield a file in pieces, refusing it as soon as a line is too long or too wide."""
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


def open_text(file: IO[bytes], head: bytes, source: str, closing: ExitStack) -> Text:
    """Return `head`, which has been read, and the rest. A pipe is copied, to be read again."""
    chunks = _checked_chunks(file, head, source)
    if not file.seekable():
        return Text.holding(chunks, source, closing)
    size = sum(map(len, chunks))
    return Text(source, file, file.tell() - size, file.tell())
