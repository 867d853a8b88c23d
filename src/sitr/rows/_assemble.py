"""From a Dask DataFrame to its Rows, and a Study whose trial is their sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from sitr._sizes import VARIANCE_ROWS
from sitr._sums import Extremes, add
from sitr._typing import Array
from sitr.rows._categories import joined
from sitr.rows._dask import DaskRows, Layout, Passes
from sitr.rows._dask_table import DaskTable, PartitionChanged
from sitr.rows._frequency import expand
from sitr.rows._roles import Chunk, Roles
from sitr.rows._rows import Rows
from sitr.rows._shuffle import shuffle
from sitr.rows._survey import Moments, Reading, Tallies
from sitr.trial._arguments import NO_OUTCOME, NO_WEIGHT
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
from sitr.trial._origin import Origin
from sitr.trial._outcome import Outcome, arm_names
from sitr.trial._propensity import warn_if_implausible
from sitr.trial._warnings import warn_if_coded, warn_of_events, warn_of_outcomes
from sitr.trial.design._randomization import Randomization, informed_weight
from sitr.trial.tables._columns import Column, RowIndex
from sitr.trial.tables._covariates import Covariates, keep_independent, refuse_restated_treatment
from sitr.trial.tables._encoding import Source
from sitr.trial.tables._learn_encoding import encoding_of, warn_if_dates_are_levels
from sitr.trial.tables._outliers import EVERYWHERE, warn_of_outliers
from sitr.trial.tables._spelling import warn_of_rare_twins

_T = TypeVar("_T")
_USUAL_ROWS = 2 * VARIANCE_ROWS  # in the sample: as many as a step of a fit in memory may use
# the share that is sampled from a larger trial. A better pilot fit saves passes.
_PILOT_SHARE = 0.1
_HELD_OF_RARE = 1000  # patients of the rarest arm, and events, that the sample should have
# The sample is limited to 64 MiB, unless that leaves too few rows for the outcome model.
_MOST_CELLS, _FEWEST_ROWS = 2**23, 2**15
_LEAST_OF_RARE = 5  # With fewer of either, no model can be fitted to the sample.


def _most_held(p: int) -> tuple[float, float]:
    """Return the usual size of the sample, and the greatest."""
    most = max(_MOST_CELLS / p, _FEWEST_ROWS)
    return min(_USUAL_ROWS, most), most


def _sample_size(n: int, p: int, rarest: int) -> tuple[float, float]:
    """Return the share of the rows to hold in memory, and `DaskRows.rarity`."""
    usual, most = _most_held(p)
    needed = float(np.clip(n * _HELD_OF_RARE / max(rarest, 1), usual, most))
    return min(max(needed, min(n * _PILOT_SHARE, most)) / n, 1 / 2), needed / usual


def _settle(roles: Roles, tallies: Tallies | None, control: Any, seed: int) -> Reading:
    """Decide from the first pass's tallies how to read, encode and sample the partitions."""
    if tallies is None:
        raise ValueError("the table has no rows")
    if not (n := tallies.n):
        raise ValueError(NO_OUTCOME if tallies.dropped and tallies.dropped.present else NO_WEIGHT)
    counts, weights = tallies.treatment.seen, tallies.weights
    arms = learn_arms(Column(np.arange(len(counts)), tuple(counts)), control)
    require_enough(arms, sizes := np.array([counts[label] for label in arms.labels]))
    encoding = encoding_of(tallies.covariates, list(map(str, roles.covariates)), True)
    wide = tallies.strata and tallies.strata.wide(n)
    share, rarity = 1.0, 1.0
    if n > 2 * _most_held(p := len(encoding.features))[0]:  # Otherwise all rows are held.
        score, events = roles.score.after_tally(tallies.of_score)
        roles, (share, rarity) = (
            replace(roles, score=score),
            _sample_size(n, p, min(*sizes, events)),
        )
    is_whole = wide is None and share < 1
    return Reading(
        replace(roles.among(arms, n), wide_strata=wide is not None),
        encoding.without(tallies.outliers),
        arms,
        sizes / n,
        Source("strata", tuple(wide)) if wide and len(wide) > 1 else None,
        (tallies.outcome.low, tallies.outcome.high),
        tallies.outcome.mean,
        weights.mean if weights is not None and weights.low < weights.high else None,
        share,
        rarity,
        seed,
        tallies.strata.straddling(n * share, roles.propensity is not None)
        if tallies.strata and is_whole
        else (),
    )


def _with_extremes(sample: Outcome, extremes: list[Extremes]) -> Outcome:
    """Append rows with each arm's least values over all partitions, and then its greatest."""
    y, *others = (
        np.r_[held, np.r_[ends.low, ends.high].astype(held.dtype)]
        for held, ends in zip((sample.values, *sample.columns.values()), extremes, strict=True)
    )
    return replace(sample, values=y, columns=dict(zip(sample.columns, others, strict=True)))


def _check_outcome(reading: Reading, moments: Moments, held: Chunk) -> tuple[float, ...]:
    """Check the outcome, warn of few events or an outlier, and return `Outcome.extremes`."""
    arms, sizes, ends = reading.arms, moments.observed, reading.ends
    require_observed(arms, sizes)
    given, observed, added = held.given, held.given.outcome.observed, np.arange(2 * len(sizes))
    arm = np.r_[arms.read(given.treatment)[observed], added % len(sizes)]
    weights = np.ones(len(arm))
    if (relative := reading.weights(held)) is not None:
        weights[: -len(added)] = relative[observed]
    outcome = _with_extremes(given.outcome.take(observed), moments.outcomes)
    reading.roles.score.check(outcome, arms, arm, weights)
    usual = int(np.argmax(moments.at_ends.sum(axis=1)))
    warn_of_events(sizes - moments.at_ends[usual], ends[usual], sizes.sum(), arms)
    if moments.at_ends.sum() == sizes.sum():
        return ends
    far = max(ends, key=lambda end: abs(end - reading.outcome_mean))
    if outcome.bounds is None:
        warn_of_outcomes(np.array([far]), (far - reading.outcome_mean) ** 2 / moments.squares, "")
    return *ends, float(np.mean(ends))


def _observed_shares(tallies: Tallies, reading: Reading, moments: Moments) -> Randomization:
    """Check the design, and return the arms' shares in each stratum."""
    mass, n = moments.cells[1].T, tallies.n
    shares = mass[:, 1:] / mass.sum(axis=1, keepdims=True)
    warn_of_rare_twins(tallies.treatment.seen, "treatment")
    if moments.compared is not None:
        warn_if_implausible(moments.compared, reading.arms)
    if moments.whole is not None:
        require_comparison(moments.whole.within / n)
    elif tallies.strata is not None:
        warn_of_rare_twins(tallies.strata.wide(n) or {}, "strata")
        require_comparison((np.diag(mass[:, 1:].sum(axis=0)) - mass[:, 1:].T @ shares) / n)
    informed = None if len(mass) == 1 else informed_weight(shares, mass.sum(axis=1))
    informed = informed if moments.whole is None else moments.whole.informed
    stretch = None if informed is None else np.linalg.pinv(informed / n, 1e-9)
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
    unsettled = replace(roles, score=roles.score.before_tally())
    if roles.frequency is not None:
        expand(source, unsettled)
    tallies = source.sum(partial(Tallies.of, unsettled))
    reading = _settle(unsettled, tallies, control, seed)
    if reading.straddling is None:
        shuffle(source, reading, tallies.n)
    moments, sample = source.sum(reading.survey)
    frame = joined(sample.frames)
    raw, arms, n = reading.roles.arguments(frame), reading.arms, tallies.n
    if reading.held == 1:
        study = assemble_study(raw, lambda column: arms, roles.baseline, roles.score)
        study = replace(
            study, n_unweighted=tallies.n_unweighted, dropped=tallies.dropped, partitioned=True
        )
        return study, Rows(study.trial, seed)

    held = reading.roles.read(frame, arms)
    moments = add(moments, reading.moments(held, held.given.kept))
    sampled = held.given.outcome
    extremes = _check_outcome(reading, moments, held)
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
    for column, tally, rows in zip(
        encoding.sources, tallies.covariates, held.given.table.columns, strict=True
    ):
        if column.levels is not None and not rows.is_ordered:
            warn_if_dates_are_levels(column.name, tuple(tally.seen))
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
        flags=table.flags,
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
    incomplete = strata_lacking(arms, moments.cells[0] > 0, strata)
    if (whole := moments.whole) is not None:  # They are too many to name.
        lacking = zip(arms.labels, whole.lacking, strict=True)
        incomplete = {arm: [f"{count:,} in all"] for arm, count in lacking if count}
    study = Study(
        trial=trial,
        covariates=covariates,
        basis=arms,
        treatment=trial.arm,
        outcome=replace(
            sampled,
            extremes=extremes,
            missing_elsewhere=tallies.outcome.missing - sampled.n_missing,
            counts=moments.counts,
        ),
        column_names=raw.names,
        incomplete_strata=incomplete,
        cluster_names=(),
        origin=Origin(trial.n),
        row_index=RowIndex(None),
        n_strata=len(strata) if whole is None else whole.count,
        n_unweighted=tallies.n_unweighted,
        dropped=tallies.dropped,
        propensity_model=roles.propensity_model,
        partitioned=True,
    )
    warn_if_coded(study.outcome)
    return study, DaskRows(
        trial,
        seed,
        passes=Passes((source, layout)),
        total=n,
        strata=len(shares.mean) if whole is None else 0,
        units=n if whole is None else whole.units,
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
    except PartitionChanged:  # Dask's shuffles give a partition's rows in no fixed order.
        pass
    return attempt(True)
