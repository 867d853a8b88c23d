"""Working out a table's encoding from what its columns hold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial.tables._columns import Column, Label
from sitr.trial.tables._dates import FEW_DATES, MEANINGS, from_iso
from sitr.trial.tables._encoding import Encoding, Feature, Source, missing_indicator
from sitr.trial.tables._spelling import warn_of_rare_twins
from sitr.trial.tables._tables import MAX_FEATURES, Table
from sitr.trial.tables._tally import Tally

OTHER = "(other)"
_MOST_LEVELS = 100
_IDENTIFIER_SHARE = 0.9  # Text that is this nearly unique is a label for the row.


def _pooled(counts: dict[Label, int], most: int) -> dict[Label, int]:
    """Keep the commonest levels, and pool the rest. All that tie for the last place are pooled."""
    bar = sorted(counts.values(), reverse=True)[most]
    kept = {level: count for level, count in counts.items() if count > bar and level != OTHER}
    return {OTHER: sum(counts.values()) - sum(kept.values()), **kept}


def _is_like_identifier(levels: int, present: int) -> bool:
    return levels > max(10, _IDENTIFIER_SHARE * present)


def _describe(tally: Tally, name: str, at: int, most: int | None) -> tuple[Source, list[Feature]]:
    """Return a column's source and features. Text keeps at most `most` levels, if that is given."""
    if tally.counts is None:
        source = Source(name, None, unit=tally.unit)
        features = [Feature(name, at, "number", 0, tally.mean)]
    else:
        if _is_like_identifier(len(counts := tally.seen), tally.present):
            raise ValueError(
                f"column {name!r} is text with {len(counts)} different values in {tally.present} "
                "rows, like an identifier. Leave it out, or convert it to numbers"
            )
        warn_of_rare_twins(counts, tally.name)
        if is_pooled := most is not None and len(counts) > most:
            counts = _pooled(counts, most or 0)
        source = Source(name, tuple(counts), is_pooled=is_pooled)
        # The first level is the reference. A lone level stays, to be set aside as constant.
        features = [
            Feature(f"{name}={level}", at, "level", code, count / tally.present)
            for code, (level, count) in enumerate(counts.items())
        ][len(counts) > 1 :]
    if tally.missing:
        features.append(
            missing_indicator(name, at, tally.missing / (tally.missing + tally.present))
        )
    return source, features


def tally_table(table: Table) -> list[Tally]:
    pairs = zip(table.columns, table.names, strict=True)
    return [Tally.of(column, f"column {name!r}") for column, name in pairs]


def learn_encoding(table: Table) -> Encoding:
    if table.matrix is not None and np.isfinite(means := table.matrix.mean(axis=0)).all():
        tallies = [Tally("", 1, 0, None, total=float(mean)) for mean in means]
    else:
        tallies = tally_table(table)
    return replace(encoding_of(tallies, table.names, table.named), or_position=table.or_position)


def _warn_of_dates(name: str, count: int) -> None:
    if count > FEW_DATES:
        warn(
            f"column {name!r} has {count} dates as text, each of which is taken as a level. "
            "To count them as days, convert them to dates",
            DataWarning,
        )


def warn_if_dates_are_levels(name: str, levels: tuple[Label, ...]) -> None:
    """Warn of a text column of more than a few ISO dates, which is to be one-hot encoded."""
    if levels and from_iso(Column(np.arange(len(levels)), levels)) is not None:
        _warn_of_dates(name, len(levels))


def with_written_dates(table: Table) -> Table:
    """Convert text columns of ISO dates to days, where the dates are too many to be levels."""

    def read(column: Column, name: str) -> Column:
        if column.is_ordered or (days := from_iso(column)) is None:
            return column
        count = len(column.levels or ())
        if count > _MOST_LEVELS or _is_like_identifier(count, len(column.values)):
            return days
        _warn_of_dates(name, count)
        return column

    return replace(table, columns=tuple(map(read, table.columns, table.names)))


def remark_on(encoding: Encoding) -> None:
    """Say how a column was read, where the user might expect otherwise."""
    for source in encoding.sources:
        if source.unit:
            warn(f"column {source.name!r} holds {MEANINGS[source.unit]}", DataWarning)
        if source.is_pooled:
            kept = len(source.levels or ()) - 1
            how = (
                f"so all but its {kept} commonest"
                if kept
                else "none commoner than the rest, so all"
            )
            warn(
                f"column {source.name!r} has too many levels, {how} are pooled as {OTHER!r}",
                DataWarning,
            )


def encoding_of(tallies: Sequence[Tally], names: Sequence[str], named: bool) -> Encoding:
    """Work out an encoding, refusing one too wide before it is allocated.

    Rare levels are pooled only where it would otherwise be too wide.
    """
    width = sum(max(1, len(tally.seen) - 1) + bool(tally.missing) for tally in tallies)
    most = _MOST_LEVELS if width > MAX_FEATURES else None
    described = [_describe(tally, names[j], j, most) for j, tally in enumerate(tallies)]
    features = tuple(feature for _, its_features in described for feature in its_features)
    if len(features) > MAX_FEATURES:
        widest, its_features = max(described, key=lambda pair: len(pair[1]))
        raise ValueError(
            f"X encodes to {len(features)} columns, and the limit is {MAX_FEATURES}"
            + (
                f"; column {widest.name!r} alone gives {len(its_features)}"
                if len(its_features) > 2
                else ""
            )
        )
    return Encoding(tuple(source for source, _ in described), features, named)
