"""A cell as text that a spreadsheet shows, and never runs."""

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


def as_texts(column: Array, labels: dict[Any, str]) -> list[str]:
    """The `labels` stand in for the column's codes."""
    cells = column.astype(str).tolist() if column.dtype.kind in "mM" else column.tolist()
    return [as_text(labels.get(cell, cell) if labels else cell) for cell in cells]
