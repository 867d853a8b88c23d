"""Where a table goes, a batch at a time, in the format that the file's name says."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

from sitr.files._sheet import Sheet
from sitr.files._tables_out import Layout, as_arrow, write_table
from sitr.files._writing import CsvFile, as_csv

_DELIMITERS = {"": ",", ".csv": ",", ".txt": ",", ".tsv": "\t"}
_TABLES = {".parquet": "parquet", ".pq": "parquet", ".xlsx": "xlsx"}


class Batch(NamedTuple):
    """A sheet's columns, and then some new ones."""

    sheet: Sheet
    names: list[str]
    columns: list[Any]
    labels: list[dict[Any, Any]]  # that stand in for each column's codes
    numeric: Collection[int]  # the positions of those that `plain_numbers` has read
    is_first: bool


@dataclass
class TextSink:
    write: Callable[[bytes], None]
    delimiter: str = ","

    def prepare(self, batch: Batch) -> Any:
        """Return what `write` takes. This may run on any thread."""
        names = batch.names if batch.is_first else None
        return as_csv(names, batch.columns, batch.labels, batch.numeric, self.delimiter)

    def close(self) -> None:
        """Each batch has been written already."""


@dataclass
class TableSink:
    file: IO[bytes]
    kind: str
    decimal: str | None
    _layout: Layout = field(init=False)  # from the first batch
    _batches: list[list[Any]] = field(default_factory=list)

    def prepare(self, batch: Batch) -> Any:
        sheet = batch.sheet
        if batch.is_first:
            n_from_text = 0 if sheet.delimiter is None else len(sheet.names)
            mark = self.decimal or ("point" if sheet.delimiter == "," else None)
            self._layout = Layout(batch.names, n_from_text, mark)
        stored = {j: sheet.stored[n] for j, n in enumerate(sheet.names) if n in sheet.stored}
        if self.kind == "xlsx":  # It would show a period, say, as the count that Parquet stores.
            stored = {j: c for j, c in stored.items() if not hasattr(c.type, "extension_name")}
        each = enumerate(zip(batch.columns, batch.labels, strict=True))
        return [
            stored[j] if j in stored else as_arrow(column, labels) for j, (column, labels) in each
        ]

    def write(self, columns: list[Any]) -> None:
        self._batches.append(columns)

    def close(self) -> None:
        write_table(self.kind, self._layout, self._batches, self.file)


Sink = TextSink | TableSink


def sink_for(name: str, decimal: str | None) -> Callable[[IO[bytes]], Sink]:
    """Return a function that opens a sink on a file, in the format that `name` ends in.

    A name without a suffix, such as a pipe's, gets CSV.
    """
    if (suffix := Path(name).suffix.lower()) in _TABLES:
        return lambda file: TableSink(file, _TABLES[suffix], decimal)
    if suffix not in _DELIMITERS:
        known = ", ".join(ending for ending in (*_DELIMITERS, *_TABLES) if ending)
        raise ValueError(f"{name} ends in {suffix}, which sitr does not write. Use one of {known}")
    return lambda file: TextSink(CsvFile(file).write, _DELIMITERS[suffix])
