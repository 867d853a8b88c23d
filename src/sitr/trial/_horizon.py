"""Whether a trial's follow-up supports a horizon."""

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._follow_up import FollowUp

# Probabilities of follow-up to the horizon below which censoring gets a warning, as it does in grf
_NOISY, _NOT_CREDIBLE = 0.2, 0.05
_NEGLIGIBLE = 0.05  # a probability of being event-free, below which few in an arm are left
_AT_RISK = 5  # patients whom each arm must still have at a horizon that is offered


def _supported_horizon(arms: list[tuple[FollowUp, Array]]) -> str:
    """Suggest a round horizon at which no arm is heavily censored, or has too few at risk."""
    latest = np.inf
    for follow_up, weights in arms:
        followed = follow_up.kaplan_meier(weights, of_censoring=True)
        sound = followed.times[followed.before(followed.times) >= _NOISY]
        latest = min(
            latest, sound[-1], np.sort(follow_up.time)[-min(_AT_RISK, len(follow_up.time))]
        )
    if latest <= 0:
        return "The data support none"
    unit = 10.0 ** (np.floor(np.log10(latest)) - 1)
    return f"The data support horizon={np.floor(latest / unit + 1e-9) * unit:g}, or less"


def falls_short(arm: FollowUp, weights: Array, horizon: float) -> bool:
    """Whether an arm's follow-up ends too early for the horizon.

    It may end before the horizon only if almost no one is still event-free by then.
    """
    if (end := arm.time.max()) >= horizon or arm.ended.all():
        return False
    return bool(arm.kaplan_meier(weights).before(end) * horizon >= _NEGLIGIBLE * end)


def _probability_of_follow_up(arm: FollowUp, weights: Array, horizon: float) -> float:
    """Return the probability of being uncensored at the horizon.

    If almost no one is event-free by an earlier time, that time is used instead.
    """
    failed, lost = arm.ended_by(horizon), arm.lost_by(horizon)
    if (least := 1 - (weights @ lost) / (weights @ ~failed + TINY)) >= _NOISY:
        # A lower bound, as if all censoring came after the events. It needs no sort.
        return float(least)
    curve = arm.kaplan_meier(weights)
    until = curve.times[curve.values < _NEGLIGIBLE].min(initial=horizon)
    return float(arm.kaplan_meier(weights, of_censoring=True).before(until))


def check_horizon(
    follow_up: FollowUp, horizon: float | None, arm: Array, names: list[str], weights: Array
) -> None:
    """Refuse a horizon that the follow-up does not reach, and warn of heavy censoring or no events.

    `names` are those of the arms, or of the ranges of dose.
    """
    members = [np.flatnonzero(arm == a) for a in range(len(names))]
    arms = [(follow_up.take(rows), weights[rows]) for rows in members]
    if horizon is None:
        raise ValueError(
            "a time to an event needs a horizon: the time up to which arms are compared. "
            + _supported_horizon(arms)
        )
    for name, (in_arm, w) in zip(names, arms, strict=True):
        if falls_short(in_arm, w, horizon):
            raise ValueError(
                f"horizon is {horizon:g}, beyond the follow-up of {name}, which ends at "
                f"{in_arm.time.max():g}. {_supported_horizon(arms)}"
            )
    eventless = [
        name
        for name, (in_arm, _) in zip(names, arms, strict=True)
        if not in_arm.events_by(horizon).any()
    ]
    if eventless:
        message = (
            f"{eventless[0]} has no event by the horizon, {horizon:g}. An event is where the event "
            f"column is {follow_up.label}; check that, or choose a later horizon"
        )
        if len(eventless) == len(arms):
            raise ValueError(message)
        warn(message, DataWarning)
    followed = [_probability_of_follow_up(*arm, horizon) for arm in arms]
    if (least := min(followed)) < _NOISY:
        warn(
            f"censoring is heavy: in {names[followed.index(least)]}, the probability of being "
            f"followed to the horizon is {least:.0%}, so the results are "
            f"{'not credible' if least < _NOT_CREDIBLE else 'noisy'}. {_supported_horizon(arms)}",
            DataWarning,
        )
