"""A pass over a Dask DataFrame: work on each partition, and add the results in a fixed order."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from tempfile import TemporaryDirectory
from typing import Any, Self

import numpy as np

from sitr._blas import serial_blas
from sitr._extras import import_extra
from sitr._sums import add
from sitr.rows._categories import without_categories

Work = Callable[[Any, int], Any]  # from a partition that has rows, and its number, to sums

_FAN_IN = 8  # results that one task adds
_MARKED_ROWS = 256  # of a partition, by which it is known again
_SCRATCH = 2**26  # bytes, which take memory only as they are used
_PIECE = 2**16  # bytes. glibc maps arrays of twice this size apart from the heap.


class Unsteady(ValueError):
    """A partition's rows, or their order, are not what they were."""


class DaskTable:
    """`in_order` first sorts each partition by its contents, for a table that a shuffle made."""

    def __init__(self, table: Any, in_order: bool):
        self._dask, self._table = import_extra("dask", "dask"), table
        self._partitions: list[Any] | None = self._delayed()
        self._marks: dict[int, int] | None = None
        self._in_order, self._passes = in_order, 0
        self._announce: Callable[[int], object] | None = None

    def _delayed(self) -> list[Any]:
        # Tuning would join small files, and errors would then name the wrong partition.
        with self._dask.config.set({"optimization.tune.active": False}):
            return self._table.to_delayed()

    def shuffle(self, column: Hashable) -> None:
        """From now on, have each pass first bring a column's equal values into one partition."""
        meta = without_categories(self._table._meta)
        plain = self._table.map_partitions(without_categories, meta=meta, enforce_metadata=False)
        self._table = plain.shuffle([column], ignore_index=True)
        self._partitions, self._marks, self._in_order = None, None, True

    @contextmanager
    def _reading(self) -> Iterator[list[Any]]:
        if self._partitions is not None:
            yield self._partitions
            return
        # Without a cluster, Dask would leave each shuffle's copy of the table until Python exits.
        with TemporaryDirectory(dir=self._dask.config.get("temporary_directory", None)) as folder:
            with self._dask.config.set(temporary_directory=folder):
                partitions = self._delayed()
            yield partitions

    @contextmanager
    def announcing(self, announce: Callable[[int], object]) -> Iterator[Self]:
        self._announce = announce
        try:
            yield self
        finally:
            self._announce = None

    def sum(self, work: Work) -> Any:
        """Return the sum of `work` over the partitions, or None if all are empty."""
        self._passes += 1
        if self._announce is not None:
            self._announce(self._passes)
        delayed, marks = self._dask.delayed, self._marks or {}
        visit = _Visit(work, self._in_order, self._partitions is None)
        shared = delayed(visit, traverse=False)  # sent to each worker once
        with self._reading() as partitions:
            results = [
                delayed(_visit)(shared, partition, number, marks.get(number))
                for number, partition in enumerate(partitions)
            ]
            while len(results) > 1:
                starts = range(0, len(results), _FAN_IN)
                results = [delayed(_combine)(*results[at : at + _FAN_IN]) for at in starts]
            sums, seen = results[0].compute(optimize_graph=False)
        self._marks = self._marks or seen
        return sums


class _Visit:
    def __init__(self, work: Work, in_order: bool, shuffled: bool):
        self.work, self.in_order, self.shuffled = work, in_order, shuffled


def _visit(visit: _Visit, frame: Any, number: int, mark: int | None) -> tuple[Any, dict[int, int]]:
    """Folds and the sample go by a row's position, so a partition must come the same each time."""
    hashed = import_extra("pandas.util", "dask").hash_pandas_object
    try:
        if visit.in_order:
            frame = frame.take(np.argsort(hashed(frame, index=False).to_numpy()))
        with serial_blas(), _scratch():
            sums = visit.work(frame, number) if len(frame) else None
    except (ValueError, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        where = (
            "among rows that were sorted into strata"
            if visit.shuffled
            else f"in partition {number}"
        )
        raise kind(f"{where}, {error}") from None
    some = frame.iloc[:: 1 + len(frame) // _MARKED_ROWS]
    found = hash((len(frame), *hashed(some, index=False).tolist()))
    if mark is not None and found != mark:
        raise Unsteady(
            f"partition {number} has changed since it was first read. A fit reads the table "
            "several times: if it is being written to, or is random, save it to Parquet first"
        )
    return sums, {} if mark is not None else {number: found}


@contextmanager
def _scratch() -> Iterator[None]:
    """Leave a gap in the heap, which a task's temporary arrays use again and again.

    Dask starts its workers with glibc set to give back at once what is freed at the heap's end, so
    that page faults take as long as the rest of a pass. What lies below a live array is kept.
    """
    pieces = [np.empty(_PIECE, np.uint8) for _ in range(_SCRATCH // _PIECE)]
    del pieces[:-1]
    yield


def _combine(*results: Sequence[Any]) -> tuple[Any, dict[int, int]]:
    sums, marks = zip(*results, strict=True)
    return reduce(add, sums), {number: mark for found in marks for number, mark in found.items()}
