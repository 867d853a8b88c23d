"""Dates and durations among the covariates, as days."""

import datetime
import re
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from sitr._typing import Array
from sitr.trial.tables._columns import TEMPORAL, Column, as_frame, is_missing
from sitr.trial.tables._durations import DAY

DATE, DURATION = "date", "duration"
FEW_DATES = 12  # Up to this many dates may well be meant as levels, such as waves or months.
MEANINGS = {DATE: "dates, which count as days since 1970-01-01", DURATION: "durations, in days"}
_EPOCH = np.datetime64("1970-01-01")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")


def _of_array(array: Array) -> Column:
    if array.dtype.kind == "M":
        return Column((array - _EPOCH).astype("m8[us]") / DAY, unit=DATE)
    return Column(array.astype("m8[us]") / DAY, unit=DURATION)


def _one(value: Any) -> tuple[float, str]:
    """Return a value's days and unit. A time of day is a duration, and zoned times are in UTC."""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value, None) - datetime.datetime.min
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(np.timedelta64(value, "us") / DAY), DURATION
    if isinstance(value, datetime.datetime) and value.utcoffset() is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return float((np.datetime64(value, "us") - _EPOCH) / DAY), DATE


def days_of(cells: Any) -> Column | None:
    """Read date or duration objects as days. Return None unless all values are of one such kind."""
    first = next((cell for cell in cells if not is_missing(cell)), None)
    if not isinstance(first, TEMPORAL):
        return None
    distinct = {cell for cell in cells if not is_missing(cell)}
    if not all(isinstance(cell, TEMPORAL) for cell in distinct):
        return None
    found = {cell: _one(cell) for cell in distinct}
    if len({unit for _, unit in found.values()}) > 1:
        return None
    days = [np.nan if is_missing(cell) else found[cell][0] for cell in cells]
    return Column(np.array(days), unit=found[first][1])


def as_days(values: Any, name: str) -> Column | None:
    """Return a column of dates, times or durations as days, or None if it holds anything else."""
    column = values if type(values) is np.ndarray else as_frame(values, name)
    if isinstance(column, nw.Series):
        if (kind := column.dtype) in (nw.Datetime, nw.Duration):
            is_zoned = getattr(kind, "time_zone", None) is not None
            column = (
                column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
                if is_zoned
                else column
            )
            column = column.to_numpy()
        else:
            column = column.to_list() if kind in (nw.Date, nw.Time, nw.Object) else None
    if isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "mM":
        return _of_array(column)
    is_objects = isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype == object
    return days_of(column) if is_objects or isinstance(column, list | tuple) else None


def from_iso(column: Column) -> Column | None:
    """Return text as days, if all of it is ISO 8601 dates; otherwise None."""
    if not column.levels or not all(type(t) is str and _ISO.fullmatch(t) for t in column.levels):
        return None
    try:
        return _of_array(np.array([*column.levels, "NaT"], "M8[us]")[column.values])
    except ValueError:
        return None


def as_temporal(days: Array, unit: str) -> Array:
    """Undo `as_days`, to the millisecond."""
    spans = np.where(np.isnan(days), 0, days * 86_400_000).round().astype("i8").astype("m8[ms]")
    spans[np.isnan(days)] = np.timedelta64("NaT")
    return spans + _EPOCH if unit == DATE else spans
