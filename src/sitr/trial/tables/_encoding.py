"""Turning a table's columns into numbers, the same way at fitting and at prediction."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._checks import require
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning, ExtrapolationWarning
from sitr.trial.tables._columns import Column, Label, plain
from sitr.trial.tables._dates import DATE, from_iso
from sitr.trial.tables._outliers import Outliers, Range, describe_limits, is_beyond
from sitr.trial.tables._spelling import skeleton
from sitr.trial.tables._tables import NO_COVARIATES, Table, read_table

AVERAGED = "are given the average over the known levels"


@dataclass(frozen=True)
class Source:
    """One of the user's columns."""

    name: str
    levels: tuple[Label, ...] | None  # None for numbers
    limits: Range | None = None  # beyond which a number is an outlier, and is encoded as missing
    unit: str = ""  # as a `Column` has it
    is_pooled: bool = False  # If so, the first level stands for all that are not among the others.


@dataclass(frozen=True)
class Feature:
    """One encoded column: a source's number, or whether it equals a level, or is missing."""

    name: str
    source: int
    kind: str  # "number", "level" or "missing"
    level: int  # position among the source's levels, for kind "level"
    fill: float  # the training mean, without outliers. It stands in for a missing or unseen value.


@dataclass(frozen=True)
class Encoding:
    sources: tuple[Source, ...]
    features: tuple[Feature, ...]
    named: bool  # whether a dataframe's columns are matched by name
    among: tuple[str, ...] = ()  # the names of all fitted columns, if `sources` are only some
    or_position: bool = False  # whether a table with other names is read by position

    @property
    def names(self) -> list[str]:
        return [feature.name for feature in self.features]

    @property
    def columns(self) -> list[str]:
        """The names of the user's columns."""
        return [source.name for source in self.sources if source.name != NO_COVARIATES]

    def count_pooled(self, j: int, column: Column) -> int:
        """Count the rows whose level is not among those that source j keeps, and so is pooled."""
        codes, levels = column.coded()
        kept = set(self.sources[j].levels or ())
        return int(np.array([*(level not in kept for level in levels), False])[codes].sum())

    def pooled_share(self, j: int) -> float:
        """Return the share of the training rows whose level of source j was pooled."""
        return max(0, 1 - sum(f.fill for f in self.features if (f.source, f.kind) == (j, "level")))

    def sources_of(self, positions: Iterable[int]) -> list[str]:
        """Name the user's columns behind some encoded ones, each once."""
        return list(dict.fromkeys(self.sources[self.features[j].source].name for j in positions))

    def levels(self) -> tuple[Array, ...]:
        """Return the positions of each text column's features."""
        sources = np.array([f.source if f.kind == "level" else -1 for f in self.features])
        return tuple(np.flatnonzero(sources == j) for j in np.unique(sources[sources >= 0]))

    def keep(self, positions: Sequence[int] | Array) -> "Encoding":
        return replace(self, features=tuple(self.features[j] for j in positions))

    def of_sources(self, used: Sequence[int]) -> tuple["Encoding", Array]:
        """Return the encoding of some sources alone, and the positions of their features."""
        place = {j: at for at, j in enumerate(used)}
        kept = [j for j, feature in enumerate(self.features) if feature.source in place]
        features = (replace(f := self.features[j], source=place[f.source]) for j in kept)
        sources = tuple(self.sources[j] for j in used)
        among = self.among or tuple(source.name for source in self.sources)
        return replace(self, sources=sources, features=tuple(features), among=among), np.array(
            kept, int
        )

    @property
    def limits(self) -> dict[int, Range]:
        """The outlier limits of each source that has any and is in use, by its position."""
        each = ((f.source, self.sources[f.source].limits) for f in self.features)
        return {j: limits for j, limits in each if limits is not None}

    def without(self, outliers: Mapping[int, Outliers]) -> "Encoding":
        """Return an encoding that treats `outliers` as missing. New indicators come last."""
        sources = (
            replace(source, limits=outliers[j].limits) if j in outliers else source
            for j, source in enumerate(self.sources)
        )
        features = (
            replace(f, fill=outliers[f.source].mean)
            if f.kind == "number" and f.source in outliers
            else f
            for f in self.features
        )
        marked = {f.source for f in self.features if f.kind == "missing"}
        indicators = (
            missing_indicator(self.sources[j].name, j, its.rate)
            for j, its in outliers.items()
            if its.are_a_group and j not in marked
        )
        return replace(self, sources=tuple(sources), features=(*features, *indicators))

    def count_outliers(self, table: Table) -> Array:
        """Count the values beyond each of `limits`. The counts of several tables add."""
        each = (
            is_beyond(read_as(table.columns[j], self.sources[j]), limits)
            for j, limits in self.limits.items()
        )
        return np.array([np.count_nonzero(beyond) for beyond in each], int)

    def describe_outliers(self, counts: Array, m: int) -> Iterator[str]:
        for (j, limits), count in zip(self.limits.items(), counts, strict=True):
            if count:
                yield (
                    f"{count} of {m} patients have a value of {self.sources[j].name} "
                    f"{describe_limits(limits)}, where the trial had only outliers; it is treated "
                    "as missing"
                )

    def transform(self, X: Any) -> Array:
        """Return the (m, p) encoded columns of new data. The result may be the input itself."""
        return self.transform_table(self.read(X))

    def transform_table(self, table: Table) -> Array:
        encoded = self.encode(table)
        for message in self.describe_outliers(self.count_outliers(table), len(table)):
            warn(message, ExtrapolationWarning)
        return encoded

    def read(self, X: Any) -> Table:
        """Return the columns of new data that the sources name."""
        names = self.among or [source.name for source in self.sources]
        at = [names.index(s.name) for s in self.sources] if self.among else range(len(names))
        levels = {
            j for j, source in zip(at, self.sources, strict=True) if source.levels is not None
        }
        table = read_table(
            X,
            wanted=names if self.named else None,
            levels=levels,
            only=at,
            or_position=self.or_position,
        )
        if self.named and table.named:
            return table
        if len(table.columns) != len(names):
            raise ValueError(
                f"X has {len(table.columns)} columns, but the model was fitted on {len(names)}"
            )
        return table.of_columns(at) if self.among else table

    def _masked(self, table: Table) -> Table:
        """Return the table with its outliers missing."""
        columns = list(table.columns)
        for j, limits in self.limits.items():
            values = read_as(columns[j], self.sources[j])
            columns[j] = Column(np.where(is_beyond(values, limits), np.nan, values))
        return Table(table.names, table.named, tuple(columns))

    def encode(self, table: Table) -> Array:
        table = self._masked(table) if self.limits else table
        if (
            table.matrix is not None
            and len(self.features) == len(self.sources)
            and all(feature.kind == "number" for feature in self.features)
            and np.isfinite(table.matrix).all()
        ):
            return table.matrix
        encoded = np.empty((len(self.features), len(table)))
        read: dict[int, Array] = {}
        for j, feature in enumerate(self.features):
            column = table.columns[feature.source]
            if feature.kind == "missing":
                encoded[j] = column.missing
                continue
            if column.levels is None and feature.kind == "number" and not column.unit:
                encoded[j] = column.values
                if np.isfinite(encoded[j]).all():  # the usual column, with no gap to fill
                    continue
            if feature.source not in read:
                read = {feature.source: read_as(column, self.sources[feature.source])}
            values = read[feature.source]
            if feature.kind == "number":
                encoded[j] = values
                encoded[j, np.isnan(values)] = feature.fill
            else:
                encoded[j] = np.where(values < 0, feature.fill, values == feature.level)
        return encoded.T


def read_as(column: Column, source: Source, fate: str = AVERAGED) -> Array:
    """Return a column's numbers, or its codes among the source's levels.

    A level that the source lacks is pooled, or else coded -1. `fate` tells the user what that
    means.
    """
    name = f"column {source.name!r}"
    if source.levels is None:
        column = (from_iso(column) or column) if source.unit == DATE else column
        if column.unit not in ("", source.unit) and not column.missing.all():
            raise TypeError(
                f"{name} holds dates or times, but in the trial it held "
                f"{source.unit or 'number'}s; convert them to those"
            )
        numbers = column.numbers(name)
        require(~np.isinf(numbers), numbers, name, "be finite")
        return numbers
    codes, levels = column.coded()
    position = {level: code for code, level in enumerate(source.levels)}
    if any(level not in position for level in levels):  # They may be in another precision.
        printed = {plain(level): level for level in source.levels}
        levels = tuple(printed.get(plain(level), level) for level in levels)
    if unseen := [level for level in levels if level not in position]:
        known = {skeleton(level): level for level in source.levels}
        if source.is_pooled:
            if alike := [level for level in unseen if skeleton(level) in known][:5]:
                twins = [known[skeleton(level)] for level in alike]
                warn(
                    f"{name} has {alike}, pooled as rare. Were they meant as {twins}?", DataWarning
                )
            return np.array([*(position.get(level, 0) for level in levels), -1])[codes]
        twins = [known[key] for level in unseen[:5] if (key := skeleton(level)) in known]
        warn(
            f"{name} has levels unseen in training, such as {unseen[:5]}; they {fate}"
            + f". Were they meant as {twins}?" * bool(twins),
            DataWarning,
        )
    return np.array([*(position.get(level, -1) for level in levels), -1])[codes]


def missing_indicator(name: str, at: int, share: float) -> Feature:
    return Feature(f"{name} (missing)", at, "missing", 0, share)
