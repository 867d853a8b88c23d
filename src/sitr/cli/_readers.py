"""Telling a file's format, and handing it to the reader that knows that format."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from sitr._extras import import_extra
from sitr.cli._delimited import read_delimited
from sitr.cli._parquet import read_parquet
from sitr.cli._sheet import Sheet, Unreadable
from sitr.cli._statistical import READERS, read_statistical
from sitr.cli._text import as_utf8, read_text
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


def _kind_or_text(path: Path) -> str | bytes:
    """Return a file's format; or a text file's content, since a pipe can be read only once."""
    if path.is_dir():
        return "parquet"
    with path.open("rb") as file:
        head, suffix = file.read(32), path.suffix.lower().lstrip(".")
        kind = next((k for mark, k in _SIGNATURES.items() if head.startswith(mark)), None)
        # A workbook has a signature. Text that is only named .xls is read as the text it is.
        if kind is None and suffix not in (*READERS, "parquet"):
            return read_text(file, head, path.name)
        if not file.seekable():
            raise ValueError(f"{path.name} is a pipe, from which only text is read; give a file")
    return kind or suffix


def read_file(options: Namespace, wanted: Sequence[str], needed: Sequence[str] | None) -> Sheet:
    """Read `options.file`. The column names `wanted` show which row, and sheet, is the header.

    Columns that are not `needed` may be left out; None needs them all.
    """
    import_extra("pandas", "cli")
    path = Path(options.file)
    if isinstance(kind := _kind_or_text(path), bytes):
        kind, notes = as_utf8(kind, path.name, options.encoding)
        sheet = read_delimited(kind, path.name, wanted, needed)
        sheet.notes[:0] = notes
    else:
        try:
            if kind in READERS:
                sheet = read_statistical(path, kind, options.encoding, options.sheet)
            elif kind == "parquet":
                sheet = read_parquet(path, needed)
            else:
                sheet = read_workbook(path, kind, wanted, needed or wanted, options.sheet)
        except (Unreadable, ImportError, MemoryError):
            raise
        except Exception as error:  # Each reader has exceptions of its own for a damaged file.
            raise ValueError(f"{path.name} cannot be read as a .{kind} file: {error}") from None
    if len(sheet.rows) == 0:
        raise ValueError(f"{path.name} has no rows of data")
    return sheet
