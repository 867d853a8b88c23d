"""The first two passes: what the columns hold, and then their moments and a sample of the rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from sitr._sums import Extremes, Summable, add
from sitr._typing import Array
from sitr.rows._roles import Chunk, Roles
from sitr.trial._basis import MAX_ARMS, Arms
from sitr.trial._propensity import compare_with_stated
from sitr.trial.tables._columns import Column
from sitr.trial.tables._encoding import Encoding, Source, read_as, tally_table
from sitr.trial.tables._histogram import Histogram
from sitr.trial.tables._outliers import Outliers, outliers_in
from sitr.trial.tables._tables import MAX_FEATURES
from sitr.trial.tables._tally import Tally

MAX_STRATA = 100_000  # Each pass that takes out their levels returns a few numbers for each.
_CHUNK_CELLS, _LEAST_CHUNK = 2**20, 2**13  # of a partition, worked on at once, to bound the memory


def chunks(rows: Chunk, chosen: Array, width: int) -> Iterator[Chunk]:
    """Yield the rows that are marked, a few at a time."""
    positions, size = np.flatnonzero(chosen), max(_CHUNK_CELLS // width, _LEAST_CHUNK)
    for some in np.array_split(positions, -(-len(positions) // size) or 1):
        if len(some):
            yield rows.take(some)


def _require_few(tally: Tally | None, limit: int, remedy: str) -> None:
    """An identifier's values would otherwise all be gathered."""
    if tally is not None and (count := len(tally.seen)) > limit:
        raise ValueError(
            f"{tally.name} has {count:,} different values, and the limit is {limit:,}{remedy}"
        )


@dataclass(frozen=True)
class Tallies(Summable):
    """Of the rows whose weight is not 0."""

    covariates: list[Tally]
    histograms: list[Histogram | None]  # of each covariate that is a number
    outcome: Tally
    treatment: Tally
    strata: Tally | None
    weights: Tally | None
    unusual: Array  # the outcomes that are not 0, and those that are not 1
    n_unweighted: int

    def __post_init__(self) -> None:
        for tally in self.covariates:
            _require_few(tally, MAX_FEATURES, ". Leave it out, or group its values")
        _require_few(self.treatment, MAX_ARMS, " arms. A dose needs fit")
        _require_few(self.strata, MAX_STRATA, ". Pairs and small blocks need fit")

    @property
    def n(self) -> int:
        return self.treatment.present

    @cached_property
    def outliers(self) -> dict[int, Outliers]:
        return {j: its for j, each in enumerate(self.histograms) if (its := outliers_in(each))}

    @classmethod
    def of(cls, roles: Roles, frame: Any, number: int) -> "Tallies":
        rows = roles.read(frame)
        covariates, kept = tally_table(rows.given.table), rows.given.kept  # with rows' own numbers
        if not kept.all():
            rows = rows.take(np.flatnonzero(kept))
            covariates = tally_table(rows.given.table)
        given, y = rows.given, rows.given.outcome.values
        seen = y[given.outcome.observed]
        return cls(
            covariates,
            [Histogram.of(c.values) if c.levels is None else None for c in given.table.columns],
            Tally.of(Column(y), "y"),
            Tally.of(given.treatment, "treatment", as_labels=True),
            None if rows.strata is None else Tally.of(rows.strata, "strata", as_labels=True),
            None if given.weights is None else Tally.of(Column(given.weights), "sample_weight"),
            np.array([np.count_nonzero(seen), np.count_nonzero(seen != 1)]),
            len(kept) - len(y),
        )


@dataclass(frozen=True)
class Moments(Summable):
    products: Array  # weighted, of 1, the encoded columns less their fills, and the basis columns
    cells: Array  # (2, arms, strata): the rows, and their weight
    observed: Array  # (arms,): the rows whose outcome is known
    outcomes: Extremes  # of those, by arm
    squares: float  # of the outcomes, about their mean
    at_ends: Array  # (2, arms): the outcomes that are the least of all, and the greatest
    compared: Array | None  # with the stated propensity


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
    strata: Source | None
    ends: tuple[float, float]  # of the outcome
    usual: float  # its mean
    weight: float | None  # the mean, unless all are equal
    held: float  # the share of the rows that are held in memory
    rarity: float  # as `DaskRows` has it
    seed: int

    def is_held(self, number: int, n: int) -> Array:
        rng, marks = np.random.default_rng([self.seed, number, *b"held"]), np.zeros(n, bool)
        marks[rng.choice(n, rng.binomial(n, self.held), replace=False, shuffle=False)] = True
        return marks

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
        rows = self.roles.read(frame, self.arms)
        each = map(self._moments, chunks(rows, rows.given.kept, len(self.encoding.features)))
        held = frame.take(np.flatnonzero(self.is_held(number, len(frame)) & rows.given.kept))
        return reduce(add, each, None), Sample((held,) * (len(held) > 0))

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
        seen_arm, seen = arm[given.outcome.observed], y[given.outcome.observed]
        return Moments(
            products,
            np.reshape(
                [np.bincount(cell, each, arms * count) for each in (None, weights)], (2, arms, -1)
            ),
            np.bincount(seen_arm, minlength=arms),
            Extremes.by(seen_arm, seen, arms),
            float(np.sum((seen - self.usual) ** 2)),
            np.array([np.bincount(seen_arm, seen == end, arms) for end in self.ends]),
            None
            if rows.propensity is None
            else compare_with_stated(rows.propensity, basis, self.shares[1:]),
        )
