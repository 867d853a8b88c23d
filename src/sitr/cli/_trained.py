"""Reading a file's columns as a saved rule's own were."""

from collections.abc import Collection
from typing import Any

import numpy as np

from sitr._warn import warn
from sitr.cli._cells import Cells
from sitr.exceptions import DataWarning
from sitr.trial._columns import Label
from sitr.trial._encoding import Source


def _is_float(label: Label) -> bool:
    return not isinstance(label, int) or (abs(label) < 1e308 and label == float(label))


def _as_rounded(label: Label, levels: Collection[Label]) -> Label:
    """The first release saved a code of over 15 digits as the nearest float."""
    if isinstance(label, int) and abs(label) < 1e308 and float(label) in levels:
        return int(float(label))
    return label


def as_trained(cells: Cells, source: Source) -> Any:
    """Read a column as the rule's own was: as numbers, or as its levels in its spelling."""
    if source.levels is None:
        return cells.numbers()
    cells = cells.keeping(source.levels)
    labels = [cells.label_of(value) for value in cells.values]
    for level in source.levels:
        for code in np.flatnonzero(cells.match(level)):
            labels[code] = labels[code] if labels[code] in source.levels else level
    if all(map(_is_float, source.levels)):
        exact, labels = labels, [_as_rounded(label, source.levels) for label in labels]
        if labels != exact:
            warn(
                f"column {source.name!r} has codes of over 15 digits that match the rule's levels "
                "only when rounded, and are taken as those",
                DataWarning,
            )
    return cells.spelled(labels, list(dict.fromkeys(labels)))


def note_imputed(missing: Any, n_rows: int) -> list[str]:
    """`missing` counts the missing values, by column."""
    counts = [f"{name} {count:,}" for name, count in missing.items() if count]
    note = (
        f"Missing values, of {n_rows:,} rows, were given the trial's average: {', '.join(counts)}."
    )
    return [note] if counts else []
