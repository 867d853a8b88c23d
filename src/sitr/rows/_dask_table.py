"""A pass over a Dask DataFrame: work on each partition, and add the results in a fixed order."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, Self

import numpy as np

from sitr._blas import serial_blas
from sitr._extras import import_extra
from sitr._sums import add

Work = Callable[[Any, int], Any]  # from a partition that has rows, and its number, to sums

_FAN_IN = 8  # results that one task adds
_MARKED_ROWS = 256  # rows of a partition that are hashed, to detect a change between passes
_SCRATCH = 2**26  # bytes, which take memory only as they are used
_PIECE = 2**16  # bytes. glibc maps arrays of twice this size apart from the heap.


class PartitionChanged(ValueError):
    """A partition's rows, or their order, have changed since an earlier pass."""


class DaskTable:
    """A Dask DataFrame's partitions, over which sums are made in passes.

    With `in_order`, each partition is first sorted by a hash of its rows. That is for a table from
    one of Dask's shuffles, whose rows come in no fixed order.
    """

    def __init__(self, table: Any, in_order: bool):
        self._dask = import_extra("dask", "dask")
        # Tuning would join small files, and errors would then name the wrong partition.
        with self._dask.config.set({"optimization.tune.active": False}):
            self._partitions = table.to_delayed()
        self._marks: dict[int, int] | None = None
        self._in_order, self._passes = in_order, 0
        self._announce: Callable[[int], object] | None = None

    def continue_with(self, partitions: list[Any]) -> None:
        """From now on, read these delayed frames, which hold the same rows."""
        self._partitions, self._marks, self._in_order = partitions, None, False

    def divide(self, pieces: Sequence[tuple[int, Callable[[Any], Any]]]) -> None:
        """From now on, read what each function makes of the partition with that number."""
        delayed, old = self._dask.delayed, self._partitions
        if self._in_order:
            old = [delayed(_in_order)(partition) for partition in old]
        self.continue_with([delayed(make)(old[number]) for number, make in pieces])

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
        shared = delayed(_Visit(work, self._in_order), traverse=False)  # sent to each worker once
        results = [
            delayed(_visit)(shared, partition, number, marks.get(number))
            for number, partition in enumerate(self._partitions)
        ]
        while len(results) > 1:
            starts = range(0, len(results), _FAN_IN)
            results = [delayed(_combine)(*results[at : at + _FAN_IN]) for at in starts]
        sums, seen = results[0].compute(optimize_graph=False)
        self._marks = self._marks or seen
        return sums


class _Visit:
    def __init__(self, work: Work, in_order: bool):
        self.work, self.in_order = work, in_order


def _in_order(frame: Any) -> Any:
    hashed = import_extra("pandas.util", "dask").hash_pandas_object
    return frame.take(np.argsort(hashed(frame, index=False).to_numpy()))


def _visit(visit: _Visit, frame: Any, number: int, mark: int | None) -> tuple[Any, dict[int, int]]:
    """Return a partition's sums and, on the first pass, its hash. Later passes check that hash.

    Folds and the sample are drawn by a row's position, so a partition must be the same in each
    pass.
    """
    hashed = import_extra("pandas.util", "dask").hash_pandas_object
    try:
        frame = _in_order(frame) if visit.in_order else frame
        with serial_blas(), _scratch():
            sums = visit.work(frame, number) if len(frame) else None
    except (ValueError, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"in partition {number}, {error}") from None
    some = frame.iloc[:: 1 + len(frame) // _MARKED_ROWS]
    found = hash((len(frame), *hashed(some, index=False).tolist()))
    if mark is not None and found != mark:
        raise PartitionChanged(
            f"partition {number} has changed since it was first read. A fit reads the table "
            "several times: if it is being written to, or is random, save it to Parquet first"
        )
    return sums, {} if mark is not None else {number: found}


@contextmanager
def _scratch() -> Iterator[None]:
    """Leave a gap in the heap, which a task's temporary arrays use again and again.

    Dask starts its workers with glibc set to release at once what is freed at the heap's end, and
    the resulting page faults take as long as the rest of a pass. Freed memory that lies below a
    live array is not released.
    """
    pieces = [np.empty(_PIECE, np.uint8) for _ in range(_SCRATCH // _PIECE)]
    del pieces[:-1]
    yield


def _combine(*results: Sequence[Any]) -> tuple[Any, dict[int, int]]:
    sums, marks = zip(*results, strict=True)
    return reduce(add, sums), {number: mark for found in marks for number, mark in found.items()}
