"""Warnings of a design that looks misdescribed, or of outcomes too sparse or extreme to trust."""

import numpy as np

from sitr._arrays import TINY
from sitr._document import listed
from sitr._sizes import thinned
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.trial._basis import Arms, Basis
from sitr.trial._origin import Origin
from sitr.trial._outcome import Outcome
from sitr.trial._propensity import IMPLAUSIBLE_Z
from sitr.trial._trial import Trial
from sitr.trial.tables._columns import Label

_MANY_ROWS = 50  # Among fewer rows, one normal value at times makes up half of the variance.
# the greatest share of outcomes that can be outliers. More are part of the distribution.
_MOST_OUTLIERS = 0.1
_DOMINANT = 0.5  # a dominant share of the variance, or of an arm's events
FEW_EVENTS = 10  # the usual least count for a normal approximation to hold


def warn_if_counts(weights: Array, trial: Trial) -> None:
    """Warn of sampling weights that look like frequencies.

    They do if they are whole numbers, no covariate is continuous, and yet most rows are distinct.
    """
    if np.ptp(weights) == 0 or (weights % 1).any():
        return
    discrete = all(len(np.unique(column)) <= trial.n / 2 for column in trial.x.T)
    if discrete and len(np.unique(np.c_[trial.x, trial.arm, trial.y], axis=0)) > trial.n / 2:
        warn(
            "sample_weight looks like counts of identical patients, but is taken as sampling "
            f"weights: standard errors are those of {trial.n:,} patients, not "
            f"{weights.sum():,.0f}. If they are frequencies, pass them as frequency; if not, "
            "divide them by their mean",
            DataWarning,
        )


def warn_if_crossovers(trial: Trial, names: tuple[Label, ...]) -> None:
    """Warn where far more clusters have one arm than chance would give, but not all."""
    if (clusters := trial.design.clusters) is None:
        return
    counts = trial.sums_by_arm(clusters, clusters.max() + 1, None)
    mixed = np.flatnonzero(np.count_nonzero(counts, axis=1) > 1)
    p_mixed = 1 - ((counts.sum(axis=0) / trial.n) ** counts.sum(axis=1, keepdims=True)).sum(axis=1)
    expected, spread = p_mixed.sum(), np.sqrt(abs(p_mixed @ (1 - p_mixed)))
    if 0 < len(mixed) < min(expected / 2, expected - IMPLAUSIBLE_Z * spread):
        warn(
            f"most clusters in groups had one treatment, but {len(mixed)} of {len(counts)} had "
            f"more, such as {[names[c] for c in mixed[:10]]}. If clusters were randomized, pass "
            "the treatment that each was assigned. Until then permutation_test can permute only "
            "within clusters, and has little power",
            DataWarning,
        )


def warn_if_one_cluster_dominates(trial: Trial, exposure: Array | float) -> None:
    """Warn if one cluster has most of an arm's events.

    A ratio weights clusters by their events, and the other clusters cannot show that one's
    variance.
    """
    if (clusters := trial.design.clusters) is None:
        return
    events = trial.sums_by_arm(clusters, clusters.max() + 1, trial.design.w * trial.y * exposure)
    if (share := np.max(events / (events.sum(axis=0) + TINY))) > _DOMINANT:
        warn(
            f"one cluster has {share:.0%} of an arm's events, so the ratio mostly describes that "
            "cluster, and its confidence interval may be too narrow",
            DataWarning,
        )


def warn_of_outlying_outcomes(outcome: Outcome, origin: Origin) -> None:
    """Name the few outcomes that each hold more of the variance than all of the others together."""
    if outcome.extremes or not outcome.is_as_given:  # With `extremes`, it is only a sample.
        return
    y = outcome.values[observed := outcome.observed]
    if len(y) < _MANY_ROWS or np.isin(y, (y.min(), y.max())).all():
        return
    # Deviations are from the median: outliers would move the mean away from all other outcomes.
    deviation = y - np.median(y[thinned(len(y))])
    usual = len(y) - int(_MOST_OUTLIERS * len(y))
    is_far = (square := deviation**2) > np.partition(square, usual)[:usual].sum() / 2
    rest, far = deviation[~is_far], np.flatnonzero(is_far)
    far, most = far[np.argsort(-square[far], kind="stable")], len(far)
    # The sums of squares about the mean, after removing the 0, 1, 2, ... most extreme outcomes
    squares, sums = (
        np.r_[0, (deviation[far][::-1] ** power).cumsum()][::-1] + np.sum(rest**power)
        for power in (2, 1)
    )
    left = squares - sums**2 / (len(y) - np.arange(most + 1))
    # Where most outcomes are equal the others are events, and only a minority of those can be
    # outliers.
    are_few = 2 * np.arange(1, most + 1) < np.maximum(3, np.count_nonzero(deviation))
    dominates = (-np.diff(left) > left[1:]) & are_few
    if count := int(np.flatnonzero(dominates).max(initial=-1)) + 1:
        row = origin.row(np.arange(len(outcome.values))[observed][far[:count].min()])
        warn_of_outcomes(y[far[:count]], 1 - left[count] / left[0], f" (first: row {row})")


def warn_of_outcomes(values: Array, share: float, where: str) -> None:
    if share <= _DOMINANT:
        return
    named = listed(list(dict.fromkeys(f"{value:.7g}" for value in values)))
    who = (
        f"one outcome, {named}, is" if len(values) == 1 else f"{len(values)} outcomes, {named}, are"
    )
    warn(
        f"{who} {share:.0%} of the variance{where}, and may hide differences between the other "
        f"patients. Check {'it' if len(values) == 1 else 'them'}, and consider capping or "
        "transforming the outcome, or scale='rank'",
        DataWarning,
    )


def warn_if_few_events(outcome: Outcome, arm: Array, basis: Basis) -> None:
    """Warn if an arm has few events: outcomes that differ from a value that most patients have."""
    y = outcome.values[observed := outcome.observed]
    usual = np.partition(y, len(y) // 2)[len(y) // 2]
    warn_of_events(np.bincount(arm[observed], y != usual), usual, len(y), basis)


def warn_if_coded(outcome: Outcome) -> None:
    """Yes and no are often stored as 1 and 2, in either order."""
    if outcome.is_as_given and outcome.possible == (1, 2):
        warn(
            "the outcome holds only 1 and 2, which are analysed as numbers. If they are codes for "
            "yes and no, make the event 1 and the other 0 (--event on the command line), and for "
            "a harm say that lower is better",
            DataWarning,
        )


def warn_of_events(events: Array, usual: float, n: int, basis: Basis) -> None:
    """`events` counts each arm's outcomes that are not the usual one."""
    if events.sum() <= n / 2 and events.min() < FEW_EVENTS:
        least = events.argmin()
        where = f"arm {basis.labels[least]!r}" if isinstance(basis, Arms) else "one range of dose"
        warn(
            f"too few events to support a firm answer: {where} has {events.min():.0f} outcomes "
            f"other than {usual:g}. Confidence intervals are widened, but are rough, and "
            "heterogeneity of the effect is unlikely to be detected",
            DataWarning,
        )
