"""Reading arrays, lists and dataframes of any library into one kind of column."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from sitr._checks import as_floats
from sitr._typing import Array

Label = str | int | float | bool


@dataclass(frozen=True)
class Column:
    """Numbers, with NaN for missing; or, given `levels`, codes into them, with -1 for missing."""

    values: Array
    levels: tuple[Label, ...] | None = None

    @property
    def missing(self) -> Array:
        return np.isnan(self.values) if self.levels is None else self.values < 0

    def take(self, rows: Array) -> "Column":
        return replace(self, values=self.values[rows])

    def coded(self) -> tuple[Array, tuple[Label, ...]]:
        """Return codes, and the levels that occur, in order."""
        missing = self.missing
        distinct = np.sort(self.values[~missing] if missing.any() else self.values)
        distinct = distinct[np.r_[True, distinct[1:] != distinct[:-1]][: len(distinct)]]
        codes = np.searchsorted(distinct, self.values)
        codes[missing] = -1
        if self.levels is None:
            return codes, tuple(distinct.tolist())
        return codes, tuple(self.levels[code] for code in distinct)

    def numbers(self, name: str) -> Array:
        """Return floats, with NaN for missing."""
        if self.levels is None:
            return as_floats(self.values, name)
        for code, level in enumerate(self.levels):
            if isinstance(level, str) and (self.values == code).any():
                row = np.argmax(self.values == code)
                raise TypeError(f"{name} must hold numbers; row {row} holds {level!r}")
        numbers = [np.nan if isinstance(level, str) else level for level in self.levels]
        return np.array([*numbers, np.nan], dtype=float)[self.values]


@dataclass(frozen=True)
class Table:
    names: tuple[str, ...]
    named: bool  # whether the names are the user's
    columns: tuple[Column, ...]
    matrix: Array | None = None  # the columns as one float array, where they came as one

    def __len__(self) -> int:
        return len(self.columns[0].values)

    def take(self, rows: Array) -> "Table":
        return Table(self.names, self.named, tuple(column.take(rows) for column in self.columns))


def _from_objects(values: Sequence[Any], name: str, order: Sequence[Any] | None = None) -> Column:
    try:
        distinct = set(values)
    except TypeError:
        raise TypeError(f"{name} must hold numbers or text, not lists or the like") from None
    labels: dict[Any, Label] = {}
    for value in distinct:
        plain = value.item() if isinstance(value, np.generic) else value
        if plain is None or type(plain).__name__ in ("NAType", "NaTType") or plain != plain:
            continue
        if isinstance(plain, datetime.date | datetime.time | datetime.timedelta) and order is None:
            raise TypeError(f"{name} holds dates or times; convert them to numbers first")
        if isinstance(plain, bytes):
            plain = plain.decode(errors="replace")
        elif isinstance(plain, Decimal):
            plain = float(plain)
        labels[value] = plain if isinstance(plain, str | int | float) else str(plain)
    is_text = {isinstance(label, str) for label in labels.values()}
    if order is not None:
        levels = [labels[value] for value in order if value in labels]
    elif len(is_text) == 2:
        row = next(i for i, value in enumerate(values) if isinstance(labels.get(value), str))
        raise TypeError(f"{name} mixes numbers and text (first text: row {row}, {values[row]!r})")
    else:
        levels = sorted(set(labels.values()))
    position = {level: code for code, level in enumerate(levels)}
    code_of = {value: position[label] for value, label in labels.items()}
    column = Column(np.array([code_of.get(value, -1) for value in values], int), tuple(levels))
    if order is not None or True in is_text:
        return column
    return Column(column.numbers(name) if column.missing.any() else np.array(levels)[column.values])


def _from_categorical(values: Any, name: str) -> Column:
    """Read pandas' Categorical by its codes, in which -1 is missing."""
    order = values.categories.tolist()
    return _from_objects([*order, None], name, order).take(values.codes)


def _from_array(array: Array, name: str) -> Column:
    if array.dtype.kind in "biuf":
        return Column(array)
    if array.dtype.kind in "cmM":
        raise TypeError(f"{name} must hold real numbers or text; got dtype {array.dtype}")
    return _from_objects(array.tolist(), name)


def _from_series(series: Any, name: str) -> Column:
    dtype = series.dtype
    if dtype.is_temporal():
        raise TypeError(f"{name} holds dates or times; convert them to numbers first")
    if (dtype.is_numeric() and dtype != nw.Decimal) or dtype == nw.Boolean:
        return _from_array(series.to_numpy(), name)
    order = None
    if dtype in (nw.Categorical, nw.Enum):
        native = series.to_native()
        if series.implementation.is_pandas_like() and hasattr(native, "cat"):
            return _from_categorical(native.array, name)
        if dtype == nw.Enum:
            order = list(dtype.categories)
        elif nw.is_ordered_categorical(series):
            order = series.cat.get_categories().to_list()
    return _from_objects(series.to_list(), name, order)


def _as_array(values: Any, name: str) -> Array:
    if sparse.issparse(values):
        raise TypeError(f"{name} is a sparse matrix; pass dense data, with {name}.toarray()")
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    # numpy turns a list's numbers, NaN among them, into text if any of it is text.
    return np.array(values, dtype=object) if array.dtype.kind in "US" else array


def _as_frame(values: Any, name: str) -> Any:
    try:
        frame = nw.from_native(values, pass_through=True, allow_series=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"{name} has two columns of one name: {error}") from None
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def read_column(values: Any, name: str, n: int | None = None) -> Column:
    """Read one value a row. A table of one column counts as that column."""
    if type(values).__name__ == "Categorical":  # pandas', outside a Series
        column = _from_categorical(values, name)
    elif isinstance(frame := _as_frame(values, name), nw.Series):
        column = _from_series(frame, name)
    elif isinstance(frame, nw.DataFrame) and len(frame.columns) == 1:
        column = _from_series(frame.get_column(frame.columns[0]), name)
    else:
        array = _as_array(values.to_pylist() if hasattr(values, "to_pylist") else values, name)
        if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
            got = repr(values) if array.ndim == 0 else f"shape {array.shape}"
            raise ValueError(f"{name} must have one value for each row; got {got}")
        column = _from_array(array.ravel(), name)
    if n is not None and len(column.values) != n:
        raise ValueError(f"{name} has {len(column.values)} rows, but X has {n}")
    return column


def read_table(values: Any, name: str = "X", wanted: Sequence[str] | None = None) -> Table:
    """Read a table; of a dataframe, only the columns `wanted`, in that order."""
    frame = _as_frame(values, name)
    if isinstance(frame, nw.Series):
        frame = frame.to_frame()
    if isinstance(frame, nw.DataFrame) and frame.columns:
        keys = {str(key): key for key in frame.columns}
        names = tuple(keys if wanted is None else wanted)
        if absent := [column for column in names if column not in keys]:
            raise ValueError(f"{name} lacks columns that the model was fitted on: {absent}")
        columns = (_from_series(frame.get_column(keys[c]), f"column {c!r}") for c in names)
        return Table(names, True, tuple(columns))
    array = _as_array(values, name)
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"{name} must be a table with a row for each patient and at least one column; got "
            f"shape {array.shape}. Use reshape(-1, 1) for one covariate, or (1, -1) for one patient"
        )
    names = tuple(f"x{j}" for j in range(array.shape[1]))
    matrix = as_floats(array, name) if array.dtype.kind in "biuf" else None
    cells = array if matrix is None else matrix
    columns = (_from_array(cells[:, j], f"column {c!r}") for j, c in enumerate(names))
    return Table(names, False, tuple(columns), matrix)


def is_number(value: object) -> bool:
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and value.ndim == 0)


def check_same_rows(**inputs: Any) -> None:
    """Refuse pandas inputs whose row indexes differ, since rows are paired by position."""
    first: tuple[str, Any] | None = None
    for name, value in inputs.items():
        for part in value.values() if isinstance(value, dict) else [value]:
            index = getattr(part, "index", None)
            if index is None or not hasattr(index, "equals"):
                continue
            if first is None:
                first = name, index
            elif len(index) == len(first[1]) and not index.equals(first[1]):
                pairs = enumerate(zip(index, first[1], strict=True))
                row = next((row for row, (a, b) in pairs if a != b), 0)
                raise ValueError(
                    f"{name} and {first[0]} have different row indexes (first: row {row}, "
                    f"{index[row]} against {first[1][row]}). Align them, or pass arrays to pair "
                    "rows by position"
                )
