"""`sitr fit --partitioned`: from Parquet files to the arguments of `fit_partitions`."""

import logging
import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sitr._extras import import_extra
from sitr._typing import Array
from sitr.cli._outcome import (
    OUTCOME_FLAGS,
    event_label,
    has_outcome,
    read_competing,
    read_events,
    read_outcome,
    rows_named,
    score_of,
)
from sitr.cli._selection import conditions
from sitr.cli._trial import (
    NO_ROWS,
    arm_named,
    asks_to_estimate,
    check_roles,
    crossed,
    names_a_column,
    read_covariate,
    read_groups,
    stated_propensity,
)
from sitr.files._formats import is_parquet
from sitr.files._parts import Digest, Folder, ParquetPart, TooManyLabels, as_numpy, plain
from sitr.files._sheet import Sheet, fold
from sitr.files.cells._cells import Cells
from sitr.scores._score import Score
from sitr.trial._follow_up import EventColumn
from sitr.trial.tables._columns import Label

_STRATA, _WHERE = "(strata) ", "(where) "  # These start the names of the columns of those flags.
_IN_MEMORY_ONLY = ("groups", "dose_degree", "budget", "report", "id")


def check_flags(options: Namespace) -> None:
    flags = [
        f"--{option.replace('_', '-')}"
        for option in _IN_MEMORY_ONLY
        if getattr(options, option) not in (None, [])
    ]
    flags += [
        "--by with cut points" if "=" in text else "--by, but for a covariate,"
        for text in options.by
        if fold(text) not in map(fold, options.covariates)
    ]
    if flags:
        raise ValueError(
            f"{flags[0]} needs every row in memory, so it cannot go with --partitioned"
        )


def open_folder(options: Namespace) -> Folder:
    if not is_parquet(path := Path(options.file)):
        raise ValueError(f"--partitioned reads Parquet, and {path.name} is not a Parquet file")
    folder = Folder.open(path)
    check_roles(options, folder.header)
    if not options.covariates:
        raise ValueError("--partitioned needs at least one covariate")
    return folder


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Run Dask's work on the scheduler at `address`, or else on this machine's cores."""
    distributed = import_extra("distributed", "dask")
    quiet = {
        "logging.distributed": "critical",
        "distributed.admin.large-graph-warning-threshold": "1 TB",
    }
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        import_extra("dask", "dask").config.set(quiet),
        distributed.Client(address, **({} if address else local)),
    ):
        yield


@dataclass(frozen=True)
class _Column:
    stored: str  # its name in the files
    distinct: Any = None  # None for plain numbers
    meanings: Any = None  # of each distinct value: numbers, or a pandas Categorical
    as_stored: bool = False  # for identifiers that are too many to be looked up

    def read(self, table: Any) -> Any:
        column = plain(table[self.stored])
        if self.as_stored:
            return import_extra("pandas", "cli").arrays.ArrowExtensionArray(column)
        if self.distinct is None:
            return as_numpy(column)
        pc = import_extra("pyarrow.compute", "cli")
        take = import_extra("pandas", "cli").api.extensions.take
        codes = pc.fill_null(pc.index_in(column, self.distinct), -1).to_numpy()
        return take(self.meanings, codes, allow_fill=True)


@dataclass(frozen=True)
class _Reader:
    schema: Any
    columns: dict[str, _Column]  # the outcome, the treatment, and then the rest
    score: Score
    parts: list[str]  # the outcome's other columns

    def __call__(self, part: ParquetPart) -> Any:
        return self.frame(part.read(self.schema))

    @property
    def conditions(self) -> list[_Column]:
        return [column for name, column in self.columns.items() if name.startswith(_WHERE)]

    def selected(self, table: Any) -> Array:
        return np.all([np.ones(len(table)), *(c.read(table) == 1 for c in self.conditions)], axis=0)

    def frame(self, table: Any) -> Any:
        """Return the rows that have a treatment, indexed by their place.

        The fit itself drops and counts those that lack an outcome, but needs their stratum.
        """
        cells = {name: column.read(table) for name, column in self.columns.items()}
        if strata := [cells.pop(name) for name in self.columns if name.startswith(_STRATA)]:
            cells["(strata)"] = crossed(strata)
        frame = import_extra("pandas", "cli").DataFrame(cells, copy=False)
        kept = has_outcome(y := frame.iloc[:, 0], self.score)
        if self.score.drops_missing:
            kept &= frame[self.parts].notna().all(axis=1)
            frame[y.name] = y.where(kept)
            kept |= frame["(strata)"].notna() if "(strata)" in frame else True
        kept &= frame.iloc[:, 1].notna() & self.selected(table)
        return frame if kept.all() else frame[kept]


@dataclass(frozen=True)
class PartitionedFile:
    parts: list[ParquetPart]
    reader: _Reader
    control: Label | None
    arguments: dict[str, Any]  # of `fit_partitions`

    def count(self) -> int:
        """Count the rows that --where selects, or with --frequency the patients in them."""
        reader, column = self.reader, self.reader.columns.get("(frequency)")
        if column is None and not reader.conditions:
            return sum(part.rows for part in self.parts)
        tables = (part.read(reader.schema) for part in self.parts)
        each = (reader.selected(t) * (column.read(t) if column else 1) for t in tables)
        return int(sum(np.nansum(counts) for counts in each))

    def locate(self, message: str) -> str:
        """Name the file and its row, in place of a partition and its row."""
        if not (found := re.match(r"in partition (\d+), ", message)):
            return message
        part, message = self.parts[int(found[1])], message[found.end() :]
        return f"in {part.name}, " + re.sub(
            r"(?<=first: row )\d+",
            lambda row: str(part.start + self.reader(part).index[int(row[0])] + 1),
            message,
        )


@dataclass(frozen=True)
class _Wanted:
    typed: str  # its name on the command line
    read: Callable[[Cells], Any]
    is_label: bool = False  # even where it is stored as numbers


def _outcome_parts(options: Namespace, folder: Folder) -> dict[str, str]:
    """Return the names of the outcome's other columns, by the keywords of `fit`."""
    typed = {keyword: getattr(options, flag) for flag, keyword in OUTCOME_FLAGS.items()}
    parts = {key: folder.field(name).name for key, name in typed.items() if name is not None}
    if "event" in parts and options.event is not None:
        parts["event"] = EventColumn(parts["event"])  # It gets its label once the column is read.
    return parts


def _events(cells: Cells, options: Namespace, notes: list[str]) -> Any:
    read = read_events(cells, options, np.ones(len(cells.codes), bool), notes)
    return read.array if options.event is None else np.where(cells.missing, np.nan, read.happened)


def _wanted(
    options: Namespace, parts: dict[str, str], header: Sheet, notes: list[str]
) -> dict[str, _Wanted]:
    """Return the columns of the table that is fitted. Design columns are named by role."""
    outcome = partial(read_outcome, options=options, score=score_of(options), notes=notes)
    is_label = bool(options.order) or (options.event is not None and not options.observed)
    events = partial(_events, options=options, notes=notes)
    covariate = partial(read_covariate, categorical=options.categorical, notes=notes)
    codes = set(map(fold, options.categorical))
    propensity = options.propensity if names_a_column(options.propensity, header) else None
    wanted = {
        options.outcome: _Wanted(options.outcome, outcome, is_label),
        options.treatment: _Wanted(options.treatment, Cells.arms, True),
        **{
            str(name): _Wanted(name, events, True)
            if key == "event"
            else _Wanted(name, Cells.numbers)
            for key, name in parts.items()
        },
        **{name: _Wanted(name, outcome, is_label) for name in options.earlier},
        **{name: _Wanted(name, covariate, fold(name) in codes) for name in options.covariates},
        **{
            f"{_STRATA}{j}": _Wanted(name, partial(read_groups, notes=notes), True)
            for j, name in enumerate(options.strata or ())
        },
        **{
            f"{_WHERE}{name}": _Wanted(name, partial(_meets, values=values), True)
            for name, values in conditions(options).items()
        },
        "(sample_weight)": _Wanted(options.weights, Cells.numbers),
        "(frequency)": _Wanted(options.frequency, Cells.numbers),
        "(competing)": _Wanted(
            options.observed if options.competing else None,  # type: ignore[arg-type]
            lambda cells: 1.0 * read_competing(cells, options),
            True,
        ),
        "(propensity)": _Wanted(propensity, Cells.numbers),  # type: ignore[arg-type]
    }
    return {name: role for name, role in wanted.items() if role.typed is not None}


def _digests(folder: Folder, labels: dict[str, _Wanted]) -> dict[str, Digest]:
    """Digest the columns of labels, leaving out the strata if they have too many values."""
    rest = [want.typed for name, want in labels.items() if not name.startswith(_STRATA)]
    if len(rest) < len(labels):
        with suppress(TooManyLabels):
            return folder.digests(want.typed for want in labels.values())
    try:
        return folder.digests(rest)
    except TooManyLabels as error:
        advice = "If they are numbers, --partitioned needs them stored as numbers"
        raise ValueError(f"{error}. {advice}") from None


def read_partitioned(options: Namespace, folder: Folder, notes: list[str]) -> PartitionedFile:
    types, parts = import_extra("pyarrow", "cli").types, _outcome_parts(options, folder)
    wanted = _wanted(options, parts, folder.header, notes)
    fields = {name: folder.field(want.typed) for name, want in wanted.items()}
    columns = {name: _Column(field.name) for name, field in fields.items()}
    numbers = {
        name
        for name, field in fields.items()
        if any(
            is_one(field.type) for is_one in (types.is_integer, types.is_floating, types.is_decimal)
        )
    }
    numbers |= {name for name in options.covariates if types.is_temporal(fields[name].type)}
    labels = {name: want for name, want in wanted.items() if want.is_label or name not in numbers}
    digests, cells = _digests(folder, labels), {}
    for name, labelled in labels.items():
        if fields[name].name not in digests:
            columns[name] = _Column(fields[name].name, as_stored=True)
            continue
        sheet, distinct, first = digests[fields[name].name].as_sheet(
            folder.header.source, folder.schema
        )
        if not len(first) and name in (options.outcome, options.treatment):
            raise ValueError(NO_ROWS)
        cells[name] = Cells(sheet, labelled.typed, options.decimal)
        columns[name] = _Column(fields[name].name, distinct, labelled.read(cells[name])[first])
        notes += sheet.notes
    if isinstance(event := parts.get("event"), EventColumn):
        event.label = event_label(cells[event], options)

    arguments = {key: getattr(options, key) for key in ("outcome", "treatment", "covariates")}
    arguments |= parts
    arguments["strata"] = options.strata and "(strata)"
    roles = "sample_weight", "propensity", "frequency", "competing"
    arguments |= {key: f"({key})" for key in roles if f"({key})" in wanted}
    arguments["earlier"] = options.earlier or None
    treatment, control = cells[options.treatment], None
    arms = treatment.categories()
    if options.control is not None:
        control = arm_named(treatment, arms, options.control, "--control")
    if asks_to_estimate(options.propensity, folder.header):
        arguments["propensity"] = options.propensity
    elif options.propensity is not None:
        stated = stated_propensity(options.propensity, treatment, arms, np.ones(len(arms), bool))
        arguments.setdefault("propensity", stated)
    schema = folder.fields(want.typed for want in wanted.values())
    reader = _Reader(schema, columns, score_of(options), list(map(str, parts.values())))
    meta = reader.frame(reader.schema.empty_table())
    arguments["table"] = import_extra("dask.dataframe", "dask").from_map(
        reader, folder.parts, meta=meta, enforce_metadata=False
    )
    return PartitionedFile(folder.parts, reader, control, arguments)


def _meets(cells: Cells, values: list[str]) -> Array:
    return 1.0 * rows_named(cells, values, "--where")
