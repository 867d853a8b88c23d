"""Folds and samples of a trial's rows. Both hold whole units, balanced on arm and stratum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._sizes import effort_for
from sitr._typing import Array
from sitr.trial._trial import Trial
from sitr.trial.design._design import LARGEST_BLOCK

PARTS = 20  # A fit without one part has 95% of the rows, so the seed barely moves it.
FOLDS = 5  # for cross-validation, whatever the trial's size
# A sample has about this many units of the rarest arm, and this many strata, or more.
_LEAST_PER_ARM = 200


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """Return a stream of its own for each purpose, so that no step disturbs another's draws."""
    return np.random.default_rng([seed, *purpose.encode()])


def _in_batches(place: Array, stratum: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Give a stratum's first `LARGEST_BLOCK` units one place, so that a sample has all or none.

    Centring a sample within strata of fewer units would remove too much of their variation. Also
    return the least sampling fraction that gives a sample enough strata.
    """
    sizes = np.bincount(stratum)
    batches = np.minimum(sizes, LARGEST_BLOCK)
    ends = batches / np.maximum(sizes, 1)
    shared = ends * (rng.permutation(len(sizes)) + rng.random()) / len(sizes)
    share = batches.sum() / len(place) * min(1, _LEAST_PER_ARM / np.count_nonzero(sizes))
    return np.where(place < ends[stratum], shared[stratum], place), share


@dataclass(frozen=True)
class Folds:
    trial: Trial
    seed: int

    @cached_property
    def _deal(self) -> tuple[Array, Array, float]:
        """Return each row's part, its place in [0, 1), and the least sampling fraction.

        A sample of a given fraction is the rows whose place is below that fraction.
        """
        trial, design, rng = self.trial, self.trial.design, random_stream(self.seed, "deal")
        units = design.n_units
        arm, stratum = trial.arm, design.wide_strata if design.strata is None else design.strata
        if design.units is not None:
            arm, stratum = np.zeros(units, np.uint8), np.zeros(units, int)
            arm[design.units] = trial.arm
            stratum[design.units] = 0 if design.strata is None else design.strata
        order = rng.permutation(units)
        # Arms are numbered in the order in which they are drawn, so that relabelling them changes
        # no fold.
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
    def count(self) -> int:
        """The number of folds: two for a large trial with many units, and otherwise up to five."""
        units = self.trial.design.n_units
        return effort_for(self.trial.n).folds if units > _LEAST_PER_ARM else min(FOLDS, units)

    @property
    def finer_count(self) -> int:
        """The number of folds for the sums of terms: at least five, if there are so many units.

        Each of these folds lies within one of the `count` folds.
        """
        return min(self.count * -(-FOLDS // self.count), self.trial.design.n_units)

    @cached_property
    def fold(self) -> Array:
        return self.part % self.count

    def outside(self, count: int) -> Array:
        """Return (count, n) marks of the rows outside each of `count` folds."""
        return self.part % count != np.arange(count)[:, None]

    def share_for(self, size: float) -> float:
        """Return the sampling fraction that gives about `size` rows, and enough of each arm."""
        return max(size / self.trial.n, self._deal[2])

    def sample(self, share: float) -> Array:
        """Return the positions of a random share of the rows. A smaller sample is nested in it."""
        return np.flatnonzero(self._deal[1] < share)
