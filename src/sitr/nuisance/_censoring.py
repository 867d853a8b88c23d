"""Inverse-probability-of-censoring weighting (IPCW), augmented by a model of the event.

It gives a pseudo-outcome that has the target's mean if either of the two models is right.

Let V be the target, G(t) the probability of not being censored before t, and Q_j = E[V | T > t_j]
on a grid, each given covariates and treatment. Without censoring, V is the telescoping sum

    Q_0 + sum over t_j < T of (Q_j - Q_j-1) + (V - Q_last).

Dividing each step that was seen by its probability G gives Cui et al.'s (2023) doubly robust
outcome, summed by parts. G is exact in time, so a coarse grid leaves no bias where G is right.

Both are Cox models whose relative hazards are cross-fitted, and whose baselines come from all of an
arm's patients. Without covariates, the mean of an arm's outcomes is then exactly Kaplan-Meier's.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.nuisance._cox import Risks, cell_edges, cumulative_hazard, held_out_log_hazards
from sitr.rows._rows import Rows
from sitr.trial._estimand import Estimand
from sitr.trial._follow_up import FollowUp
from sitr.trial._trial import Trial

_GRID = 64  # cells of time, each with about as many exits, over which the integral is summed
_ROUNDING = 32  # steps in a unit of log risk. Patients who round alike share their sums.
_LEAST_PROBABILITY = 0.02  # Inverse-probability-of-censoring weights are capped at 50.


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
        in_arm = follow_up.take(rows)
        time, failed, lost = (
            in_arm.time.clip(0, horizon),
            in_arm.events_by(horizon),
            in_arm.lost_by(horizon),
        )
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


def _expected_targets(arm: _Arm, hazard: Array, risks: Array, estimand: Estimand) -> Array:
    """Return (risks, 1 + grid) values of Q: at the start, and having passed each time."""
    ends = np.r_[arm.grid, estimand.horizon]
    whole = arm.at(hazard, ends)
    # A cell's mean survival is about that at its middle, and exactly so where times are discrete.
    lasting, halfway = (
        np.exp(-np.outer(risks, cumulative - whole[:-1]))
        for cumulative in (whole[1:], arm.at(hazard, (ends[:-1] + ends[1:]) / 2))
    )
    by_time = estimand.target == "mean_time"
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


def _one_event(arm: _Arm, weights: Array, estimand: Estimand) -> float:
    """Return the most that one more event would add to the variance of the arm's mean.

    Where few are still at risk and none of them fails, Greenwood's variance is next to nothing.
    As in Agresti and Caffo's interval, the event comes with one more survivor.
    """
    failed, at_risk = np.r_[arm.failed[:-1], False], np.arange(len(weights), 0, -1)
    survival = np.exp(-cumulative_hazard(arm.last, failed, weights, np.ones(len(weights))))
    if estimand.target == "survival":
        at_stake, at_risk = survival[-1], np.maximum(1, np.sum(arm.known & ~arm.failed))
    else:
        at_stake = (survival * np.diff(arm.time, append=estimand.longest))[::-1].cumsum()[::-1]
    return float(np.max(at_stake**2 * (at_risk + 1) / (at_risk + 2.0) ** 3))


class PseudoOutcomes(NamedTuple):
    values: Array
    weights: Array  # of IPCW: 0 for a patient who was lost
    least_variance: Array  # as `Trial` has it


def _pseudo_outcomes(
    arm: _Arm, target: Array, weights: Array, log_risks: Array, estimand: Estimand
) -> PseudoOutcomes:
    (of_event, a), (of_loss, b) = map(_rounded, log_risks)
    events = cumulative_hazard(arm.last, arm.failed, weights, of_event[a])
    losses = cumulative_hazard(arm.last, ~arm.known, weights, of_loss[b])

    def inverse(hazard: Array) -> Array:
        return 1 / np.maximum(np.exp(-hazard), _LEAST_PROBABILITY)

    q = _expected_targets(arm, events, of_event, estimand)
    on_grid = inverse(np.outer(of_loss, arm.at(losses, arm.grid, "left")))
    pairs = a * len(of_loss) + b
    present = np.bincount(pairs, minlength=1) > 0
    first, second = np.divmod(np.flatnonzero(present), len(of_loss))
    sums = np.column_stack([q[first, 0], np.diff(q)[first] * on_grid[second]]).cumsum(axis=1)
    # Those who are known leave before any loss at their time, so this is the hazard just before it.
    final, expected = arm.known * inverse(of_loss[b] * losses), q[a, arm.passed]
    weighted = sums[present.cumsum()[pairs] - 1, arm.passed] + final * (target - expected)

    # Normalised, the weights add no more than those who were lost took away, as Kaplan-Meier's do.
    share = min(1, weights @ ~arm.known / (weights @ (final - arm.known) + TINY))
    unweighted = np.where(arm.known, target, expected)
    return PseudoOutcomes(
        unweighted + share * (weighted - unweighted),
        arm.known + share * (final - arm.known),
        np.full(len(final), len(final) * _one_event(arm, weights, estimand)),
    )


@dataclass(frozen=True)
class Censoring:
    """A trial whose y is its target wherever that was seen, and the two models."""

    trial: Trial
    follow_up: FollowUp
    estimand: Estimand
    log_risks: Array  # (2, n): held-out log relative hazards, of the event and of censoring

    @classmethod
    def of(cls, rows: Rows, follow_up: FollowUp, estimand: Estimand) -> Self:
        trial, horizon = rows.held, estimand.horizon
        assert horizon is not None

        def models(some: Array | slice) -> list[Risks]:
            sample, arm = follow_up.take(some), trial.arm[some]
            time, failed = sample.time.clip(0, horizon), sample.events_by(horizon)
            # An event precedes a loss at its time.
            earlier = np.where(failed, np.nextafter(time, -1), time)
            return [Risks.of(arm, time, failed), Risks.of(arm, earlier, sample.lost_by(horizon))]

        return cls(trial, follow_up, estimand, held_out_log_hazards(rows, models))

    def arms(self, groups: Array | None = None) -> list[_Arm]:
        """Return the trial's, or those of each group in turn."""
        trial, horizon = self.trial, self.estimand.horizon
        assert horizon is not None
        arm = trial.arm.astype(np.intp)
        cells = arm if groups is None else groups.astype(np.intp) * (arm.max() + 1) + arm
        members = (np.flatnonzero(cells == cell) for cell in np.flatnonzero(np.bincount(cells)))
        return [_Arm.of(self.follow_up, rows, horizon) for rows in members]

    def outcomes(self, arms: list[_Arm]) -> PseudoOutcomes:
        trial = self.trial
        found = PseudoOutcomes(*np.empty((3, trial.n)))
        for arm in arms:
            given = trial.y[arm.rows], trial.design.w[arm.rows], self.log_risks[:, arm.rows]
            for whole, part in zip(
                found, _pseudo_outcomes(arm, *given, self.estimand), strict=True
            ):
                whole[arm.rows] = part
        return found

    def out_of_sight(self, arms: list[_Arm]) -> tuple[int, float]:
        """Count those whose hazard of censoring is above that of anyone who reached the horizon.

        Also return how many of them would have reached it, had they been followed like the rest.
        """
        count, expected = 0, 0.0
        for arm in arms:
            (of_event, of_loss), reached = (
                np.exp(self.log_risks[:, arm.rows]),
                arm.known & ~arm.failed,
            )
            if (beyond := of_loss > of_loss[reached].max(initial=0)).any():
                hazard = cumulative_hazard(arm.last, arm.failed, np.ones(len(beyond)), of_event)
                lasts = np.exp(-of_event * hazard[-1])
                count += int(beyond.sum())
                expected += reached.sum() * lasts[beyond].sum() / (lasts.sum() + TINY)
        return count, expected

    def _scaled(self, of_event: float, of_censoring: float) -> Self:
        return replace(self, log_risks=self.log_risks * [[of_event], [of_censoring]])

    def where_informative(self, arms: list[_Arm]) -> Self:
        """Keep covariates in the weights as far as they move Kaplan-Meier's means beyond chance.

        Those that predict censoring alone, such as the day on which a site opened, would only add
        noise. The share is James and Stein's, from Hausman's test. It is made halfway, where no
        weight is yet wild.
        """
        if not self.log_risks[1].any():
            return self
        design = self.trial.design
        plain, halfway = (self._scaled(0, share).outcomes(arms).values for share in (0, 1 / 2))
        moves, chi_squared, count = design.w * (halfway - plain), 0.0, 0
        for rows in (arm.rows for arm in arms if not arm.known.all()):
            errors = design.unit_sums(moves[rows] - moves[rows].mean(), rows)
            chi_squared, count = (
                chi_squared + moves[rows].sum() ** 2 / (errors @ errors + TINY),
                count + 1,
            )
        return self._scaled(1, max(0, 1 - count / (chi_squared + TINY)))
