"""Subgroups of patients: by a column's labels, or by cuts in its numbers."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.trial._arguments import name_of
from sitr.trial._assemble import Study
from sitr.trial.tables._columns import Column, Label, plain, read_column

QUARTILES = 4
MAX_GROUPS = 100
_SINGLE = float(np.finfo(np.float32).eps)
_SLACK = 0.0005  # the share of patients by which a cut may miss its quantile, to be a round number


def _roundest(low: float, high: float) -> float:
    """Return a number from `low` up to but not `high`, with as few digits as may be."""
    # In single precision `high` may stand for a round number just below it.
    high = below if (below := high - abs(high) * _SINGLE) > low else high
    fine = -int(np.floor(np.log10(high - low)))
    for digits in (fine - 1, fine, fine + 1):
        value = round(low, digits)
        if low <= (value := value if value >= low else round(value + 10.0**-digits, digits)) < high:
            return value + 0.0
    return low


def round_cuts(values: Array, count: int) -> list[float]:
    """Return round cuts between `count` groups of similar size, or between all distinct values."""
    ordered = np.sort(values[~np.isnan(values)]).astype(float, copy=False)
    ends = np.flatnonzero(ordered[1:] != ordered[:-1])  # the last of each value but the greatest
    reach = ends + 1
    if len(ends) >= count:
        wanted = -(-np.arange(1, count) * len(ordered) // count) - 1
        ends = ends[np.searchsorted(ends, wanted).clip(0, len(ends) - 1)]
        reach = np.maximum(ends + 1, wanted + int(_SLACK * len(ordered)))
    return sorted(set(map(_roundest, ordered[ends].tolist(), ordered[reach].tolist())))


def quantile_groups(values: Array, folds: list[Array], count: int) -> Array:
    """Return each row's quantile group within its fold. Ties stay together.

    Ranking within folds keeps a difference between the folds' means from deciding a row's group.
    """
    group = np.empty(len(values), np.intp)
    for rows in folds:
        ordered, steps = np.sort(chosen := values[rows]), np.arange(1, count)
        cuts = ordered[steps * len(rows) // count]
        # Ties go to the group in which their middle falls.
        ranks = np.searchsorted(ordered, cuts, "left") + np.searchsorted(ordered, cuts, "right")
        cuts = np.where(ranks * count >= 2 * steps * len(rows), cuts, np.nextafter(cuts, np.inf))
        group[rows] = np.searchsorted(np.maximum.accumulate(cuts), chosen, "right")
    return group


def range_labels(cuts: list[float]) -> list[Label]:
    between = [f"over {low} to {high}" for low, high in itertools.pairwise(cuts)]
    return [f"up to {cuts[0]}", *between, f"over {cuts[-1]}"]


def with_missing(name: str, labels: list[Label], is_text: bool) -> list[Label]:
    """Refuse too many groups, and add a last label for missing values."""
    if len(labels) > MAX_GROUPS:
        raise ValueError(
            f"{name} has {len(labels)} different values, and the limit is {MAX_GROUPS} groups"
            + ". To cut its numbers at their quantiles, give n_groups" * (not is_text)
        )
    return [*labels, "(missing)" if "missing" in labels else "missing"]


@dataclass(frozen=True)
class Grouping:
    name: str
    labels: list[Label]
    codes: Array  # (n,). Every label has a row.

    @classmethod
    def of(cls, name: str, column: Column, count: int | None) -> "Grouping":
        """Numbers are cut into `count` groups, if they have more values than that."""
        missing = column.missing
        if count and column.levels is None and has_more(column.values[~missing], count):
            cuts = [plain(cut) for cut in round_cuts(column.values, count)]
            labels = range_labels(cuts)
            codes = sum(
                ((column.values > cut).view(np.uint8) for cut in cuts), np.zeros(1, np.uint8)
            )
        else:
            codes, levels = column.coded()
            labels = list(map(plain, levels))
        labels = with_missing(name, labels, bool(column.levels))
        return cls.among(name, labels, np.where(missing, len(labels) - 1, codes))

    @classmethod
    def among(cls, name: str, labels: Sequence[Label], codes: Array) -> "Grouping":
        """Keep the labels that have a row."""
        present = np.bincount(codes, minlength=len(labels)) > 0
        codes = (present.cumsum() - 1)[codes]
        return cls(name, list(itertools.compress(labels, present)), codes)


def has_more(values: Array, count: int) -> bool:
    """Whether there are over `count` distinct values. Most columns show it in a few rows."""
    return any(len(np.unique(some)) > count for some in (values[:1000], values))


def read_rows(values: Any, name: str, study: Study, labels: bool = False) -> Column:
    """Read a covariate's name, or a value for each row of the X that was fitted."""
    if isinstance(values, str):
        return study.covariates.named(values, name)
    study.row_index.check(values, name)
    column = read_column(values, name, study.origin.n, labels)
    return study.origin.of_patients(column)


def read_grouping(by: Any, study: Study, count: int | None = None) -> Grouping:
    """Read `by`, which is a covariate's name or a value for each row, as subgroups.

    A numeric covariate, or numbers with fractions, are cut at their quartiles. Other values are
    labels. With `count`, any numbers are cut into that many groups.
    """
    names = [source.name for source in study.covariates.encoding.sources]
    if (
        type(by) in (list, tuple)
        and 0 < len(by) < study.origin.n
        and all(isinstance(name, str) and name in names for name in by)
    ):
        raise ValueError("by takes one covariate at a time; plot.subgroups takes a list of them")
    column, named = read_rows(by, "by", study, labels=True), isinstance(by, str)
    if column.levels is not None and not named and _are_numbers(column):
        numbers = Column(column.numbers("by"))
        column = numbers if count or _has_fractions(numbers) else column
    if column.levels is None and np.isinf(column.values).any():
        raise ValueError("by must be finite")
    measured = named or (column.levels is None and _has_fractions(column))
    return Grouping.of(
        by if named else name_of(by, "group"), column, count or (QUARTILES if measured else None)
    )


def _are_numbers(column: Column) -> bool:
    return not any(isinstance(level, str) for level in column.levels or ())


def _has_fractions(column: Column) -> bool:
    return column.values.dtype.kind == "f" and bool((column.values % 1 > 0).any())
