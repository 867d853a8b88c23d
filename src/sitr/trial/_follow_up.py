"""Times to an event: reading them, their Kaplan-Meier curves, and the horizons they support."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sitr._checks import require
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._basis import require_present
from sitr.trial._columns import TRUTH, read_column
from sitr.trial._measure import Measure

NOISY, INCREDIBLE = 0.2, 0.05  # chances of being followed to the horizon, at which grf warns too
_NEGLIGIBLE = 0.05  # of an arm
_AT_RISK = 5  # patients whom each arm must still have at a horizon that is offered
_WORDS = TRUTH | {"1": 1, "0": 0}


@dataclass(frozen=True)
class Steps:
    """A curve that starts at 1, and has each of `values` from its time on."""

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


@dataclass(frozen=True)
class FollowUp:
    time: Array  # (n,): of the event, or of censoring
    event: Array  # (n,) bool
    label: str  # the value of the user's column that was taken as the event

    def take(self, rows: Array) -> "FollowUp":
        return FollowUp(self.time[rows], self.event[rows], self.label)

    def events_by(self, horizon: float) -> Array:
        return self.event & (self.time <= horizon)

    def lost_by(self, horizon: float) -> Array:
        """Mark the patients whose target is not known. Censoring at a time means passing it."""
        return ~self.event & (self.time < horizon)

    def cut(self, measure: Measure) -> Array:
        """Return each patient's target, as if those who were lost had passed the horizon."""
        assert measure.horizon is not None
        early = self.time if measure.target == "mean_time" else 0.0
        return np.where(self.events_by(measure.horizon), early, measure.longest)

    def kaplan_meier(self, weights: Array, of_censoring: bool = False) -> Steps:
        """Return the chance of no event, or of no censoring. At a tie, the event is first."""
        times, which = np.unique(self.time, return_inverse=True)
        leaving, events = np.bincount(which, weights), np.bincount(which, weights * self.event)
        at_risk = leaving[::-1].cumsum()[::-1] - (events if of_censoring else 0)
        steps = leaving - events if of_censoring else events
        hazard = np.divide(steps, at_risk, out=np.zeros(len(times)), where=at_risk > 0)
        return Steps(times, np.cumprod(1 - hazard.clip(0, 1)))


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
    return "Pass whichever is meant: " + " or ".join(f"event == {own!r}" for own in labels)


def read_follow_up(time: Array, event: Any, known: str | None = None) -> FollowUp:
    """The event is 1, true or yes; or else the larger of two numbers, as R codes 1 and 2.

    That number may be `known` from another sample, since this one may lack it.
    """
    require(time >= 0, time, "y", "hold times that are 0 or more")
    if isinstance(event, NamedEvents):
        return FollowUp(time, event.happened, event.label)
    column = read_column(event, "event", len(time))
    require_present(column, "event")
    codes, labels = column.coded()
    if len(labels) > 2:
        raise ValueError(
            f"event must have two values, for an event and for censoring; it has {len(labels)}, "
            f"such as {list(labels[:4])}. {_advice(labels[:4])}"
        )
    if known is not None and known.lower() not in _WORDS and column.levels is None:
        return FollowUp(time, column.values == float(known), known)
    if str(getattr(event, "name", "")).upper() == "CNSR":
        warn(
            "1 is taken as the event, but in CDISC's CNSR it is censoring. " + _advice([0]),
            DataWarning,
        )
    meanings = [_WORDS.get(str(own).strip().lower().removesuffix(".0")) for own in labels]
    if None not in meanings and len(set(meanings)) == len(labels):
        named = [str(own) for own, meaning in zip(labels, meanings, strict=True) if meaning]
        return FollowUp(time, np.array(meanings, bool)[codes], [*named, "1"][0].removesuffix(".0"))
    if len(labels) == 1 or any(isinstance(own, str) for own in labels):
        raise ValueError(
            f"event holds {list(labels)}, and which is the event cannot be told. " + _advice(labels)
        )
    return FollowUp(time, codes == np.argmax(labels), f"{max(labels):g}")


def _supported_horizon(arms: list[tuple[FollowUp, Array]]) -> str:
    """Offer a round time at which each arm has a few patients, and is not heavily censored."""
    latest = np.inf
    for own, weights in arms:
        followed = own.kaplan_meier(weights, of_censoring=True)
        sound = followed.times[followed.before(followed.times) >= NOISY]
        latest = min(latest, sound[-1], np.sort(own.time)[-min(_AT_RISK, len(own.time))])
    if latest <= 0:
        return "The data support none"
    unit = 10.0 ** (np.floor(np.log10(latest)) - 1)
    return f"The data support horizon={np.floor(latest / unit + 1e-9) * unit:g}, or less"


def _falls_short(arm: FollowUp, weights: Array, horizon: float) -> bool:
    """Follow-up may end before the horizon only if next to no one is left without an event."""
    if (end := arm.time.max()) >= horizon or arm.event.all():
        return False
    return bool(arm.kaplan_meier(weights).before(end) * horizon >= _NEGLIGIBLE * end)


def _chance_of_following(arm: FollowUp, weights: Array, horizon: float) -> float:
    """Return the chance of no censoring by the horizon, or until next to no one is left."""
    ended = arm.lost_by(horizon) | arm.events_by(horizon)
    if (reached := 1 - float(np.average(ended, weights=weights))) >= NOISY:
        return reached  # a lower bound, which needs no sort
    curve = arm.kaplan_meier(weights)
    until = curve.times[curve.values < _NEGLIGIBLE].min(initial=horizon)
    return float(arm.kaplan_meier(weights, of_censoring=True).before(until))


def check_horizon(
    follow_up: FollowUp, horizon: float | None, arm: Array, names: list[str], weights: Array
) -> None:
    """`names` are the arms', or the ranges of dose's."""
    members = [np.flatnonzero(arm == a) for a in range(len(names))]
    arms = [(follow_up.take(rows), weights[rows]) for rows in members]
    if horizon is None:
        raise ValueError(
            "a time to an event needs a horizon: the time up to which arms are compared. "
            + _supported_horizon(arms)
        )
    for name, (own, w) in zip(names, arms, strict=True):
        if _falls_short(own, w, horizon):
            raise ValueError(
                f"horizon is {horizon:g}, beyond the follow-up of {name}, which ends at "
                f"{own.time.max():g}. {_supported_horizon(arms)}"
            )
    for name, (own, _) in zip(names, arms, strict=True):
        if not own.events_by(horizon).any():
            raise ValueError(
                f"{name} has no event by the horizon, {horizon:g}. An event is where the event "
                f"column is {follow_up.label}; check that, or choose a later horizon"
            )
    chances = [_chance_of_following(*own, horizon) for own in arms]
    if (least := min(chances)) < NOISY:
        warn(
            f"censoring is heavy: in {names[chances.index(least)]}, the chance of being followed "
            f"to the horizon is {least:.0%}, so the results are "
            f"{'not credible' if least < INCREDIBLE else 'noisy'}. {_supported_horizon(arms)}",
            DataWarning,
        )
