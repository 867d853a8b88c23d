"""How a trial was sampled and randomized: its weights, clusters, strata and propensity score."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import TINY, first_rows, sums_by
from sitr._blocks import row_blocks, rows_at_once, totals
from sitr._typing import Array
from sitr.trial.design._randomization import Randomization
from sitr.trial.design._units import ALL, Positions, UnitBlock, UnitOrder

LEAST_UNITS = 3  # so that a fit without one of them still has a variance
# Patients or clusters in a randomization block. A larger stratum is taken to be a site or a class
# of patient.
LARGEST_BLOCK = 25


@dataclass(frozen=True)
class Design:
    """A trial's design. A *unit* is an independently sampled patient, cluster or small stratum."""

    n: int
    propensity: Randomization
    weights: Array | None = None  # (n,), positive, with mean 1
    clusters: Array | None = None  # (n,) codes from 0
    strata: Array | None = None  # (n,) codes from 0
    # (n,) codes, in place of `strata`, where the outcome model removes the strata's means, as it
    # does for strata that span partitions. See `nuisance/_strata.py`.
    wide_strata: Array | None = None
    # whether each of many randomization blocks is a unit, as a pair is
    blocks_are_sampled: bool = False

    @property
    def w(self) -> Array:
        """The weights. Equal ones are a read-only array that takes no memory."""
        return np.broadcast_to(1.0, self.n) if self.weights is None else self.weights

    @cached_property
    def stratum_sizes(self) -> Array:
        """The number of patients in each stratum, or of clusters if there are any."""
        assert self.strata is not None
        return np.bincount(
            _stratum_of_members(self.n, self.strata, self.clusters)[0],
            minlength=self.strata.max() + 1,
        )

    @cached_property
    def whole(self) -> Array:
        """(n,): whether a row's stratum is one unit."""
        arms = self.propensity.mean.shape[1] + 1
        return _in_small_stratum(self.n, self.strata, self.clusters, arms, self.blocks_are_sampled)

    @cached_property
    def units(self) -> Array | None:
        """Each row's independent unit: its cluster, or its stratum if small. None: the row."""
        if self.strata is None or not self.whole.any():
            return self.clusters
        stratum, member = _stratum_of_members(self.n, self.strata, self.clusters)
        return _recode(np.where(self.whole, -1 - stratum[member], member))

    @cached_property
    def n_units(self) -> int:
        return self.n if self.units is None else int(self.units.max()) + 1

    @cached_property
    def counts(self) -> Array:
        """The number of rows, the sum of their squared weights, and the number of units."""
        squares = self.n if self.weights is None else self.weights @ self.weights
        return np.array([self.n, squares, self.n_units], float)

    def take(self, rows: Array) -> "Design":
        weights = None if self.weights is None else self.weights[rows] / self.weights[rows].mean()
        clusters, strata, wide = (
            None if codes is None else _recode(codes[rows])
            for codes in (self.clusters, self.strata, self.wide_strata)
        )
        return Design(len(rows), self.propensity.take(rows), weights, clusters, strata, wide)

    @cached_property
    def _sampled(self) -> "Design | None":
        sampled = replace(self, blocks_are_sampled=True)
        return None if np.array_equal(sampled.whole, self.whole) else sampled

    def with_sampled_blocks(self) -> "Design":
        """Return the design with `blocks_are_sampled`, if that makes a unit of any more strata."""
        return self._sampled or self

    def before_levelling(self) -> "Design":
        """Return the design with any `wide_strata` as ordinary strata.

        That is the design for outcomes from which the strata's means have not been removed.
        """
        wide = self.wide_strata
        return self if wide is None else replace(self, strata=wide, wide_strata=None)

    def blocks(self, width: int) -> list[slice]:
        """Return slices of rows that can be processed separately. No unit or stratum spans two."""
        return row_blocks(self.n, width) if self.units is None and self.strata is None else [ALL]

    @cached_property
    def by_cluster(self) -> "Design":
        """The design with any clusters as its units, and then without strata.

        In a pair of clusters that was one unit, the two clusters' residuals would cancel.
        """
        return self if self.clusters is None else replace(self, strata=None)

    def block(self, rows: slice) -> "Design":
        """Return the design of one of `blocks`, without copying it or rescaling its weights."""
        if rows == ALL:
            return self
        return Design(
            len(self.w[rows]),
            self.propensity.block(rows),
            None if self.weights is None else self.w[rows],
        )

    @cached_property
    def _order(self) -> UnitOrder:
        if self.strata is None:
            units = self.clusters
            return UnitOrder(self.n) if units is None else UnitOrder.by(units, units)
        if self.clusters is None:
            return UnitOrder.by(self.strata, self.units)
        stratum, member = _stratum_of_members(self.n, self.strata, self.clusters)
        return UnitOrder.by(stratum[member] * self.n + member, self.units)

    def unit_blocks(self, rows: int, units: int | None = None) -> Iterator[UnitBlock]:
        """Yield blocks of whole units, by stratum: about `rows` rows, and at most `units` units."""
        return self._order.blocks(rows, units or rows)

    def among(self, rows: Positions) -> UnitBlock:
        """Return any rows as one block."""
        return UnitBlock(rows, None if self.units is None else self.units[rows])

    def to_rows(self, by_unit: Array) -> Array:
        """Give each row its unit's value, along the last axis."""
        return by_unit if self.units is None else by_unit[..., self.units]

    def unit_sums(self, values: Array, rows: Positions = ALL) -> Array:
        return values if self.units is None else _sums(values, self.units[rows])

    def centre(self, values: Array, weights: Array | None = None) -> Array:
        """Subtract each stratum's mean, which is no part of any effect, from (n, ...) values."""
        if self.strata is None:
            return values
        weights = self.weights if weights is None else weights
        means = _sums(values, self.strata, weights)
        np.divide(means.T, np.bincount(self.strata, weights) + TINY, out=means.T)
        means = means.take(self.strata, axis=0)
        return np.subtract(values, means, out=means)

    @cached_property
    def size_class(self) -> Array:
        """(n,): codes that join strata of like size: 2 rows, 3 or 4, 5 to 8, and so on."""
        assert self.strata is not None
        classes = _recode(np.ceil(np.log2(np.bincount(self.strata).clip(1))).astype(np.intp))
        return classes.astype(np.uint8)[self.strata]

    def attenuation(self, values: Array) -> Array:
        """Return (n, J): the share of each column's sum of squares that lies within strata.

        Centring within strata attenuates a regression on the column by this factor. It is pooled
        over the strata in the row's `size_class`.
        """
        kind = self.size_class
        sums = (_sums(each**2, kind, self.weights) for each in (self.centre(values), values))
        return share_within(*sums)[kind]

    @cached_property
    def _restoring(self) -> Array | None:
        """(n,): the correction of each residual for its unit's leverage on its stratum's mean.

        It is None where no residual needs one.
        """
        if self.strata is None:
            return None
        mass = self.w
        if self.units is not None:
            cell = self.units
            if self.clusters is not None:  # A cluster may lie in several strata.
                cell = np.unique(cell * self.n + self.strata, return_inverse=True)[1]
            mass = np.bincount(cell, self.w)[cell]
        factor = leverage_factor(mass / np.bincount(self.strata, self.w)[self.strata])
        return None if (factor == 1).all() else factor

    @cached_property
    def left_by_centring(self) -> float:
        """The share of the clusters' degrees of freedom that centring within strata leaves.

        It is taken to be at least a half.
        """
        if self.clusters is None or self.strata is None:
            return 1.0
        return max(0.5, 1 - len(np.unique(self.strata)) / self.by_cluster.n_units)

    def correlation(self, residual: Array, weights: Array) -> float:
        """Return the intracluster correlation of residuals, from 0 to 1."""
        if self.units is None:
            return 0.0

        def over_pairs(values: Array) -> float:
            return float((sums := self.unit_sums(values)) @ sums - values @ values)

        pairs, weighted = over_pairs(np.ascontiguousarray(weights)) + 1, weights * residual
        variance = weighted @ residual / weights.sum() + TINY
        return min(1, max(0, over_pairs(weighted) / pairs / variance))

    def inflation(self, columns: Array, residual: Array, weights: Array) -> Array:
        """Return the design effect: how much weights and units raise each slope's variance."""
        if self.units is None and self.weights is None:
            return np.ones(columns.shape[1])
        return self.inflation_at(columns, self.correlation(residual, weights), weights)

    def inflation_at(self, columns: Array, correlation: float, weights: Array) -> Array:
        """Return the design effect at an intracluster correlation."""

        def sums(block: UnitBlock) -> tuple[Array, Array]:
            values, w = columns[block.rows], weights[block.rows]
            return block.expected_variance(values * w[:, None], correlation).sum(0), w @ values**2

        expected, plain = totals(map(sums, self.unit_blocks(rows_at_once(columns.shape[1]))))
        return (expected + TINY) / (plain + TINY) + 1e-9

    def restored(self, terms: Array, rows: Positions) -> Array:
        """Correct (rows, J) terms, made from residuals centred within strata, for that centring."""
        return terms if self._restoring is None else terms * self._restoring[rows, None]

    def unit_terms(self, terms: Array) -> Array:
        """Return each unit's sum of the `restored` terms."""
        return self.unit_sums(self.restored(terms, ALL))

    def covariance(self, terms: Array, rows: Positions = ALL) -> Array:
        """Return the cluster-robust covariance of the sum of (rows, J) terms, once `restored`."""
        sums = self.restored(terms, rows)
        if self.units is not None:
            sums = _sums(sums, _recode(self.units[rows])) if len(sums) else sums
        return sums.T @ sums


def share_weights(w: Array | None, strata: Array | None, clusters: Array | None, t: Array) -> Array:
    """Return each row's weight in the observed propensity score, for (n, K) basis columns t.

    In a small stratum each randomized patient or cluster counts equally. Elsewhere the sampling
    weights `w` apply.
    """
    small = _in_small_stratum(len(t), strata, clusters, t.shape[1] + 1)
    alike = 1 if clusters is None else 1 / np.bincount(clusters)[clusters]
    return np.where(small, alike, 1.0 if w is None else w)


def is_small(members: Array, arms: int) -> Array:
    """Mark the strata, such as pairs, that have at most two patients or clusters an arm."""
    return members <= 2 * arms


def _stratum_of_members(n: int, strata: Array, clusters: Array | None) -> tuple[Array, Array]:
    """Return the stratum of each member (a patient or a cluster), and each row's member."""
    if clusters is None:
        return strata, np.arange(n)
    return strata[first_rows(clusters)], clusters


def _in_small_stratum(
    n: int, strata: Array | None, clusters: Array | None, arms: int, blocks: bool = False
) -> Array:
    """Mark the rows of the small strata that are each one unit, unless too few units would remain.

    With `blocks`, a randomization block is also a unit if it has fewer members than there are
    blocks.
    """
    if strata is None:
        return np.zeros(n, bool)
    stratum, member = _stratum_of_members(n, strata, clusters)
    sizes = np.bincount(stratum)
    small = is_small(sizes, arms)
    if blocks:
        is_block = (sizes > 1) & (sizes <= LARGEST_BLOCK)
        small |= is_block & (sizes < np.count_nonzero(is_block))
    return small[stratum][member] & (np.where(small, sizes > 0, sizes).sum() >= LEAST_UNITS)


def _sums(values: Array, codes: Array, weights: Array | None = None) -> Array:
    """As `sums_by`, but without building a sparse matrix where there is one column."""
    if values.size > len(values):
        return sums_by(values, codes, weights)
    column = values.ravel() if weights is None else values.ravel() * weights
    return np.bincount(codes, column).reshape(-1, *values.shape[1:])


def _recode(codes: Array) -> Array:
    """Number the codes that occur from 0, in their order."""
    codes = codes - codes.min()
    return (np.bincount(codes) > 0).cumsum().take(codes) - 1


def share_within(within: Array, total: Array) -> Array:
    """Return the share of a sum of squares that lies within strata, but at least 0.4.

    It is a half for pairs of independent values. Much less is rare, and dividing by it would be
    unstable.
    """
    return np.maximum(0.4, (within + TINY) / (total + TINY))


def leverage_factor(leverage: Array) -> Array:
    """Return Bell and McCaffrey's factor, 1 / sqrt(1 - leverage).

    At a leverage of 1 the residual is 0 and cannot be corrected, so the factor is 1.
    """
    left = 1 - leverage
    left[left < 1e-9] = 1
    return np.reciprocal(np.sqrt(left, out=left), out=left)
