"""The covariates in one-hot coding, where a text column has no reference level.

A trial's p encoded columns are linearly independent, so some levels have no column. A step that
selects or tests single covariates works on the L covariates of `OneHot`, which add those levels'
indicators as linear combinations of the columns. Levels are in order of first appearance, so that
no tie is broken by a level's name.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._arrays import ROUNDING, index_of
from sitr._typing import Array


@dataclass(frozen=True)
class Levels:
    """The indicators of one text column. Of two levels, either one stands for both."""

    columns: Array  # (m,): the encoded columns of the levels that have one
    added: Array  # (r, p): the other levels' indicators, as directions of unit variance
    order: Array  # (m + r,): positions among `columns` and then `added`, by first appearance
    codes: tuple[int, ...] = ()  # the added levels' positions among the text column's levels


@dataclass(frozen=True)
class OneHot:
    """An index is a *direction* in the p encoded columns, or *weights* on the L covariates."""

    added: Array  # (L - p, p)
    order: Array  # (L,): each covariate's position among the encoded columns, and then the added
    source: Array  # (L,): an encoded column, which is the same for all levels of a text column
    is_level: Array  # (L,) bool

    @classmethod
    def of(cls, p: int, levels: Sequence[Levels] = ()) -> "OneHot":
        added, source, rank = np.empty((0, p)), np.arange(p), np.full(p, -1)
        for each in levels:
            count, width = each.added.shape  # Other predictors may follow the trial's own columns.
            members = np.r_[each.columns, len(source) + np.arange(count)]
            added = np.vstack([added, np.pad(each.added, [(0, 0), (0, p - width)])])
            source, rank = np.pad(source, (0, count)), np.pad(rank, (0, count))
            source[members], rank[members[each.order]] = each.columns[0], np.arange(len(members))
        order = np.lexsort([rank, source])
        return cls(added, order, source[order], rank[order] >= 0)

    def __len__(self) -> int:
        return len(self.order)

    @property
    def p(self) -> int:
        return self.added.shape[1]

    @property
    def is_encoded(self) -> bool:
        """Whether the covariates are just the encoded columns, in their order."""
        return not len(self.added)

    @cached_property
    def positions(self) -> Array:
        """(L,): the inverse of `order`. The first p are the encoded columns' covariates."""
        return np.argsort(self.order)

    def expand(self, values: Array, axis: int = -1) -> Array:
        """Turn an axis of p into one of L, for anything linear in x, such as x or its scores."""
        if self.is_encoded:
            return values
        values = np.moveaxis(values, axis, -1)
        both = np.concatenate([values, values @ self.added.T], axis=-1)
        return np.moveaxis(both[..., self.order], -1, axis)

    def column(self, x: Array, covariate: int) -> Array:
        """Return one covariate's (n,) values. An added level's carry rounding error."""
        j = self.order[covariate]
        if j < self.p:
            return x[:, j]
        return index_of(x, self.added[j - self.p]).astype(x.dtype, copy=False)

    def direction(self, weights: Array) -> Array:
        """Return the (..., p) directions of (..., L) weights."""
        if self.is_encoded:
            return weights
        both = weights[..., self.positions]
        return both[..., : self.p] + both[..., self.p :] @ self.added

    def directions(self, covariates: Array) -> Array:
        """Return the (..., p) directions of single covariates."""
        return self.direction(1.0 * (np.arange(len(self)) == np.asarray(covariates)[..., None]))

    @cached_property
    def _relations(self) -> list[tuple[Array, Array]]:
        """The linear dependences among the L covariates, as members and weights, the pivot last.

        They are in reduced echelon form, which does not depend on which levels were encoded.
        """
        null = np.hstack([self.added, -np.eye(len(self.added))])[:, self.order]
        for row in range(len(null)):
            pivot = np.flatnonzero(null[row:].any(axis=0))[-1]
            swap = row + np.abs(null[row:, pivot]).argmax()
            null[[row, swap]] = null[[swap, row]]
            scaled = null[row] / null[row, pivot]
            null -= np.outer(null[:, pivot], scaled)
            null[row] = scaled
            null[np.abs(null) < ROUNDING] = 0
        return [(np.flatnonzero(each), each[each != 0]) for each in null]

    def weights(self, directions: Array) -> Array:
        """Return the (..., L) weights that give (..., p) directions with the fewest covariates.

        A text column's weights are contrasts with its largest set of levels that have equal
        weights. Where one text column is nested in another, a sparser solution may exist.
        """
        if self.is_encoded:
            return directions
        flat = directions.reshape(-1, self.p)
        weights = np.hstack([flat, np.zeros((len(flat), len(self.added)))])[:, self.order]
        least = ROUNDING * np.abs(flat).max(axis=1, keepdims=True)
        for members, null in self._relations:
            weights[:, members] -= weights[:, members[-1:]] * null
        for members, null in self._relations:
            options = weights[:, None, members] - (weights[:, members] / null)[:, :, None] * null
            options *= np.abs(options) > least[:, None]
            # Among the sparsest, take the shortest; and among those, the first.
            lengths = np.linalg.norm(options, axis=2) * (1 + ROUNDING * np.arange(len(null)))
            best = np.lexsort([lengths, np.count_nonzero(options, axis=2)])[:, 0]
            weights[:, members] = options[np.arange(len(flat)), best]
        return weights.reshape(*directions.shape[:-1], len(self))
