"""A censored time to an event: restricted mean survival time (RMST), survival or risk.

Each is up to a horizon. The target is replaced by an augmented IPCW pseudo-outcome, which
`nuisance/_censoring.py` makes. A competing event makes the target known: that patient never has the
event. So the risk is the cumulative incidence, and the mean time is the horizon less the time that
is lost to the event.
"""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from sitr._arrays import TINY
from sitr._checks import require
from sitr._document import Block, Table, percent
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.nuisance._censoring import Censoring, PseudoOutcomes, Weighting
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.scores._event_coding import EventCoding, EventTally, as_meant, is_cut
from sitr.scores._fitted import Completion, Unseen
from sitr.scores._score import EVENTS, PseudoOutcome, Score
from sitr.trial._assemble import Study
from sitr.trial._basis import Basis
from sitr.trial._dropped import filled_in
from sitr.trial._estimand import Estimand
from sitr.trial._follow_up import FollowUp, read_follow_up
from sitr.trial._horizon import check_horizon, falls_short
from sitr.trial._outcome import Outcome, arm_names
from sitr.trial._propensity import IMPLAUSIBLE_Z
from sitr.trial._trial import Trial
from sitr.trial._warnings import FEW_EVENTS
from sitr.trial.tables._columns import read_column, read_flags
from sitr.trial.tables._durations import DAY, in_units_of, reported_unit, split_duration, unit_name

_MANY = 0.01  # of the patients. A fit may warn if more are in the `positivity_gap`.
_FEW = 5  # patients. A fit warns if so few, with large IPCW weights, carry half of the variance.
# New patients' cumulative hazard may differ by this factor without a warning. A wrong coding or
# unit of time changes it by more, and few real trials differ so much.
_UNLIKE = 2.5


@dataclass(frozen=True)
class CensoredTime(PseudoOutcome):
    columns = ("event", "competing")
    if_missing = ". For a patient who was lost, give the time of the last contact, as censored"

    unit: np.timedelta64 | None = None  # of the horizon, if that was given as a duration
    settled: EventCoding | None = None  # on partitions. Otherwise the rows show their own coding.

    @classmethod
    def around(cls, inner: Score, options: Mapping[str, Any], columns: Collection[str]) -> Score:
        estimand = inner.estimand
        if estimand == Estimand(estimand.scale) and not set(cls.columns) & set(columns):
            return inner
        if estimand.scale == "rank":
            raise ValueError(
                "scale='rank' cannot go with a time to an event, since censored times cannot be "
                "put in order. Compare the mean time up to a horizon, which has no heavy tail"
            )
        return cls(estimand, inner, split_duration(options["horizon"])[1])

    def reads(self) -> tuple[str, ...]:
        return tuple(name for name in super().reads() if name != "exposure")

    def read(
        self, y: Any, columns: Mapping[str, Any], n: int, like: Outcome | None = None
    ) -> Outcome:
        unit = DAY if self.unit is None else self.unit
        times = in_units_of(reported_unit(unit), y, "y")
        if (times is None) != (self.unit is None) and self.estimand.horizon is not None:
            duration, number = ("y", "horizon") if self.unit is None else ("horizon", "y")
            warn(
                f"{duration} is a duration and {number} is a plain number, which is taken to be "
                f"in {unit_name(unit)}",
                DataWarning,
            )
        if times is None and self.unit is not None:
            times = read_column(y, "y", n).numbers("y") * (unit / reported_unit(unit))
        return super().read(y if times is None else times, columns, n, like)

    def outcome_of(self, y: Array, columns: Mapping[str, Any], like: Outcome | None) -> Outcome:
        if "event" not in columns and "competing" in columns:
            raise ValueError("competing needs event too: whether each time is of the event itself")
        if "event" not in columns:
            raise ValueError(
                "horizon and target are for a time to an event, and need event: whether each "
                "patient's time is of an event. Pass event, or a structured array as y"
            )
        estimand, known = self.estimand, None if like is None else like.labels["event"]
        if self.settled is None:
            follow_up = read_follow_up(y.copy(), columns["event"], known)
            follow_up = as_meant(follow_up, estimand, is_cut(follow_up, estimand))
        else:
            follow_up = self.settled.read(y.copy(), columns["event"], estimand)
        given = {"time": follow_up.time, "event": follow_up.event}
        if "competing" in columns:
            meaning = "another event ended follow-up"
            given["competing"] = other = read_flags(
                columns["competing"], "competing", len(y), meaning
            )
            both = "be true only where the time is not of the event itself"
            if self.settled != EventCoding():  # Before the tally, every time counts as an event.
                require(~(other & follow_up.event), other, "competing", both)
        labels = {"event": follow_up.label}
        if estimand.horizon is None:  # `check` refuses it, and offers one.
            return Outcome(estimand, y, given, labels)
        outcome = self.inner.outcome_of(follow_up.cut(estimand), columns, like)
        given |= outcome.columns
        return Outcome(estimand, outcome.values, given, labels, (0.0, estimand.longest))

    def check(self, outcome: Outcome, basis: Basis, arm: Array, weights: Array) -> None:
        y, names = outcome.values, arm_names(basis, int(arm.max()) + 1)
        check_horizon(_follow_up(outcome), self.estimand.horizon, arm, names, weights)
        if np.ptp(y) == 0:
            raise ValueError(
                f"{self.estimand.name_of('the outcome')} is {y[0]:g} for every patient, so "
                "there is no effect to estimate. Choose another horizon"
            )
        self.inner.check(outcome, basis, arm, weights)

    def counts(self, outcome: Outcome, arm: Array, arms: int) -> Array | None:
        """Return each arm's patients, and its events, censored and competing by the horizon."""
        if outcome.counts is not None or (horizon := self.estimand.horizon) is None:
            return outcome.counts
        follow_up = _follow_up(outcome)
        each = None, follow_up.events_by(horizon), follow_up.lost_by(horizon)
        other = follow_up.ended_by(horizon) & ~follow_up.event
        return np.array([np.bincount(arm, marks, arms) for marks in (*each, other)], int)

    def before_tally(self) -> Score:
        return replace(self, settled=EventCoding())

    def tally(self, outcome: Outcome, columns: Mapping[str, Any], kept: Array) -> EventTally:
        event = filled_in(columns["event"], "event", np.isnan(outcome.values))
        return EventTally.of(outcome.columns["time"], event, kept, self.estimand)

    def after_tally(self, tally: EventTally) -> tuple[Score, int]:
        coding, events = tally.settle(self.estimand)
        return replace(self, settled=coding), events

    def complete(self, rows: Rows, outcome: Outcome) -> Completion:
        counts = self.counts(outcome, rows.held.arm, rows.held.k + 1)
        if counts is None or not counts[2].any():
            return Completion(rows)
        models = Censoring.of(
            rows, self.estimand, [c for c in self.inner.columns if c in outcome.columns]
        )
        share = models.informative_share(arms := models.arms())
        weighting, found = Weighting.of(models, share, arms)
        _warn_of_positivity(*models.positivity_gap(arms), rows.held.n)
        if rows.held.n == rows.size:  # A few rows of a sample carry little of all rows' variance.
            _warn_of_large_weights(found.held, rows.held)
        return _Weighted(rows.map(_completed, found), weighting, _follow_up(outcome))

    def unadjusted(self, rows: Rows, outcome: Outcome) -> Rows:
        models = Censoring.without_covariates(rows, self.estimand)
        found = Weighting.of(models, 0.0, models.arms())[1]
        return rows.map(_completed, found).map(_with_events, models.horizon)

    def unlike(self, usual: float, trial: Trial) -> list[str]:
        longest, w = self.estimand.longest, trial.design.w
        shares = np.array([usual, np.average(trial.y, weights=w)]) / longest
        old, new = shares = shares.clip(1 / (trial.n + 1), trial.n / (trial.n + 1))
        hazards = -np.log(1 - shares if self.estimand.target == "risk" else shares)
        error = np.sqrt(max(old * (1 - old), (trial.y / longest).var()) * (w @ w)) / trial.n
        if hazards.max() < _UNLIKE * hazards.min() or abs(new - old) < IMPLAUSIBLE_Z * error:
            return []
        return [
            f"{self.estimand.name_of('the outcome')} is {new * longest:.3g}, where "
            f"{old * longest:.3g} was expected. Check that the times are in the same unit, and "
            "that the events are coded alike"
        ]

    def assumptions(self, study: Study) -> list[str]:
        censoring = [
            "censoring is independent of the event, given the covariates and the treatment"
        ]
        return self.inner.assumptions(study) + censoring * bool(self._counts(study)[2].any())

    def meaning(self, study: Study) -> list[str]:
        competes = (
            "A patient who has the competing event counts as free of this one from then on, as in "
            "the Aalen-Johansen cumulative incidence. So an arm may look better because it causes "
            "more competing events."
        )
        return [
            f"Effects are {self.estimand.scale}s.",
            *["1 is no effect."] * self.estimand.is_ratio,
            *[competes] * ("competing" in study.outcome.columns),
        ]

    def coding(self, study: Study) -> list[str]:
        event = (
            f"An event is where {study.column_names['event']} is {study.outcome.labels['event']}."
        )
        return (
            [event]
            if self.unit is None
            else [f"Times are in {unit_name(reported_unit(self.unit))}.", event]
        )

    def _counts(self, study: Study) -> Array:
        counts = self.counts(study.outcome, study.trial.arm, study.trial.k + 1)
        assert counts is not None
        return counts

    def details(self, study: Study) -> list[Block]:
        sizes, events, censored, competing = self._counts(study)
        counts = {"events": events, "competing": competing, "censored": censored}
        counts["reached it"] = sizes - events - competing - censored
        if "competing" not in study.outcome.columns:
            del counts["competing"]
        names = arm_names(study.basis, study.trial.k + 1, str)
        rows = [
            [name, f"{n:,}", *(f"{count:,} ({percent(count / n)})" for count in in_arm)]
            for name, n, *in_arm in zip(names, sizes, *counts.values(), strict=True)
            if n
        ]
        table = Table(["", "patients", *counts], rows)
        return [" ".join([*self.coding(study), "To the horizon:"]), table]

    def facts(self, study: Study) -> dict[str, Any]:
        _, events, censored, competing = self._counts(study).tolist()
        facts = {"event": study.outcome.labels["event"], "events": events, "censored": censored}
        facts |= {"competing": competing} if "competing" in study.outcome.columns else {}
        return asdict(self.estimand) | facts


def _follow_up(outcome: Outcome) -> FollowUp:
    follow_up = FollowUp.of(outcome)
    assert follow_up is not None
    return follow_up


def _completed(block: Trial, found: PseudoOutcomes) -> Trial:
    return replace(block, y=found.values, least_variance=found.least_variance)


def _with_events(block: Trial, horizon: float) -> Trial:
    events = block.columns["event"] & (block.columns["time"] <= horizon)
    return replace(block, columns={**block.columns, EVENTS: events})


def _followed(block: Trial, groups: Array, count: int, horizon: float) -> Array:
    """Count each group's patients by arm, and those of them who were followed to the horizon."""
    each = None, block.columns["time"] >= horizon
    return np.array([block.sums_by_arm(groups, count, marks) for marks in each])


@dataclass(frozen=True)
class _Weighted(Completion):
    weighting: Weighting
    follow_up: FollowUp  # of the held rows

    def within(self, groups: ByRow[Array], count: int) -> Rows:
        return self.rows.map(_completed, self.weighting.within(groups))

    def unseen(self, groups: ByRow[Array], count: int) -> Unseen:
        trial, horizon = self.rows.held, self.weighting.models.horizon
        sizes, followed = self.rows.reduce(_followed, groups, count, horizon).result()
        short = (sizes > 0) & (followed == 0)
        for group, arm in np.argwhere(short):
            rows = np.flatnonzero((groups.held == group) & (trial.arm == arm))
            short[group, arm] = not len(rows) or falls_short(
                self.follow_up.take(rows), trial.design.w[rows], horizon
            )
        return {"no one in an arm was followed to the horizon": short}


def _warn_of_positivity(count: int, expected: float, n: int) -> None:
    if count > _MANY * n and expected > FEW_EVENTS:
        warn(
            f"censoring is heavy for some kinds of patient: of the {percent(count / n)} who were "
            "likeliest to be censored, none was followed to the horizon. Their effects "
            "are extrapolated by the model of the event. An earlier horizon is safer",
            DataWarning,
        )


def _warn_of_large_weights(found: PseudoOutcomes, trial: Trial) -> None:
    """Warn if a few patients with IPCW weights over 2 carry most of the variance."""
    w, y = trial.design.w, found.values
    means = np.bincount(trial.arm, w * y) / (np.bincount(trial.arm, w) + TINY)
    squares = (w * (y - means[trial.arm])) ** 2
    heavy = np.flatnonzero(found.weights > 2)
    few = heavy[np.argsort(squares[heavy])[-_FEW:]]
    if (share := squares[few].sum() / (squares.sum() + TINY)) > 1 / 2:
        warn(
            f"{len(few)} of {trial.n:,} patients carry {share:.0%} of the variance, since they "
            "stand for others who were censored, with IPCW weights of up to "
            f"{found.weights[few].max():.0f}. The intervals are rough, and an earlier "
            "horizon is safer",
            DataWarning,
        )
