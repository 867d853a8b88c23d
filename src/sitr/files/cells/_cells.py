"""Turning a column of raw cells into numbers or labels."""

import re
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np

from sitr._document import listed
from sitr._extras import import_extra
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.files._sheet import (
    UNCALCULATED,
    FactorLevels,
    Sheet,
    factorize,
    fold,
    is_missing,
    nested,
    tidy,
)
from sitr.files.cells._dates import duration, is_date, lacks_century, readings
from sitr.files.cells._numbers import evident_mark, is_number, parse_exactly, parse_number
from sitr.files.cells._plain import plain_numbers
from sitr.files.cells._values import (
    ALL_BUT_PADDING,
    SPREADSHEET_ERROR,
    TRIVIA,
    Value,
    as_numbers,
    clean,
    label_key,
    simplest,
)
from sitr.trial.tables._columns import EXACT_FLOATS, TEMPORAL, TRUTH, Column, Label, plain
from sitr.trial.tables._dates import DATE, FEW_DATES, as_temporal, days_of

_STRAY_SHARE = 0.05  # Text rarer than this, among numbers, is a typing error and not a category.
_MANY = 12  # distinct numbers: more than a set of codes is likely to have


class Cells:
    """One column, as its distinct values and each row's position among them.

    A column of plain numbers may have as many values as rows, so they are listed only on demand.
    """

    def __init__(self, sheet: Sheet, name: str, decimal: str | None):
        self._position = j = sheet.find(name)
        self._sheet, self._column, self._decimal = sheet, sheet.columns[j], decimal
        self.name, self.rows = name, sheet.rows
        labels = sheet.labels.get(sheet.names[j], {})
        codes = [tidy(code) for code in labels if isinstance(code, str) and not is_missing(code)]
        numbers = as_numbers(codes, "point", TRIVIA)
        self._kept = set[Label](codes) - set(numbers)  # text that stays as it is
        self.is_factor = isinstance(labels, FactorLevels)
        self._trivia: re.Pattern[str] | None = None
        self.labels = {
            numbers.get(tidy(code), tidy(code)) if isinstance(code, str) else code: tidy(text)
            for code, text in labels.items()
        }

    def _unread(self) -> "Cells":
        """Return the same column, with none of its values cached."""
        return Cells(self._sheet, self.name, self._decimal)

    def as_identifiers(self, levels: bool = False) -> "Cells":
        """Return the column with 042 apart from 42, and unless they are `levels`, 1.10 from 1.1."""
        cells = self._unread()
        cells._trivia = ALL_BUT_PADDING if levels else TRIVIA
        return cells

    def keeping(self, texts: Collection[Label]) -> "Cells":
        """Return the column with these texts kept as text, even if they read as numbers or NA."""
        cells = self._unread()
        cells._kept |= set(texts)
        return cells

    @cached_property
    def plain(self) -> Array | None:
        """The column's numbers, if it has no labels and nothing in it needs a closer look."""
        return None if self.labels else plain_numbers(self._column, self._decimal)

    def _require_values(self, codes: Array, distinct: Array) -> None:
        for code, cell in enumerate(distinct if distinct.dtype == object else ()):
            if cell is UNCALCULATED:
                fault = "a formula that was never calculated. Open the workbook, and save it again"
            elif (
                isinstance(cell, str)
                and SPREADSHEET_ERROR.fullmatch(tidy(cell))
                and not is_missing(cell)
                and tidy(cell) not in self._kept
                and (tidy(cell).strip("#") or _has_numbers(distinct))
            ):
                fault = f"the error {tidy(cell)}. Correct it, or empty the cell if it is missing"
            else:
                continue
            place = self._sheet.place(self._position, int(np.argmax(codes == code)))
            raise ValueError(f"column {self.name!r}, {place}, holds {fault}")

    def factorized(self) -> tuple[Array, Array]:
        """Return each row's code, and the distinct cells as they were saved."""
        try:
            return factorize(self._column)
        except TypeError:
            raise nested(self.name) from None

    @cached_property
    def _distinct(self) -> tuple[Array, list[Value], str, list[Any]]:
        codes, distinct = self.factorized()
        self._require_values(codes, distinct)
        kept = self._kept
        cleaned = [clean(cell, kept) for cell in distinct]
        texts = [value for value in cleaned if isinstance(value, str)]
        mark = self._decimal or evident_mark(texts)
        mark = mark or _mark_from_file(self._sheet, self.name, texts)
        if self._trivia is not None:  # In a workbook, 42 may be a number while 042 is text.
            texts += [str(simplest(v)) for v in cleaned if texts and isinstance(v, int | float)]
        numbers = as_numbers(texts, mark, self._trivia)
        position: dict[Value, int] = {}
        recode = np.full(len(cleaned) + 1, -1)
        firsts = []
        for code, value in enumerate(cleaned):
            if isinstance(value, str) and value not in kept:
                value = numbers.get(value, value)
            if value is not None:
                firsts += [distinct[code]] * (value not in position)
                recode[code] = position.setdefault(value, len(position))
        return recode[codes], list(position), mark, firsts

    @property
    def codes(self) -> Array:
        """Each row's position among `values`, or -1 for missing."""
        return self._distinct[0]

    @property
    def values(self) -> list[Value]:
        """The distinct values: numbers where they read as numbers."""
        return self._distinct[1]

    @property
    def mark(self) -> str:
        """The decimal mark by which the values were read."""
        return self._distinct[2]

    @property
    def saved(self) -> list[Any]:
        """A cell for each of the values, as the file has it."""
        return self._distinct[3]

    @property
    def _holds_dates(self) -> bool:
        """Whether cells are stored as dates. Text such as 5/10/20 may be a dosing schedule."""
        return any(isinstance(cell, TEMPORAL) for cell in self.saved[:50])

    def refuse_dates(self) -> None:
        if self.plain is None and self._holds_dates:
            raise ValueError(
                f"column {self.name!r} holds dates or times; convert them to numbers, such as "
                "days since the trial began"
            )

    @property
    def missing(self) -> Array:
        return self.codes < 0 if self.plain is None else np.isnan(self.plain)

    @property
    def may_be_rounded(self) -> bool:
        """Whether the file held numbers too long for a float, or a workbook, to keep whole."""
        column = self._column
        if (
            not isinstance(column, np.ndarray)
            or self._sheet.delimiter
            or column.dtype.kind not in "fO"
        ):
            return False
        rounded = (float, int) if self._sheet.is_workbook else float
        return any(
            isinstance(cell, rounded) and abs(cell) >= 1e15
            for cell in factorize(column)[1].tolist()
        )

    def counts(self) -> Array:
        return np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]

    def _refuse_text(self, advice: str = "") -> None:
        for code, value in enumerate(self.values):
            if isinstance(value, str):
                row = self.rows[np.argmax(self.codes == code)]
                raise ValueError(
                    f"column {self.name!r} should hold numbers, but row {row} holds {value!r}"
                    + advice
                )

    def _factor_numbers(self) -> list[Any]:
        """Return 1 and 0 for levels that say so, or say yes and no. Otherwise return positions."""
        levels = [str(self.label_of(value)) for value in self.values]
        if all(fold(level) in TRUTH for level in levels):
            return [TRUTH[fold(level)] for level in levels]
        numbers = [parse_number(level, "point") for level in levels]
        if set(numbers) <= {0, 1}:
            return numbers
        if None not in numbers and numbers != self.values:
            pairs = sorted(zip(self.values, levels, strict=True))
            shown = listed([f"{level} as {position:g}" for position, level in pairs], 4)
            warn(
                f"column {self.name!r} is a factor, so its levels count as their positions: "
                f"{shown}. To use the levels' own values, save the column as numbers",
                DataWarning,
            )
        return self.values

    def _by_row(self, numbers: list[Any]) -> Array:
        """Given a number for each of `values`, return each row's, with NaN for missing."""
        return np.array([*numbers, np.nan], float)[self.codes]

    def positions(self) -> Array:
        """Return the position of each row's level in a factor, with NaN for missing."""
        return self._by_row(self.values)

    def numbers(self, advice: str = "") -> Array:
        """Return floats, with NaN for missing. Yes and no, or true and false, are 1 and 0."""
        if self.plain is not None:
            return self.plain
        self.refuse_dates()
        values: list[Any] = self.values
        if self.is_factor:
            values = self._factor_numbers()
        elif all(fold(value) in TRUTH for value in values):
            values = [TRUTH[fold(value)] for value in values]
        else:
            self._refuse_text(advice)
        return self._by_row(values)

    def numbers_for_rule(self) -> Array:
        """As `numbers`, for a covariate that a rule knows as numbers.

        A factor's levels are then those numbers. That is decided on its declared levels, so that
        every batch of a file is read alike.
        """
        if not self.is_factor:
            return self.numbers()
        meant = {
            code: TRUTH.get(fold(level), parse_number(level, "point"))
            for code, level in self.labels.items()
            if not is_missing(level)
        }
        if None not in meant.values():
            return self._by_row([meant.get(value) for value in self.values])
        warn(
            f"column {self.name!r} held numbers in the trial, but is a factor of text here, so its "
            "levels count as their positions: 0, 1, 2 and so on",
            DataWarning,
        )
        return self.positions()

    def kind(self, advice: str = "") -> Literal["numbers", "labels", "dates", "written dates"]:
        """Decide what the column holds. Numbers with stray text are an error.

        Dates in text are "written dates", which serve as labels, if there are at most FEW_DATES
        distinct ones. More are "dates". The Python API keeps more than that as levels, and warns
        its caller to convert the column; the user of a text file has no way to do so.
        """
        if self.plain is not None:
            return "numbers"
        if self._holds_dates:
            return "dates"
        is_text, counts = np.array([isinstance(v, str) for v in self.values], bool), self.counts()
        if not is_text.any():
            are_codes = self.values and all(value in self.labels for value in self.values)
            return "labels" if are_codes else "numbers"
        if 2 * sum(is_date(str(value)) for value in self.values) > len(self.values):
            return "dates" if len(self.values) > FEW_DATES else "written dates"
        stray = counts[is_text].sum()
        mostly_numbers = stray < counts.sum() / 2
        rare = stray <= max(1, _STRAY_SHARE * counts.sum())
        # Such as 12% or $5, which would otherwise become a level each.
        with_units = sum(bool(re.match(r"\W?\s?[0-9]", str(value))) for value in self.values)
        if (mostly_numbers and rare) or with_units > max(_MANY, len(self.values) / 2):
            self._refuse_text(advice)
        return "labels"

    def arms(self) -> Any:
        self.refuse_dates()
        self.kind()
        return self.categories()

    def days(self) -> Column:
        """Return dates or durations as days, whether the file holds them as such or as text."""
        each = [
            cell if isinstance(cell, TEMPORAL) else value
            for cell, value in zip(self.saved, self.values, strict=True)
        ]
        spans = (duration(cell) if isinstance(cell, str) else None for cell in each)
        each = [cell if span is None else span for cell, span in zip(each, spans, strict=True)]
        written = [cell for cell in each if isinstance(cell, str)]
        if odd := [
            c for c in each if not (is_date(c) if isinstance(c, str) else isinstance(c, TEMPORAL))
        ]:
            row = self.rows[np.argmax(self.codes == each.index(odd[0]))]
            raise ValueError(
                f"column {self.name!r} should hold dates or times, but row {row} holds {odd[0]!r}"
            )
        if short := next(filter(lacks_century, written), None):
            raise ValueError(
                f"column {self.name!r} holds dates such as {short!r}, whose century cannot be "
                "told. Write the year with four digits"
            )
        if len(ways := readings(written)) != 1:
            raise ValueError(
                f"column {self.name!r} holds dates such as {written[0]!r}, in which the day and "
                "the month cannot be told apart. Write them as 2024-03-01"
            )
        read = dict(zip(written, as_temporal(np.array(ways.pop()), DATE), strict=True))
        found = days_of([read[cell] if isinstance(cell, str) else cell for cell in each])
        if found is None and each:
            raise ValueError(f"column {self.name!r} mixes dates with times or durations")
        days, unit = (found.values, found.unit) if found else (np.empty(0), DATE)
        return Column(np.append(days, np.nan)[self.codes], unit=unit)

    def label_of(self, value: Value) -> Label:
        return self.labels.get(value) or (
            value if isinstance(value, str) else plain(simplest(value))
        )

    def categories(self) -> Any:
        """Return a pandas Categorical, with levels in order of their codes, or else sorted.

        Labels that differ only in letter case are one level, under its commonest spelling.
        """
        labels = [self.label_of(value) for value in self.values]
        if any(isinstance(label, str) for label in labels):
            spelling: dict[str, Label] = {}
            for code in np.argsort(-self.counts(), kind="stable"):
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
        pandas = import_extra("pandas", "cli")
        exact = any(isinstance(label, int) and abs(label) >= EXACT_FLOATS for label in order)
        return pandas.Categorical.from_codes(codes, pandas.Index(order, object if exact else None))

    def match(self, typed: Label) -> Array:
        """Return which distinct values a label names, by code or by label, in any letter case."""
        number = parse_exactly(tidy(typed), "point")
        found = np.array(
            [label_key(self.label_of(value)) == label_key(typed) for value in self.values], bool
        )
        by_code = [value == number or fold(value) == fold(typed) for value in self.values]
        return found if found.any() else np.array(by_code, bool)


def _has_numbers(cells: Array) -> bool:
    """Whether the other cells are numbers or dates, so that #### is one too wide to show."""
    others = [v for v in map(clean, cells) if v is not None and str(v).strip("#")]
    return bool(others) and all(
        not isinstance(v, str) or is_number(v) or is_date(v) for v in others
    )


def _mark_from_file(sheet: Sheet, name: str, texts: list[str]) -> str:
    """Choose the decimal mark from the other columns, if numbers like 1,234 read either way."""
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
