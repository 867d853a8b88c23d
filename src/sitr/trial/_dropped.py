"""A row that is dropped for lack of an outcome may hold anything, and yet errors must count it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.trial._follow_up import NamedEvents
from sitr.trial.tables._columns import Column, read_column


@dataclass(frozen=True)
class _Named(Column):
    name: Any = None  # An event's may say how it is coded.


def filled_in(values: Any, name: str, dropped: Array | None) -> Any:
    """Return a column in which the rows that are marked have another row's value, or else 1."""
    if values is None or dropped is None or isinstance(values, NamedEvents) or not dropped.any():
        return values
    column = read_column(values, name, len(dropped))
    if not (usable := ~(dropped | column.missing)).any():
        usable = ~column.missing
    if not usable.any():
        return Column(np.where(dropped, 1.0, np.nan))
    # A weight of 0 would hide them from the count of those who were dropped.
    filler = column.values[np.argmax(usable * (1 + (column.values != 0)))]
    filled = np.where(dropped, filler, column.values)
    return _Named(filled, column.levels, name=getattr(values, "name", None))
