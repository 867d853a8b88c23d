"""A file as batches of rows, which can be gone through more than once."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from itertools import chain

from sitr._typing import Array
from sitr.files._sheet import HEAD_ROWS, Sheet

_BATCH_CELLS = 2**19  # Larger batches take more memory, and no less time.
_LEAST_ROWS = 2**10  # With fewer, a wide table's time goes on the calls for each column.


def batch_rows(width: int) -> int:
    return max(_BATCH_CELLS // width, _LEAST_ROWS)


class Batches:
    """The batches that have rows. `notes` and `head` are known after one complete pass."""

    def __init__(self, read: Callable[[], Iterator[Sheet]]):
        self._read = read
        self._only: Sheet | None = None  # A file of one batch need not be read again.
        self._begun: list[Iterator[Sheet]] = []  # a reading that `names` has started
        self.notes: list[str] = []
        self.head: list[Array] = []  # as `Sheet.head`, but a column may be in several parts

    def names(self) -> list[str]:
        first = next(sheets := self._read())
        self._begun = [chain([first], sheets)]
        return first.names

    def __iter__(self) -> Iterator[Sheet]:
        notes, head, count = [], [], 0
        sheets = self._begun.pop() if self._begun else [self._only] if self._only else self._read()
        for sheet in sheets:
            notes += sheet.notes
            if len(sheet.rows) and count < HEAD_ROWS:
                head += [column[: HEAD_ROWS - count].copy() for column in sheet.head]
            count += len(sheet.rows)
            if len(sheet.rows):
                yield sheet
        self._only = sheet if len(sheet.rows) == count and sheet.notes == notes else None
        self.notes, self.head = notes, head

    def read_ahead(self, pool: Executor) -> Iterator[Sheet]:
        """Yield each batch while the pool reads the next."""
        sheets = iter(self)
        coming = pool.submit(next, sheets, None)
        while (sheet := coming.result()) is not None:
            coming = pool.submit(next, sheets, None)
            yield sheet
