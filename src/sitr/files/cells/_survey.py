"""Settling from the whole of a file how its covariates are read, with one batch in memory.

What `Cells` decides of a column, or refuses in it, depends only on which cells occur. So it is
shown a sample that has the first cell of each kind, and its decisions then hold for every batch.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sitr._typing import Array
from sitr.files._batches import Batches
from sitr.files._sheet import Sheet, fold
from sitr.files.cells._cells import Cells
from sitr.files.cells._numbers import parse_number
from sitr.files.cells._plain import WITNESSES
from sitr.files.cells._trained import as_trained
from sitr.files.cells._values import SPREADSHEET_ERROR, clean
from sitr.trial.tables._columns import TRUTH, read_column
from sitr.trial.tables._encoding import Encoding, Source, read_as

Reading = Callable[[Sheet], Any]  # from a batch to one covariate, as the rule's own was
Reword = Callable[[str, Array], str]  # a message that counts rows from 0, and the file's numbers

_VOTERS = 2**17  # distinct cells of each kind, some 15 MB, among which a majority is sought
_SHAPES = 2**12  # that are remembered: a column's numbers come in far fewer shapes than values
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


@dataclass
class _Sample:
    """Of a column of levels, every distinct cell. Of numbers, the first `most` of each kind."""

    source: Source
    decimal: str | None
    most: int = 1
    rows: dict[Any, int] = field(default_factory=dict)  # by cell: where it first occurs
    kinds: Counter[_Kind] = field(default_factory=Counter)
    infinite: int = 0  # rows
    fault: Exception | None = None  # It waits, since a fault in the file's form comes first.

    def add(self, sheet: Sheet) -> None:
        try:
            cells = Cells(sheet, self.source.name, self.decimal)
            if self.source.levels is None and self.most == 1:
                cells = self._abridged(sheet, cells)
            codes, distinct = cells.factorized()
        except (ValueError, TypeError) as error:
            self.fault = self.fault or error
            return
        # Codes are in order of appearance, so each one's first row raises their running maximum.
        rows = cells.rows[np.diff(np.maximum.accumulate(codes), prepend=-1) > 0].tolist()
        if self.source.levels is not None:
            for cell, row in zip(distinct, rows, strict=True):
                self.rows.setdefault(cell, row)
            return
        kinds = list(map(_kind, distinct))
        self.infinite += int(np.array([*(kind.infinite for kind in kinds), False])[codes].sum())
        for cell, row, kind in zip(distinct, rows, kinds, strict=True):
            if self.kinds[kind] < self.most and cell not in self.rows:
                self.kinds[kind] += 1
                self.rows[cell] = row

    def _abridged(self, sheet: Sheet, cells: Cells) -> Cells:
        """Of plain, finite numbers, those after the first few tell nothing new."""
        if cells.plain is None or np.isinf(cells.plain).any():
            return cells
        first = np.flatnonzero(~np.isnan(cells.plain))[:WITNESSES]
        return self._cells(
            sheet, sheet.columns[sheet.find(cells.name)].take(first), sheet.rows[first]
        )

    def _cells(self, like: Sheet, column: Any, rows: Array) -> Cells:
        sheet = replace(like, columns=[column] * len(like.names), rows=rows)
        return Cells(sheet, self.source.name, self.decimal)

    def cells(self, like: Sheet) -> Cells:
        if self.fault:
            raise self.fault
        rows = np.array(list(self.rows.values()), int)
        return self._cells(like, np.fromiter(self.rows, object), rows)


def _take(samples: Sequence[_Sample], batches: Batches) -> Sheet:
    """Fill the samples, and return a sheet with the whole file's head and labels."""
    for sheet in batches:
        for sample in samples:
            sample.add(sheet)
    return replace(sheet, head=batches.head)


def _settle(sample: _Sample, like: Sheet, batches: Batches) -> tuple[Any, Reading]:
    """Return the sample as it is read, and the way to read a batch."""
    source, cells = sample.source, sample.cells(like)
    try:
        values = as_trained(cells, source)
    except ValueError:
        if source.levels is None:  # Which cell is at fault is for the majority to say.
            _take([larger := _Sample(source, sample.decimal, _VOTERS)], batches)
            as_trained(larger.cells(like), source)
        raise
    if source.levels is None:
        mark = cells.mark
        return values, lambda sheet: Cells(sheet, source.name, mark).numbers()
    position = {cell: at for at, cell in enumerate(sample.rows)}

    def levels(sheet: Sheet) -> Any:
        codes, distinct = Cells(sheet, source.name, sample.decimal).factorized()
        if not all(cell in position for cell in distinct):
            raise ValueError(f"{sheet.source} changed while it was being read")
        found = values.take([*(position[cell] for cell in distinct), -1], allow_fill=True)
        return found.remove_unused_categories()[codes]

    return values, levels


def _check(sample: _Sample, values: Any, reword: Reword) -> None:
    """Warn of unseen levels, and refuse infinity, as the rule would for the whole column."""
    name = f"column {sample.source.name!r}"
    if sample.source.levels is not None:
        read_as(read_column(values, name, labels=True), sample.source)
    elif np.isinf(values).any():
        first, count = np.argmax(np.isinf(values)), sample.infinite
        message = (
            f"{name} must be finite; {count} {'row does' if count == 1 else 'rows do'} not "
            f"(first: row {first}, value {values[first]})"
        )
        raise ValueError(reword(message, np.array(list(sample.rows.values()))))


def survey(
    batches: Batches, encoding: Encoding, decimal: str | None, reword: Reword
) -> dict[str, Reading]:
    """Go through a file, raise whatever is wrong with it, and return each covariate's reading."""
    samples = [_Sample(source, decimal) for source in encoding.sources]
    like = _take(samples, batches)
    values, readings = zip(*(_settle(sample, like, batches) for sample in samples), strict=True)
    for j in dict.fromkeys(
        feature.source for feature in encoding.features if feature.kind != "missing"
    ):
        _check(samples[j], values[j], reword)
    return {
        source.name: reading for source, reading in zip(encoding.sources, readings, strict=True)
    }
