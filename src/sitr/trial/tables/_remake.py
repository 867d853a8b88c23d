"""Rebuilding the covariates as the kind of table that the user gave, to pass to their function."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from sitr._typing import Array
from sitr.trial.tables._columns import Column
from sitr.trial.tables._dates import as_temporal
from sitr.trial.tables._tables import NO_COVARIATES


def _cells(column: Column) -> Array:
    if column.levels is None:
        return as_temporal(column.values, column.unit) if column.unit else column.values
    return np.array([*column.levels, None], object)[column.values]


@dataclass(frozen=True)
class TableKind:
    library: Any = ""  # of a dataframe. Any other table with names becomes a dict.
    types: Any = None  # the columns' dtypes in that library, or an array's dtype

    @classmethod
    def of(cls, X: Any) -> "TableKind":
        frame = nw.from_native(X, pass_through=True, eager_only=True)
        if not isinstance(frame, nw.DataFrame):
            return cls(types=X.dtype if type(X) is np.ndarray and X.dtype.kind in "biuf" else None)
        if frame.implementation.is_pandas():
            return cls("pandas", dict(X.dtypes))
        return cls(str(frame.implementation), dict(frame.schema))

    def make(self, columns: Mapping[str, Column], named: bool, index: Any) -> Any:
        if list(columns) == [NO_COVARIATES]:
            return np.empty((len(columns[NO_COVARIATES].values), 0))
        cells = {name: _cells(column) for name, column in columns.items()}
        if self.library == "pandas":
            each = zip(self.types, cells.values(), strict=True)
            frame = sys.modules["pandas"].DataFrame(dict(each), index)
            for (label, kind), column in zip(self.types.items(), columns.values(), strict=True):
                if (zone := getattr(kind, "tz", None)) is not None:
                    frame[label] = frame[label].dt.tz_localize("UTC").dt.tz_convert(zone)
                elif not column.unit:
                    frame[label] = frame[label].astype(kind)
            return frame
        if self.library:
            lists = {
                name: np.where(columns[name].missing, np.array(None), values)
                for name, values in cells.items()
            }
            frame = nw.from_dict({k: v.tolist() for k, v in lists.items()}, backend=self.library)
            plain = {k: v for k, v in self.types.items() if v.is_numeric() or v == nw.Boolean}
            return frame.with_columns(nw.col(k).cast(v) for k, v in plain.items()).to_native()
        return cells if named else np.asarray(np.column_stack(list(cells.values())), self.types)
