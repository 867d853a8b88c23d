"""Augmented inverse-probability-weighted (AIPW) scores, and their means.

G = tau + S^-1 D (r - D'tau) is unbiased for a patient's effect, whatever r and tau were fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.nuisance._loadings import loadings, with_random_blocks
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.trial._groups import MAX_GROUPS
from sitr.trial._trial import Trial
from sitr.trial.design._design import Design
from sitr.trial.design._estimate import Estimate
from sitr.trial.design._variance import UnitSums

# Some rows' (J, K) or (rows, J, K) contrasts, and any (rows, J) values to add to their effects
Targets = tuple[Array, Array | None]


@dataclass(frozen=True)
class BlockScores:
    """Of one block of rows."""

    design: Design
    effect: Array  # (n, K): tau
    loading: Array  # (n, K): S^-1 D
    noise: Array  # (n,): r - D'tau, less the mean of a stratum that is large enough to have one
    restoring: Array | None = None  # (n,): what the noise is multiplied by in a variance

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
        return replace(self, design=replace(self.design, blocks_are_sampled=True))

    @property
    def values(self) -> Array:
        return self.effect + self.loading * self.noise[:, None]

    def along(self, contrast: Array) -> "BlockScores":
        """Return the scores of one (K,) contrast, or of one for each row, (n, K)."""
        effect, loading = (
            row_dot(contrasts, contrast)[:, None] for contrasts in (self.effect, self.loading)
        )
        return replace(self, effect=effect, loading=loading)

    def at_mean(self, trial: Trial, rows: slice) -> Array:
        """Return some rows' outcomes, moved to their mean treatment."""
        return trial.y[rows] - row_dot(trial.centred[rows], self.effect[rows])

    def sums(
        self,
        targets: Callable[[slice], Targets],
        sizes: Array,
        groups: Array | None = None,
        least: Array | None = None,
    ) -> UnitSums:
        """Return those of `AIPW.mean_of`. `sizes` are the weights of all rows, or of each group."""
        design = self.design

        def terms(rows: slice) -> tuple[Array, Array, Array]:
            contrasts, outcome = targets(rows)
            fitted, loading = (
                _by_column(contrasts, each[rows]) for each in (self.effect, self.loading)
            )
            if outcome is not None:
                fitted += outcome.reshape(len(fitted), -1)
            share, width = design.w[rows] / sizes[:, None], fitted.shape[1]
            if groups is not None:
                share *= groups[rows] == np.arange(len(sizes))[:, None]
            by_group = share
            if len(sizes) > 1:
                fitted, loading = (np.tile(each.T, (len(sizes), 1)).T for each in (fitted, loading))
                share = np.repeat(share, width, axis=0)
            loading *= share.T
            if design.strata is not None and (len(sizes) > 1 or contrasts.ndim == 3):
                usual = (
                    np.tensordot(by_group, contrasts, 1)
                    if contrasts.ndim == 3
                    else [contrasts * design.n / sizes.sum()] * len(sizes)
                )
                loading = self._undiluted(loading, np.reshape(usual, (-1, contrasts.shape[-1])))
            return share.T, fitted, loading

        return UnitSums.of(design, terms, self.noise, self.restoring, least)

    def _undiluted(self, loading: Array, usual: Array) -> Array:
        """Partners in a stratum share their noise, which dilutes a contrast between them."""
        design, w = self.design, self.design.w[:, None]
        common = self.loading @ usual.T * w / design.n
        special = (loading - common) / w
        within = design.centre(special)
        return common + within * w / design.attenuation(special, within)


def _levelled(design: Design, noise: Array, weights: Array | None = None) -> Array:
    """Take out a large stratum's level. A small one's cancels in its own sum, as far as it pays."""
    if design.strata is None:
        return noise
    small = design.whole * (design.w if weights is None else weights)
    shared = small @ noise / (small.sum() + TINY)
    return np.where(design.whole, noise - shared, design.centre(noise, weights))


def _by_column(choices: Array, values: Array) -> Array:
    """Return choice'value, (rows, J), stored by column: numpy is slow along short rows."""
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
        """Return them with each block's changed to `change(scores, *arguments)`."""
        return replace(self, blocks=self.rows.apply(change, self.blocks, *arguments))

    def with_outcome(self, rows: Rows) -> "AIPW":
        """Return those of the same rows with another y, under the same models."""
        change = rows.apply(np.subtract, rows.y, self.rows.y)
        return replace(self.mapped(BlockScores.shifted, change), rows=rows)

    @cached_property
    def average(self) -> Future[Array]:
        """(K,): their weighted mean, without its variance."""
        size = self.rows.size
        return self.rows.reduce(_total, self.blocks).then(lambda total: total / size)

    def mean(self, contrasts: Array, groups: ByRow[Array] | None = None) -> Future[Estimate]:
        """Estimate the average treatment effect in each of (J, K) contrasts."""
        return self.mean_of(_alike, contrasts, groups=groups)

    def mean_of(
        self, targets: Callable[..., Targets], *arguments: Any, groups: ByRow[Array] | None = None
    ) -> Future[Estimate]:
        """Estimate the population's mean of each row's own contrasts of its effect.

        `targets(block, scores, at, *arguments)` gives them for a slice of a block. With codes of
        `groups`, none of them empty, there are J estimates for each group in turn.
        """

        def estimate(sizes: Array) -> Future[Estimate]:
            given = self.blocks, np.trim_zeros(sizes, "b"), groups, targets, *arguments
            return self.rows.reduce(_unit_sums, *given).then(UnitSums.estimate)

        if groups is None:
            return estimate(np.array([self.rows.size]))
        return self.rows.reduce(_group_weights, groups).then(estimate)


def _scores(block: Trial, residual: Array, effect: Array) -> BlockScores:
    return BlockScores.of(block.design, block.centred, residual, effect)


def _total(block: Trial, scores: BlockScores) -> Array:
    w = block.design.w
    return w @ scores.effect + np.einsum("n,n,nk->k", w, scores.noise, scores.loading)


def _alike(block: Trial, scores: BlockScores, at: slice, contrasts: Array) -> Targets:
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
