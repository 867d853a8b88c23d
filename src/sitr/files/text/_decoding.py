"""Telling a text's encoding from the whole of it, and putting it into UTF-8."""

import codecs
import sys
from collections.abc import Iterator
from contextlib import ExitStack

from sitr.files.text._text import Text

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_IN_CP1252 = b"\0\x81\x8d\x8f\x90\x9d"


class _Undecodable(Exception):
    def __init__(self, line: int):
        self.line = line


def _decoded(text: Text, encoding: str, errors: str = "strict") -> Iterator[str]:
    decoder, done = codecs.getincrementaldecoder(encoding)(errors), 0
    try:
        for chunk in text.chunks():
            done += len(chunk)
            yield decoder.decode(chunk, final=done == len(text))
    except UnicodeDecodeError as error:
        before = text[: done - len(error.object) + error.start]
        raise _Undecodable(1 + sum(chunk.count(b"\n") for chunk in before.chunks())) from None


def _codec(encoding: str, head: bytes) -> str:
    try:
        "".encode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    name = codecs.lookup(encoding).name
    marked = any(head.startswith(mark) for mark, codec in _MARKS.items() if codec == name)
    # Decoded piece by piece, these two need a byte-order mark, or an explicit order.
    return f"{name}-{sys.byteorder[0]}e" if name in ("utf-16", "utf-32") and not marked else name


def _recoded(text: Text, codec: str, closing: ExitStack) -> Text:
    pieces = _decoded(text, codec)
    if codec not in ("utf-8", "utf-8-sig"):
        return Text.holding(map(str.encode, pieces), text.source, closing)
    for _ in pieces:  # It needs checking, but no copy.
        pass
    return text[3:] if codec == "utf-8-sig" and text[:3].read() == codecs.BOM_UTF8 else text


def _is_mostly_utf8(text: Text) -> bool:
    damaged = not_ascii = 0
    for piece in _decoded(text, "utf-8", "replace"):
        damaged += piece.count("\ufffd")
        not_ascii += len(piece) - len(piece.encode("ascii", "ignore"))
    return damaged * 2 < not_ascii


def as_utf8(text: Text, encoding: str | None, closing: ExitStack) -> tuple[Text, list[str]]:
    """Return a file's text in UTF-8, and a note if its encoding was a guess."""
    source, head = text.source, text[:2000].read()
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if head.startswith(mark)), None
    )
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and all(map(bytes.isascii, text.chunks())):
        return text, []
    try:
        return _recoded(text, _codec(encoding or "utf-8", head), closing), []
    except _Undecodable as error:
        line = error.line
    if encoding is None and _is_mostly_utf8(text):
        raise ValueError(f"{source} is UTF-8 text with a damaged character in line {line}")
    if encoding is None and not any(b in chunk for chunk in text.chunks() for b in _NOT_IN_CP1252):
        note = (
            f"{source} is not UTF-8 (line {line}), so it was read as Windows-1252. If its "
            "letters look wrong, give --encoding."
        )
        return _recoded(text, "cp1252", closing), [note]
    raise ValueError(
        f"{source} is not {encoding or 'UTF-8'} text (line {line}), nor another format that sitr "
        "reads. If it is text, give its --encoding"
    )
