"""Reading a file's columns as they were read in the trial that a saved rule was fitted to."""

from typing import Any

import numpy as np

from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.files.cells._cells import Cells
from sitr.trial.tables._columns import Label
from sitr.trial.tables._dates import as_temporal
from sitr.trial.tables._encoding import Source


def _rounded(label: Label) -> Label | None:
    """Return a whole number as the nearest float has it, or None if no float is that large."""
    if not isinstance(label, int):
        return label
    return int(float(label)) if abs(label) < 1e308 else None


def _aliases(span: np.timedelta64) -> tuple[Label, Label]:
    """Rules of versions 1 to 3 name a duration by its nanoseconds, or as a time of day."""
    clock = (np.datetime64(0, "us") + span.astype("m8[us]")).item().time()
    return int(span.astype("m8[ns]").astype(int)), str(clock)


def as_trained(cells: Cells, source: Source) -> Any:
    """Read a column as the rule expects it: as days, as numbers, or as the rule's levels."""
    if source.unit:
        return as_temporal((days := cells.days()).values, days.unit)
    if source.levels is None:
        return cells.numbers_for_rule()
    cells = cells.keeping(source.levels)
    labels = [cells.label_of(value) for value in cells.values]
    for level in source.levels:
        for code in np.flatnonzero(cells.match(level)):
            labels[code] = labels[code] if labels[code] in source.levels else level
    for j, cell in enumerate(cells.saved):
        if isinstance(cell, np.timedelta64) and labels[j] not in source.levels:
            labels[j] = next((old for old in _aliases(cell) if old in source.levels), labels[j])
    # The first release saved a code of over 15 digits as the nearest float.
    if all(_rounded(level) == level for level in source.levels):
        exact, rounded = labels, map(_rounded, labels)
        labels = [
            near if near is not None and near in source.levels else label
            for label, near in zip(exact, rounded, strict=True)
        ]
        if labels != exact:
            warn(
                f"column {source.name!r} has codes of over 15 digits that match the rule's levels "
                "only when rounded, and are taken as those",
                DataWarning,
            )
    return cells.spelled(labels, list(dict.fromkeys(labels)))
