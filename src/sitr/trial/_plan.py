"""Folds and samples of a trial's rows. Both hold whole units, balanced on arm and stratum."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sitr._typing import Array
from sitr.trial._trial import Trial

PARTS = 20  # A fit without one part has 95% of the rows, so the seed barely moves it.
FOLDS = 5
VARIANCE_ROWS = 50_000  # give a standard error to about 1%
_LEAST_PER_ARM = 200  # units of the rarest arm in a sample, and its strata
_TOGETHER = 25  # units of a stratum: a sample's own means of fewer would take out too much


def thinned(n: int, size: int = VARIANCE_ROWS) -> slice:
    """Return all of n rows, or at least `size` that are spread evenly among them."""
    return slice(0, None, (n // size - 1) | 1 if n >= 2 * size else 1)  # Arms may alternate.


def _in_batches(place: Array, stratum: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Give a stratum's first few units one place, so that a sample has all of them or none.

    Also return the share at which a sample has enough strata.
    """
    sizes = np.bincount(stratum)
    batches = np.minimum(sizes, _TOGETHER)
    ends = batches / np.maximum(sizes, 1)
    shared = ends * (rng.permutation(len(sizes)) + rng.random()) / len(sizes)
    share = batches.sum() / len(place) * min(1, _LEAST_PER_ARM / np.count_nonzero(sizes))
    return np.where(place < ends[stratum], shared[stratum], place), share


@dataclass(frozen=True)
class Plan:
    trial: Trial
    seed: int
    _rows: dict[int, Array | slice] = field(default_factory=dict)
    _samples: dict[int, "Plan"] = field(default_factory=dict)

    def __post_init__(self) -> None:
        trial, seed = self.trial, self.seed
        trial.design.partitions.stand_in(self, lambda: _Elsewhere(trial, seed))

    def rng(self, purpose: str) -> np.random.Generator:
        """Return a stream of its own for each purpose, so that no step disturbs another's draws."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    @cached_property
    def _deal(self) -> tuple[Array, Array, float]:
        """Return each row's part, its place in [0, 1), and the least share for a sample."""
        trial, design, rng = self.trial, self.trial.design, self.rng("deal")
        units = design.n_units
        arm, stratum = trial.arm, design.wide_strata if design.strata is None else design.strata
        if design.units is not None:
            arm, stratum = np.zeros(units, np.uint8), np.zeros(units, int)
            arm[design.units] = trial.arm
            stratum[design.units] = 0 if design.strata is None else design.strata
        order = rng.permutation(units)
        # Arms are taken as they turn up, so that their labels change no fold.
        sizes, drawn = np.bincount(arm), arm[order]
        turn = np.argsort(np.argsort([np.argmax(drawn == a) for a in range(len(sizes))]))
        cell = (
            turn[drawn] if stratum is None else turn[drawn] * (stratum.max() + 1) + stratum[order]
        )
        order = order[np.argsort(cell.astype(np.min_scalar_type(cell.max())), kind="stable")]
        counts, position = np.bincount(cell), np.arange(units, dtype=np.uint32)
        offset = rng.random(len(counts)) - counts.cumsum() + counts
        part, place = np.empty(units, np.uint8), np.empty(units, np.float32)
        part[order] = position % PARTS
        place[order] = (position + np.repeat(offset, counts)) / np.repeat(counts, counts)
        rarest = min(sizes[sizes > 0].min(), np.bincount(trial.arm).min() or trial.n)
        least = _LEAST_PER_ARM / rarest
        if stratum is not None and stratum.any():
            place, share = _in_batches(place, stratum, rng)
            least = max(least, share)
        return design.to_rows(part), design.to_rows(place), least

    @property
    def part(self) -> Array:
        """(n,): which of `PARTS` each row is in. A fold is made of whole parts."""
        return self._deal[0]

    @property
    def n_folds(self) -> int:
        """Two, where a search is slow and half of the units are still many; otherwise five."""
        units = self.trial.design.n_units
        return 2 if not self.trial.small and units > _LEAST_PER_ARM else min(FOLDS, units)

    @cached_property
    def fold(self) -> Array:
        return self.part % self.n_folds

    def outside(self, count: int) -> Array:
        """Return (count, n) marks of the rows outside each of `count` folds."""
        return self.part % count != np.arange(count)[:, None]

    def rows(self, size: int) -> Array | slice:
        """Return about `size` rows, among which are all of a smaller sample's.

        Where that would be most of the trial, return it all.
        """
        wanted = size * self.trial.design.partitions.rarity
        share = max(wanted / self.trial.n, self._deal[2])
        if share > 1 / 2 and self.trial.in_memory:
            return slice(None)
        if size not in self._rows:
            self._rows[size] = np.flatnonzero(self._deal[1] < share)
        return self._rows[size]

    def sample(self, size: int) -> "Plan":
        rows = self.rows(size)
        if isinstance(rows, slice):
            return self
        if size not in self._samples:
            self._samples[size] = Plan(self.trial.take(rows), self.seed)
        return self._samples[size]


class _Elsewhere(Plan):
    """Of rows that are not held. Among so many, chance balances the parts."""

    n_folds = 2

    @cached_property
    def part(self) -> Array:
        return self.rng(f"deal {self.trial.n}").integers(PARTS, size=self.trial.n, dtype=np.uint8)
