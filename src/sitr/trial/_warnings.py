"""Warnings of a design that looks misdescribed, or too thin to support an answer."""

import numpy as np

from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._basis import Arms, Basis
from sitr.trial._outcome import Outcome
from sitr.trial._propensity import SURPRISE
from sitr.trial._trial import Trial
from sitr.trial.tables._columns import Label

_MANY_ROWS = 50  # among fewer, one normal value is at times half of the variance
_RULING = 0.5  # of the variance
FEW_EVENTS = 10  # the usual least count for a normal approximation to hold


def warn_if_counts(weights: Array, trial: Trial) -> None:
    """A table of counts has no continuous column, and yet its rows mostly differ."""
    if np.ptp(weights) == 0 or (weights % 1).any():
        return
    discrete = all(len(np.unique(column)) <= trial.n / 2 for column in trial.x.T)
    if discrete and len(np.unique(np.c_[trial.x, trial.arm, trial.y], axis=0)) > trial.n / 2:
        warn(
            "sample_weight looks like counts of identical patients, but is taken as sampling "
            f"weights: the errors are those of {trial.n:,} patients, not {weights.sum():,.0f}. If "
            "they are frequencies, repeat each row instead; if not, divide them by their mean",
            DataWarning,
        )


def warn_if_crossovers(trial: Trial, names: tuple[Label, ...]) -> None:
    """Warn where far more clusters have one arm than chance would give, but not all."""
    if (clusters := trial.design.clusters) is None:
        return
    counts = np.zeros((clusters.max() + 1, trial.arm.max() + 1))
    np.add.at(counts, (clusters, trial.arm), 1)
    mixed = np.flatnonzero(np.count_nonzero(counts, axis=1) > 1)
    chance = 1 - ((counts.sum(axis=0) / trial.n) ** counts.sum(axis=1, keepdims=True)).sum(axis=1)
    expected, spread = chance.sum(), np.sqrt(abs(chance @ (1 - chance)))
    if 0 < len(mixed) < min(expected / 2, expected - SURPRISE * spread):
        warn(
            f"most clusters in groups had one treatment, but {len(mixed)} of {len(counts)} had "
            f"more, such as {[names[c] for c in mixed[:10]]}. If clusters were randomized, pass "
            "the treatment that each was assigned. Until then permutation_test can permute only "
            "within clusters, and has little power",
            DataWarning,
        )


def warn_if_one_outcome_rules(outcome: Outcome, kept: Array) -> None:
    """Say why nothing was found, where every standard error rests on one patient."""
    if outcome.columns or outcome.extremes:  # It is not as the user gave it, or is only a sample.
        return
    y = outcome.values[observed := outcome.observed]
    deviation = y - y.mean()
    row = max(deviation.argmax(), deviation.argmin(), key=lambda at: abs(deviation[at]))
    share = deviation[row] ** 2 / (deviation @ deviation)
    if len(y) >= _MANY_ROWS and share > _RULING and len(np.unique(y)) > 2:
        warn_of_outcome(y[row], share, f" (first: row {np.flatnonzero(kept)[observed][row]})")


def warn_of_outcome(value: float, share: float, where: str) -> None:
    if share > _RULING:
        warn(
            f"one outcome, {value:.4g}, is {share:.0%} of the variance{where}, and may hide "
            "differences between the other patients. Check it, and consider capping or "
            "transforming the outcome",
            DataWarning,
        )


def warn_if_few_events(outcome: Outcome, arm: Array, basis: Basis) -> None:
    """Where most outcomes are one value, the others are events, and each arm needs some."""
    y = outcome.values[observed := outcome.observed]
    usual = np.partition(y, len(y) // 2)[len(y) // 2]
    warn_of_events(np.bincount(arm[observed], y != usual), usual, len(y), basis)


def warn_of_events(events: Array, usual: float, n: int, basis: Basis) -> None:
    """`events` counts each arm's outcomes that are not the usual one."""
    if events.sum() <= n / 2 and events.min() < FEW_EVENTS:
        least = events.argmin()
        where = f"arm {basis.labels[least]!r}" if isinstance(basis, Arms) else "one range of dose"
        warn(
            f"too few events to support a firm answer: {where} has {events.min():.0f} outcomes "
            f"other than {usual:g}. Intervals are widened, but are rough, and differences between "
            "patients are unlikely to be seen",
            DataWarning,
        )
