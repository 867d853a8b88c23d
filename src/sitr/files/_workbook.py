"""Reading Excel workbooks. A cell whose value the file does not hold is never taken as empty."""

import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from io import BytesIO, StringIO
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.files._options import ReadOptions
from sitr.files._sheet import (
    HEADER_ROWS,
    UNCALCULATED,
    Sheet,
    Unreadable,
    find_header,
    fold,
    suggest,
    tidy,
)
from sitr.files.cells._values import simplest

Row = list[Any]  # "" for an empty cell
_SheetReader = Callable[[int | None], list[Row]]  # gives a sheet's first rows, or all of them

_STRICT = b"http://purl.oclc.org/ooxml/"
_STRICT_NAME = re.compile(rb"(=[\"'])" + re.escape(_STRICT) + rb"(\w+)/")
_USUAL_NAME = rb"\1http://schemas.openxmlformats.org/\2/2006/"
_MOST_INFLATION = 100  # A real table's XML packs to a tenth or so.
_HARMLESS_BYTES = 2**24
_MOST_ROWS = 2**20  # Excel's own limit
_MOST_GAPS = 2**25  # empty cells: one stray value far from the table can imply billions


@dataclass(frozen=True)
class _MaybeUncalculated:
    """A saved 0 or empty text: a real result, or the placeholder for an uncalculated formula."""

    value: str | int

    def __str__(self) -> str:
        return ""


def _require_compact(gaps: int, rows: int, source: str) -> None:
    if gaps > _MOST_GAPS or rows > _MOST_ROWS:
        raise Unreadable(
            f"{source} spans over {_MOST_GAPS:,} empty cells, or over {_MOST_ROWS:,} rows, which "
            "are the limits. Clear what lies outside the table"
        )


def _inspect_archive(path: Path) -> bool:
    """Refuse a zip bomb. Return whether the workbook asks to be recalculated when opened."""
    with zipfile.ZipFile(path) as archive:
        # zipfile never gives more than a part's stated size.
        size, packed = sum(part.file_size for part in archive.infolist()), path.stat().st_size
        if size > max(_HARMLESS_BYTES, _MOST_INFLATION * packed):
            raise Unreadable(
                f"{path.name} inflates {size // packed}-fold, to {size >> 20} MiB, and the "
                f"limit is {_MOST_INFLATION}-fold. If it is a real table, save it as CSV"
            )
        books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        return any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(book)) for book in books)


def _as_transitional(content: bytes) -> bytes:
    """Strict Open XML differs in its namespaces. openpyxl knows only the usual ones."""
    with zipfile.ZipFile(BytesIO(content)) as old:
        if "_rels/.rels" not in old.namelist() or _STRICT not in old.read("_rels/.rels"):
            return content
        with zipfile.ZipFile(usual := BytesIO(), "w") as new:
            for name in old.namelist():
                new.writestr(name, _STRICT_NAME.sub(_USUAL_NAME, old.read(name)))
    return usual.getvalue()


def _xlsx(path: Path) -> dict[str, _SheetReader]:
    openpyxl, stale = import_extra("openpyxl", "cli"), _inspect_archive(path)
    empty = import_extra("openpyxl.cell.read_only", "cli").EMPTY_CELL

    saved_bytes = _as_transitional(path.read_bytes())

    @cache
    def book(values: bool) -> Any:
        content = BytesIO(saved_bytes)
        return openpyxl.load_workbook(content, read_only=True, data_only=values, keep_links=False)

    def cells(name: str, values: bool) -> Iterator[Any]:
        sheet, gaps = book(values)[name], 0
        sheet.reset_dimensions()  # Stated wrongly, they would cut the table short.
        for count, row in enumerate(sheet.rows, 1):
            gaps += len(row) - len([cell for cell in row if cell is not empty])
            _require_compact(gaps, count, path.name)
            yield row

    def read(name: str, limit: int | None) -> list[Row]:
        rows, formulas = [], {}
        for i, row in enumerate(islice(cells(name, False), limit)):
            rows.append(["" if cell is empty or cell.value is None else cell.value for cell in row])
            if places := [j for j, cell in enumerate(row) if cell.data_type == "f"]:
                formulas[i] = places
        saved: dict[int, dict[int, Any]] = {}
        for i, row in enumerate(islice(cells(name, True), max(formulas, default=-1) + 1)):
            for j in formulas.get(i, ()):  # One that gave empty text is marked as text.
                empty_text = row[j].value is None and row[j].data_type == "str"
                saved.setdefault(j, {})[i] = "" if empty_text else row[j].value
        for j, values in saved.items():
            # A program that cannot calculate saves nothing; or 0, and asks Excel to do it.
            zero = (
                UNCALCULATED
                if all(value == 0 for value in values.values())
                else _MaybeUncalculated(0)
            )
            for i, value in values.items():
                rows[i][j] = (
                    UNCALCULATED if value is None else zero if stale and value == 0 else value
                )
        return rows

    return {sheet.title: partial(read, sheet.title) for sheet in book(False).worksheets}


def _xls(path: Path) -> dict[str, _SheetReader]:
    xlrd = import_extra("xlrd", "cli")
    book = xlrd.open_workbook(path, logfile=StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError):
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value:
            return _MaybeUncalculated("")
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def read(sheet: Any, limit: int | None) -> list[Row]:
        return [list(map(value, row)) for row in islice(sheet.get_rows(), limit)]

    return {sheet.name: partial(read, sheet) for sheet in book.sheets()}


def _choose(
    source: str, sheets: dict[str, _SheetReader], wanted: Sequence[str], chosen: str | None
) -> tuple[str, int]:
    """Return the sheet that has the columns, and its header's place."""
    names = [name for name in sheets if chosen is None or fold(name) == fold(chosen)]
    if not names:
        raise Unreadable(f"{source} has no sheet {chosen!r}. {suggest(chosen or '', list(sheets))}")
    headers = {name: find_header(sheets[name](HEADER_ROWS), wanted) for name in names}
    best = max(names, key=lambda name: headers[name][0])
    rivals = [name for name in names if headers[name][0][0] == headers[best][0][0] > 0]
    if len(rivals) > 1:
        raise Unreadable(
            f"{source} has these columns on several sheets, {rivals}; choose with --sheet"
        )
    return best, headers[best][1]


def _resolve_placeholders(column: Array, name: str, notes: list[str]) -> None:
    """Keep such values, with a warning; but in a column of nothing else they are uncalculated."""
    suspect = [i for i, cell in enumerate(column) if isinstance(cell, _MaybeUncalculated)]
    if suspect and not any(map(tidy, column)):
        column[suspect] = UNCALCULATED
    elif suspect:
        notes.append(
            f"Warning: {len(suspect):,} cells of {name} hold {column[suspect[0]].value!r}, as a "
            "formula that was never calculated would. If so, open the workbook, and save it again."
        )
        column[suspect] = [cell.value for cell in column[suspect]]


def read_workbook(path: Path, kind: str, options: ReadOptions) -> Iterator[Sheet]:
    """Formulas that may never have been calculated are reported only in the columns in use."""
    in_use = options.needed or options.wanted
    sheets = _xlsx(path) if kind == "xlsx" else _xls(path)
    name, top = _choose(path.name, sheets, options.wanted, options.sheet)
    rows = sheets[name](None) or [[]]
    for row in rows:
        while row and isinstance(row[-1], str) and not tidy(row[-1]):
            row.pop()
    header = [tidy(simplest(c)) for c in rows[top]]
    used = [j for j, name in enumerate(header) if fold(name) in map(fold, in_use)]

    def has_data(row: Row) -> bool:  # Formulas are often filled down past the table's end.
        return any(map(tidy, row)) or any(row[j] is UNCALCULATED for j in used if j < len(row))

    filled = [i for i in range(top + 1, len(rows)) if has_data(rows[i])]
    filled = filled or [i for i in range(top + 1, len(rows)) if rows[i]]
    width = max(len(rows[i]) for i in [top, *filled])
    _require_compact(sum(width - len(rows[i]) for i in filled), len(rows), path.name)
    grid = np.full((len(filled), width), "", object)
    for cells, i in zip(grid, filled, strict=True):
        cells[: len(rows[i])] = rows[i]
    header += [""] * (width - len(header))
    sheet = Sheet(path.name, header, list(grid.T), np.array(filled) + 1, is_workbook=True)
    for j, column in enumerate(sheet.columns):
        _resolve_placeholders(column, header[j], sheet.notes if j in used else [])
    yield sheet
