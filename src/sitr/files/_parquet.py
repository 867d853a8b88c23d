"""Reading a Parquet file, or a folder of them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from sitr._document import listed
from sitr._extras import import_extra
from sitr._typing import Array
from sitr.files._batches import batch_rows
from sitr.files._options import ReadOptions
from sitr.files._sheet import FactorLevels, Sheet, Unreadable, fold, require_narrow

_UNNAMED_INDEX = r"__index_level_\d+__|__null_dask_index__"
_BUFFER = 2**16  # bytes read at a time for each column; without a buffer, a row group's worth


def _in_natural_order(file: str) -> list[Any]:
    """Put part.2 before part.10."""
    return [int(piece) if j % 2 else piece for j, piece in enumerate(re.split("([0-9]+)", file))]


def _without_views(schema: Any) -> Any:
    """Replace string and binary views, which most of Arrow's functions do not take."""
    pa = import_extra("pyarrow", "cli")
    plain = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    return pa.schema([f.with_type(plain.get(f.type, f.type)) for f in schema], schema.metadata)


def open_dataset(path: Path) -> Any:
    pa, ds = (import_extra(name, "cli") for name in ("pyarrow", "pyarrow.dataset"))
    files = sorted(
        ds.dataset(path := path.absolute(), format="parquet").files, key=_in_natural_order
    )
    if not files:
        raise Unreadable(f"{path.name} is a folder with no Parquet file in it")
    found = ds.dataset(files, format="parquet")
    schemas = [_without_views(part.physical_schema) for part in found.get_fragments()]
    require_narrow(len(schemas[0].names), path.name)
    for file, schema in zip(found.files, schemas, strict=True):
        # Arrow would go by the first file, and take what another lacks as missing.
        if odd := set(schema.names) ^ set(schemas[0].names):
            raise Unreadable(
                f"{path.name} is not one table: of {Path(found.files[0]).name} and "
                f"{Path(file).name}, only one has the column {min(odd)!r}"
            )
    if path.is_file():
        return ds.dataset(files, schemas[0], "parquet")
    # The values in folders' names stay text, so that 042 is not 42.
    folders = (part for file in found.files for part in Path(file).relative_to(path).parts[:-1])
    named = dict.fromkeys(part.partition("=")[0] for part in folders if "=" in part)
    keys = pa.schema([(key, pa.string()) for key in named if key not in schemas[0].names])
    whole = pa.unify_schemas([*schemas, keys], promote_options="permissive")
    layout = {"partitioning": ds.partitioning(keys, flavor="hive"), "partition_base_dir": str(path)}
    return ds.dataset(files, whole, "parquet", **layout)


def column_names(schema: Any) -> list[str]:
    """Leave out an index that has no name, which pandas and Dask store as a column."""
    return [name for name in schema.names if not re.fullmatch(_UNNAMED_INDEX, name)]


def _cells(column: Any, is_batch: bool) -> Any:
    """In a batch, which is to be written again, cells become Arrow strings rather than objects."""
    pa = import_extra("pyarrow", "cli")
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    has_gaps = pa.types.is_integer(column.type) and column.null_count
    if is_batch and (has_gaps or column.type in (pa.string(), pa.large_string())):
        column.validate(full=True)
        return column.cast(pa.large_string())
    if has_gaps:  # A float would round an identifier.
        return np.array(column.to_pylist(), object)
    return column.to_pandas().to_numpy()


class _Levels:
    """A dictionary column's levels, in order. Each keeps its code from one batch to the next."""

    def __init__(self, kind: Any):
        self._known = import_extra("pyarrow", "cli").array([], kind.value_type)
        self.labels = FactorLevels()

    def codes(self, column: Any) -> Array:
        pa = import_extra("pyarrow", "cli")
        if not all(chunk.dictionary.equals(self._known) for chunk in column.chunks):
            none, ordered = pa.array([], column.type.index_type), column.type.ordered
            earlier = pa.DictionaryArray.from_arrays(none, self._known, ordered=ordered)
            column = pa.chunked_array([earlier, *column.chunks]).unify_dictionaries()
            self._known, count = column.chunk(0).dictionary, len(self.labels)
            added = dict(enumerate(map(str, self._known[count:].to_pylist()), count))
            # A copy, since an earlier batch may be in use on another thread.
            self.labels = FactorLevels(self.labels | added)
        indices = [chunk.indices for chunk in column.chunks]
        return pa.chunked_array(indices, column.type.index_type).to_numpy()


def _is_unsorted(column: Any) -> bool:
    chunks = [chunk for chunk in column.chunks[:1] if hasattr(chunk, "dictionary")]
    levels = [level for chunk in chunks for level in chunk.dictionary.drop_null().to_pylist()]
    return levels != sorted(levels)


def conformed(piece: Any, keys: dict[str, str], schema: Any) -> Any:
    """Give one file's rows the whole table's columns and types. `keys` are from its folders."""
    pa, stored = import_extra("pyarrow", "cli"), set(piece.schema.names)
    columns = [
        piece[name] if name in stored else pa.repeat(keys.get(name), len(piece))
        for name in schema.names
    ]
    return pa.record_batch(columns, names=schema.names).cast(schema)


def _pieces(dataset: Any, names: list[str], size: int) -> Iterator[Any]:
    """Yield record batches, page by page. Arrow's own scanner would read whole row groups ahead."""
    ds, pq = (import_extra(name, "cli") for name in ("pyarrow.dataset", "pyarrow.parquet"))
    schema = dataset.scanner(names).projected_schema
    for part in dataset.get_fragments():
        keys = ds.get_partition_keys(part.partition_expression)
        with pq.ParquetFile(part.path, buffer_size=_BUFFER, pre_buffer=False) as file:
            for piece in file.iter_batches(size, use_threads=False):
                yield piece if piece.schema == schema else conformed(piece, keys, schema)


def _tables(dataset: Any, names: list[str]) -> Iterator[Any]:
    """Yield tables of about a batch's rows, so that a folder's small files go together."""
    pa, size = import_extra("pyarrow", "cli"), batch_rows(max(len(names), 1))
    held, count = [], 0
    for piece in _pieces(dataset, names, size):
        held.append(piece)
        if (count := count + len(piece)) >= size:
            yield pa.Table.from_batches(held)
            held, count = [], 0
    if held:
        yield pa.Table.from_batches(held)


def _follows_rows(column: Any) -> bool:
    """Whether a dictionary's order is no more than that in which its levels first appear.

    polars' Categorical is known by its unsigned codes, and Arrow's own encoding has 32 bits. R
    writes a factor with the fewest bits that will do, in the order of its levels.
    """
    pa = import_extra("pyarrow", "cli")
    if column.type.index_type != pa.int32():
        return bool(column.type.index_type == pa.uint32())
    each = (chunk.indices.drop_null().unique().to_numpy() for chunk in column.chunks[:1])
    return all((np.diff(codes) > 0).all() for codes in each)


def _kind(
    field: Any, column: Any, described: dict[str, Any]
) -> Literal["levels", "pandas", "cells"]:
    """Decide how a column is read. `described` is what pandas has saved of it, if anything."""
    pa = import_extra("pyarrow", "cli")
    if described.get("numpy_type", "").startswith(("period", "interval")):
        return "pandas"  # Only pandas knows what the stored numbers stand for.
    if not pa.types.is_dictionary(field.type) or pa.types.is_primitive(field.type.value_type):
        return "cells"
    is_declared = field.type.ordered or described or "ENUM" in str(field.metadata)
    return "levels" if is_declared or not _follows_rows(column) else "cells"


def _columns(
    table: Any, schema: Any, levels: dict[str, _Levels], is_batch: bool
) -> tuple[dict[str, Array], list[str]]:
    """Return a table's cells, and notes. `levels` gains those of each coded column."""
    described = {c["name"]: c for c in (schema.pandas_metadata or {}).get("columns", [])}
    columns, notes = {}, []
    for name, column in zip(table.column_names, table.columns, strict=True):
        kind = _kind(field := schema.field(name), column, saved := described.get(name, {}))
        if kind == "levels" or name in levels:  # Later batches follow the first.
            columns[name] = levels.setdefault(name, _Levels(column.type)).codes(column)
            if not (is_batch or saved or field.type.ordered) and _is_unsorted(column):
                order = listed(list(levels[name].labels.values()), 5)
                notes.append(f"The levels of {name} are in the file's own order: {order}.")
        elif kind == "pandas":
            columns[name] = table.select([name]).to_pandas().reset_index()[name].to_numpy()
        else:
            columns[name] = _cells(column, is_batch)
            if not is_batch and (
                (saved.get("metadata") or {}).get("ordered") or _is_unsorted(column)
            ):
                notes.append(f"The levels of {name} are sorted: the file does not fix their order.")
    return columns, notes


def as_sheet(table: Any, schema: Any, source: str, rows: Array) -> Sheet:
    """Return a complete Arrow table, as opposed to one batch of it, as a `Sheet`."""
    levels: dict[str, _Levels] = {}
    cells, notes = _columns(table, schema, levels, is_batch=False)
    labels: dict[str, dict[Any, str]] = {name: found.labels for name, found in levels.items()}
    return Sheet(source, list(cells), list(cells.values()), rows, labels, notes=notes)


def _ranges(dataset: Any, indexes: list[Any]) -> dict[str, range]:
    """Return each named RangeIndex, which pandas saves in the metadata and not as a column."""
    named = [index for index in indexes if isinstance(index, dict) and index["name"] is not None]
    ranges = {
        str(index["name"]): range(index["start"], index["stop"], index["step"]) for index in named
    }
    return {name: span for name, span in ranges.items() if len(span) == dataset.count_rows()}


def read_parquet(path: Path, kind: str, options: ReadOptions) -> Iterator[Sheet]:
    dataset = open_dataset(path)
    names = column_names(dataset.schema)
    indexes = (dataset.schema.pandas_metadata or {}).get("index_columns", [])
    names.sort(key=lambda name: name not in indexes)
    keys = set(map(fold, names if (needed := options.needs(names)) is None else needed))
    chosen = [name for name in names if fold(name) in keys]
    ranges = _ranges(dataset, indexes) if path.is_file() else {}
    levels: dict[str, _Levels] = {}
    done = 0
    for table in [dataset.to_table(chosen)] if options.whole else _tables(dataset, chosen):
        cells, notes = _columns(table, dataset.schema, levels, is_batch=not options.whole)
        rows = done + np.arange(len(table))
        done += len(table)
        numbered = {name: span.start + span.step * rows for name, span in ranges.items()}
        columns = numbered | dict.fromkeys(names) | cells
        labels: dict[str, dict[Any, str]] = {name: found.labels for name, found in levels.items()}
        stored = {} if options.whole else dict(zip(table.column_names, table.columns, strict=True))
        each = list(columns), list(columns.values())
        yield Sheet(path.name, *each, rows + 1, labels, notes=notes, stored=stored)
