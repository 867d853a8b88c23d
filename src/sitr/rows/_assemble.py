"""From a Dask DataFrame to its Rows, and a Study whose trial is their sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from sitr._extras import import_extra
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.rows._dask import DaskRows, Layout, Passes
from sitr.rows._dask_table import DaskTable, Unsteady
from sitr.rows._roles import Roles
from sitr.rows._rows import Rows
from sitr.rows._survey import Moments, Reading, Tallies
from sitr.trial._arguments import NO_WEIGHT
from sitr.trial._assemble import (
    Study,
    assemble_study,
    require_comparison,
    require_enough,
    require_observed,
    strata_lacking,
)
from sitr.trial._basis import Arms, learn_arms
from sitr.trial._levels import text_levels
from sitr.trial._outcome import Outcome, arm_names
from sitr.trial._propensity import warn_if_implausible
from sitr.trial._warnings import warn_of_events, warn_of_outcomes
from sitr.trial.design._randomization import Randomization, stretch_of
from sitr.trial.tables._columns import Column, RowIndex
from sitr.trial.tables._covariates import Covariates, keep_independent, refuse_restated_treatment
from sitr.trial.tables._encoding import Source, encoding_of
from sitr.trial.tables._outliers import EVERYWHERE, warn_of_outliers
from sitr.trial.tables._spelling import warn_of_rare_twins

_T = TypeVar("_T")
_USUAL_ROWS = 2 * VARIANCE_ROWS  # in the sample, as the largest of a fit's own needs
_PILOT_SHARE = 0.1  # of a larger trial: the more that the sample finds, the fewer passes it takes
_HELD_OF_RARE = 1000  # patients of the rarest arm, and events, in the sample
_MOST_CELLS, _FEWEST_ROWS = 2**23, 2**15  # of the sample: 64 MiB, unless a baseline needs more
_LEAST_OF_RARE = 5  # without which nothing can be started from the sample
_PER_STRATUM = 50  # rows on average, so that their levels take under 1% from a standard error


def _sample_size(tallies: Tallies, p: int) -> tuple[float, float]:
    """Return the share of the rows to hold in memory, and the `rarity` of arms and events."""
    n, most = tallies.n, max(_MOST_CELLS / p, _FEWEST_ROWS)
    usual, rarest = min(_USUAL_ROWS, most), min(*tallies.treatment.seen.values(), *tallies.unusual)
    needed = float(np.clip(n * _HELD_OF_RARE / max(rarest, 1), usual, most))
    share = min(max(needed, min(n * _PILOT_SHARE, most)) / n, 1 / 2)
    return 1.0 if n <= 2 * usual else share, needed / usual


def _settle(roles: Roles, tallies: Tallies | None, control: Any, seed: int) -> Reading:
    if tallies is None:
        raise ValueError("the table has no rows")
    if not (n := tallies.n):
        raise ValueError(NO_WEIGHT)
    counts, weights = tallies.treatment.seen, tallies.weights
    arms = learn_arms(Column(np.arange(len(counts)), tuple(counts)), control)
    require_enough(arms, sizes := np.array([counts[label] for label in arms.labels]))
    encoding = encoding_of(tallies.covariates, list(map(str, roles.covariates)), True)
    strata = {} if tallies.strata is None else tallies.strata.seen
    return Reading(
        roles.among(arms, n),
        encoding.without(tallies.outliers),
        arms,
        sizes / n,
        Source("strata", tuple(strata)) if len(strata) > 1 else None,
        (tallies.outcome.low, tallies.outcome.high),
        tallies.outcome.mean,
        weights.mean if weights is not None and weights.low < weights.high else None,
        *_sample_size(tallies, len(encoding.features)),
        seed,
    )


def _check_outcome(reading: Reading, moments: Moments, sample: Outcome) -> tuple[float, ...]:
    """Return values that show its range, and whether there are more than two."""
    arms, sizes, ends = reading.arms, moments.observed, reading.ends
    require_observed(arms, sizes)
    stand_in = Outcome(sample.estimand, np.r_[moments.outcomes.low, moments.outcomes.high])
    arm = np.tile(np.arange(arms.k + 1), 2)
    reading.roles.score.check(stand_in, arms, arm, np.ones(len(arm)))
    usual = int(np.argmax(moments.at_ends.sum(axis=1)))
    warn_of_events(sizes - moments.at_ends[usual], ends[usual], sizes.sum(), arms)
    if moments.at_ends.sum() == sizes.sum():
        return ends
    far = max(ends, key=lambda end: abs(end - reading.usual))
    warn_of_outcomes(np.array([far]), (far - reading.usual) ** 2 / moments.squares, "")
    return *ends, float(np.mean(ends))


def _observed_shares(tallies: Tallies, reading: Reading, moments: Moments) -> Randomization:
    """Check the design, and return the arms' shares in each stratum."""
    mass, n = moments.cells[1].T, tallies.n
    shares = mass[:, 1:] / mass.sum(axis=1, keepdims=True)
    warn_of_rare_twins(tallies.treatment.seen, "treatment")
    if moments.compared is not None:
        warn_if_implausible(moments.compared, reading.arms)
    if tallies.strata is not None:
        warn_of_rare_twins(tallies.strata.seen, "strata")
        require_comparison((np.diag(mass[:, 1:].sum(axis=0)) - mass[:, 1:].T @ shares) / n)
        if n < _PER_STRATUM * len(mass):
            raise ValueError(
                f"strata has {len(mass):,} different values in {n:,} rows, and fit_partitions "
                f"needs {_PER_STRATUM} rows to a stratum, on average. Small blocks need fit"
            )
    stretch = None if len(mass) == 1 else stretch_of(shares, mass.sum(axis=1))
    return Randomization(shares, None, False, None, stretch)


def _require_in_sample(outcome: Outcome, arm: Array, arms: Arms) -> None:
    y = outcome.values[observed := outcome.observed]
    counts = np.bincount(arm[observed], minlength=arms.k + 1)
    events = min(
        np.count_nonzero(y != end) for end in (y.min(initial=np.inf), y.max(initial=-np.inf))
    )
    if min(counts.min(), events) < _LEAST_OF_RARE:
        name = arm_names(arms, arms.k + 1)[counts.argmin()]
        what = f"patients in {name}" if counts.min() < _LEAST_OF_RARE else "events"
        raise ValueError(
            f"{what} are too rare for fit_partitions, whose sample of {len(arm):,} rows has under "
            f"{_LEAST_OF_RARE} of them. Leave out most of the other rows at random, and "
            "give sample_weight to make up for them"
        )


def _assemble(source: DaskTable, roles: Roles, control: Any, seed: int) -> tuple[Study, Rows]:
    tallies = source.sum(partial(Tallies.of, roles))
    reading = _settle(roles, tallies, control, seed)
    moments, sample = source.sum(reading.survey)
    frame = import_extra("dask.dataframe.dispatch", "dask").concat(
        list(sample.frames), ignore_index=True
    )
    raw, arms, n = reading.roles.arguments(frame), reading.arms, tallies.n
    if reading.held == 1:
        study = assemble_study(raw, lambda column: arms, roles.baseline, roles.score)
        study = replace(study, n_unweighted=tallies.n_unweighted, partitioned=True)
        return study, Rows(study.trial, seed)

    held = reading.roles.read(frame, arms)
    sampled = held.given.outcome
    extremes = _check_outcome(reading, moments, sampled)
    shares = _observed_shares(tallies, reading, moments)
    encoding, p = reading.encoding, len(reading.encoding.features)
    means = moments.products[0, 1:] / n
    covariance = moments.products[1:, 1:] / n - np.outer(means, means)
    centre = means[:p] + [feature.fill for feature in encoding.features]
    kept, scale, correlation, aside = keep_independent(
        encoding, centre, covariance[:p, :p], n, True
    )
    reading = replace(reading, encoding=encoding.keep(kept))
    layout = Layout(reading, centre[kept], scale, correlation, shares)
    for j, outliers in tallies.outliers.items():
        warn_of_outliers(encoding.sources[j].name, outliers, EVERYWHERE)

    trial = layout.trial(held)
    _require_in_sample(sampled, trial.arm, arms)
    table = held.given.table
    columns = list(zip(encoding.sources, tallies.covariates, strict=True))
    covariates = Covariates(
        *(reading.encoding, trial.x, layout.centre, scale, correlation, aside),
        imputed={column.name: tally.missing for column, tally in columns if tally.missing},
        whole=dict(enumerate(table.columns)),
        gaps={},
        flags={j for j, column in enumerate(table.columns) if column.values.dtype == bool},
        ends=tuple(
            np.array([tally.low, tally.high]) if tally.low <= tally.high else None
            for _, tally in columns
        ),
    )
    refuse_restated_treatment(covariates, covariance[p:, p:], covariance[p:, kept] / scale)
    place = {(f.source, f.level): j for j, f in enumerate(encoding.features) if f.kind == "level"}
    levels = tuple(text_levels(covariates, lambda *level: covariance[place[level], kept] / scale))
    trial, layout = replace(trial, levels=levels), replace(layout, levels=levels)
    strata = (reading.strata and reading.strata.levels) or ()
    study = Study(
        trial=trial,
        covariates=covariates,
        basis=arms,
        treatment=trial.arm,
        outcome=replace(
            sampled,
            extremes=extremes,
            missing_elsewhere=tallies.outcome.missing - sampled.n_missing,
        ),
        column_names=raw.names,
        incomplete_strata=strata_lacking(arms, moments.cells[0] > 0, strata),
        cluster_names=(),
        kept=np.ones(trial.n, bool),
        row_index=RowIndex(None),
        n_strata=len(strata),
        n_unweighted=tallies.n_unweighted,
        partitioned=True,
    )
    return study, DaskRows(
        trial,
        seed,
        passes=Passes((source, layout)),
        total=n,
        strata=len(shares.mean),
        rarity=reading.rarity,
    )


def fit_table(
    table: Any,
    roles: Roles,
    control: Any,
    seed: int,
    announce: Callable[[int], object],
    fit: Callable[[Study, Rows], _T],
) -> _T:
    """Return the `fit` of a table's study. `announce` is told each pass's number as it starts."""
    roles = roles.checked(table)

    def attempt(in_order: bool) -> _T:
        with DaskTable(roles.needed(table), in_order).announcing(announce) as source:
            return fit(*_assemble(source, roles, control, seed))

    try:
        return attempt(False)
    except Unsteady:  # Dask's shuffles give a partition's rows in no fixed order.
        pass
    return attempt(True)
