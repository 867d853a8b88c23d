"""Which of the user's rows each patient is. A row may be left out, or stand for many patients."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from sitr._checks import as_finite, require
from sitr._typing import Array
from sitr.trial.tables._columns import read_column

NO_PATIENT = "frequency is 0 in every row, so there is no patient"
_PEAK = 3.2  # a fit's peak memory, as a multiple of its input's size

_T = TypeVar("_T", bound=Any)


def read_frequency(frequency: Any, n: int) -> Array | None:
    if frequency is None:
        return None
    name = "frequency"
    counts = as_finite(read_column(frequency, name, n).numbers(name), name)
    is_count = (counts >= 0) & (counts % 1 == 0)
    try:
        require(is_count, counts, name, "count patients, by whole numbers that are 0 or more")
    except ValueError as error:
        raise ValueError(f"{error}. For sampling weights, use sample_weight") from None
    return counts


def _require_room(patients: float, columns: int) -> None:
    if not hasattr(os, "sysconf"):
        return
    needed = _PEAK * 8 * patients * (columns + 2)
    if needed > (room := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")):
        raise ValueError(
            f"frequency adds up to {patients:,.0f} patients, who would take {needed / 1e9:,.0f} GB "
            f"of this machine's {room / 1e9:,.0f}. Use fit_partitions, which does not hold them "
            "all in memory"
        )


@dataclass(frozen=True)
class Origin:
    n: int  # the number of rows that the user gave
    rows: Array | None = None  # each patient's row, in order. None if each row is one patient.

    @classmethod
    def of(cls, kept: Array, frequency: Array | None, columns: int) -> "Origin":
        if frequency is None:
            return cls(len(kept), None if kept.all() else np.flatnonzero(kept))
        _require_room(float(frequency @ kept), columns)
        return cls(len(kept), np.arange(len(kept)).repeat((frequency * kept).astype(np.intp)))

    def of_patients(self, by_row: _T) -> _T:
        """Return a column, or anything else that can `take` rows, with one for each patient."""
        return by_row if self.rows is None else by_row.take(self.rows)

    @property
    def left_out(self) -> Array | None:
        """Mark the rows that have no patient, if there may be any."""
        return None if self.rows is None else np.bincount(self.rows, minlength=self.n) == 0

    def row(self, patient: Any) -> int:
        return int(patient if self.rows is None else self.rows[patient])

    @contextmanager
    def naming_rows(self) -> Iterator[None]:
        """Translate "first: row N" in a ValueError from a patient's position to the user's row."""
        try:
            yield
        except ValueError as error:
            found = re.sub(r"(?<=first: row )\d+", lambda m: str(self.row(int(m[0]))), str(error))
            if found == str(error):
                raise
            raise ValueError(found) from None

    def means(self, by_patient: Array) -> Array:
        """Return each row's mean of (patients, J) values. It is NaN for a row without a patient."""
        if self.rows is None:
            return by_patient
        sums = np.column_stack([np.bincount(self.rows, each, self.n) for each in by_patient.T])
        counts = np.bincount(self.rows, minlength=self.n)[:, None]
        return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)
