"""Settling from the whole of a file how its covariates are read, with one batch in memory.

What `Cells` decides of a column, or refuses in it, depends only on which cells occur. So it is
given a sample that has the first cell of each kind, and its decisions then hold for every batch.

Those decisions can mostly be guessed as the batches come. If the whole file bears out every guess,
it need not be read again.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from sitr._typing import Array
from sitr.files._batches import Batches
from sitr.files._sheet import Sheet, fold
from sitr.files.cells._cells import Cells
from sitr.files.cells._numbers import parse_number
from sitr.files.cells._plain import telling_rows
from sitr.files.cells._trained import as_trained
from sitr.files.cells._values import SPREADSHEET_ERROR, clean
from sitr.trial.tables._columns import TRUTH, Column, Label
from sitr.trial.tables._encoding import Encoding, Source, read_as
from sitr.trial.tables._tables import Table

Reword = Callable[[str, Array], str]  # puts the file's row numbers into a message

_MARKS = "point", "comma"
_VOTERS = 2**17  # distinct cells of each kind (some 15 MB) that vote on the decimal mark
_SHAPES = 2**12  # digit patterns that are cached. A column has far fewer patterns than values.
_TO_SHAPE = str.maketrans("23456789", "11111111")


class _Kind(NamedTuple):
    """What a cell can tell `Cells` of a column that should hold numbers."""

    infinite: bool
    form: tuple[object, ...]


@lru_cache(_SHAPES, typed=True)
def _classify(cell: Any) -> _Kind:
    if not isinstance(value := clean(cell), str):
        infinite = isinstance(value, float) and math.isinf(value)
        return _Kind(infinite, (type(cell), value is None))
    point, comma = parse_number(value, "point"), parse_number(value, "comma")
    if (number := comma if point is None else point) is not None:
        return _Kind(math.isinf(number), ("number", point is None, comma is None, point == comma))
    return _Kind(False, ("text", fold(value) in TRUTH, bool(SPREADSHEET_ERROR.fullmatch(value))))


def _kind(cell: Any) -> _Kind:
    """Outside an exponent, all that matters of a digit is whether it is 0."""
    by_shape = isinstance(cell, str) and "e" not in cell.lower()
    return _classify(cell.translate(_TO_SHAPE) if by_shape else cell)


class Covariates(NamedTuple):
    """One batch's covariates, read as the rule expects them."""

    table: Table
    plain: set[int]  # the positions, in the sheet, of those that are plain numbers


@dataclass
class _Sample:
    """Some of a column's distinct cells, and how its batches are read."""

    source: Source
    decimal: str | None
    rows: dict[Any, int] = field(default_factory=dict)  # by cell: where it first occurs
    fault: Exception | None = None  # deferred, so that a malformed file is reported first

    def add(self, sheet: Sheet) -> None:
        try:
            self._add(sheet)
        except (ValueError, TypeError) as error:
            self.fault = self.fault or error

    def _add(self, sheet: Sheet) -> None:
        raise NotImplementedError

    def _as_cells(self, like: Sheet, rows: dict[Any, int]) -> Cells:
        if self.fault:
            raise self.fault
        columns = [np.fromiter(rows, object)] * len(like.names)
        sheet = replace(like, columns=columns, rows=np.array(list(rows.values()), int))
        return Cells(sheet, self.source.name, self.decimal)


def _first_rows(codes: Array, rows: Array) -> list[int]:
    """Codes are in order of appearance, so each one's first row raises their running maximum."""
    return rows[np.diff(np.maximum.accumulate(codes), prepend=-1) > 0].tolist()


@dataclass
class _Numbers(_Sample):
    """Keeps the first `most` cells of each kind."""

    most: int = 1
    kinds: Counter[_Kind] = field(default_factory=Counter)
    infinite: int = 0  # rows
    mark: str = "point"  # by which a batch is read: a guess, until it is settled
    guessed: set[str] = field(default_factory=set)  # every mark by which a batch has been read
    latest: Cells = field(init=False)  # the last batch, by that mark

    def _add(self, sheet: Sheet) -> None:
        column, rows = sheet.columns[sheet.find(self.source.name)], sheet.rows
        numbers = self._plain(sheet) if self.most == 1 else None
        if numbers is not None and not np.isinf(numbers).any():
            if self._needs_mark() or np.isnan(numbers).all():  # They tell nothing new.
                return
            telling = telling_rows(column, numbers, self.mark)
            column, rows = column.take(telling), rows[telling]
        abridged = replace(sheet, columns=[column] * len(sheet.names), rows=rows)
        codes, distinct = Cells(abridged, self.source.name, self.decimal).factorized()
        kinds = list(map(_kind, distinct))
        self.infinite += int(np.array([*(kind.infinite for kind in kinds), False])[codes].sum())
        for cell, row, kind in zip(distinct, _first_rows(codes, rows), kinds, strict=True):
            if self.kinds[kind] < self.most and cell not in self.rows:
                self.kinds[kind] += 1
                self.rows[cell] = row

    def _plain(self, sheet: Sheet) -> Array | None:
        """Read a batch as plain numbers: by the last mark that served, or else by the other."""
        first, *others = [self.decimal] if self.decimal else dict.fromkeys([self.mark, *_MARKS])
        self.mark, self.latest = first, Cells(sheet, self.source.name, first)
        for other in others if self.latest.plain is None else ():
            if (cells := Cells(sheet, self.source.name, other)).plain is not None:
                self.mark, self.latest = other, cells
        return self.latest.plain

    def _needs_mark(self) -> bool:
        """Whether the sample has a number that only the present mark reads."""
        form = ("number", self.mark != "point", self.mark != "comma", False)
        return _Kind(False, form) in self.kinds

    def guess(self, sheet: Sheet) -> tuple[Column, bool]:
        if self.fault:
            raise self.fault
        self.guessed.add(self.mark)
        return Column(self.latest.numbers_for_rule()), self.latest.plain is not None

    def settle(self, like: Sheet, batches: Batches) -> bool:
        cells = self._as_cells(like, self.rows)
        try:
            self._values = cells.numbers_for_rule()
        except ValueError:  # Name the cell that disagrees with the majority, from a larger sample.
            larger = _Numbers(self.source, self.decimal, most=_VOTERS)
            for sheet in batches:
                larger.add(sheet)
            larger._as_cells(like, larger.rows).numbers_for_rule()
            raise
        self.mark = cells.mark
        return self.guessed <= {self.mark}

    def check(self, reword: Reword) -> None:
        """Refuse infinity, as the rule would for the whole column."""
        if (infinite := np.isinf(self._values)).any():
            first, count = np.argmax(infinite), self.infinite
            message = (
                f"column {self.source.name!r} must be finite; {count} "
                f"{'row does' if count == 1 else 'rows do'} not "
                f"(first: row {first}, value {self._values[first]})"
            )
            raise ValueError(reword(message, np.array(list(self.rows.values()))))

    def read(self, sheet: Sheet) -> tuple[Column, bool]:
        cells = Cells(sheet, self.source.name, self.mark)
        return Column(cells.numbers_for_rule()), cells.plain is not None


@dataclass
class _Levels(_Sample):
    """Keeps every distinct cell."""

    fate: str = ""  # what a warning says happens to levels that the rule does not know
    labels: dict[Any, Label | None] = field(default_factory=dict)  # by cell: guessed, or settled
    latest: tuple[Array, Array] = field(init=False)  # the last batch's codes and distinct cells

    def _add(self, sheet: Sheet) -> None:
        self.latest = codes, distinct = Cells(sheet, self.source.name, self.decimal).factorized()
        for cell, row in zip(distinct, _first_rows(codes, sheet.rows), strict=True):
            self.rows.setdefault(cell, row)

    def _label(self, like: Sheet, rows: dict[Any, int]) -> dict[Any, Label | None]:
        values = as_trained(self._as_cells(like, rows), self.source)
        levels = values.categories.tolist()
        self._column = Column(values.codes, tuple(levels))
        each = zip(rows, values.codes, strict=True)
        return {cell: None if code < 0 else levels[code] for cell, code in each}

    def _coded(self, codes: Array, distinct: Array) -> tuple[Column, bool]:
        labels = [self.labels[cell] for cell in distinct]
        levels = dict.fromkeys(label for label in labels if label is not None)
        position: dict[Label | None, int] = {level: at for at, level in enumerate(levels)}
        recode = np.array([*(position.get(label, -1) for label in labels), -1])
        return Column(recode[codes], tuple(levels)), False

    def guess(self, sheet: Sheet) -> tuple[Column, bool]:
        if self.fault:
            raise self.fault
        if new := {cell: self.rows[cell] for cell in self.latest[1] if cell not in self.labels}:
            self.labels |= self._label(sheet, new)
        return self._coded(*self.latest)

    def settle(self, like: Sheet, batches: Batches) -> bool:
        guessed, self.labels = self.labels, self._label(like, self.rows)
        return guessed.items() <= self.labels.items()

    def check(self, reword: Reword) -> None:
        """Warn of unseen levels, as the rule would for the whole column."""
        read_as(self._column, self.source, self.fate)

    def read(self, sheet: Sheet) -> tuple[Column, bool]:
        codes, distinct = Cells(sheet, self.source.name, self.decimal).factorized()
        if not all(cell in self.labels for cell in distinct):
            raise ValueError(f"{sheet.source} changed while it was being read")
        return self._coded(codes, distinct)


@dataclass
class _Days(_Levels):
    """Keeps every distinct cell too, since any one may show whether the day comes first."""

    def _label(self, like: Sheet, rows: dict[Any, int]) -> dict[Any, Label | None]:
        self._column = days = self._as_cells(like, rows).days()
        if days.missing.all():
            self._column = replace(days, unit=self.source.unit)
        return dict(zip(rows, np.where(days.missing, np.array(None), days.values), strict=True))

    def _coded(self, codes: Array, distinct: Array) -> tuple[Column, bool]:
        days = np.array([*(self.labels[cell] for cell in distinct), None], float)
        return Column(days[codes], unit=self.source.unit), False


def _sample(source: Source, decimal: str | None, fate: str) -> "_Numbers | _Levels":
    if source.levels is None and not source.unit:
        return _Numbers(source, decimal)
    return (_Days if source.unit else _Levels)(source, decimal, fate=fate)


class Survey:
    """`add` every batch, and then `settle`. After that, any batch can be `read`."""

    def __init__(self, encoding: Encoding, decimal: str | None, fate: str):
        self._encoding = encoding
        self._samples = [_sample(source, decimal, fate) for source in encoding.sources]

    def add(self, sheet: Sheet) -> None:
        self._latest = sheet
        for sample in self._samples:
            sample.add(sheet)

    def guess(self) -> Covariates:
        """Read the batch that was added last, by what is known so far. An error is not final."""
        sheet = self._latest
        return self._together(sheet, [sample.guess(sheet) for sample in self._samples])

    def settle(self, batches: Batches, reword: Reword) -> bool:
        """Raise whatever is wrong with the file, and return whether every guess was right."""
        like = replace(self._latest, head=batches.head)
        right = [sample.settle(like, batches) for sample in self._samples]
        for j in dict.fromkeys(f.source for f in self._encoding.features if f.kind != "missing"):
            self._samples[j].check(reword)
        return all(right)

    def read(self, sheet: Sheet) -> Covariates:
        return self._together(sheet, [sample.read(sheet) for sample in self._samples])

    def _together(self, sheet: Sheet, found: list[tuple[Column, bool]]) -> Covariates:
        if not (names := tuple(source.name for source in self._encoding.sources)):
            return Covariates(Table((), True, (), np.empty((len(sheet.rows), 0))), set())
        columns, plain = zip(*found, strict=True)
        return Covariates(Table(names, True, columns), set(map(sheet.find, compress(names, plain))))
