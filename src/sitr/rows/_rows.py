"""All of a trial's rows, wherever they are.

A step that needs them all asks `reduce` for a *statistic*: a function from a block of rows to sums
that add across blocks. Its arguments are parameters, and values that `by_row` has made in the same
way. Both take functions of a module, never closures, since Dask sends them to its workers.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

from sitr._sizes import Effort, effort_for
from sitr._typing import Array
from sitr.rows._by_row import ByRow, held_values
from sitr.rows._future import Future
from sitr.trial._folds import Folds
from sitr.trial._trial import Trial

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows in memory. `_dask.py` has those that are not."""

    held: Trial  # the rows in memory: all of them, or on Dask a random sample
    seed: int = 0
    dealt: Folds | None = None  # the folds to reuse, from other `Rows` of the same patients

    @property
    def size(self) -> int:
        """The count of all rows, which is also the sum of their weights."""
        return self.held.n

    @property
    def n_units(self) -> int:
        """The count of all independent units."""
        return self.held.design.n_units

    @property
    def n_wide_strata(self) -> int:
        """The count of the strata that span partitions."""
        return 0

    @property
    def effort(self) -> Effort:
        return effort_for(self.held.n)

    def reduce(self, statistic: Callable[..., _T], *arguments: Any) -> Future[_T]:
        """Return the sum over all blocks of `statistic(block, *arguments)`."""
        return Future.of(statistic(self.held, *held_values(arguments)))

    def by_row(self, function: Callable[..., _T], *arguments: Any) -> ByRow[_T]:
        """Return `function(block, *arguments)` for every block."""
        return self.cross_fitted(function(self.held, *held_values(arguments)), function, *arguments)

    def cross_fitted(self, held: _T, function: Callable[..., _T], *arguments: Any) -> ByRow[_T]:
        """As `by_row`, for a model that was fitted to the held rows.

        Those rows take the out-of-fold values `held`. All others are out of sample, and use
        `function`.
        """
        return ByRow(held)

    def map(self, function: Callable[..., Trial], *arguments: Any) -> Self:
        """Return the same rows, with each block changed to `function(block, *arguments)`."""
        return replace(self, held=self.by_row(function, *arguments).held, dealt=self.folds)

    def apply(self, function: Callable[..., _T], *arguments: Any) -> ByRow[_T]:
        """As `by_row`, for a function that does not need the block."""
        return self.by_row(_without_block, function, *arguments)

    def at(self, model: Callable[[Array], Array]) -> ByRow[Array]:
        """Return a model's values at each row's standardised covariates."""
        return self.by_row(_at_covariates, model)

    @cached_property
    def y(self) -> ByRow[Array]:
        return self.by_row(getattr, "y")

    @cached_property
    def weights(self) -> ByRow[Array]:
        return self.by_row(_sampling_weights)

    @cached_property
    def folds(self) -> Folds:
        """The folds of the held rows."""
        return self.dealt or Folds(self.held, self.seed)

    @cached_property
    def part(self) -> ByRow[Array]:
        return ByRow(self.folds.part)

    def in_folds(self, count: int) -> ByRow[Array]:
        """Return each row's fold, among `count`. These nest in the folds of any of its divisors."""
        return self.apply(operator.mod, self.part, count)

    @cached_property
    def fold(self) -> ByRow[Array]:
        return self.in_folds(self.folds.count)

    def holding(self, trial: Trial) -> "Rows":
        """Return `Rows` in memory for another trial of the held patients, with the same folds."""
        return Rows(trial, self.seed, self.folds)

    @cached_property
    def _positions(self) -> dict[int, Array | slice]:
        return {}

    @cached_property
    def _samples(self) -> dict[int, "Rows"]:
        return {}

    def _draw(self, size: int) -> Array | slice:
        share = self.folds.share_for(size)
        return slice(None) if share > 1 / 2 else self.folds.sample(share)

    def sampled(self, size: int) -> Array | slice:
        """Return the positions of `sample(size)` among the held rows."""
        if size not in self._positions:
            self._positions[size] = self._draw(size)
        return self._positions[size]

    def sample(self, size: int) -> "Rows":
        """Return about `size` rows, in memory. If that is most of them, return them all."""
        if isinstance(positions := self.sampled(size), slice):
            return self
        if size not in self._samples:
            self._samples[size] = Rows(self.held.take(positions), self.seed)
        return self._samples[size]


def _without_block(block: Trial, function: Callable[..., _T], *arguments: Any) -> _T:
    return function(*arguments)


def _at_covariates(block: Trial, model: Callable[[Array], Array]) -> Array:
    return model(block.x)


def _sampling_weights(block: Trial) -> Array:
    return block.design.w
