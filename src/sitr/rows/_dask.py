"""The `Rows` of a Dask DataFrame: a sample in memory, and passes over the rest."""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from sitr._sizes import PARTITIONED, Effort
from sitr._sums import add
from sitr._typing import Array
from sitr.rows._by_row import ByRow, Formula, held_values
from sitr.rows._dask_table import DaskTable
from sitr.rows._future import Future
from sitr.rows._roles import Chunk
from sitr.rows._rows import Rows
from sitr.rows._survey import Reading
from sitr.smoothing._engine import current_engine, using
from sitr.trial._folds import PARTS, Folds, random_stream
from sitr.trial._one_hot import Levels
from sitr.trial._trial import Trial
from sitr.trial.design._design import Design
from sitr.trial.design._randomization import Randomization
from sitr.trial.tables._tables import Table

_T = TypeVar("_T")


class _Block(NamedTuple):
    trial: Trial
    table: Table  # the user's covariates


_TRIAL, TABLE = (Formula(getattr, (Formula(None), name)) for name in _Block._fields)


@dataclass(frozen=True)
class Layout:
    """All that turns any rows into a `Trial`, on the whole trial's scale."""

    reading: Reading
    centre: Array
    scale: Array
    correlation: Array
    observed: Randomization  # the arms' observed shares, by wide stratum
    levels: tuple[Levels, ...] = ()

    def trial(self, rows: Chunk) -> Trial:
        reading, given = self.reading, rows.given
        x, arm = reading.encoding.encode(given.table), reading.arms.read(given.treatment)
        x -= self.centre
        x *= 1 / self.scale
        basis, stratum = reading.arms.expand(arm), reading.stratum(rows)
        if (design := reading.whole_design(rows, basis)) is None:
            propensity = rows.propensity or (
                self.observed if stratum is None else self.observed.block(stratum)
            )
            design = Design(len(arm), propensity, reading.weights(rows), wide_strata=stratum)
        elif rows.propensity is None:  # A small stratum may lack an arm.
            shares = replace(design.propensity, stretch=self.observed.stretch)
            design = replace(design, propensity=shares)
        return Trial(
            x=x,
            centre=self.centre,
            scale=self.scale,
            correlation=self.correlation,
            y=given.outcome.values,
            centred=basis - design.propensity.mean,
            arm=arm,
            design=design,
            known_baseline=given.known,
            levels=self.levels,
            columns=given.outcome.columns,
        )


def _partition_sums(
    layout: Layout, statistics: list[Formula], backend: str, frame: Any, number: int
) -> list[Any] | None:
    """Return the sums over a partition's rows, less those that are held in memory."""
    reading = layout.reading
    rows = reading.roles.read(frame, reading.arms)
    others = rows.given.kept & ~reading.is_held(frame, rows, number)

    def sums(chunk: Chunk) -> list[Any]:
        block, known = _Block(layout.trial(chunk), chunk.given.table), dict[Formula, Any]()
        return [statistic.evaluate(block, known) for statistic in statistics]

    with using(backend, 1):  # Dask has the cores, and gives each partition one.
        return reduce(add, map(sums, reading.chunks(rows, others)), None)


class Passes:
    """The statistics that wait for the next pass. A copy, or a pickle, has no table."""

    def __init__(self, source: tuple[DaskTable, Layout] | None = None):
        self._source, self._lock = source, threading.RLock()
        self._asked: list[tuple[Formula, Any, Future[Any]]] = []
        self._summed: deque[tuple[Future[Any], Any]] = deque()

    def __reduce__(self) -> tuple[Any, ...]:
        return Passes, ()

    def ask(self, statistic: Formula, held_sums: _T) -> Future[_T]:
        with self._lock:
            self._asked.append((statistic, held_sums, future := Future[_T](self)))
        return future

    def work_for(self, future: Future[Any]) -> None:
        """Make passes until the future is done.

        Every callback of one pass runs before the next pass, since it may ask for more statistics.
        """
        with self._lock:
            while not future.done:
                if self._summed:
                    Future.set(*self._summed.popleft())
                else:
                    self._make_pass()

    def _make_pass(self) -> None:
        if self._source is None:
            raise ValueError(
                "this needs another pass over the table, which a model from fit_partitions does "
                "not keep when it is copied or pickled. Ask the model that was fitted"
            )
        if not self._asked:
            raise RuntimeError("a result is awaited that no statistic leads to")
        (table, layout), backend = self._source, current_engine().backend
        statistics, held, futures = map(list, zip(*self._asked, strict=True))
        others = table.sum(partial(_partition_sums, layout, statistics, backend))
        self._asked = []
        self._summed.extend(zip(futures, add(held, others), strict=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class DaskRows(Rows):
    passes: Passes
    total: int  # the number of all rows
    strata: int  # the number of wide strata: 1 if there are no strata, and 0 if they are whole
    units: int  # the number of independent units
    rarity: float  # how many times larger a sample must be, for an arm or an event that is rare
    block: Formula = _TRIAL

    @property
    def size(self) -> int:
        return self.total

    @property
    def n_units(self) -> int:
        return self.units

    @property
    def n_wide_strata(self) -> int:
        return self.strata

    @property
    def effort(self) -> Effort:
        return PARTITIONED

    def reduce(self, statistic: Callable[..., _T], *arguments: Any) -> Future[_T]:
        held = statistic(self.held, *held_values(arguments))
        return self.passes.ask(Formula.of(statistic, self.block, *arguments), held)

    def cross_fitted(self, held: _T, function: Callable[..., _T], *arguments: Any) -> ByRow[_T]:
        return ByRow(held, Formula.of(function, self.block, *arguments))

    def map(self, function: Callable[..., Trial], *arguments: Any) -> Self:
        changed = self.by_row(function, *arguments)
        assert changed.formula is not None
        return replace(self, held=changed.held, block=changed.formula, dealt=self.folds)

    @cached_property
    def folds(self) -> Folds:
        held = self.held
        if not self.strata:
            held = replace(held, design=held.design.before_levelling())
        return self.dealt or Folds(held, self.seed)

    @cached_property
    def part(self) -> ByRow[Array]:
        return self.cross_fitted(self.folds.part, _random_parts, self.seed, not self.strata)

    def _draw(self, size: int) -> Array:
        return self.folds.sample(self.folds.share_for(size * self.rarity))


def for_learners(rows: Rows) -> Rows:
    """Return the rows as the learners need them: partitioned rows must be independent.

    So strata that are whole in their blocks are treated as wide, and the outcome model removes
    their means.
    """
    if not isinstance(rows, DaskRows) or rows.strata:
        return rows
    return replace(rows.map(_as_wide), units=rows.total)


def _as_wide(block: Trial) -> Trial:
    return replace(
        block, design=replace(block.design, strata=None, wide_strata=block.design.strata)
    )


def _random_parts(block: Trial, seed: int, by_stratum: bool) -> Array:
    """Assign rows, or whole strata, to parts at random. So many rows need no balancing."""
    rng = random_stream(seed, f"deal {block.n}")
    parts = rng.integers(PARTS, size=block.n, dtype=np.uint8)
    return parts[block.design.before_levelling().strata] if by_stratum else parts
