"""Telling a file's format, and handing it to the reader that knows that format."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from sitr._extras import import_extra
from sitr.cli._batches import Batches
from sitr.cli._decoding import as_utf8
from sitr.cli._delimited import read_delimited
from sitr.cli._header import read_header
from sitr.cli._parquet import read_parquet
from sitr.cli._sheet import Sheet, Unreadable
from sitr.cli._statistical import READERS, read_statistical
from sitr.cli._text import Text, open_text
from sitr.cli._workbook import read_workbook

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"HEADER RECORD*******LIB": "xpt",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
}


def _kind_or_text(path: Path, closing: ExitStack) -> str | Text:
    """Return a file's format; or a text file's content, since a pipe can be opened only once."""
    if path.is_dir():
        return "parquet"
    file = closing.enter_context(path.open("rb"))
    head, suffix = file.read(32), path.suffix.lower().lstrip(".")
    kind = next((k for mark, k in _SIGNATURES.items() if head.startswith(mark)), None)
    # A workbook has a signature. Text that is only named .xls is read as the text it is.
    if kind is None and suffix not in (*READERS, "parquet"):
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
        raise ValueError(f"{path.name} cannot be read as a .{kind} file: {error}") from None


def _read_binary(
    options: Namespace, kind: str, wanted: Sequence[str], needed: Sequence[str] | None, whole: bool
) -> Iterator[Sheet]:
    with as_format(path := Path(options.file), kind):
        if kind in READERS:
            yield read_statistical(path, kind, options.encoding, options.sheet)
        elif kind == "parquet":
            yield from read_parquet(path, needed, whole)
        else:
            yield read_workbook(path, kind, wanted, needed or wanted, options.sheet)


@contextmanager
def _reader(
    options: Namespace, wanted: Sequence[str], needed: Sequence[str] | None, whole: bool
) -> Iterator[Callable[[], Iterator[Sheet]]]:
    """Give a function that reads the file from its start."""
    import_extra("pandas", "cli")
    path, notes = Path(options.file), list[str]()

    def read() -> Iterator[Sheet]:
        count = 0
        for position, sheet in enumerate(sheets()):
            sheet.notes[:0] = notes if position == 0 else []
            count += len(sheet.rows)
            yield sheet
        if count == 0:
            raise ValueError(f"{path.name} has no rows of data")

    with ExitStack() as closing:
        if isinstance(found := _kind_or_text(path, closing), Text):
            text, notes = as_utf8(found, options.encoding, closing)
            sheets = partial(read_delimited, read_header(text, wanted), needed, whole)
        else:
            sheets = partial(_read_binary, options, found, wanted, needed, whole)
        yield read


def read_file(options: Namespace, wanted: Sequence[str], needed: Sequence[str] | None) -> Sheet:
    """Read `options.file`. The column names `wanted` show which row, and sheet, is the header.

    Columns that are not `needed` may be left out; None needs them all.
    """
    with _reader(options, wanted, needed, whole=True) as read:
        (sheet,) = read()
    return sheet


@contextmanager
def open_batches(options: Namespace, wanted: Sequence[str]) -> Iterator[Batches]:
    """As `read_file` with every column, but text and Parquet come a batch at a time."""
    with _reader(options, wanted, None, whole=False) as read:
        yield Batches(read)
