"""Durations, as numbers of some unit."""

import datetime
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from sitr._typing import Array
from sitr.trial.tables._columns import as_frame

DAY = np.timedelta64(1, "D")
_NAMES = {"Y": "years", "M": "months", "W": "weeks", "D": "days", "h": "hours", "m": "minutes"}


def unit_name(unit: np.timedelta64) -> str:
    code = np.datetime_data(unit.dtype)[0]
    return _NAMES.get(code, f"units of 1 {code}")


def reported_unit(unit: np.timedelta64) -> np.timedelta64:
    """Return the unit of results and saved rules: days, unless `unit` is months or years.

    Those have no fixed length in days.
    """
    return unit if np.datetime_data(unit.dtype)[0] in ("M", "Y") else DAY


def split_duration(value: Any) -> tuple[Any, np.timedelta64 | None]:
    """Return a duration in its reported unit, and the unit that it came in. A number has none."""
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1), DAY
    if not isinstance(value, np.timedelta64):
        return value, None
    if (code := np.datetime_data(value.dtype)[0]) == "generic":
        return float(value.astype(np.int64)), None
    unit = np.timedelta64(1, code)  # type: ignore[call-overload]
    return float(value / reported_unit(unit)), unit


def in_units_of(unit: np.timedelta64, values: Any, name: str) -> Array | None:
    """Return a column of durations as numbers, with NaN for missing; or None if it is not one."""
    column = as_frame(values, name)
    if isinstance(column, nw.DataFrame) and len(column.columns) == 1:
        column = column.get_column(column.columns[0])
    if isinstance(column, nw.Series):
        column = column.to_numpy() if column.dtype in (nw.Duration, nw.Object) else None
    if isinstance(column, list | tuple) or (
        isinstance(column, np.ndarray) and column.dtype.kind == "O"
    ):
        first = next(iter(column), None) if np.iterable(column) else None
        column = (
            np.array(column, "m8[us]")
            if isinstance(first, datetime.timedelta | np.timedelta64)
            else None
        )
    if not isinstance(column, np.ndarray) or column.dtype.kind != "m":
        return None
    try:
        return column / unit
    # numpy cannot divide by months or years, so convert them at their mean length.
    except TypeError:
        return column.astype("m8[us]") / unit.astype("m8[us]")
