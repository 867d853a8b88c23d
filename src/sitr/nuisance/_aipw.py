"""Augmented inverse-probability-weighted (AIPW) scores, and their means.

G = tau + S^-1 D (r - D'tau) is unbiased for a patient's CATE, however poor the fits that gave the
residual r and the effect tau. D is the centred treatment, and S its covariance given x.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._blocks import rows_at_once
from sitr._typing import Array
from sitr.nuisance._loadings import loadings, with_random_blocks
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.trial._groups import MAX_GROUPS
from sitr.trial._trial import Trial
from sitr.trial.design._centring import WithinStrata
from sitr.trial.design._design import Design
from sitr.trial.design._estimate import Estimate
from sitr.trial.design._units import ALL, Positions, UnitBlock, members_of
from sitr.trial.design._variance import MeanTerms, UnitSums

_WIDTH = 16  # temporary arrays that even one mean needs for a block. They should fit in cache.

# Some rows' (J, K) or (rows, J, K) contrasts, and any (rows, J) values to add to their effects
Targets = tuple[Array, Array | None]


@dataclass(frozen=True)
class BlockScores:
    """The AIPW scores of one block of rows, which are `effect` + `loading` * `noise`."""

    design: Design
    effect: Array  # (n, K): tau
    loading: Array  # (n, K): S^-1 D
    noise: Array  # (n,): r - D'tau, less the mean of a stratum that is large enough to have one
    restoring: Array | None = None  # (n,): the leverage correction of the noise, in a variance

    @classmethod
    def of(
        cls, design: Design, d: Array, residual: Array, effect: Array, weights: Array | None = None
    ) -> "BlockScores":
        """`d` is the centred treatment. Strata's means are under `weights`, or the design's."""
        design, noise = with_random_blocks(design, d), row_dot(d, effect)
        np.subtract(residual, noise, out=noise)
        return cls(design, effect, loadings(design, d, noise), _levelled(design, noise, weights))

    def shifted(self, change: Array) -> "BlockScores":
        """Return the scores of an outcome that is higher by an (n,) change."""
        return replace(self, noise=self.noise + _levelled(self.design, change))

    def with_sampled_blocks(self) -> "BlockScores":
        return replace(self, design=self.design.with_sampled_blocks())

    @property
    def values(self) -> Array:
        return self.effect + self.loading * self.noise[:, None]

    def along(self, contrast: Array) -> "BlockScores":
        """Return the scores of one (K,) contrast, or of one for each row, (n, K)."""
        effect, loading = (
            row_dot(contrasts, contrast)[:, None] for contrasts in (self.effect, self.loading)
        )
        return replace(self, effect=effect, loading=loading)

    def at_mean(self, trial: Trial, rows: Positions) -> Array:
        """Return Y - D'tau for some rows: the outcome as it would be at the mean treatment."""
        return trial.y[rows] - row_dot(trial.centred[rows], self.effect[rows])

    def sums(
        self,
        targets: Callable[[Positions], Targets],
        sizes: Array,
        groups: Array | None = None,
        least: Array | None = None,
    ) -> UnitSums:
        """Return the sums by unit from which `AIPW.mean_of` makes its estimate.

        `sizes` are the total weight of all rows, or of each group. `least` is the trial's
        `least_variance`.
        """
        means = _Means(self, targets, sizes, groups if len(sizes) > 1 else None)
        return UnitSums.of(
            self.design, means.terms(), (len(sizes), means.width), self.noise, self.restoring, least
        )


class _Means:
    """Each row's contributions to some targets' means by group, a block of units at a time."""

    def __init__(
        self,
        scores: BlockScores,
        targets: Callable[[Positions], Targets],
        sizes: Array,
        groups: Array | None,
    ):
        self.scores, self.design, self.sizes, self.groups = scores, scores.design, sizes, groups
        self.targets, self.example = targets, targets(slice(1))[0]
        self.width = self.example.shape[-2]

    def terms(self) -> Iterator[MeanTerms]:
        if self.design.strata is not None and (self.groups is not None or self.example.ndim == 3):
            return self._undiluted()
        return (self._terms(block, first) for block, first in self._blocks())

    def _blocks(self) -> Iterator[tuple[UnitBlock, int]]:
        """Yield each block, and the number of its first group.

        Two groups' errors are correlated only through units that span them. Without units, a block
        therefore holds one group.
        """
        rows = rows_at_once(
            max(_WIDTH, self.example.size if self.example.ndim == 3 else self.width)
        )
        if self.groups is not None and self.design.units is None:
            for group, members in enumerate(members_of(self.groups)):
                for start in range(0, len(members), rows):
                    yield UnitBlock(members[start : start + rows], None), group
            return
        for block in self.design.unit_blocks(rows, rows_at_once(len(self.sizes) * self.width)):
            yield self._grouped(block), 0

    def _grouped(self, block: UnitBlock) -> UnitBlock:
        if self.groups is None:
            return block
        return replace(block, groups=self.groups[block.rows], n_groups=len(self.sizes))

    def _shares(self, rows: Positions) -> Array:
        return self.design.w[rows] / self.sizes[0 if self.groups is None else self.groups[rows]]

    def _terms(self, block: UnitBlock, first: int = 0, loading: Array | None = None) -> MeanTerms:
        (contrasts, outcome), share = self.targets(block.rows), self._shares(block.rows)
        fitted = _by_column(contrasts, self.scores.effect[block.rows])
        if outcome is not None:
            fitted += outcome.reshape(len(fitted), -1)
        if loading is None:
            loading = _by_column(contrasts, self.scores.loading[block.rows])
            loading *= share[:, None]
        return MeanTerms(block, share, fitted, loading, first)

    def _mean_contrasts(self) -> Array:
        """Return the mean contrasts of each group in turn, (groups * J, K)."""
        if self.example.ndim == 2:
            return np.tile(self.example * self.design.n / self.sizes.sum(), (len(self.sizes), 1))
        means = np.zeros((len(self.sizes), self.example.size))
        for block, first in self._blocks():
            share = self._shares(block.rows)
            sums = block.totals(self.targets(block.rows)[0].reshape(len(share), -1), share)
            means[first : first + block.n_groups] += sums.reshape(block.n_groups, -1)
        return means.reshape(-1, self.example.shape[-1])

    def _undiluted(self) -> Iterator[MeanTerms]:
        """Yield the terms where contrasts differ between patients of one stratum.

        The part of the loadings that differs is centred within strata, so that their means cancel.
        That attenuates it, so it is scaled back up.
        """
        design, usual = self.design, self._mean_contrasts().T / self.design.n

        def special(rows: Positions) -> Array:
            """Return the loadings less those of the mean contrasts, for a weight of 1."""
            loading = self.scores.loading[rows]
            group = 0 if self.groups is None else self.groups[rows]
            by_target = _by_column(self.targets(rows)[0], loading) / self.sizes[group, None]
            values = np.dot(loading, -usual)
            at = ALL if self.groups is None else np.arange(len(by_target))
            values.reshape(len(by_target), -1, self.width)[at, group] += by_target
            return values

        within = WithinStrata(design, special, max(usual.shape[1], self.example.size), design.w)
        restoring = 1 / within.attenuation()
        for block, _, loading in within:
            loading *= restoring[design.size_class[block.rows] if len(restoring) > 1 else 0]
            loading += np.dot(self.scores.loading[block.rows], usual)
            loading *= design.w[block.rows, None]
            yield self._terms(self._grouped(block), 0, loading)


def _levelled(design: Design, noise: Array, weights: Array | None = None) -> Array:
    """Subtract each large stratum's mean from the noise.

    Small strata lose only their common mean. The loadings cancel each one's own mean in its sum, as
    far as that reduces the variance.
    """
    if design.strata is None:
        return noise
    whole, w = design.whole, design.w if weights is None else weights
    shared = np.einsum("n,n,n", whole, w, noise) / (w.sum(where=whole) + TINY)
    levelled = np.empty_like(noise) if whole.all() else design.centre(noise, weights)
    return np.subtract(noise, shared, out=levelled, where=whole)


def _by_column(choices: Array, values: Array) -> Array:
    """Return choice'value, (rows, J), stored by column: numpy is slow along short rows."""
    if choices.ndim == 2:
        return np.dot(choices, values.T).T
    return np.asfortranarray(row_dot(choices, values[:, None]))


@dataclass(frozen=True)
class AIPW:
    """The scores of all rows."""

    rows: Rows
    blocks: ByRow[BlockScores]
    predictions: ByRow[Array]  # (n, K): the effects as they were fitted. tau may be shrunk.

    @classmethod
    def of(cls, rows: Rows, residual: ByRow[Array], effect: ByRow[Array]) -> "AIPW":
        return cls(rows, rows.by_row(_scores, residual, effect), effect)

    @property
    def held(self) -> BlockScores:
        return self.blocks.held

    def mapped(self, change: Callable[..., BlockScores], *arguments: Any) -> "AIPW":
        """Return the scores with each block's replaced by `change(scores, *arguments)`."""
        return replace(self, blocks=self.rows.apply(change, self.blocks, *arguments))

    def with_outcome(self, rows: Rows) -> "AIPW":
        """Return the scores of the same rows with another y, under the same models."""
        change = rows.apply(np.subtract, rows.y, self.rows.y)
        return replace(self.mapped(BlockScores.shifted, change), rows=rows)

    @cached_property
    def average(self) -> Future[Array]:
        """(K,): the weighted mean of the scores, without its variance."""
        size = self.rows.size
        return self.rows.reduce(_total, self.blocks).then(lambda total: total / size)

    def mean(self, contrasts: Array, groups: ByRow[Array] | None = None) -> Future[Estimate]:
        """Estimate the average treatment effect in each of (J, K) contrasts."""
        return self.mean_of(_same_contrasts, contrasts, groups=groups)

    def mean_of(
        self, targets: Callable[..., Targets], *arguments: Any, groups: ByRow[Array] | None = None
    ) -> Future[Estimate]:
        """Estimate the population means of J contrasts of the CATE, which may differ by row.

        `targets(block, scores, at, *arguments)` gives the contrasts for some rows of a block. With
        codes of `groups`, none of them empty, there are J estimates for each group in turn.
        """

        def estimate(sizes: Array) -> Future[Estimate]:
            given = self.blocks, np.trim_zeros(sizes, "b"), groups, targets, *arguments
            return self.rows.reduce(_unit_sums, *given).then(UnitSums.estimate)

        if groups is None:
            return estimate(np.array([self.rows.size]))
        return self.rows.reduce(_group_weights, groups).then(estimate)


def residual_of(block: Trial, scores: BlockScores) -> Array:
    """Return the residual r from which the scores can be rebuilt."""
    return scores.noise + row_dot(block.centred, scores.effect)


def _scores(block: Trial, residual: Array, effect: Array) -> BlockScores:
    return BlockScores.of(block.design, block.centred, residual, effect)


def _total(block: Trial, scores: BlockScores) -> Array:
    w = block.design.w
    return w @ scores.effect + np.einsum("n,n,nk->k", w, scores.noise, scores.loading)


def _same_contrasts(block: Trial, scores: BlockScores, at: Positions, contrasts: Array) -> Targets:
    return contrasts, None


def _group_weights(block: Trial, groups: Array) -> Array:
    return np.bincount(groups, block.design.w, MAX_GROUPS + 1)


def _unit_sums(
    block: Trial,
    scores: BlockScores,
    sizes: Array,
    groups: Array | None,
    targets: Callable[..., Targets],
    *arguments: Any,
) -> UnitSums:
    return scores.sums(
        lambda at: targets(block, scores, at, *arguments), sizes, groups, block.least_variance
    )
