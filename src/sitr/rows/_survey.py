"""The first two passes: what the columns hold, and then their moments and a sample of the rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from sitr._sums import Extremes, Summable, add
from sitr._typing import Array
from sitr.rows._roles import Chunk, Roles
from sitr.rows._strata import StrataTally, WholeStrata, whole_design
from sitr.trial._basis import MAX_ARMS, Arms
from sitr.trial._propensity import compare_with_stated
from sitr.trial.design._design import Design
from sitr.trial.tables._columns import Column
from sitr.trial.tables._encoding import Encoding, Source, read_as
from sitr.trial.tables._histogram import Histogram
from sitr.trial.tables._learn_encoding import tally_table
from sitr.trial.tables._outliers import Outliers, outliers_in
from sitr.trial.tables._tally import Tally

_CHUNK_CELLS, _LEAST_CHUNK = 2**20, 2**13  # of a partition, worked on at once, to bound the memory
_MOST_LEVELS = 2**16


def _require_few(tally: Tally | None, limit: int, remedy: str) -> None:
    """Refuse a column with too many levels, before an identifier's values are all collected."""
    if tally is not None and (count := len(tally.seen)) > limit:
        raise ValueError(
            f"{tally.name} has {count:,} different values, and the limit is {limit:,}{remedy}"
        )


@dataclass(frozen=True)
class Tallies(Summable):
    """The first pass's sums, over the rows that are analysed."""

    covariates: list[Tally]
    histograms: list[Histogram | None]  # of each covariate that is a number
    outcome: Tally
    treatment: Tally
    strata: StrataTally | None
    weights: Tally | None
    of_score: Any
    n_unweighted: int
    dropped: Tally | None

    def __post_init__(self) -> None:
        for tally in self.covariates:
            _require_few(tally, _MOST_LEVELS, ". Leave it out, or group its values")
        _require_few(self.treatment, MAX_ARMS, " arms. A dose needs fit")

    @property
    def n(self) -> int:
        return self.treatment.present

    @cached_property
    def outliers(self) -> dict[int, Outliers]:
        return {j: its for j, each in enumerate(self.histograms) if (its := outliers_in(each))}

    @classmethod
    def of(cls, roles: Roles, frame: Any, number: int) -> "Tallies":
        rows = roles.read(frame)
        table, kept = rows.given.table, rows.given.kept
        of_score = roles.score.tally(rows.given.outcome, roles.arguments(frame).columns, kept)
        left_out = rows.given.n_unweighted, rows.given.tally_dropped()
        if not kept.all():
            rows = rows.take(np.flatnonzero(kept))
        try:
            covariates = tally_table(rows.given.table)
        except ValueError:
            tally_table(table)  # Its error has the partition's own row.
            raise
        given, y = rows.given, rows.given.outcome.values
        return cls(
            covariates,
            [Histogram.of(c.values) if c.levels is None else None for c in given.table.columns],
            Tally.of(Column(y), "y"),
            Tally.of(given.treatment, "treatment", as_labels=True),
            None if rows.strata is None else StrataTally.of(frame[roles.strata], kept),
            None if given.weights is None else Tally.of(Column(given.weights), "sample_weight"),
            of_score,
            *left_out,
        )


@dataclass(frozen=True)
class Moments(Summable):
    """The second pass's sums."""

    # Weighted cross products of 1, the encoded columns less their fills, and the basis columns
    products: Array
    cells: Array  # (2, arms, wide strata): the rows, and their weight
    whole: WholeStrata | None
    observed: Array  # (arms,): the rows whose outcome is known
    outcomes: list[Extremes]  # by arm, among those rows: of y, and then of its other columns
    counts: Array | None  # the score's `counts`
    squares: float  # of the outcomes, about their mean
    at_ends: Array  # (2, arms): how many outcomes equal the overall minimum, and the maximum
    compared: Array | None  # from `compare_with_stated`, if the propensity score is stated


@dataclass(frozen=True)
class Sample:
    frames: tuple[Any, ...]

    def __add__(self, other: "Sample") -> "Sample":
        return Sample(self.frames + other.frames)


@dataclass(frozen=True)
class Reading:
    """All that the first pass settles."""

    roles: Roles
    encoding: Encoding
    arms: Arms
    shares: Array  # (arms,): of the rows
    strata: Source | None  # if they are wide, and several
    ends: tuple[float, float]  # of the outcome
    outcome_mean: float
    # the mean sampling weight. None if all weights are equal.
    weight: float | None
    held: float  # the share of the rows that are held in memory
    rarity: float  # as `DaskRows` has it
    seed: int
    # Whole strata that straddle partitions, and so join the sample. None: shuffle the table.
    straddling: tuple[Any, ...] | None = ()

    @property
    def has_whole_strata(self) -> bool:
        return self.roles.strata is not None and not self.roles.wide_strata and self.held < 1

    def is_held(self, frame: Any, rows: Chunk, number: int) -> Array:
        """Mark a partition's rows that are in the sample, drawing single rows or whole strata."""
        codes = rows.strata.values if rows.strata and self.has_whole_strata else None
        n = len(frame) if codes is None else codes.max() + 1
        rng, marks = np.random.default_rng([self.seed, number, *b"held"]), np.zeros(n, bool)
        marks[rng.choice(n, rng.binomial(n, self.held), replace=False, shuffle=False)] = True
        if codes is None:
            return marks
        if self.straddling:
            marks[codes[frame[self.roles.strata].isin(self.straddling).to_numpy(bool)]] = True
        return marks[codes]

    def chunks(self, rows: Chunk, chosen: Array) -> Iterator[Chunk]:
        """Yield the rows that are marked, a few at a time, without parting a whole stratum."""
        positions, width = np.flatnonzero(chosen), len(self.encoding.features)
        count = -(-len(positions) // max(_CHUNK_CELLS // width, _LEAST_CHUNK))
        cuts = np.arange(1, count) * len(positions) // max(count, 1)
        if rows.strata and self.has_whole_strata:
            positions = positions[np.argsort(rows.strata.values[positions], kind="stable")]
            codes = rows.strata.values[positions]
            cuts = np.searchsorted(codes, codes[cuts])
        return (rows.take(some) for some in np.split(positions, cuts) if len(some))

    def whole_design(self, rows: Chunk, basis: Array) -> Design | None:
        if rows.strata is None or not self.has_whole_strata:
            return None
        return whole_design(rows.strata.values, basis, rows.propensity, self.weights(rows))

    def weights(self, rows: Chunk) -> Array | None:
        given = rows.given.weights
        return None if given is None or self.weight is None else given / self.weight

    def stratum(self, rows: Chunk) -> Array | None:
        return (
            None
            if self.strata is None or rows.strata is None
            else read_as(rows.strata, self.strata)
        )

    def survey(self, frame: Any, number: int) -> tuple[Moments | None, Sample]:
        """Return the moments of a partition's unsampled rows, and its sampled rows."""
        rows = self.roles.read(frame, self.arms)
        kept, is_held = rows.given.kept, self.is_held(frame, rows, number)
        held = frame.take(np.flatnonzero(kept & is_held))
        return self.moments(rows, kept & ~is_held), Sample((held,) * (len(held) > 0))

    def moments(self, rows: Chunk, chosen: Array) -> Moments | None:
        return reduce(add, map(self._moments, self.chunks(rows, chosen)), None)

    def _moments(self, rows: Chunk) -> Moments:
        given, arms, y = rows.given, self.arms.k + 1, rows.given.outcome.values
        arm = self.arms.read(given.treatment)
        weights = self.weights(rows)
        stratum = self.stratum(rows)
        fills, basis = (
            np.array([feature.fill for feature in self.encoding.features]),
            self.arms.expand(arm),
        )
        columns = np.vstack(
            [np.ones(len(y)), self.encoding.encode(given.table).T - fills[:, None], basis.T]
        )
        if weights is not None:
            columns *= np.sqrt(weights)
        count = len((self.strata and self.strata.levels) or [0])
        cell = arm.astype(np.intp) * count + (0 if stratum is None else stratum)
        with np.errstate(over="ignore", invalid="ignore"):
            products = columns @ columns.T
        known = given.outcome.take(observed := given.outcome.observed)
        known_arm, known_y = arm[observed], known.values
        design = self.whole_design(rows, basis)
        return Moments(
            products,
            np.reshape(
                [np.bincount(cell, each, arms * count) for each in (None, weights)], (2, arms, -1)
            ),
            None if design is None else WholeStrata.of(design, arm, basis),
            np.bincount(known_arm, minlength=arms),
            [
                Extremes.by(known_arm, 1.0 * each, arms)
                for each in (known_y, *known.columns.values())
            ],
            self.roles.score.counts(given.outcome, arm, arms),
            float(np.sum((known_y - self.outcome_mean) ** 2)),
            np.array([np.bincount(known_arm, known_y == end, arms) for end in self.ends]),
            None
            if rows.propensity is None
            else compare_with_stated(rows.propensity, basis, self.shares[1:]),
        )
