"""Writing a table as Parquet, or as a workbook. Unlike text, those are held whole until the end."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from itertools import filterfalse
from typing import IO, Any

import numpy as np

from sitr._extras import import_extra
from sitr.files._cell_text import plain_text
from sitr.files._sheet import UNCALCULATED
from sitr.files.cells._plain import plain_numbers
from sitr.trial.tables._columns import TEMPORAL, is_missing

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_CELL = 2**20 - 1, 2**14, 2**15 - 1  # Excel's own limits
_DIGITS = 15  # that a float, or a workbook, keeps of a number
_NUMBER = rf"^-?(0|[1-9][0-9]{{0,{_DIGITS - 1}}})([.,][0-9]+)?([eE][+-][0-9]{{1,2}})?$"
_ESCAPED = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


@dataclass(frozen=True)
class Layout:
    """What all the batches of a table share."""

    names: list[str]
    n_from_text: int  # leading columns that came from a text file, and so may become numbers
    mark: str | None  # the decimal mark. If it is unknown, a column that needs it stays text.


def _texts(cells: Sequence[Any]) -> Any:
    pa = import_extra("pyarrow", "cli")
    return pa.array([plain_text(cell) or None for cell in cells], pa.large_string())


def as_arrow(column: Any, labels: dict[Any, str]) -> Any:
    """The `labels` stand in for the column's codes. A column of mixed kinds becomes text."""
    pa = import_extra("pyarrow", "cli")
    if not isinstance(column, np.ndarray):
        return column
    if column.dtype != object and not labels:
        return pa.array(column, from_pandas=True)
    cells = [labels.get(cell, cell) for cell in column.tolist()] if labels else column
    cells = [None if c is UNCALCULATED or (type(c) is str and not c) else c for c in cells]
    kinds = set(map(type, filterfalse(is_missing, cells)))
    # Arrow would take a number beside a date for a moment in 1970, and a period for a number.
    if len({issubclass(kind, TEMPORAL) for kind in kinds}) > 1 or any(
        kind.__name__ in ("Period", "Interval") for kind in kinds
    ):
        return _texts(cells)
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return _texts(cells)


def _numbers(texts: Any, mark: str | None) -> Any:
    """Text becomes numbers only where that loses nothing, such as the 0 of 042 or of 250.10."""
    pa, pc = (import_extra(name, "cli") for name in ("pyarrow", "pyarrow.compute"))
    if (numbers := plain_numbers(texts, mark)) is None or (gaps := np.isnan(numbers)).all():
        return texts
    known = texts.filter(pa.array(~gaps))
    if not pc.all(pc.match_substring_regex(known, _NUMBER)).as_py():
        return texts
    if pc.count_distinct(known).as_py() > len(np.unique(numbers[~gaps].view(np.int64))):
        return texts
    are_whole = not pc.any(pc.match_substring_regex(known, "[.,eE]")).as_py()
    return pa.array(numbers, mask=gaps).cast(pa.int64() if are_whole else pa.float64())


def _joined(parts: list[Any], was_text: bool, mark: str | None) -> Any:
    pa, pc = (import_extra(name, "cli") for name in ("pyarrow", "pyarrow.compute"))
    kinds = {part.type for part in parts} - {pa.null()}
    if len(kinds) > 1 or (was_text and kinds <= {pa.string(), pa.large_string()}):
        kinds = {pa.large_string()}
    kind = kinds.pop() if kinds else pa.large_string()
    chunks = (getattr(part, "chunks", [part]) for part in parts)
    column = pa.chunked_array([chunk.cast(kind) for each in chunks for chunk in each], kind)
    if not (was_text and kind == pa.large_string()):
        return column
    return _numbers(pc.if_else(pc.equal(column, ""), None, column), mark)


def _as_shown(column: Any) -> list[Any]:
    """Return Python values. A float32 becomes the decimal that it prints as, such as 0.1."""
    pa = import_extra("pyarrow", "cli")
    if column.type == pa.float32():
        column = column.cast(pa.string()).cast(pa.float64())
    return list(column.to_pylist())


def _cell(sheet: Any, value: Any) -> Any:
    """Return a cell that a workbook shows unchanged, and never evaluates as a formula."""
    if isinstance(value, Decimal) and len(value.normalize().as_tuple().digits) <= _DIGITS:
        value = float(value)
    is_exact = type(value) is not int or abs(value) < 10**_DIGITS
    is_plain = isinstance(value, bool | int) or (type(value) is float and np.isfinite(value))
    is_naive = hasattr(value, "isoformat") and getattr(value, "tzinfo", None) is None
    if value is None or (is_plain and is_exact) or is_naive or isinstance(value, timedelta):
        return value
    if (
        len(text := _ESCAPED.sub(lambda c: f"_x{ord(c[0]):04X}_", plain_text(value)))
        > _LONGEST_CELL
    ):
        raise ValueError(f"a cell has over {_LONGEST_CELL:,} characters, too many for a workbook")
    cell = import_extra("openpyxl.cell", "cli").WriteOnlyCell(sheet, text)
    cell.data_type = "s"
    return cell


def _write_workbook(table: Any, file: IO[bytes]) -> None:
    if table.num_rows > _MOST_ROWS or table.num_columns > _MOST_COLUMNS:
        raise ValueError(
            f"a workbook holds {_MOST_ROWS:,} rows of {_MOST_COLUMNS:,} columns, and there are "
            f"{table.num_rows:,} of {table.num_columns:,}. Write Parquet or CSV"
        )
    book = import_extra("openpyxl", "cli").Workbook(write_only=True)
    sheet = book.create_sheet("predictions")
    sheet.append([_cell(sheet, name) for name in table.column_names])
    for batch in table.to_batches(2**12):
        for row in zip(*map(_as_shown, batch.columns), strict=True):
            sheet.append([_cell(sheet, value) for value in row])
    book.save(file)


def write_table(kind: str, layout: Layout, batches: list[list[Any]], file: IO[bytes]) -> None:
    """Each batch is a list of Arrow columns, one for each of the layout's names."""
    each = enumerate(zip(*batches, strict=True))
    columns = [_joined(list(parts), j < layout.n_from_text, layout.mark) for j, parts in each]
    table = import_extra("pyarrow", "cli").table(columns, layout.names)
    if kind == "xlsx":
        return _write_workbook(table, file)
    return import_extra("pyarrow.parquet", "cli").write_table(table, file)
