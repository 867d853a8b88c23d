"""Reading a table of any library. Whatever has labels is matched by them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from sitr._checks import as_floats
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial.tables._columns import (
    Column,
    HoldsDates,
    as_array,
    as_frame,
    is_sparse,
    read_column,
)
from sitr.trial.tables._dates import as_days

NO_COVARIATES = "(none)"
MAX_FEATURES = 1000  # encoded columns: the search holds dozens of p by p matrices


@dataclass(frozen=True)
class Table:
    names: tuple[str, ...]
    named: bool  # whether the names are the user's
    columns: tuple[Column, ...]
    matrix: Array | None = None  # the columns as one float array, where they came as one
    or_position: bool = False  # whether its rows were sequences, whose names may be incidental

    def __len__(self) -> int:
        return len(self.columns[0].values if self.matrix is None else self.matrix)

    @property
    def flags(self) -> set[int]:
        """The positions of the Boolean columns."""
        return {j for j, column in enumerate(self.columns) if column.values.dtype == bool}

    def of_columns(self, at: Sequence[int]) -> "Table":
        names, columns = tuple(self.names[j] for j in at), tuple(self.columns[j] for j in at)
        return Table(names, self.named, columns, None if at else np.empty((len(self), 0)))

    def take(self, rows: Array) -> "Table":
        return replace(self, columns=tuple(each.take(rows) for each in self.columns), matrix=None)


def labelled_row(row: Any) -> Mapping[Any, Any] | None:
    """Return one patient's values by label: of a dict, a named tuple, a record or a Series."""
    if hasattr(row, "_asdict"):
        return row._asdict()
    if isinstance(row, np.void) and row.dtype.names:
        return dict(zip(row.dtype.names, row.item(), strict=True))
    if hasattr(row, "to_dict") and hasattr(row, "index") and getattr(row, "ndim", None) == 1:
        return row.to_dict()
    if hasattr(row, "keys") and not hasattr(row, "items") and hasattr(row, "__iter__"):
        return dict(zip(row.keys(), row, strict=True))  # a database's row
    is_row = isinstance(row, Mapping) and all(
        isinstance(value, str | float) or np.ndim(value) == 0 for value in row.values()
    )
    return row if is_row else None


def has_labelled_rows(values: Any) -> bool:
    return type(values) in (list, tuple) and bool(values) and labelled_row(values[0]) is not None


def conflicts(given: Sequence[Any], wanted: Sequence[Any], meaning: Mapping[Any, Any]) -> bool:
    """Whether any given label refers to a wanted one other than that in its own position.

    Labels that do not all match are matched by position, unless there is such a conflict.
    """
    return any(
        meaning.get(label, place) != place for label, place in zip(given, wanted, strict=False)
    )


def _renamed(given: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether names differ only where a named tuple renamed an invalid field, such as to _2."""
    pairs = enumerate(zip(given, wanted, strict=False))
    return len(given) == len(wanted) and all(a == b or f"_{j}" in (a, b) for j, (a, b) in pairs)


def _gathered(values: list[Any]) -> Any:
    """Return floats as an array, which is much quicker to read than a list."""
    return np.array(values) if all(isinstance(value, float) for value in values) else values


def _by_label(values: Any, name: str, wanted: Sequence[str] | None) -> Mapping[Any, Any] | None:
    """Return a table's columns by their labels, or None if it has none."""
    frame = as_frame(values, name)
    if isinstance(frame, nw.Series):
        frame = frame.to_frame()
        if wanted is not None and list(wanted) != list(map(str, frame.columns)):
            row = labelled_row(values) or {}
            if set(wanted) & set(map(str, row)):
                return {label: [value] for label, value in row.items()}
    if isinstance(frame, nw.DataFrame):
        return _Lazily(frame) or None
    if isinstance(values, np.ndarray) and values.dtype.names and values.ndim:
        return {label: values[label] for label in values.dtype.names}
    rows = values if type(values) in (list, tuple) else [values]
    if rows and (first := labelled_row(rows[0])) is not None:
        rows = [labelled_row(row) or dict(zip(wanted or first, row, strict=True)) for row in rows]
        labels = dict.fromkeys(label for row in rows for label in row)
        # Rows that are only numbered are plain sequences.
        numbered = list(labels) == list(range(len(labels))) and not isinstance(values, Mapping)
        if not numbered or set(wanted or ()) & set(map(str, labels)):
            return {label: _gathered([row.get(label) for row in rows]) for label in labels}
    return values if isinstance(values, Mapping) and values else None


def names_in(values: Any) -> list[str]:
    """Return a table's names, if it has any."""
    return list(map(str, _by_label(values, "X", None) or ()))


class _Lazily(Mapping[Any, Any]):
    """A dataframe's columns, of which only those asked for are touched."""

    def __init__(self, frame: Any):
        self._frame, self._labels = frame, frame.columns
        self._pandas = frame.to_native() if frame.implementation.is_pandas() else None

    def __getitem__(self, label: Any) -> Any:
        # For one row, wrapping a column of plain numbers would cost more than all the rest.
        values = None if self._pandas is None else self._pandas[label].values
        if type(values) is np.ndarray and values.dtype.kind in "biuf":
            return values
        return self._frame.get_column(label)

    def __iter__(self) -> Any:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)


def _require_narrow(count: int, name: str) -> None:
    if count > MAX_FEATURES:
        raise ValueError(f"{name} has {count} columns, and the limit is {MAX_FEATURES}")


def _read_one(values: Any, column: str, is_label: bool, takes_dates: bool) -> Column:
    try:
        return read_column(values, f"column {column!r}", labels=is_label)
    except HoldsDates:
        if not takes_dates or (days := as_days(values, column)) is None:
            raise
        return days


def _has_sequences(values: Any) -> bool:
    """Whether its rows are named tuples or the like, which have an order as well as names."""
    return has_labelled_rows(values) and not isinstance(values[0], Mapping)


def _count_rows(values: Any, labelled: Mapping[Any, Any] | None, name: str) -> int:
    if labelled:
        return len(next(iter(labelled.values())))
    frame = as_frame(values, name)
    return len(frame) if isinstance(frame, nw.DataFrame) else len(as_array(values, name))


def no_covariates(n: int) -> Table:
    """Return one constant column, since every step of a fit has at least one."""
    return Table((NO_COVARIATES,), True, (Column(np.zeros(n)),))


def read_table(
    values: Any,
    name: str = "X",
    wanted: Sequence[str] | None = None,
    levels: Collection[int] = (),
    only: Sequence[int] | None = None,
    or_position: bool = False,
) -> Table:
    """Read a table; if it has labels, only the columns `wanted`, in that order.

    `levels` are the positions of columns that are known to hold labels. `only` gives the positions
    in `wanted` of the columns that are needed, if not all are. With `or_position`, a table with
    other names and the same number of columns is matched by position.
    """
    are_covariates = name in ("X", "covariates")
    if wanted is not None and list(wanted) == [NO_COVARIATES]:
        count = 1 if values is None else _count_rows(values, _by_label(values, name, None), name)
        return no_covariates(count)
    if is_sparse(values):
        _require_narrow(values.shape[-1], name)
        values = values.toarray()
    if (labelled := _by_label(values, name, wanted)) is not None:
        keys = {str(key): key for key in labelled}
        if wanted is None and len(keys) < len(labelled):
            hidden = [key for key in labelled if keys[str(key)] != key]
            said = f"{name} has labels that differ only in type. These columns are left out"
            warn(f"{said}: {hidden}. Rename them", DataWarning)
        names = tuple(keys if wanted is None else wanted)
        _require_narrow(len(names), name)
        only = range(len(names)) if only is None or wanted is None else only
        if absent := [names[j] for j in only if names[j] not in keys]:
            in_order = len(keys) == len(names) and not conflicts(
                list(keys), names, {n: n for n in names}
            )
            if not (
                _renamed(list(keys), names)
                or (in_order and (or_position or _has_sequences(values)))
            ):
                raise ValueError(f"{name} lacks columns that the model was fitted on: {absent}")
            warn(f"{name} lacks the names {absent}, so they are matched by position", DataWarning)
            keys = dict(zip(names, keys.values(), strict=True))
        columns = [
            _read_one(labelled[keys[names[j]]], names[j], j in levels, are_covariates) for j in only
        ]
        if not columns:
            return Table((), True, (), np.empty((_count_rows(values, labelled, name), 0)))
        if len(sizes := {len(column.values) for column in columns}) > 1:
            raise ValueError(f"{name} has columns of different lengths: {sorted(sizes)}")
        return Table(
            tuple(names[j] for j in only), True, tuple(columns), None, _has_sequences(values)
        )
    array = as_array(values, name)
    if name == "X" and wanted is None and array.ndim == 2 and array.shape[1] == 0:
        return no_covariates(len(array))
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"{name} must be a table with a row for each patient and at least one column; got "
            f"shape {array.shape}. Use reshape(-1, 1) for one covariate, or (1, -1) for one patient"
        )
    _require_narrow(array.shape[1], name)
    names = tuple(f"x{j}" for j in range(array.shape[1]))
    matrix = as_floats(array, name) if array.dtype.kind in "biuf" else None
    cells = array if matrix is None else matrix
    columns = [_read_one(cells[:, j], c, j in levels, are_covariates) for j, c in enumerate(names)]
    return Table(names, False, tuple(columns), matrix)
