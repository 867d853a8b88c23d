"""The first two passes: what the columns hold, and then their moments and a sample of the rows."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import reduce
from typing import Any

import numpy as np

from sitr._typing import Array
from sitr.partitions._roles import Chunk, Roles
from sitr.trial._basis import MAX_ARMS, Arms
from sitr.trial._columns import Column
from sitr.trial._encoding import Encoding, Source, read_as, tally_table
from sitr.trial._partitions import Extremes, add
from sitr.trial._randomization import compare_with_stated
from sitr.trial._tables import MAX_FEATURES
from sitr.trial._tally import Tally

MAX_STRATA = 100_000  # Each pass that takes out their levels returns a few numbers for each.
_CHUNK_CELLS, _LEAST_CHUNK = 2**20, 2**13  # of a partition, worked on at once, to bound the memory


class _Additive:
    def __add__(self: Any, other: Any) -> Any:
        return type(self)(
            *(add(getattr(self, own.name), getattr(other, own.name)) for own in fields(self))
        )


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
class Tallies(_Additive):
    """Of the rows whose weight is not 0."""

    covariates: list[Tally]
    outcome: Tally
    treatment: Tally
    strata: Tally | None
    weights: Tally | None
    unusual: Array  # the outcomes that are not 0, and those that are not 1
    n_unweighted: int

    def __post_init__(self) -> None:
        for own in self.covariates:
            _require_few(own, MAX_FEATURES, ". Leave it out, or group its values")
        _require_few(self.treatment, MAX_ARMS, " arms. A dose needs fit")
        _require_few(self.strata, MAX_STRATA, ". Pairs and small blocks need fit")

    @classmethod
    def of(cls, roles: Roles, frame: Any, number: int) -> "Tallies":
        rows = roles.read(frame)
        covariates, kept = tally_table(rows.given.table), rows.kept  # with rows' own numbers
        if not kept.all():
            rows = rows.take(np.flatnonzero(kept))
            covariates = tally_table(rows.given.table)
        given, y = rows.given, rows.given.outcome.values
        return cls(
            covariates,
            Tally.of(Column(y), "y"),
            Tally.of(given.treatment, "treatment", as_labels=True),
            None if rows.strata is None else Tally.of(rows.strata, "strata", as_labels=True),
            None if given.weights is None else Tally.of(Column(given.weights), "sample_weight"),
            np.array([np.count_nonzero(y), np.count_nonzero(y != 1)]),
            len(kept) - len(y),
        )


@dataclass(frozen=True)
class Moments(_Additive):
    products: Array  # weighted, of 1, the encoded columns less their fills, and the basis columns
    squared_weights: float
    cells: Array  # (2, arms, strata): the rows, and their weight
    outcomes: Extremes  # by arm
    squares: float  # of the outcomes, about their mean
    at_ends: Array  # (2, arms): the outcomes that are the least of all, and the greatest
    compared: Array | None  # with the stated chances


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
    rarity: float  # as `Partitions` has it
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
        each = map(self._moments, chunks(rows, rows.kept, len(self.encoding.features)))
        held = frame.take(np.flatnonzero(self.is_held(number, len(frame)) & rows.kept))
        return reduce(add, each, None), Sample((held,) * (len(held) > 0))

    def _moments(self, rows: Chunk) -> Moments:
        given, arms, y = rows.given, self.arms.k + 1, rows.given.outcome.values
        arm = self.arms.read(given.treatment)
        weights = self.weights(rows)
        stratum = self.stratum(rows)
        fills, basis = np.array([own.fill for own in self.encoding.features]), self.arms.expand(arm)
        columns = np.vstack(
            [np.ones(len(y)), self.encoding.encode(given.table).T - fills[:, None], basis.T]
        )
        if weights is not None:
            columns *= np.sqrt(weights)
        count = len((self.strata and self.strata.levels) or [0])
        cell = arm.astype(np.intp) * count + (0 if stratum is None else stratum)
        with np.errstate(over="ignore", invalid="ignore"):
            products = columns @ columns.T
        return Moments(
            products,
            len(y) if weights is None else float(weights @ weights),
            np.reshape(
                [np.bincount(cell, own, arms * count) for own in (None, weights)], (2, arms, -1)
            ),
            Extremes.by(arm, y, arms),
            float(np.sum((y - self.usual) ** 2)),
            np.array([np.bincount(arm, y == end, arms) for end in self.ends]),
            None
            if rows.chances is None
            else compare_with_stated(rows.chances, basis, self.shares[1:]),
        )
