"""A Parquet table as parts that a worker reads, and its columns of labels as their distinct values.

How a column is read depends on all of it: its commonest spelling, or whether its text is numbers.
So that is decided once, by `Cells`, on a digest; and each part looks its own cells up.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.files._formats import as_format
from sitr.files._parquet import as_sheet, column_names, conformed, open_dataset
from sitr.files._sheet import Sheet, damaged, nested, require_rows

_PART_ROWS = 2**20  # or one row group, if that is larger
_MOST_DISTINCT = 100_000
_DIGEST_ROWS = 10_000  # in the stand-in column, where each value has about its true share


class TooManyLabels(ValueError):
    """A column has more distinct values than a digest holds."""


@dataclass(frozen=True)
class ParquetPart:
    path: str
    name: str  # within the folder
    keys: dict[str, str]  # from its folders' names
    groups: tuple[int, ...]
    start: int  # its first row's place in the file
    rows: int

    def read(self, schema: Any) -> Any:
        pa, pq = (import_extra(name, "cli") for name in ("pyarrow", "pyarrow.parquet"))
        try:
            with pq.ParquetFile(self.path) as file:
                stored = [name for name in schema.names if name in file.schema_arrow.names]
                table = file.read_row_groups(self.groups, stored, use_threads=False)
            if not stored:  # A table of no columns has no rows to give the keys to.
                table = pa.table({"": pa.nulls(self.rows)})
            batches = [conformed(batch, self.keys, schema) for batch in table.to_batches()]
        except (OSError, pa.ArrowException) as error:
            raise damaged(self.name, "parquet", error) from None
        return pa.Table.from_batches(batches, schema)

    def place(self, row: int) -> str:
        return f"{self.start + row + 1} of {self.name}"


def _find_parts(dataset: Any, root: Path) -> list[ParquetPart]:
    ds, parts = import_extra("pyarrow.dataset", "cli"), []
    for file in dataset.get_fragments():
        name = root.name if root.is_file() else str(Path(file.path).relative_to(root.absolute()))
        keys, start = ds.get_partition_keys(file.partition_expression), 0
        runs: list[dict[int, int]] = []
        for group in (group for group in file.row_groups if group.num_rows):
            if not runs or sum(runs[-1].values()) + group.num_rows > _PART_ROWS:
                runs.append({})
            runs[-1][group.id] = group.num_rows
        for run in runs:
            parts.append(ParquetPart(file.path, name, keys, tuple(run), start, sum(run.values())))
            start += parts[-1].rows
    return parts


@dataclass(frozen=True)
class Folder:
    header: Sheet  # of no rows
    schema: Any
    parts: list[ParquetPart]

    @classmethod
    def open(cls, path: Path) -> "Folder":
        with as_format(path, "parquet"):
            dataset = open_dataset(path)
            parts, names = _find_parts(dataset, path), column_names(dataset.schema)
        require_rows(len(parts), path.name)
        header = Sheet(path.name, names, [None] * len(names), np.empty(0))
        return cls(header, dataset.schema, parts)

    def field(self, typed: str) -> Any:
        return self.schema.field(self.header.names[self.header.find(typed)])

    def fields(self, typed: Iterable[str]) -> Any:
        """Return the schema of some columns, each once."""
        each = {field.name: field for field in map(self.field, typed)}
        return import_extra("pyarrow", "cli").schema(each.values())

    def digests(self, typed: Iterable[str]) -> dict[str, "Digest"]:
        """Count the distinct values of some columns, in one pass on Dask."""
        schema, bag = self.fields(typed), import_extra("dask.bag", "dask")
        each = bag.from_sequence(self.parts, partition_size=1).map(partial(_digest, schema))
        return dict(zip(schema.names, each.fold(_merge).compute(), strict=True))


def _digest(schema: Any, part: ParquetPart) -> list["Digest"]:
    table = part.read(schema)
    return [Digest.of(part, name, table[name]) for name in schema.names]


def _merge(first: list["Digest"], second: list["Digest"]) -> list["Digest"]:
    return [a + b for a, b in zip(first, second, strict=True)]


def plain(column: Any) -> Any:
    """Return a column without its dictionary."""
    return column.cast(column.type.value_type) if hasattr(column.type, "index_type") else column


def as_numpy(column: Any) -> Array:
    """Return numbers as floats, and dates, times or durations as numpy's own."""
    pa = import_extra("pyarrow", "cli")
    if pa.types.is_time(column.type):
        column = column.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    if pa.types.is_temporal(column.type):
        return column.to_numpy()
    if pa.types.is_decimal(column.type):  # Arrow's own cast to a float is not the nearest.
        column = column.cast(pa.string()).cast(pa.float64())
    return column.to_numpy().astype(float, copy=False)


@dataclass
class Digest:
    """One column's distinct values and their counts. The digests of separate parts add."""

    name: str
    counts: Counter[Any]  # in the order of any dictionary
    places: dict[Any, str]  # of the first row that has each, in the order of those rows

    @classmethod
    def of(cls, part: ParquetPart, name: str, column: Any) -> "Digest":
        pc = import_extra("pyarrow.compute", "cli")
        if plain(column).type.num_fields:
            raise nested(name)
        declared = [chunk.dictionary for chunk in column.chunks if hasattr(chunk, "dictionary")]
        counts = Counter(
            {level: 0 for dictionary in declared for level in dictionary.drop_null().to_pylist()}
        )
        coded = plain(column).combine_chunks().dictionary_encode()
        codes = pc.fill_null(coded.indices, -1).to_numpy()
        found, first, sizes = np.unique(codes, return_index=True, return_counts=True)
        values, places = [*coded.dictionary.to_pylist(), None], {}
        for code, row, size in zip(found, first.tolist(), sizes.tolist(), strict=True):
            if (value := values[code]) is not None and value == value:
                counts[value], places[value] = size, part.place(row)
        return cls(name, counts, places)

    def __post_init__(self) -> None:
        if len(self.places) > _MOST_DISTINCT:
            raise TooManyLabels(
                f"column {self.name!r} has over {_MOST_DISTINCT:,} different values, which is too "
                "many for labels"
            )

    def __add__(self, other: "Digest") -> "Digest":
        (counts := self.counts.copy()).update(other.counts)
        return Digest(self.name, counts, self.places | other.places | self.places)

    def as_sheet(self, source: str, schema: Any) -> tuple[Sheet, Any, Array]:
        """Return a short stand-in for the column, its distinct values, and the row of each."""
        pa, kind = import_extra("pyarrow", "cli"), schema.field(self.name).type
        counts = np.array(list(self.counts.values()), int)
        repeats = np.ceil(counts * min(1, _DIGEST_ROWS / max(1, counts.sum()))).astype(int)
        position = {level: code for code, level in enumerate(self.counts)}
        present = np.array([position[level] for level in self.places], int)
        codes, coded = np.repeat(present, repeats := repeats[present]), pa.types.is_dictionary(kind)
        values = pa.array(list(self.counts), kind.value_type if coded else kind)
        # The levels of all the parts together may overflow one part's small index type.
        is_small = coded and kind.index_type.bit_width < 32
        index = kind.index_type if coded and not is_small else pa.int64()
        column = (
            pa.DictionaryArray.from_arrays(pa.array(codes, index), values, ordered=kind.ordered)
            if coded
            else values.take(codes)
        )
        places = np.array([self.places.get(level) for level in self.counts], object)[codes]
        sheet = as_sheet(pa.table({self.name: column}), schema, source, places)
        return sheet, values.take(present), repeats.cumsum() - repeats
