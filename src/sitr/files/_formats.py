"""Telling a file's format, and handing it to the reader that knows that format."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from sitr._extras import import_extra
from sitr.files._batches import Batches
from sitr.files._options import ReadOptions
from sitr.files._parquet import read_parquet
from sitr.files._sheet import Sheet, Unreadable, damaged, require_rows
from sitr.files._statistical import read_statistical
from sitr.files._workbook import read_workbook
from sitr.files.text._decoding import as_utf8
from sitr.files.text._delimited import read_delimited
from sitr.files.text._header import read_header
from sitr.files.text._text import Text, open_text

_SIGNATURE_BYTES = 32


@dataclass(frozen=True)
class Format:
    read: Callable[[Path, str, ReadOptions], Iterator[Sheet]]  # takes its own key in FORMATS
    signatures: tuple[bytes, ...] = ()  # A file that starts with one is of this format.
    by_suffix: bool = True  # whether a file without a signature is known by its name


# By suffix. Anything else is delimited text, as is text that is only named like a workbook.
FORMATS = {
    "xlsx": Format(read_workbook, (b"PK\x03\x04",), by_suffix=False),
    "xls": Format(read_workbook, (b"\xd0\xcf\x11\xe0",), by_suffix=False),
    "parquet": Format(read_parquet, (b"PAR1",)),
    "xpt": Format(read_statistical, (b"HEADER RECORD*******LIB",)),
    "sas7bdat": Format(read_statistical, (bytes(12) + b"\xc2\xea\x81\x60",)),
    "dta": Format(read_statistical, (b"<stata_dta>",)),
    "sav": Format(read_statistical, (b"$FL2", b"$FL3")),
    "zsav": Format(read_statistical),
    "por": Format(read_statistical),
}


def _signed_as(head: bytes) -> str | None:
    return next(
        (kind for kind, known in FORMATS.items() if head.startswith(known.signatures)), None
    )


def is_parquet(path: Path) -> bool:
    """Whether it is a folder, or starts as Parquet does."""
    if path.is_dir():
        return True
    with path.open("rb") as file:
        return _signed_as(file.read(_SIGNATURE_BYTES)) == "parquet"


def _kind_or_text(path: Path, closing: ExitStack) -> str | Text:
    """Return a file's format; or a text file's content, since a pipe can be opened only once."""
    if path.is_dir():
        return "parquet"
    file = closing.enter_context(path.open("rb"))
    head, suffix = file.read(_SIGNATURE_BYTES), path.suffix.lower().lstrip(".")
    kind = _signed_as(head)
    if kind is None and not (suffix in FORMATS and FORMATS[suffix].by_suffix):
        return open_text(file, head, path.name, closing)
    if not file.seekable():
        raise ValueError(f"{path.name} is a pipe, from which only text is read; give a file")
    return kind or suffix


@contextmanager
def as_format(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (Unreadable, ImportError, MemoryError):
        raise
    except Exception as error:  # Each reader has exceptions of its own for a damaged file.
        raise damaged(path.name, kind, error) from None


def _read_binary(path: Path, kind: str, options: ReadOptions) -> Iterator[Sheet]:
    with as_format(path, kind):
        yield from FORMATS[kind].read(path, kind, options)


@contextmanager
def _reader(path: Path, options: ReadOptions) -> Iterator[Callable[[], Iterator[Sheet]]]:
    """Give a function that reads the file from its start."""
    import_extra("pandas", "cli")
    notes: list[str] = []

    def read() -> Iterator[Sheet]:
        count = 0
        for position, sheet in enumerate(sheets()):
            sheet.notes[:0] = notes if position == 0 else []
            count += len(sheet.rows)
            yield sheet
        require_rows(count, path.name)

    with ExitStack() as closing:
        if isinstance(found := _kind_or_text(path, closing), Text):
            text, notes = as_utf8(found, options.encoding, closing)
            header = read_header(text, options.wanted)
            sheets = partial(read_delimited, header, options.needs(header.names), options.whole)
        else:
            sheets = partial(_read_binary, path, found, options)
        yield read


def read_file(path: Path, options: ReadOptions) -> Sheet:
    with _reader(path, replace(options, whole=True)) as read:
        (sheet,) = read()
    return sheet


@contextmanager
def open_batches(path: Path, options: ReadOptions) -> Iterator[Batches]:
    """As `read_file`, but text and Parquet come a batch at a time."""
    with _reader(path, replace(options, whole=False)) as read:
        yield Batches(read)
