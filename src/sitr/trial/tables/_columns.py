"""Reading arrays, lists and series of any library into one kind of column."""

import datetime
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np

from sitr._checks import as_floats, require
from sitr._typing import Array

Label = str | int | float | bool

EXACT_FLOATS = 2**53  # From here on, a float cannot tell one whole number from the next.
TRUTH = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0}
TEMPORAL = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


@dataclass(frozen=True)
class Column:
    """Numbers, with NaN for missing; or, given `levels`, codes into them, with -1 for missing."""

    values: Array
    levels: tuple[Label, ...] | None = None
    is_ordered: bool = False  # whether the levels were declared to run from low to high
    unit: str = ""  # "date" or "duration", if the numbers are those, in days

    @property
    def missing(self) -> Array:
        return np.isnan(self.values) if self.levels is None else self.values < 0

    def take(self, rows: Array | slice) -> "Column":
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


def plain(value: Any) -> Any:
    """Return a number as the user wrote it: 2 for 2.0, and 0.1 for the float32 nearest to 0.1."""
    if not (isinstance(value, float | np.float32) and abs(float(value)) < 1e15):
        return value
    if (value := float(given := value)).is_integer():
        return int(value)
    if isinstance(given, float) and float(f"{value:.10g}") == value:  # as one might type it
        return value
    # A covariate's values keep 13 digits.
    is_single = abs(float(single := np.float32(value)) - value) <= 1e-11 * abs(value)
    return float(str(single)) if is_single else value


class HoldsDates(TypeError):
    """Raised for dates or times, which only covariates and labels may hold."""


def _refuse_dates(name: str) -> NoReturn:
    raise HoldsDates(f"{name} holds dates or times; convert them to numbers first")


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def _as_label(value: Any) -> Label | None:
    """Return None for a missing value. A whole number stays exact, however long."""
    if is_missing(value):
        return None
    if isinstance(value, np.generic) and not isinstance(value, TEMPORAL):
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, Decimal):
        is_long = value.is_finite() and abs(value) >= EXACT_FLOATS
        return int(value) if is_long else float(value)
    return value if isinstance(value, str | int | float) else str(value)


def _from_objects(
    values: Sequence[Any], name: str, order: Sequence[Any] | None = None, as_labels: bool = False
) -> Column:
    """`order` is a declared order of the levels. With one, or `as_labels`, dates are labels."""
    try:
        distinct = set(values)
    except TypeError:
        raise TypeError(f"{name} must hold numbers or text, not lists or the like") from None
    labels = {value: label for value in distinct if (label := _as_label(value)) is not None}
    if not as_labels and order is None and any(isinstance(value, TEMPORAL) for value in labels):
        _refuse_dates(name)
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
    numbers = np.array(levels)
    rounded = numbers.dtype == object or numbers.tolist() != levels or column.missing.any()
    if order is not None or True in is_text or (as_labels and rounded):
        return column
    plain = numbers.dtype.kind in "biuf" and not column.missing.any()
    return Column(numbers[column.values] if plain else column.numbers(name))


def _from_categorical(values: Any, name: str) -> Column:
    """Read pandas' Categorical by its codes, in which -1 is missing."""
    order = values.categories.tolist()
    column = _from_objects([*order, None], name, order).take(values.codes)
    return replace(column, is_ordered=bool(values.ordered))


def _from_arrow(array: Any, name: str, as_labels: bool) -> Column:
    """A dictionary's order is that of first appearance, and means nothing, unless it is ordered."""
    order = None
    if getattr(array.type, "ordered", False):
        chunks = getattr(array, "chunks", [array])
        order = list(dict.fromkeys(v for chunk in chunks for v in chunk.dictionary.to_pylist()))
    column = _from_objects(array.to_pylist(), name, order, as_labels)
    return replace(column, is_ordered=order is not None)


def _from_array(array: Array, name: str, as_labels: bool) -> Column:
    if array.dtype.kind in "biuf":
        return Column(array)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must hold real numbers or text; got dtype {array.dtype}")
    if array.dtype.kind not in "mM":
        return _from_objects(array.tolist(), name, as_labels=as_labels)
    if not as_labels:
        _refuse_dates(name)
    distinct, codes = np.unique(array, return_inverse=True)
    return Column(np.where(np.isnat(array), -1, codes), tuple(map(str, distinct)))


def _from_series(series: Any, name: str, as_labels: bool) -> Column:
    dtype, native = series.dtype, series.to_native()
    if (dtype.is_temporal() or dtype == nw.Time) and not as_labels:
        _refuse_dates(name)
    # numpy would make floats of these.
    wide = dtype in (nw.Decimal, nw.Int128, nw.UInt128)
    wide |= as_labels and dtype.is_integer() and series.null_count() > 0
    if dtype == nw.Boolean or (dtype.is_numeric() and not wide):
        return _from_array(series.to_numpy(), name, as_labels)
    if series.implementation.is_pandas_like() and hasattr(native, "cat"):
        return _from_categorical(native.array, name)
    if series.implementation.is_pyarrow():
        return _from_arrow(native, name, as_labels)
    if hasattr(getattr(native, "dtype", None), "pyarrow_dtype"):
        return _from_arrow(series.to_arrow(), name, as_labels)
    if dtype == nw.String and series.implementation.is_pandas_like() and native.dtype != object:
        codes, distinct = native.factorize()
        return _from_objects([*distinct, None], name, as_labels=as_labels).take(codes)
    order = list(dtype.categories) if dtype == nw.Enum else None
    column = _from_objects(series.to_list(), name, order, as_labels)
    return replace(column, is_ordered=order is not None)


def is_sparse(values: Any) -> bool:
    """Ask scipy only if it is loaded, as it is wherever there is a sparse matrix."""
    return (sparse := sys.modules.get("scipy.sparse")) is not None and sparse.issparse(values)


def as_array(values: Any, name: str) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    # numpy turns a list's numbers, NaN among them, into text if any of it is text.
    return np.array(values, dtype=object) if array.dtype.kind in "US" else array


def as_frame(values: Any, name: str) -> Any:
    """Return narwhals' frame or series, or else the values as they are."""
    if pyarrow := sys.modules.get("pyarrow"):
        if isinstance(values, pyarrow.RecordBatch | pyarrow.StructArray):
            values = pyarrow.table(values)
        elif isinstance(values, pyarrow.Array):
            values = pyarrow.chunked_array([values])
    if pandas := sys.modules.get("pandas"):
        bare = isinstance(values, pandas.Index | pandas.api.extensions.ExtensionArray)
        if bare and values.ndim == 1 and not isinstance(values, pandas.MultiIndex):
            values = pandas.Series(values)
    try:
        frame = nw.from_native(values, pass_through=True, allow_series=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"{name} has two columns of one name: {error}") from None
    if pyarrow and frame is values and type(values).__name__ == "RecordBatchReader":
        raise TypeError(f"{name} is a stream, which can be read only once; pass {name}.read_all()")
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def read_column(values: Any, name: str, n: int | None = None, labels: bool = False) -> Column:
    """Read one value a row. A table of one column counts as that column.

    `labels` says that the values only name groups. Dates are then allowed, and whole numbers are
    not rounded to floats.
    """
    if isinstance(values, Column):
        return values
    frame = values if type(values) is np.ndarray else as_frame(values, name)
    if isinstance(frame, nw.DataFrame) and len(frame.columns) == 1:
        frame = frame.get_column(frame.columns[0])
    if isinstance(frame, nw.Series):
        column = _from_series(frame, name, labels)
    else:
        values = (
            values.toarray() if is_sparse(values) and values.shape[1:] in ((), (1,)) else values
        )
        array = as_array(values.to_pylist() if hasattr(values, "to_pylist") else values, name)
        if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
            got = repr(values) if array.ndim == 0 else f"shape {array.shape}"
            raise ValueError(f"{name} must have one value for each row; got {got}")
        if labels and array.dtype.kind == "f" and isinstance(values, list | tuple):
            array = np.array(values, dtype=object)
        column = _from_array(array.reshape(-1), name, labels)
    if n is not None and len(column.values) != n:
        raise ValueError(f"{name} has {len(column.values)} rows, but X has {n}")
    return column


def read_flags(values: Any, name: str, n: int, meaning: str) -> Array:
    """Return (n,) marks, from 1 and 0, true and false, or yes and no."""
    column = read_column(values, name, n)
    numbers, shown = column.values, column.values
    if column.levels is not None:
        words = [TRUTH.get(str(level).strip().lower(), level) for level in column.levels]
        known = [word if word in (0, 1) else np.nan for word in words]
        numbers = np.array([*known, np.nan], float)[column.values]
        shown = np.array([*map(repr, column.levels), "missing"])[column.values]
    require((numbers == 0) | (numbers == 1), shown, name, f"be 1 or 0, to say whether {meaning}")
    return numbers == 1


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


@dataclass(frozen=True)
class RowIndex:
    """A pandas table's row labels, against which a column that comes later is checked."""

    index: Any

    @classmethod
    def of(cls, table: Any) -> "RowIndex":
        index = getattr(table, "index", None)
        return cls(index if hasattr(index, "equals") else None)

    def check(self, values: Any, name: str) -> None:
        check_same_rows(**{"X": self, name: values})
