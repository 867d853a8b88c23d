"""Each row's subgroup, or priority, wherever the rows are."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._checks import as_finite
from sitr._typing import Array
from sitr.rows._by_row import ByRow
from sitr.rows._dask import TABLE, DaskRows
from sitr.rows._rows import Rows
from sitr.trial._assemble import Study
from sitr.trial._groups import (
    QUARTILES,
    range_labels,
    read_grouping,
    read_rows,
    round_cuts,
    with_missing,
)
from sitr.trial._trial import Trial
from sitr.trial.tables._columns import Column, Label, plain
from sitr.trial.tables._encoding import Source, read_as
from sitr.trial.tables._tables import Table


@dataclass(frozen=True)
class Subgroups:
    name: str
    labels: list[Label]  # Every subgroup has at least one row.
    codes: ByRow[Array]


def _values(block: Trial, table: Table, at: int, source: Source) -> Array:
    return _numbers(table.columns[at], source)


def _numbers(column: Column, source: Source) -> Array:
    return np.where(column.missing, np.nan, read_as(column, source))


def _covariate(rows: Rows, study: Study, at: int) -> ByRow[Array]:
    """Return a partitioned trial's covariate, as numbers or its levels' codes. NaN is missing."""
    column, source = study.covariates.whole[at], study.covariates.encoding.sources[at]
    return rows.cross_fitted(_numbers(column, source), _values, TABLE, at, source)


def _place(values: Array, cuts: list[float], known: Array, missing: int) -> Array:
    codes = np.searchsorted(cuts or known, values)
    if not cuts:  # The sample may lack a rare number.
        codes[~np.isin(values, known)] = len(known)
    return np.where(np.isnan(values), missing, codes)


def _count(block: Trial, codes: Array, count: int) -> Array:
    return np.bincount(codes, minlength=count)


def _by_covariate(name: str, rows: Rows, study: Study, count: int) -> Subgroups:
    """Return a partitioned trial's subgroups by a covariate. Any cuts come from the sample."""
    at = study.covariates.position(name, "by")
    values, levels = _covariate(rows, study, at), study.covariates.encoding.sources[at].levels
    held = values.held
    known = np.unique(held[~np.isnan(held)]) if levels is None else np.arange(len(levels))
    cuts = (
        list(map(plain, round_cuts(held, count))) if levels is None and len(known) > count else []
    )
    if cuts:
        labels = range_labels(cuts)
    elif levels is None:
        kind = bool if at in study.covariates.flags else plain
        labels = [*map(kind, known.tolist()), "other"]
    else:
        labels = list(levels)
    labels = with_missing(name, labels, levels is not None)
    codes = rows.apply(_place, values, cuts, known[:0] if cuts else known, len(labels) - 1)
    present = rows.reduce(_count, codes, len(labels)).result() > 0
    kept = list(itertools.compress(labels, present))
    return Subgroups(name, kept, rows.apply(np.take, present.cumsum() - 1, codes))


def read_subgroups(by: Any, rows: Rows, study: Study, count: int | None) -> Subgroups:
    if not isinstance(by, str):
        study.require_rows("by, unless it is a covariate's name,")
    if isinstance(rows, DaskRows):
        return _by_covariate(by, rows, study, count or QUARTILES)
    groups = read_grouping(by, study, count)
    return Subgroups(groups.name, groups.labels, ByRow(groups.codes))


def read_priority(priority: Any, rows: Rows, study: Study, name: str = "priority") -> ByRow[Array]:
    if not isinstance(priority, str):
        study.require_rows(f"{name}, unless it is a covariate's name,")
    if not isinstance(rows, DaskRows):
        column = read_rows(priority, name, study)
        return ByRow(as_finite(column.numbers(name), name))
    at = study.covariates.position(priority, name)
    if study.covariates.encoding.sources[at].levels or priority in study.covariates.imputed:
        raise ValueError(f"{name} must hold numbers, with none missing; {priority!r} does not")
    return _covariate(rows, study, at)
