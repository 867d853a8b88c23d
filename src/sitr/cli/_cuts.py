"""--by COL=A,B: subgroups between cut points that the user gives."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.files._sheet import Sheet
from sitr.files.cells._cells import Cells
from sitr.files.cells._numbers import parse_number
from sitr.trial._groups import range_labels
from sitr.trial.tables._columns import plain


def column_before_cuts(text: str) -> str:
    return text.rpartition("=")[0].strip() or text


def split_cuts(text: str, sheet: Sheet) -> tuple[str, list[float]]:
    """Return the column that --by names, and any cut points. A column's name may itself have =."""
    if sheet.has(text) or (name := column_before_cuts(text)) == text:
        return text, []
    typed = text.rpartition("=")[2].split(",")
    numbers = (parse_number(part.strip(), "point") for part in typed)
    cuts = [plain(cut) for cut in numbers if cut is not None and math.isfinite(cut)]
    if len(cuts) < len(typed) or any(low >= high for low, high in pairwise(cuts)):
        raise ValueError(
            f"--by takes cut points as numbers in increasing order, like age=50,65; got {text!r}"
        )
    return name, cuts


def _exceeds(values: Array, cut: float) -> Array:
    """A file may hold 0.3 in single precision, as a little more. That is not over a cut at 0.3."""
    single = float(np.float32(cut))
    return (values > cut) & (values != (single if plain(single) == cut else cut))


def cut_column(cells: Cells, kept: Array, cuts: Sequence[float], notes: list[str]) -> Any:
    """Label each kept row with its interval, which includes its upper end. NaN stays missing."""
    if cells.is_factor:
        raise ValueError(f"column {cells.name!r} is a factor. Cut points in --by need numbers")
    values = cells.numbers(". Cut points in --by need numbers")[kept]
    codes = np.where(np.isnan(values), -1, sum(_exceeds(values, cut) for cut in cuts))
    labels = range_labels(list(cuts))
    if empty := [str(label) for code, label in enumerate(labels) if code not in codes]:
        notes.append(f"No row has {cells.name} {' or '.join(empty)}.")
    return import_extra("pandas", "cli").Categorical.from_codes(codes, labels, ordered=True)
