"""Times to an event: reading them, and their Kaplan-Meier curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._arrays import tail_sums
from sitr._checks import require
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._basis import require_present
from sitr.trial._estimand import Estimand
from sitr.trial._outcome import Outcome
from sitr.trial.tables._columns import TRUTH, read_column

_WORDS = TRUTH | {"1": 1, "0": 0}


@dataclass(frozen=True)
class Steps:
    """A right-continuous step function that starts at 1, and takes each value at its time."""

    times: Array
    values: Array

    def before(self, time: Array | float) -> Array:
        return np.r_[1, self.values][np.searchsorted(self.times, time)]

    def after(self, time: Array | float) -> Array:
        return np.r_[1, self.values][np.searchsorted(self.times, time, "right")]


@dataclass(frozen=True)
class NamedEvents:
    """Events that a file's reader has already picked out by their label."""

    happened: Array
    name: str
    label: str


class EventColumn(str):
    """The name of a table's column that holds such events, as true and false."""

    label: str


@dataclass(frozen=True)
class FollowUp:
    time: Array  # (n,): of the event, or of censoring
    event: Array  # (n,) bool
    label: str  # the value of the user's column that was taken as the event
    competing: Array | None = None  # (n,) bool: whether the time is of another event

    @classmethod
    def of(cls, outcome: Outcome) -> "FollowUp | None":
        """Return an outcome's follow-up, or None if it is not a time to an event."""
        if "event" not in (columns := outcome.columns):
            return None
        return cls(
            columns["time"], columns["event"], outcome.labels["event"], columns.get("competing")
        )

    def take(self, rows: Array | slice) -> "FollowUp":
        competing = None if self.competing is None else self.competing[rows]
        return FollowUp(self.time[rows], self.event[rows], self.label, competing)

    @property
    def ended(self) -> Array:
        """Mark the times that are of an event of either kind, and not of censoring."""
        return self.event if self.competing is None else self.event | self.competing

    def ended_by(self, horizon: float) -> Array:
        return self.ended & (self.time <= horizon)

    def events_by(self, horizon: float) -> Array:
        return self.event & (self.time <= horizon)

    def lost_by(self, horizon: float) -> Array:
        """Mark the patients censored before the horizon. One censored exactly at it survived it."""
        return ~self.ended & (self.time < horizon)

    def cut(self, estimand: Estimand) -> Array:
        """Return each patient's restricted time, or indicator of survival or of the event.

        Those censored before the horizon are treated as if they had reached it without an event.
        """
        assert estimand.horizon is not None
        if estimand.target == "risk":
            return 1.0 * self.events_by(estimand.horizon)
        early = self.time if estimand.target == "mean_time" else 0.0
        return np.where(self.events_by(estimand.horizon), early, estimand.longest)

    def kaplan_meier(self, weights: Array, of_censoring: bool = False) -> Steps:
        """Return the Kaplan-Meier curve for an event of either kind, or else for censoring.

        At a tied time, events come before censoring.
        """
        times, which = np.unique(self.time, return_inverse=True)
        leaving, events = np.bincount(which, weights), np.bincount(which, weights * self.ended)
        at_risk = tail_sums(leaving) - (events if of_censoring else 0)
        steps = leaving - events if of_censoring else events
        hazard = np.divide(steps, at_risk, out=np.zeros(len(times)), where=at_risk > 0)
        return Steps(times, np.cumprod(1 - hazard.clip(0, 1)))

    def aalen_johansen(self, weights: Array) -> Steps:
        """Return 1 less the cumulative incidence. With no competing event, it is Kaplan-Meier's."""
        either = self.kaplan_meier(weights)
        if self.competing is None:
            return either
        which = np.searchsorted(either.times, self.time)
        events, ends = (np.bincount(which, weights * marks) for marks in (self.event, self.ended))
        falls = -np.diff(either.values, prepend=1) * events / np.where(ends > 0, ends, 1)
        return Steps(either.times, 1 - falls.cumsum())


def structured_fields(y: Any) -> tuple[str, str] | None:
    """Name the time and the event, if y holds both, as a scikit-survival array does."""
    fields = y.dtype.names if isinstance(y, np.ndarray) else None
    if fields is None:
        return None
    flags = [name for name in fields if y.dtype[name].kind == "b"]
    if len(fields) != 2 or len(flags) != 1:
        raise TypeError(
            "y as a structured array needs two fields: a boolean event and a time; "
            f"got dtype {y.dtype}"
        )
    return fields[fields[0] == flags[0]], flags[0]


def _advice(labels: Sequence[object]) -> str:
    return "Pass whichever is meant: " + " or ".join(f"event == {label!r}" for label in labels)


def _is_named_cnsr(event: Any) -> bool:
    names = getattr(event, "columns", [getattr(event, "name", "")])
    return [str(name).upper() for name in names] == ["CNSR"]


def _meanings(labels: Sequence[object]) -> list[float | None]:
    return [_WORDS.get(str(label).strip().lower().removesuffix(".0")) for label in labels]


def _spelled(label: object) -> str:
    return str(label).removesuffix(".0")


def read_follow_up(time: Array, event: Any, known: str | None = None) -> FollowUp:
    """Read the event indicator: the event is 1, true or yes, or the larger of two other numbers.

    So R's coding, 1 for censored and 2 for the event, is understood. A column named CNSR follows
    CDISC, in which 0 is the event. Each data set's coding is inferred from its own values. If it
    has only one value, `known` decides: the event's label in an earlier data set.
    """
    require(time >= 0, time, "y", "hold times that are 0 or more")
    if isinstance(event, NamedEvents):
        return FollowUp(time, event.happened, event.label)
    column = read_column(event, "event", len(time))
    require_present(column, "event")
    codes, labels = column.coded()
    meanings, numeric = _meanings(labels), not any(isinstance(label, str) for label in labels)
    # A comparison such as CNSR == 0 keeps that name, but already says which is the event.
    is_flag = all(isinstance(label, bool) for label in labels)
    if (
        (is_cnsr := _is_named_cnsr(event) and not is_flag)
        and numeric
        and min(map(float, labels)) in (0, 1)
        and labels != (1, 2)
    ):
        warn(
            "0 is taken as the event, as CDISC codes CNSR. To say so, pass event=(CNSR == 0); if "
            "the column was already reversed, pass event=(CNSR == 1)",
            DataWarning,
        )
        return FollowUp(time, (np.array(labels) == 0)[codes], "0")
    if len(labels) > 2:
        raise ValueError(
            f"event must have two values, for an event and for censoring; it has {len(labels)}, "
            f"such as {list(labels[:4])}. {_advice(labels[:4])}, and mark any competing event "
            "as competing"
        )
    if is_cnsr or (known == "0" and not is_flag):
        warn(
            "in CDISC's CNSR 0 is the event, but this column is not coded and named so, and is "
            f"read as any other. {_advice(labels)}",
            DataWarning,
        )
    if (
        known is not None
        and known.lower() not in _WORDS
        and len(labels) == 1
        and numeric
        and not is_flag
    ):
        return FollowUp(time, np.full(len(time), _spelled(labels[0]) == known), known)
    if None not in meanings and len(set(meanings)) == len(labels):
        named = [label for label, meaning in zip(labels, meanings, strict=True) if meaning]
        return FollowUp(time, np.array(meanings, bool)[codes], _spelled([*named, "1"][0]))
    if len(labels) == 1 or not numeric:
        raise ValueError(
            f"event holds {list(labels)}, and which is the event cannot be told. " + _advice(labels)
        )
    return FollowUp(time, codes == np.argmax(labels), f"{max(labels):g}")
