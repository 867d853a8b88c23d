"""How an event column is coded. That depends on all rows, so partitions first agree on it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sitr._extras import import_extra
from sitr._sums import Extremes, Summable
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._basis import require_present
from sitr.trial._estimand import Estimand
from sitr.trial._follow_up import FollowUp, NamedEvents, read_follow_up
from sitr.trial.tables._columns import Column, Label, read_column
from sitr.trial.tables._tally import Tally

_FEW = 5  # events at the horizon, at least, for the times to be taken as cut there
_MOST_LABELS = 100  # CDISC's CNSR has one for each reason for censoring.


def _at_horizon(time: Array, horizon: float) -> Array:
    """Mark the times at the horizon. Either may be in single precision, so allow for rounding."""
    return np.abs(time - horizon) <= float(np.finfo(np.float32).eps) * horizon


def _were_cut(events: int, censored: int, latest: float, estimand: Estimand) -> bool:
    """Whether survivors' times were cut at the horizon, given the events and censored at it."""
    if (horizon := estimand.horizon) is None or estimand.target == "mean_time":
        return False
    if cut := bool(events >= _FEW and not censored and _at_horizon(np.array(latest), horizon)):
        warn(
            f"no time passes the horizon, {horizon:g}, and all {events:,} that reach it are "
            "marked as events. They are taken as survivors whose times were cut there, since "
            "otherwise no one survives. Mark them as censored to say so",
            DataWarning,
        )
    return cut


def is_cut(follow_up: FollowUp, estimand: Estimand) -> bool:
    event = follow_up.event[_at_horizon(follow_up.time, estimand.horizon or 0)]
    return _were_cut(int(event.sum()), int(np.sum(~event)), follow_up.time.max(), estimand)


def as_meant(follow_up: FollowUp, estimand: Estimand, cut: bool) -> FollowUp:
    """Round times at the horizon to it exactly. If they were `cut`, events there are censored."""
    if (horizon := estimand.horizon) is None:
        return follow_up
    at = _at_horizon(follow_up.time, horizon)
    time, event = np.where(at, horizon, follow_up.time), follow_up.event
    return replace(follow_up, time=time, event=event & ~at if cut else event)


def _column(event: Any) -> Column:
    if isinstance(event, NamedEvents):
        return Column(event.happened)
    require_present(column := read_column(event, "event"), "event")
    return column


@dataclass(frozen=True)
class EventCoding:
    """Which values of an event column mean censoring. By default none does."""

    censored: tuple[Label, ...] = ()  # the column's values that mean censoring
    label: str = ""
    cut: bool = False  # whether survivors' times were cut at the horizon, and marked as events

    def read(self, time: Array, event: Any, estimand: Estimand) -> FollowUp:
        codes, labels = _column(event).coded()
        happened = np.array([label not in self.censored for label in labels], bool)[codes]
        follow_up = read_follow_up(time, NamedEvents(happened, "event", self.label))
        return as_meant(follow_up, estimand, self.cut)


@dataclass(frozen=True)
class _Naming:
    """The event column's name and label. They are the same in every partition."""

    name: Any
    label: str | None  # if a file's reader has picked out the events

    def __add__(self, other: Self) -> Self:
        return self


@dataclass(frozen=True)
class EventTally(Summable):
    """Counts of the column's values: in all rows, in those up to the horizon, and at it."""

    every: Tally
    early: Tally
    at: Tally
    times: Extremes
    naming: _Naming

    def __post_init__(self) -> None:
        if len(labels := list(self.every.seen)) > _MOST_LABELS:
            raise ValueError(
                "event must have two values, for an event and for censoring; it has over "
                f"{_MOST_LABELS}, such as {labels[:4]}"
            )

    @classmethod
    def of(cls, time: Array, event: Any, kept: Array, estimand: Estimand) -> Self:
        column, horizon = _column(event), estimand.horizon or np.inf
        every, early, at = (
            Tally.of(column.take(np.flatnonzero(rows)), "event", as_labels=True)
            for rows in (np.ones(len(time)), kept & (time <= horizon), time == horizon)
        )
        naming = _Naming(event.name, event.label if isinstance(event, NamedEvents) else None)
        return cls(every, early, at, Extremes(time.min(), time.max()), naming)

    def settle(self, estimand: Estimand) -> tuple[EventCoding, int]:
        """Read the values as `fit` does. Also return the count of events by the horizon."""
        labels, naming = list(self.every.seen), self.naming
        column = (
            import_extra("pandas", "dask").Series(labels, name=naming.name)
            if naming.label is None
            else NamedEvents(np.array(labels), naming.name, naming.label)
        )
        read = read_follow_up(np.zeros(len(labels)), column)
        censored = tuple(
            label for label, is_event in zip(labels, read.event, strict=True) if not is_event
        )

        def events(tally: Tally) -> int:
            return sum(count for label, count in tally.seen.items() if label not in censored)

        at = events(self.at)
        cut = _were_cut(at, self.at.present - at, float(self.times.high), estimand)
        return EventCoding(censored, read.label, cut), events(self.early) - cut * at
