"""A partitioned table of counts, as pieces that have a row for each patient."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from sitr.rows._dask_table import DaskTable
from sitr.rows._roles import Roles
from sitr.trial._origin import NO_PATIENT, read_frequency

_CELLS = 2**22  # of a piece: 32 MiB


def _counts(roles: Roles, frame: Any) -> Any:
    return read_frequency(frame[roles.frequency], len(frame))


def _patients(roles: Roles, frame: Any, number: int) -> Counter[int]:
    roles.read(frame)  # Check the rows now, while an error can name the user's row.
    return Counter({number: int(_counts(roles, frame).sum())})


def _piece(roles: Roles, place: int, count: int, frame: Any) -> Any:
    """Return every `count`th patient, in random order, so that no block holds one kind alone."""
    ends = np.r_[0, _counts(roles, frame).cumsum()].astype(np.int64)
    rows = np.arange(len(frame)).repeat(np.diff((ends + place) // count))
    return frame.take(np.random.default_rng(place).permutation(rows)).reset_index(drop=True)


def expand(source: DaskTable, roles: Roles) -> None:
    """Make a pass, after which `source` reads the pieces. They are made again in each pass."""
    if (sizes := source.sum(partial(_patients, roles))) is None:
        return
    if not sizes.total():
        raise ValueError(NO_PATIENT)
    pieces = []
    for number, patients in sorted(sizes.items()):
        count = -(-patients * (len(roles.covariates) + 3) // _CELLS)
        pieces += [(number, partial(_piece, roles, place, count)) for place in range(count)]
    source.divide(pieces)
