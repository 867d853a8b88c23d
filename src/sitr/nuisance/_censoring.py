"""From censored times to an outcome that has the target's mean if either of two models is right.

Let V be the target, G(t) the chance of not being censored before t, and Q_j = E[V | T > t_j] on a
grid, each given covariates and treatment. Without censoring, V is the telescoping sum

    Q_0 + sum over t_j < T of (Q_j - Q_j-1) + (V - Q_last).

Dividing each step that was seen by its chance G gives Cui et al.'s (2023) doubly robust outcome,
summed by parts. G is exact in time, so the grid's coarseness leaves no bias where G is right.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.nuisance._cox import Features, Risks, cell_edges, cumulative_hazard
from sitr.trial._follow_up import INCREDIBLE, FollowUp
from sitr.trial._measure import Measure
from sitr.trial._plan import Plan

_GRID = 64  # cells of time, each with about as many exits, over which the integral is summed
_ROUNDING = 32  # steps in a unit of log risk. Patients who round alike share their sums.
_LEAST_CHANCE = 0.02  # No one stands for more than fifty patients.
_MANY = 0.05  # of the patients


@dataclass(frozen=True)
class _Arm:
    """One arm's rows in the order that they leave. Past the horizon, all count as known at it."""

    rows: Array
    time: Array
    known: Array  # whether the target was seen
    failed: Array  # whether there was an event by the horizon
    last: Array  # of a run of ties, among which those who are known leave first
    grid: Array
    passed: Array  # how many times of the grid each is known to have passed

    @classmethod
    def of(cls, follow_up: FollowUp, rows: Array, horizon: float) -> "_Arm":
        own = follow_up.take(rows)
        time, failed, lost = own.time.clip(0, horizon), own.events_by(horizon), own.lost_by(horizon)
        order = np.argsort(~failed, kind="stable")
        order = order[np.argsort(time[order], kind="stable")]
        time, failed, lost = time[order], failed[order], lost[order]
        last = np.r_[(np.diff(time) > 0) | (np.diff(failed) != 0), True]
        early = time[failed & (time < horizon)]
        grid = np.union1d(0, cell_edges(early[:: 1 + len(early) // _GRID**2], _GRID))
        passed = np.where(lost, grid.searchsorted(time, "right"), grid.searchsorted(time))
        return cls(rows[order], time, ~lost, failed, last, grid, passed)

    def at(self, hazard: Array, times: Array, side: Literal["left", "right"] = "right") -> Array:
        """Return a cumulative hazard after some times, or on the left side, just before them."""
        return np.r_[0, hazard][self.time.searchsorted(times, side)]


def _expected_targets(arm: _Arm, hazard: Array, risks: Array, measure: Measure) -> Array:
    """Return (risks, 1 + grid) values of Q: at the start, and having passed each time."""
    ends = np.r_[arm.grid, measure.horizon]
    whole = arm.at(hazard, ends)
    # A cell's mean survival is about that at its middle, and exactly so where times are discrete.
    lasting, halfway = (
        np.exp(-np.outer(risks, own - whole[:-1]))
        for own in (whole[1:], arm.at(hazard, (ends[:-1] + ends[1:]) / 2))
    )
    by_time = measure.target == "mean_time"
    left = np.full((len(risks), len(ends)), 0.0 if by_time else 1.0)
    for j in reversed(range(len(arm.grid))):
        left[:, j] = lasting[:, j] * left[:, j + 1] + by_time * halfway[:, j] * (
            ends[j + 1] - ends[j]
        )
    targets = left[:, :-1] + by_time * arm.grid
    return np.column_stack([targets[:, 0] * np.exp(-risks * whole[0]), targets])


def _rounded(log_risk: Array) -> tuple[Array, Array]:
    """Return the relative risks that occur, once rounded, and each row's place among them."""
    steps = np.rint(log_risk * _ROUNDING).astype(np.intp)
    return np.exp(np.arange(steps.min(), steps.max() + 1) / _ROUNDING), steps - steps.min()


def _judge_arm(
    arm: _Arm, target: Array, weights: Array, log_risks: list[Array], measure: Measure
) -> tuple[Array, Array]:
    """Return the outcome of each row of weight 0, and whether its horizon is out of sight."""
    (of_event, a), (of_loss, b) = map(_rounded, log_risks)
    events = cumulative_hazard(arm.last, arm.failed, weights, of_event[a])
    losses = cumulative_hazard(arm.last, ~arm.known, weights, of_loss[b])
    own = np.flatnonzero(weights == 0)
    a, b, passed = a[own], b[own], arm.passed[own]

    def followed(hazard: Array) -> Array:
        return np.maximum(np.exp(-hazard), _LEAST_CHANCE)

    q = _expected_targets(arm, events, of_event, measure)
    inverse = 1 / followed(np.outer(of_loss, arm.at(losses, arm.grid, "left")))
    pairs = a * len(of_loss) + b
    present = np.bincount(pairs, minlength=1) > 0
    first, second = np.divmod(np.flatnonzero(present), len(of_loss))
    sums = np.column_stack([q[first, 0], np.diff(q)[first] * inverse[second]]).cumsum(axis=1)
    # Those who are known leave before any loss at their time, so this is the hazard just before it.
    final = arm.known[own] * (target[own] - q[a, passed]) / followed(of_loss[b] * losses[own])
    seen, lasts = (
        np.exp(-each * own[-1]) > INCREDIBLE
        for each, own in ((of_loss, losses), (of_event, events))
    )
    return sums[present.cumsum()[pairs] - 1, passed] + final, lasts[a] & ~seen[b]


def uncensored_outcome(plan: Plan, follow_up: FollowUp, measure: Measure) -> Array:
    """Return (n,) outcomes, each from models that were fitted without its fold."""
    trial, horizon = plan.trial, measure.horizon
    assert horizon is not None
    if not follow_up.lost_by(horizon).any():
        return trial.y
    features = Features(plan)
    some, sample = features.rows, features.sample
    time, failed = follow_up.time[some].clip(0, horizon), follow_up.events_by(horizon)[some]
    # An event precedes a loss at its time.
    earlier = np.where(failed, np.nextafter(time, -1), time)
    models = [
        Risks.of(sample.arm, time, failed),
        Risks.of(sample.arm, earlier, follow_up.lost_by(horizon)[some]),
    ]
    features.screen(models)
    members = (np.flatnonzero(trial.arm == a) for a in np.flatnonzero(np.bincount(trial.arm)))
    arms = [_Arm.of(follow_up, rows, horizon) for rows in members]
    outcome, unlikely = np.empty(trial.n), 0
    for fold, inside in enumerate(plan.outside(plan.n_folds)):
        weights = sample.design.w * inside[some]
        risks = [features.log_risks(features.fit(own, weights)) for own in models]
        for arm in arms:
            held = plan.fold[arm.rows] == fold
            weights, own = trial.design.w[arm.rows] * ~held, [each[arm.rows] for each in risks]
            values, unseen = _judge_arm(arm, trial.y[arm.rows], weights, own, measure)
            outcome[arm.rows[held]], unlikely = values, unlikely + int(unseen.sum())
    if unlikely > _MANY * trial.n:
        warn(
            f"censoring is heavy for some kinds of patient: {unlikely / trial.n:.0%} had under a "
            f"{INCREDIBLE:.0%} chance of being followed to the horizon. Their "
            "effects rest on a model. An earlier horizon is safer",
            DataWarning,
        )
    return outcome
