"""Inverse-probability-of-censoring weighting (IPCW), augmented by a model of the event.

It gives a doubly robust pseudo-outcome, which has the target's mean if either the model of
censoring or that of the event is right.

Let V be the target, G(t) the probability of not being censored before t, and Q_j = E[V | T > t_j]
on a grid, each given covariates and treatment. Without censoring, V is the telescoping sum

    Q_0 + sum over t_j < T of (Q_j - Q_j-1) + (V - Q_last).

Dividing each observed step by its probability G gives the pseudo-outcome of Cui et al. (2023),
summed by parts. G is evaluated at exact times, so a coarse grid leaves no bias where G is right.

Both are Cox models. Their relative hazards are cross-fitted, and their baseline hazards come from
all of an arm's patients. Without covariates, the mean of an arm's pseudo-outcomes is then exactly
the Kaplan-Meier estimate.

A competing event has a third Cox model, which enters Q. Without covariates the mean is then the
Aalen-Johansen estimate.

On partitions the models are fitted to the held rows. The error that this adds to the mean is the
product of the two models' errors, which falls as one over the number of held rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sitr._arrays import TINY, tail_sums
from sitr._typing import Array
from sitr.nuisance._cox import Risks, cell_edges, held_out_log_hazards
from sitr.nuisance._hazards import Exits, Hazard
from sitr.nuisance._predictors import with_predictors
from sitr.nuisance._response import LEAST_PROBABILITY
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.trial._estimand import Estimand
from sitr.trial._follow_up import FollowUp
from sitr.trial._trial import Trial

_GRID = 64  # intervals of time, each with about as many events, over which the integral is summed
# The three log relative hazards are rounded to this many steps per unit, so that patients with the
# same rounded values share one computation.
_ROUNDING = np.array([[32], [32], [8]])
# held rows in a group's arm, for its baseline hazards to be applied to the rows that are not held
_LEAST_HELD = 200


@dataclass(frozen=True)
class _Patients:
    """What a pseudo-outcome is made from. A patient who reached the horizon has a known target."""

    known: Array  # whether the target was observed, and not censored
    target: Array
    passed: Array  # how many times of a grid each is known to have passed
    log_risks: Array  # (3, n): of the event, of censoring, and of a competing event
    losses: Array  # how many censoring times came before each. At a tie, events come first.


def _passed(grid: Array, time: Array, lost: Array) -> Array:
    passed = grid.searchsorted(time)
    return passed + (lost & (grid.take(passed, mode="clip") == time))


@dataclass(frozen=True)
class _Arm:
    """One arm's rows, sorted by follow-up time. Among ties, events come before censoring."""

    rows: Array
    time: Array
    patients: _Patients
    weights: Array
    failed: Array  # whether there was an event by the horizon, of either kind
    starts: Array  # of each run of ties
    grid: Array
    events: Exits
    losses: Exits
    competing: Exits

    @classmethod
    def of(cls, trial: Trial, rows: Array, horizon: float, log_risks: Array) -> "_Arm":
        in_arm = _follow_up(trial).take(rows)
        time, failed = in_arm.time.clip(0, horizon), in_arm.ended_by(horizon)
        # Non-negative floats sort as their bits do. Shifting out the sign bit makes room to break
        # ties.
        key = time.view(np.uint64) << np.uint64(1) | ~failed
        key = key[order := np.argsort(key)]
        rows, time, failed = rows[order], time[order], failed[order]
        lost, weights = ~failed & (time < horizon), trial.design.w[rows]
        starts = np.flatnonzero(np.r_[True, key[1:] != key[:-1]])
        early = time[failed & (time < horizon)]
        grid = np.union1d(0, cell_edges(early[:: 1 + len(early) // _GRID**2], _GRID))
        of_interest = in_arm.event[order]
        each = failed & of_interest, lost, failed & ~of_interest
        exits = [Exits.of(time, starts, marks, weights) for marks in each]
        passed, before = _passed(grid, time, lost), exits[1].before(len(rows))
        patients = _Patients(~lost, trial.y[rows], passed, log_risks.take(rows, axis=1), before)
        return cls(rows, time, patients, weights, failed, starts, grid, *exits)


def _follow_up(block: Trial) -> FollowUp:
    return FollowUp(
        block.columns["time"], block.columns["event"], "", block.columns.get("competing")
    )


def _expected_targets(
    arm: _Arm, hazards: tuple[Hazard, Hazard], risks: Array, estimand: Estimand
) -> Array:
    """Return (pairs, 1 + grid) values of Q: at randomization, and given no event by each grid time.

    The baseline hazards, and the (pairs, 2) relative hazards, are those of the event and of a
    competing event.
    """
    ends = np.r_[arm.grid, estimand.horizon]
    whole = np.array([hazard.at(ends) for hazard in hazards])
    middle = np.array([hazard.at((ends[:-1] + ends[1:]) / 2) for hazard in hazards])

    def after(cumulative: Array) -> tuple[Array, Array]:
        """Return the probabilities of no event, and of a competing one, since each cell began."""
        either = risks @ (steps := cumulative - whole[:, :-1])
        neither = np.exp(-either)
        return neither, (1 - neither) * np.outer(risks[:, 1], steps[1]) / (either + TINY)

    # A cell's mean survival is about that at its middle, and exactly so where times are discrete.
    (event_free, competed), halfway = after(whole[:, 1:]), np.add(*after(middle))
    by_time = estimand.target == "mean_time"
    gained = competed * (ends[-1] - ends[1:]) + halfway * np.diff(ends) if by_time else competed
    left = np.full((len(risks), len(ends)), 0.0 if by_time else 1.0)
    for j in reversed(range(len(arm.grid))):
        left[:, j] = event_free[:, j] * left[:, j + 1] + gained[:, j]
    targets = left[:, :-1] + by_time * arm.grid
    targets = np.column_stack([targets[:, 0] * np.exp(-risks[:, 0] * whole[0, 0]), targets])
    return 1 - targets if estimand.target == "risk" else targets


def _one_event(arm: _Arm, estimand: Estimand) -> float:
    """Return the most that one more event would add to the variance of the arm's mean.

    Where few are still at risk and none of them has an event, Greenwood's variance is almost 0. As
    in Agresti and Caffo's interval, the added event comes with one more survivor.
    """
    time, events = arm.time, arm.events
    if arm.failed[-1] or len(arm.competing.times):
        events = Exits.of(time, arm.starts, np.r_[arm.failed[:-1], False], arm.weights)
    survival = np.exp(-events.hazard(arm.weights).values)
    if estimand.target != "mean_time":
        at_stake = survival[-1]
        at_risk = np.maximum(1.0, np.sum(arm.patients.known & ~arm.failed))
    else:
        gaps = np.diff(time, append=estimand.longest)
        at_stake = tail_sums(survival[events.before(len(time))] * gaps)
        at_risk = np.arange(len(time), 0.0, -1)
    return float(np.max((at_stake / (at_risk + 2)) ** 2 * (at_risk + 1) / (at_risk + 2)))


class PseudoOutcomes(NamedTuple):
    values: Array
    weights: Array  # the IPCW weights: 0 for a censored patient
    least_variance: Array  # as `Trial` has it


def _capped_weight(hazard: Array) -> Array:
    """Return the capped IPCW weight for a cumulative hazard of censoring."""
    return 1 / np.maximum(np.exp(-hazard), LEAST_PROBABILITY)


def _rounded(log_risks: Array, shares: Array) -> Array:
    return np.rint(log_risks * (shares[:, None] * _ROUNDING)).astype(np.intp)


@dataclass(frozen=True)
class _Curves:
    """The models of the event and of censoring in one arm, at each rounded relative hazard."""

    shares: Array  # (3,): the factors by which the log relative hazards are shrunk
    lowest: Array  # (3, 1): the smallest of each after shrinking, in rounding steps
    highest: Array  # (3, 1): the largest, in steps above the smallest
    grid: Array
    q: Array  # (pairs of risks of the event and of a competing one, 1 + grid)
    of_loss: Array  # the relative hazards of censoring
    losses: Hazard
    on_grid: Array  # (hazards of censoring, grid): the IPCW weights

    def apply(self, patients: _Patients, places: Array | None = None) -> tuple[Array, Array, Array]:
        """Return the unweighted pseudo-outcomes, what IPCW adds to them, and the weights' excess.

        The excess is the weight less 1, and 0 for a censored patient.
        """
        q, width = self.q, len(self.of_loss)
        if places is None:  # each patient's positions among the rounded relative hazards
            places = _rounded(patients.log_risks, self.shares) - self.lowest
            places = places.clip(0, self.highest)
        a, b = places[0] * (self.highest[2] + 1) + places[2], places[1]
        passed, known = patients.passed, patients.known
        pairs = a * width + b
        present = np.bincount(pairs, minlength=1) > 0
        first, second = np.divmod(np.flatnonzero(present), width)
        sums = np.c_[q[first, 0], np.diff(q)[first] * self.on_grid[second]].cumsum(axis=1)
        final = known * _capped_weight(self.of_loss[b] * self.losses.values[patients.losses])
        expected = q.take(a * q.shape[1] + passed)
        weighted = sums.take((present.cumsum() - 1)[pairs] * q.shape[1] + passed)
        weighted += final * (patients.target - expected)
        unweighted = np.where(known, patients.target, expected)
        return unweighted, weighted - unweighted, final - known


@dataclass(frozen=True)
class _Fitted:
    """All that is needed to give any patient of one arm a pseudo-outcome."""

    curves: _Curves
    share: float  # that normalises the weights: the factor on their excess over 1
    least_variance: float = 0.0

    @classmethod
    def of(cls, arm: _Arm, shares: Array, estimand: Estimand) -> tuple[Self, Array, Array]:
        """Return the fit, the pseudo-outcomes of the arm's own rows, and their IPCW weights."""
        places, weights = _rounded(arm.patients.log_risks, shares), arm.weights
        places -= (lowest := places.min(axis=1, keepdims=True))
        highest = places.max(axis=1, keepdims=True)
        of_event, of_loss, of_other = (
            np.exp((low + np.arange(high + 1)) / steps)
            for low, high, steps in zip(lowest, highest[:, 0], _ROUNDING, strict=True)
        )
        events = arm.events.hazard(weights * of_event[places[0]])
        losses = arm.losses.hazard(weights * of_loss[places[1]])
        others = arm.competing.hazard(weights * of_other[places[2]])
        pairs = np.c_[of_event.repeat(len(of_other)), np.tile(of_other, len(of_event))]
        q = _expected_targets(arm, (events, others), pairs, estimand)
        on_grid = _capped_weight(np.outer(of_loss, losses.at(arm.grid, "left")))
        curves = _Curves(shares, lowest, highest, arm.grid, q, of_loss, losses, on_grid)
        plain, added, excess = curves.apply(arm.patients, places)
        # As in the Kaplan-Meier estimate, the uncensored gain no more weight than the censored had.
        share = min(1, weights @ ~arm.patients.known / (weights @ excess + TINY))
        fitted = cls(replace(curves, losses=losses.thinned(_GRID**2)), share)
        return fitted, plain + share * added, arm.patients.known + share * excess


def _cells(block: Trial, groups: Array | None) -> Array:
    return block.arm if groups is None else groups.astype(np.intp) * (block.k + 1) + block.arm


def _members(cells: Array) -> dict[int, Array]:
    present = np.flatnonzero(np.bincount(cells)).tolist()
    return {cell: np.flatnonzero(cells == cell) for cell in present}


def _of_other_rows(
    block: Trial,
    log_risks: Array,
    groups: Array | None,
    fits: dict[int, _Fitted],
    by_arm: dict[int, _Fitted],
    horizon: float,
) -> PseudoOutcomes:
    """Return the pseudo-outcomes of rows that are not held. A group with no fit uses its arm's."""
    found, follow_up = PseudoOutcomes(*np.empty((3, block.n))), _follow_up(block)
    time, lost = follow_up.time.clip(0, horizon), follow_up.lost_by(horizon)
    for cell, rows in _members(_cells(block, groups)).items():
        fit = fits.get(cell) or by_arm[cell % (block.k + 1)]
        curves, times = fit.curves, time[rows]
        passed = _passed(curves.grid, times, lost[rows])
        before = curves.losses.times.searchsorted(times)
        patients = _Patients(
            ~lost[rows], block.y[rows], passed, log_risks.take(rows, axis=1), before
        )
        plain, added, excess = curves.apply(patients)
        found.values[rows] = plain + fit.share * added
        found.weights[rows] = patients.known + fit.share * excess
        found.least_variance[rows] = fit.least_variance
    return found


def _columns(block: Trial, names: Sequence[str]) -> list[Array]:
    return [block.columns[name] for name in names]


def _no_log_risks(block: Trial) -> Array:
    return np.zeros((3, block.n))


def _padded_to_three(log_risks: Array) -> Array:
    return np.pad(log_risks, [(0, 3 - len(log_risks)), (0, 0)])


@dataclass(frozen=True)
class Censoring:
    """Rows whose y is the target wherever it was observed, and the Cox models' predictions."""

    rows: Rows
    estimand: Estimand
    horizon: float
    log_risks: ByRow[Array]  # held-out log relative hazards, as `_Patients` has them

    @classmethod
    def of(cls, rows: Rows, estimand: Estimand, predictors: Sequence[str] = ()) -> Self:
        """The models may also use the outcome's columns that `predictors` names."""
        trial, horizon = rows.held, estimand.horizon
        assert horizon is not None

        def models(some: Array | slice) -> list[Risks]:
            sample, arm = _follow_up(trial).take(some), trial.arm[some]
            time, failed = sample.time.clip(0, horizon), sample.ended_by(horizon)
            # An event precedes censoring at the same time, so that patient is not at risk of it.
            earlier = np.where(failed, np.nextafter(time, -1), time)
            each = [(time, failed & sample.event), (earlier, sample.lost_by(horizon))]
            if (other := failed & ~sample.event).any():
                each.append((time, other))
            return [Risks.of(arm, *exits) for exits in each]

        wider = with_predictors(rows, rows.by_row(_columns, predictors))[0] if predictors else rows
        return cls(
            rows,
            estimand,
            horizon,
            rows.apply(_padded_to_three, held_out_log_hazards(wider, models)),
        )

    @classmethod
    def without_covariates(cls, rows: Rows, estimand: Estimand) -> Self:
        assert estimand.horizon is not None
        return cls(rows, estimand, estimand.horizon, rows.by_row(_no_log_risks))

    def arms(self, groups: ByRow[Array] | None = None) -> dict[int, _Arm]:
        """Return the held rows by arm, or by arm within each group in turn."""
        trial = self.rows.held
        members = _members(_cells(trial, groups.held if groups else None)).items()
        return {at: _Arm.of(trial, rows, self.horizon, self.log_risks.held) for at, rows in members}

    def positivity_gap(self, arms: dict[int, _Arm]) -> tuple[int, float]:
        """Count the patients whose hazard of censoring exceeds that of all who reached the horizon.

        Also return how many of them would be expected to reach it, had they been followed like the
        rest.
        """
        count, expected = 0, 0.0
        for arm in arms.values():
            of_event, of_loss, _ = arm.patients.log_risks
            reached = arm.patients.known & ~arm.failed
            if (beyond := of_loss > of_loss[reached].max(initial=-np.inf)).any():
                risks = np.exp(of_event)
                lasts = np.exp(-risks * arm.events.hazard(arm.weights * risks).values[-1])
                count += int(beyond.sum())
                expected += reached.sum() * lasts[beyond].sum() / (lasts.sum() + TINY)
        return count, expected

    def informative_share(self, arms: dict[int, _Arm]) -> float:
        """Return the factor by which to shrink the censoring model's log relative hazards.

        Covariates that predict censoring but not the event, such as the day on which a site opened,
        would only add noise to the weights. So they are kept as far as they move the Kaplan-Meier
        means by more than chance: this is the James-Stein factor of a Hausman statistic. The
        statistic uses half of the log hazards, at which no weight is yet extreme.
        """
        if not self.log_risks.held[1].any():
            return 1.0
        chi_squared, censored = 0.0, [arm for arm in arms.values() if len(arm.losses.times)]
        for arm in censored:
            plain, halfway = (
                _Fitted.of(arm, np.array([0, share, 0]), self.estimand)[1] for share in (0, 1 / 2)
            )
            moves = arm.weights * (halfway - plain)
            errors = self.rows.held.design.unit_sums(moves - moves.mean(), arm.rows)
            chi_squared += moves.sum() ** 2 / (errors @ errors + TINY)
        return max(0, 1 - len(censored) / (chi_squared + TINY))


@dataclass(frozen=True)
class Weighting:
    """The pseudo-outcomes of all rows, with the log hazards of censoring shrunk by `share`."""

    models: Censoring
    share: float
    by_arm: dict[int, _Fitted]

    @classmethod
    def of(
        cls, models: Censoring, share: float, arms: dict[int, _Arm]
    ) -> tuple[Self, ByRow[PseudoOutcomes]]:
        held, fits = cls(models, share, {})._fit(arms)
        whole = cls(models, share, fits)
        return whole, whole._everywhere(held, None, fits)

    def within(self, groups: ByRow[Array]) -> ByRow[PseudoOutcomes]:
        """Each group has its own baseline hazards, as it would have its own Kaplan-Meier curves."""
        held, fits = self._fit(arms := self.models.arms(groups))
        enough = {cell: fits[cell] for cell, arm in arms.items() if len(arm.rows) >= _LEAST_HELD}
        return self._everywhere(held, groups, enough)

    def _fit(self, arms: dict[int, _Arm]) -> tuple[PseudoOutcomes, dict[int, _Fitted]]:
        rows, estimand, fits = self.models.rows, self.models.estimand, {}
        found = PseudoOutcomes(*np.empty((3, rows.held.n)))
        for cell, arm in arms.items():
            fit, found.values[arm.rows], found.weights[arm.rows] = _Fitted.of(
                arm, np.array([1, self.share, 1]), estimand
            )
            least = len(arm.rows) * _one_event(arm, estimand) * rows.held.n / rows.size
            fits[cell], found.least_variance[arm.rows] = replace(fit, least_variance=least), least
        return found, fits

    def _everywhere(
        self, held: PseudoOutcomes, groups: ByRow[Array] | None, fits: dict[int, _Fitted]
    ) -> ByRow[PseudoOutcomes]:
        models = self.models
        given = models.log_risks, groups, fits, self.by_arm, models.horizon
        return models.rows.cross_fitted(held, _of_other_rows, *given)
