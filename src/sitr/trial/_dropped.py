"""Placeholders for rows that are dropped for lack of an outcome.

Their other values may be anything, so they must pass the checks. They stay in place until then, so
that errors give the user's row numbers.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.trial._follow_up import NamedEvents
from sitr.trial.tables._columns import Column, read_column


@dataclass(frozen=True)
class _Named(Column):
    name: Any = None  # An event column's name, such as CNSR, may say how it is coded.


def filled_in(values: Any, name: str, dropped: Array | None) -> Any:
    """Return the column with a valid value in each `dropped` row: another row's, or else 1."""
    if values is None or dropped is None or isinstance(values, NamedEvents) or not dropped.any():
        return values
    column = read_column(values, name, len(dropped))
    if not (usable := ~(dropped | column.missing)).any():
        usable = ~column.missing
    if not usable.any():
        return Column(np.where(dropped, 1.0, np.nan))
    # Prefer a value that is not 0: a weight of 0 would leave these rows out of the count of dropped
    # patients.
    filler = column.values[np.argmax(usable * (1 + (column.values != 0)))]
    filled = np.where(dropped, filler, column.values)
    return _Named(filled, column.levels, name=getattr(values, "name", None))
