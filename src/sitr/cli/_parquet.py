"""Reading a Parquet file, or a folder of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.cli._sheet import Sheet, Unreadable, fold, require_narrow


def _open(path: Path) -> Any:
    pa, ds = (import_extra(name, "cli") for name in ("pyarrow", "pyarrow.dataset"))
    found = ds.dataset(path := path.absolute(), format="parquet")
    if not found.files:
        raise Unreadable(f"{path.name} is a folder with no Parquet file in it")
    schemas = [part.physical_schema for part in found.get_fragments()]
    require_narrow(len(schemas[0].names), path.name)
    for file, schema in zip(found.files, schemas, strict=True):
        # Arrow would go by the first file, and take what another lacks as missing.
        if odd := set(schema.names) ^ set(schemas[0].names):
            raise Unreadable(
                f"{path.name} is not one table: of {Path(found.files[0]).name} and "
                f"{Path(file).name}, only one has the column {min(odd)!r}"
            )
    if path.is_file():
        return found
    # The values in folders' names stay text, so that 042 is not 42.
    folders = (part for file in found.files for part in Path(file).relative_to(path).parts[:-1])
    named = dict.fromkeys(part.partition("=")[0] for part in folders if "=" in part)
    keys = pa.schema([(key, pa.string()) for key in named if key not in schemas[0].names])
    whole = pa.unify_schemas([*schemas, keys], promote_options="permissive")
    return ds.dataset(path, whole, "parquet", partitioning=ds.partitioning(keys, flavor="hive"))


def _cells(column: Any) -> Array:
    pa = import_extra("pyarrow", "cli")
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_integer(column.type) and column.null_count:  # A float would round an identifier.
        return np.array(column.to_pylist(), object)
    return column.to_pandas().to_numpy()


def _coded(column: Any) -> tuple[Array, dict[Any, str]]:
    """Return a dictionary column as codes and labels, which keep its order."""
    whole = column.unify_dictionaries().combine_chunks()
    levels = whole.dictionary.to_pylist()
    return whole.indices.to_numpy(zero_copy_only=False), dict(enumerate(map(str, levels)))


def _is_unsorted(column: Any) -> bool:
    chunks = [chunk for chunk in column.chunks[:1] if hasattr(chunk, "dictionary")]
    levels = [level for chunk in chunks for level in chunk.dictionary.drop_null().to_pylist()]
    return levels != sorted(levels)


def read_parquet(path: Path, needed: Sequence[str] | None) -> Sheet:
    pa, dataset = import_extra("pyarrow", "cli"), _open(path)
    from_pandas = dataset.schema.pandas_metadata or {}
    described = from_pandas.get("columns", [])
    declared = {c["name"] for c in described if c["pandas_type"] == "categorical"}
    ordered = {c["name"] for c in described if (c["metadata"] or {}).get("ordered")}
    declared |= {own.name for own in dataset.schema if "ENUM" in str(own.metadata)}  # by polars
    names = [name for name in dataset.schema.names if not name.startswith("__index_level_")]
    indexes = from_pandas.get("index_columns", [])
    names.sort(key=lambda name: name not in indexes)
    keys = set(map(fold, names if needed is None else needed))
    table = dataset.to_table([name for name in names if fold(name) in keys])
    columns: dict[str, Array | None] = dict.fromkeys(names)
    labels, notes = {}, []
    own_types = {c["name"] for c in described if c["numpy_type"].startswith(("period", "interval"))}
    for name, column in zip(table.column_names, table.columns, strict=True):
        kind = column.type
        # Unless it was declared, a dictionary's order is that of the rows.
        coded = pa.types.is_dictionary(kind) and (kind.ordered or name in declared)
        if coded and not pa.types.is_primitive(kind.value_type):
            columns[name], labels[name] = _coded(column)
        elif name in own_types:  # Only pandas knows what their numbers stand for.
            columns[name] = table.select([name]).to_pandas().reset_index()[name].to_numpy()
        else:
            columns[name] = _cells(column)
            if needed is not None and (name in ordered or _is_unsorted(column)):
                notes.append(f"The levels of {name} are sorted: the file does not fix their order.")
    for index in indexes:  # pandas saves a range as its ends alone.
        if isinstance(index, dict) and index["name"] is not None and path.is_file():
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == table.num_rows:
                columns = {str(index["name"]): np.array(numbers), **columns}
    rows = np.arange(table.num_rows) + 1
    return Sheet(path.name, list(columns), list(columns.values()), rows, labels, notes=notes)
