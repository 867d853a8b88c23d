"""A cell as text, guarded so that a spreadsheet never evaluates it as a formula."""

import datetime
from typing import Any

from sitr._typing import Array
from sitr.files.cells._numbers import is_number

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def plain_text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if cell != cell else repr(float(cell)).removesuffix(".0")
    return "" if cell is None or type(cell).__name__ in ("NAType", "NaTType") else str(cell)


def as_text(cell: Any) -> str:
    text = plain_text(cell)
    if isinstance(cell, float):
        return text
    risky = text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
    if risky and not is_number(text):
        return f"'{text}"
    return text


def _duration_text(span: datetime.timedelta | None) -> str:
    """Write a duration as a spreadsheet does, such as 30:00:00."""
    if span is None:
        return ""
    hours, rest = divmod(abs(span), datetime.timedelta(hours=1))
    return f"{'-' * (span.days < 0)}{hours:02}{str(rest)[1:]}"


def as_texts(column: Array, labels: dict[Any, str]) -> list[str]:
    """The `labels` stand in for the column's codes."""
    if column.dtype.kind == "m":
        return list(map(_duration_text, column.astype("m8[us]").tolist()))
    cells = column.astype(str).tolist() if column.dtype.kind == "M" else column.tolist()
    return [as_text(labels.get(cell, cell) if labels else cell) for cell in cells]
