"""The columns that an outcome may have beside y. `fit`, `score` and `validate` all take these."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.trial._follow_up import NamedEvents
from sitr.trial.tables._columns import Column, read_column


@dataclass(frozen=True)
class OutcomeColumn:
    """In the errors, {} is "model" or "rule"."""

    flag: str  # on the command line
    misplaced: str  # the error where the score does not read it
    lacking: str = ""  # the error where new patients lack it, unless they may


COLUMNS = {
    "event": OutcomeColumn(
        "observed",
        "event was given, but the {} was not fitted to a time to an event",
        "the {} was fitted to a time to an event, so these times need event",
    ),
    "exposure": OutcomeColumn(
        "exposure",
        "exposure is for counts: it needs scale='ratio', and no event",
        "the {} was fitted with exposure, so these counts need theirs",
    ),
    "received": OutcomeColumn(
        "received",
        "received was given, but the {} was not fitted with it, and has no compliers' effects",
        "the {} has the compliers' effects, so these patients need received",
    ),
    "competing": OutcomeColumn(
        "competing",
        "competing was given, but the {} was not fitted to a time to an event",
        "the {} was fitted with a competing event, so these times need competing",
    ),
    "earlier": OutcomeColumn(
        "earlier",
        "earlier visits serve only to predict missing outcomes, and need missing_outcomes='weight'",
    ),
}


@dataclass(frozen=True)
class _Named(Column):
    name: Any = None  # An event's may say how it is coded.


def filled_in(values: Any, name: str, gaps: Array) -> Any:
    """Return a column with another row's value in the rows that are marked, where it has none."""
    if isinstance(values, NamedEvents):
        return values
    column = read_column(values, name, len(gaps))
    if not (lacking := column.missing & gaps).any():
        return values
    if column.missing.all():
        column = Column(np.where(gaps, 1.0, np.nan))
    filled = np.where(lacking, column.values[np.argmin(column.missing)], column.values)
    return _Named(filled, column.levels, name=getattr(values, "name", None))
