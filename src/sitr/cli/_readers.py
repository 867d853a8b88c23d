"""Telling a file's format, and reading it with the library that knows that format."""

import io
import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sitr._extras import import_extra
from sitr.cli._delimited import HEADER_ROWS, as_utf8, read_delimited
from sitr.cli._sheet import Sheet, find_header, fold, suggest, tidy

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"HEADER RECORD*******LIB": "xpt",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
}
_STATISTICAL = {
    "xpt": "read_xport",
    "sas7bdat": "read_sas7bdat",
    "dta": "read_dta",
    "sav": "read_sav",
    "zsav": "read_sav",
    "por": "read_por",
}


def _from_frame(frame: Any, source: str, labels: dict[str, dict[Any, str]]) -> Sheet:
    columns = [frame.iloc[:, j].to_numpy() for j in range(frame.shape[1])]
    return Sheet(source, list(map(str, frame.columns)), columns, np.arange(len(frame)) + 1, labels)


def _read_statistical(path: Path, kind: str, encoding: str | None) -> Sheet:
    pyreadstat = import_extra("pyreadstat", "cli")
    read, notes = getattr(pyreadstat, _STATISTICAL[kind]), []
    try:
        frame, meta = read(str(path), **({"encoding": encoding} if encoding else {}))
    except UnicodeDecodeError:
        if encoding:
            raise
        frame, meta = read(str(path), encoding="WINDOWS-1252")
        notes = [f"{path.name} is not UTF-8, so it was read as Windows-1252."]
    labels = dict(meta.variable_value_labels)
    # SAS keeps value labels in a catalogue beside the data.
    catalogues = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
    if kind == "sas7bdat" and (catalogue := next(filter(Path.exists, catalogues), None)):
        formats = pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
        labels = {c: formats[name] for c, name in meta.variable_to_label.items() if name in formats}
    sheet = _from_frame(frame, path.name, labels)
    sheet.notes = notes
    return sheet


def _read_parquet(path: Path) -> Sheet:
    frame = import_extra("pyarrow.parquet", "cli").read_table(path).to_pandas()
    frame = frame.reset_index() if any(frame.index.names) else frame
    labels = {}
    for name in frame.select_dtypes("category"):
        categories = frame[name].cat.categories
        if categories.dtype.kind not in "biuf":  # Keep the order of the levels, as codes.
            labels[str(name)] = dict(enumerate(map(str, categories)))
            frame[name] = frame[name].cat.codes.where(frame[name].notna())
    return _from_frame(frame, path.name, labels)


def _read_workbook(path: Path, kind: str, wanted: Sequence[str], chosen: str | None) -> Sheet:
    engine = "openpyxl" if kind == "xlsx" else "xlrd"
    import_extra(engine, "cli")
    book = import_extra("pandas", "cli").ExcelFile(io.BytesIO(path.read_bytes()), engine=engine)

    def cells(name: str, rows: int | None = None) -> Any:
        return book.parse(name, header=None, dtype=object, na_filter=False, nrows=rows).to_numpy()

    names = [name for name in book.sheet_names if chosen is None or fold(name) == fold(chosen)]
    if not names:
        raise _Unclear(
            f"{path.name} has no sheet {chosen!r}. {suggest(chosen or '', book.sheet_names)}"
        )
    headers = {name: find_header(cells(name, HEADER_ROWS).tolist(), wanted) for name in names}
    best = max(names, key=lambda name: headers[name][0])
    rivals = [name for name in names if headers[name][0][0] == headers[best][0][0] > 0]
    if len(rivals) > 1:
        raise _Unclear(
            f"{path.name} has these columns on several sheets, {rivals}; choose with --sheet"
        )
    grid, top = cells(best), headers[best][1]
    filled = [i for i in range(top + 1, len(grid)) if any(tidy(cell) for cell in grid[i])]
    header = list(map(tidy, grid[top])) if len(grid) else []
    return Sheet(path.name, header, list(grid[filled].T), np.array(filled) + 1)


def _read_whole(file: BinaryIO, head: bytes) -> bytes:
    """Return `head` and the rest. Asked for by size, a large file is not copied on the way."""
    if file.seekable():
        file.seek(-len(head), os.SEEK_CUR)
        head = file.read(os.fstat(file.fileno()).st_size)
    return head + file.read()


class _Unclear(ValueError):
    """A fault that is already explained, unlike a reader's own."""


def read_file(options: Namespace, wanted: Sequence[str], needed: Sequence[str] | None) -> Sheet:
    """Read `options.file`. The column names `wanted` show which row, and sheet, is the header.

    Columns that are not `needed` may be left out; None needs them all.
    """
    import_extra("pandas", "cli")
    path = Path(options.file)
    with path.open("rb") as file:
        head = file.read(32)
        kind = next((k for mark, k in _SIGNATURES.items() if head.startswith(mark)), None)
        kind = kind or path.suffix.lower().lstrip(".")
        # A workbook has a signature. Text that is only named .xls is read as the text it is.
        is_text = kind not in (*_STATISTICAL, "parquet") and not head.startswith(tuple(_SIGNATURES))
        raw = _read_whole(file, head) if is_text else b""
    if is_text:
        raw, notes = as_utf8(raw, path.name, options.encoding)
        sheet = read_delimited(raw, path.name, wanted, needed)
        sheet.notes[:0] = notes
    else:
        try:
            if kind in _STATISTICAL:
                sheet = _read_statistical(path, kind, options.encoding)
            elif kind == "parquet":
                sheet = _read_parquet(path)
            else:
                sheet = _read_workbook(path, kind, wanted, options.sheet)
        except (_Unclear, ImportError, MemoryError):
            raise
        except Exception as error:  # Each reader has exceptions of its own for a damaged file.
            raise ValueError(f"{path.name} cannot be read as a .{kind} file: {error}") from None
    if len(sheet.rows) == 0:
        raise ValueError(f"{path.name} has no rows of data")
    return sheet
