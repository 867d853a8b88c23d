"""Turning a column of raw cells into numbers or labels."""

import datetime
import re
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.cli._numbers import evident_mark, parse_number
from sitr.cli._plain import plain_numbers
from sitr.cli._sheet import Sheet, factorize, fold, is_missing, tidy
from sitr.trial._columns import Label

_TRUTH = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}
_STRAY_SHARE = 0.05  # Text rarer than this, among numbers, is a slip and not a category.
_MANY = 12  # distinct numbers: more than a set of codes is likely to have


def _clean(cell: Any) -> str | float | None:
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, Real | Decimal):
        return float(cell)
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return None if is_missing(text) else tidy(text)


def _simplest(value: float) -> int | float:
    return int(value) if value.is_integer() else value


class Cells:
    """One column, as its distinct values and each row's position among them.

    A column of plain numbers may have as many values as rows, so they are listed only on demand.
    """

    def __init__(self, sheet: Sheet, name: str, decimal: str | None):
        j = sheet.find(name)
        self._sheet, self._column, self._decimal = sheet, sheet.columns[j], decimal
        self.name, self.rows = name, sheet.rows
        self.labels = {k: tidy(text) for k, text in sheet.labels.get(sheet.names[j], {}).items()}

    @cached_property
    def plain(self) -> Array | None:
        """The column's numbers, if it has no labels and nothing in it needs a closer look."""
        return None if self.labels else plain_numbers(self._column, self._decimal)

    @cached_property
    def _distinct(self) -> tuple[Array, list[str | float], bool]:
        codes, distinct = factorize(self._column)
        dated = any(
            isinstance(c, datetime.date | datetime.time | np.datetime64) for c in distinct[:50]
        )
        cleaned = [_clean(cell) for cell in distinct]
        texts = [value for value in cleaned if isinstance(value, str)]
        mark = self._decimal or evident_mark(texts)
        mark = mark or _mark_from_file(self._sheet, self.name, texts)
        position: dict[str | float, int] = {}
        recode = np.full(len(cleaned) + 1, -1)
        for code, value in enumerate(cleaned):
            if isinstance(value, str) and (number := parse_number(value, mark)) is not None:
                value = number
            if value is not None:
                recode[code] = position.setdefault(value, len(position))
        return recode[codes], list(position), dated

    @property
    def codes(self) -> Array:
        """Each row's position among `values`, or -1 for missing."""
        return self._distinct[0]

    @property
    def values(self) -> list[str | float]:
        """The distinct values: numbers where they read as numbers."""
        return self._distinct[1]

    @property
    def holds_dates(self) -> bool:
        return self._distinct[2]

    @property
    def missing(self) -> Array:
        return self.codes < 0 if self.plain is None else np.isnan(self.plain)

    def _counts(self) -> Array:
        return np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]

    def _refuse_text(self, advice: str = "") -> None:
        for code, value in enumerate(self.values):
            if isinstance(value, str):
                row = self.rows[np.argmax(self.codes == code)]
                raise ValueError(
                    f"column {self.name!r} should hold numbers, but row {row} holds {value!r}"
                    + advice
                )

    def numbers(self, advice: str = "") -> Array:
        """Return floats, with NaN for missing. Yes and no, or true and false, are 1 and 0."""
        if self.plain is not None:
            return self.plain
        values: list[Any] = self.values
        if all(fold(value) in _TRUTH for value in values):
            values = [_TRUTH[fold(value)] for value in values]
        else:
            self._refuse_text(advice)
        return np.array([*values, np.nan])[self.codes]

    def is_numeric(self, advice: str) -> bool:
        """Whether the column holds numbers, not labels. Numbers with stray text are an error."""
        if self.plain is not None:
            return True
        if self.holds_dates:
            raise ValueError(f"column {self.name!r} holds dates or times; convert them to numbers")
        is_text, counts = np.array([isinstance(v, str) for v in self.values], bool), self._counts()
        if not is_text.any():
            return not self.values or not all(value in self.labels for value in self.values)
        stray = counts[is_text].sum()
        mostly_numbers = stray < counts.sum() / 2
        rare = stray <= max(1, _STRAY_SHARE * counts.sum())
        # Such as 12%, $5 or 01/02/2024, which would otherwise become a level each.
        dressed = sum(bool(re.match(r"\W?\s?[0-9]", str(value))) for value in self.values)
        if (mostly_numbers and rare) or dressed > max(_MANY, len(self.values) / 2):
            self._refuse_text(advice)
        return False

    def label_of(self, value: str | float) -> Label:
        return self.labels.get(value) or (value if isinstance(value, str) else _simplest(value))

    def categories(self) -> Any:
        """Return a pandas Categorical: in order of code or sorted, in the commonest case."""
        labels = [self.label_of(value) for value in self.values]
        if any(isinstance(label, str) for label in labels):
            spelling: dict[str, Label] = {}
            for code in np.argsort(-self._counts(), kind="stable"):
                spelling.setdefault(fold(labels[code]), str(labels[code]))
            labels = [spelling[fold(label)] for label in labels]
        by_code = not any(isinstance(value, str) for value in self.values)
        keys: Sequence[Any] = self.values if by_code else labels
        order = dict.fromkeys(
            labels[code] for code in sorted(range(len(keys)), key=keys.__getitem__)
        )
        return self.spelled(labels, list(order))

    def spelled(self, labels: Sequence[Label], order: Sequence[Label]) -> Any:
        position = {label: code for code, label in enumerate(order)}
        codes = np.array([*(position[label] for label in labels), -1])[self.codes]
        return import_extra("pandas", "cli").Categorical.from_codes(codes, order)

    def match(self, typed: Label) -> Array:
        """Return which distinct values a label names, by code or by label, in any letter case."""
        number = parse_number(tidy(typed), "point")
        found = np.array([fold(self.label_of(value)) == fold(typed) for value in self.values], bool)
        return found if found.any() else np.array([value == number for value in self.values], bool)


def _mark_from_file(sheet: Sheet, name: str, texts: list[str]) -> str:
    """Settle a column whose numbers, like 1,234, read either way."""
    either = next((t for t in texts if parse_number(t, "point") != parse_number(t, "comma")), None)
    if either is None:
        return "point"
    others = (tidy(c) for column in sheet.head for c in column if isinstance(c, str))
    if mark := evident_mark(others):
        return mark
    if "," in either or sheet.delimiter == ";":
        raise ValueError(
            f"column {name!r} holds {either!r}, whose mark could be for decimals or for thousands. "
            "Give --decimal point or --decimal comma"
        )
    return "point"
