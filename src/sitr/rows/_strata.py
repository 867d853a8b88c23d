"""Whether a table's strata are few enough to be listed, and how to keep each whole if they are not.

A few large strata are *wide*: they span the blocks, and passes return sums for each. Many small
ones are *whole*: each lies in one block or in the sample, so a block has the design that `fit`
would give it.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from sitr._sums import Summable
from sitr._typing import Array
from sitr.trial._assemble import pool_singletons
from sitr.trial._basis import require_present
from sitr.trial.design._design import Design, share_weights
from sitr.trial.design._randomization import Randomization, informed_weight, observe_randomization
from sitr.trial.tables._columns import Column, read_column
from sitr.trial.tables._tally import Tally

_MOST_WIDE = 100_000  # strata. Each pass that removes their means returns a few numbers for each.
_PER_WIDE = 50  # rows on average, so that estimating their means moves a standard error under 1%
_FEW_ALONE = 0.01  # a share of rows in strata of one, small enough to matter little to a variance


def partition_codes(strata: Any) -> tuple[Column, Any]:
    """Return codes that hold within one partition, and their labels as a pandas Index."""
    codes, labels = strata.factorize()
    require_present(Column(codes, ()), "strata")
    is_coded = hasattr(labels, "categories")
    return Column(codes), labels.astype(labels.categories.dtype) if is_coded else labels


class _Span(NamedTuple):
    """A partition's least and greatest label, and the number of rows with each."""

    low: Any
    high: Any
    rows: dict[Any, int]


@dataclass(frozen=True)
class StrataTally:
    labels: Tally | None  # None once they are too many to be wide
    spans: tuple[_Span, ...]
    rows: int
    alone: int  # rows that are their stratum's only one in their partition

    @classmethod
    def of(cls, strata: Any, kept: Array) -> Self:
        (codes, labels), tally = partition_codes(strata), None
        if len(labels) <= _MOST_WIDE:
            column = read_column(strata, "strata", labels=True).take(np.flatnonzero(kept))
            tally = Tally.of(column, "strata", as_labels=True)
        ends, sizes = (labels.argmin(), labels.argmax()), np.bincount(codes.values)
        span = _Span(labels[ends[0]], labels[ends[1]], {labels[at]: int(sizes[at]) for at in ends})
        return cls(tally, (span,), len(kept), int(np.sum(sizes == 1)))

    def __add__(self, other: Self) -> "StrataTally":
        if isinstance(self.spans[0].low, str) != isinstance(other.spans[0].low, str):
            raise TypeError("strata holds numbers in some partitions, and text in others")
        both = self.labels and other.labels and self.labels + other.labels
        few = both is not None and len(both.seen) <= _MOST_WIDE
        counts = self.rows + other.rows, self.alone + other.alone
        return StrataTally(both if few else None, self.spans + other.spans, *counts)

    def wide(self, n: int) -> dict[Any, int] | None:
        """Return each stratum's size if the strata are wide, or None if they must be kept whole."""
        few = self.labels is not None and _PER_WIDE * len(self.labels.seen) <= n
        return self.labels.seen if self.labels and few else None

    def straddling(self, held: float, pools: bool) -> tuple[Any, ...] | None:
        """Return the strata that straddle partitions, or None if the table must be shuffled.

        No shuffle is needed if the partitions are in order of stratum, and the straddling strata
        can join the sample, as at most half of its `held` rows. But if each block `pools` its
        strata of one row, and those are many, a shuffle is needed to give it a random sample of
        them.
        """
        if pools and self.alone > _FEW_ALONE * self.rows:
            return None
        pairs = list(pairwise(sorted(self.spans, key=lambda span: span[:2])))
        if any(first.high > second.low for first, second in pairs):
            return None
        shared = dict.fromkeys(first.high for first, second in pairs if first.high == second.low)
        rows = sum(n for span in self.spans for label, n in span.rows.items() if label in shared)
        return tuple(shared) if rows <= held / 2 else None


def whole_design(
    labels: Array, basis: Array, stated: Randomization | None, weights: Array | None
) -> Design:
    """Return the design of a block of whole strata, given its (n, K) basis columns."""
    strata = np.unique(labels, return_inverse=True)[1]
    if stated is None:
        shares = observe_randomization(basis, strata, share_weights(weights, strata, None, basis))
        return Design(len(strata), shares, weights, strata=strata)
    pooled = pool_singletons(strata, None)
    return Design(len(strata), stated, weights, strata=0 * strata if pooled is None else pooled)


@dataclass(frozen=True)
class WholeStrata(Summable):
    """Sums over whole strata."""

    count: int
    units: int  # the number of independent units
    lacking: Array  # (arms,): the number of strata that lack each arm
    within: Array  # (K, K): the cross products of the treatment, centred within strata
    informed: Array  # (K, K): their `informed_weight`

    @classmethod
    def of(cls, design: Design, arm: Array, basis: Array) -> Self:
        assert design.strata is not None
        present = np.zeros((basis.shape[1] + 1, design.strata.max() + 1), bool)
        present[arm, design.strata] = True
        within = design.centre(basis)
        shares = design.propensity.mean
        informed = informed_weight(shares, design.w if len(shares) > 1 else design.w.sum()[None])
        return cls(
            present.shape[1], design.n_units, (~present).sum(axis=1), within.T @ within, informed
        )
