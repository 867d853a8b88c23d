"""The `Partitions` of a Dask DataFrame, which answer a fit's questions in passes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

from sitr._typing import Array
from sitr.partitions._recipes import Kitchen, Recipe, Recipes
from sitr.partitions._roles import Chunk
from sitr.partitions._source import DaskTable
from sitr.partitions._survey import Reading, chunks
from sitr.partitions._turns import ask, take_turns
from sitr.trial._design import Design
from sitr.trial._partitions import IN_MEMORY, Partitions, add
from sitr.trial._randomization import Randomization
from sitr.trial._trial import Trial

_T = TypeVar("_T")


@dataclass(frozen=True)
class Layout:
    """All that turns any rows into a `Trial`, on the whole trial's scale."""

    reading: Reading
    centre: Array
    scale: Array
    correlation: Array
    observed: Randomization  # by stratum

    def trial(self, rows: Chunk, partitions: Partitions = IN_MEMORY) -> Trial:
        reading, given = self.reading, rows.given
        x, arm = reading.encoding.encode(given.table), reading.arms.read(given.treatment)
        x -= self.centre
        x *= 1 / self.scale
        stratum = reading.stratum(rows)
        chances = rows.chances or (
            self.observed if stratum is None else self.observed.block(stratum)
        )
        design = Design(len(arm), chances, reading.weights(rows), None, None, partitions, stratum)
        centred, y = reading.arms.expand(arm) - chances.mean, given.outcome.values
        return Trial(
            x, self.centre, self.scale, self.correlation, y, centred, arm, design, given.known
        )


def _answer(layout: Layout, questions: list[Recipe], frame: Any, number: int) -> list[Any] | None:
    """Return the sums over a partition's rows, less those that are held in memory."""
    reading = layout.reading
    rows = reading.roles.read(frame, reading.arms)
    others = chunks(rows, rows.kept & ~reading.is_held(number, len(frame)), len(layout.centre))
    each = (
        list(map(Kitchen(layout.trial(some), some.given.table).make, questions)) for some in others
    )
    return reduce(add, each, None)


@dataclass(eq=False)
class _Detached(Partitions):
    """What is left of them in a model that has been copied or pickled."""

    rows: int = 0
    squared_weights: float = 0.0
    strata: int = 0
    rarity: float = 1.0

    def add_others(self, own: _T, sums: Callable[[], _T]) -> _T:
        raise ValueError(
            "this needs another pass over the table, which a model from fit_partitions does not "
            "keep when it is copied or pickled. Ask the model that was fitted"
        )


class Passes(Partitions):
    """`trial` is the rows that are held, and stands for the whole."""

    def __init__(
        self, source: DaskTable, layout: Layout, held: Chunk, size: int, squared_weights: float
    ):
        self._source, self._layout, self.rarity = source, layout, layout.reading.rarity
        self.trial = layout.trial(held, self)
        self.rows, self.strata = size - self.trial.n, len(layout.observed.mean)
        weights = self.trial.design.weights
        self.squared_weights = squared_weights - (
            self.trial.n if weights is None else weights @ weights
        )
        self._recipes = Recipes(self.trial, held.given.table)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Detached, (self.rows, self.squared_weights, self.strata, self.rarity)

    def stand_in(self, value: _T, make: Callable[[], _T]) -> _T:
        self._recipes.record(value, make)
        return value

    def add_others(self, own: _T, sums: Callable[[], _T]) -> _T:
        return add(own, ask([self._recipes.pack(sums)], self._pass)[0])

    def together(self, steps: Iterable[Callable[[], _T]]) -> list[_T]:
        return take_turns(steps, self._pass)

    def _pass(self, questions: list[Recipe]) -> list[Any]:
        return self._source.sum(partial(_answer, self._layout, questions))
