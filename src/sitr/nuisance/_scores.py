"""Doubly robust scores: G = tau + S^-1 D (r - D'tau), unbiased whatever r and tau were fitted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.trial._design import Design
from sitr.trial._estimate import Estimate
from sitr.trial._groups import MAX_GROUPS
from sitr.trial._partitions import once
from sitr.trial._trial import Trial

ByRows = Callable[[slice], Array]


def inverse_weights(design: Design, centred: Array) -> Array:
    """Return S^-1 D by row. D lies in the range of a singular S, so a tiny ridge is harmless."""
    variance = design.chances.variance + 1e-12 * np.eye(centred.shape[1])
    if centred.shape[1] == 1:
        return np.divide(centred, variance[:, 0], out=variance[:, 0] if len(variance) > 1 else None)
    if len(variance) == 1:
        return centred @ np.linalg.inv(variance[0])
    return np.linalg.solve(variance, centred[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class Scores:
    design: Design
    effect: Array  # (n, K): tau
    loading: Array  # (n, K): S^-1 D
    noise: Array  # (n,): r - D'tau, less the mean of a stratum that is large enough to have one

    @classmethod
    def of(
        cls, design: Design, d: Array, residual: Array, effect: Array, weights: Array | None = None
    ) -> "Scores":
        """`d` is the centred treatment. Strata's means are under `weights`, or the design's."""
        return design.partitions.each(lambda: cls._of(design, d, residual, effect, weights))

    @classmethod
    def _of(
        cls, design: Design, d: Array, residual: Array, effect: Array, weights: Array | None
    ) -> "Scores":
        loading, noise = inverse_weights(design, d), row_dot(d, effect)
        np.subtract(residual, noise, out=noise)
        if design.strata is None:
            stretch = design.chances.stretch
            return cls(
                design, effect, loading if stretch is None else np.dot(loading, stretch), noise
            )
        # A small stratum's level cancels in its own sum, as far as it can without bias. A large
        # one's is taken out, and with it a share of the effect where the arms fell out of balance.
        within, large = design.centre(loading), ~design.whole
        lost = row_dot(loading - within, d - design.centre(d)) / d.shape[1]
        loading = np.where(large[:, None], within * (1 + lost[:, None]), loading)
        if not design.chances.stated:
            # A stratum without an arm then says nothing on it, so the others speak for it.
            loading = loading @ np.linalg.pinv((d.T * design.w) @ loading / design.n, 1e-9)
        return cls(design, effect, loading, np.where(large, design.centre(noise, weights), noise))

    @property
    def values(self) -> Array:
        return self.effect + self.loading * self.noise[:, None]

    @once
    def average(self) -> Array:
        """(K,): the weighted mean of `values`."""
        w, design = self.design.w, self.design
        sums = design.partitions.total(
            lambda: w @ self.effect + np.einsum("n,n,nk->k", w, self.noise, self.loading)
        )
        return sums / design.size

    def along(self, contrast: Array) -> "Scores":
        """Return the scores of one (K,) contrast, or of one for each row, (n, K)."""
        effect, loading = (row_dot(own, contrast)[:, None] for own in (self.effect, self.loading))
        return Scores(self.design, effect, loading, self.noise)

    def at_mean(self, trial: Trial, rows: slice) -> Array:
        """Return some rows' outcomes, moved to their mean treatment."""
        return trial.y[rows] - row_dot(trial.centred[rows], self.effect[rows])

    def mean(
        self, choices: Array | ByRows, groups: Array | None = None, outcome: ByRows | None = None
    ) -> Estimate:
        """Estimate the population's mean of choice'effect. Any `outcome` of the rows is added.

        `choices` is (J, K), or gives some rows' (rows, J, K). With (n,) codes of `groups`, none of
        them empty, there are J estimates for each group in turn.
        """

        def parts(rows: slice) -> tuple[Array, Array | None]:
            own = choices(rows) if callable(choices) else choices
            return own, None if outcome is None else outcome(rows)

        return self.mean_of(parts, groups)

    def mean_of(
        self, parts: Callable[[slice], tuple[Array, Array | None]], groups: Array | None = None
    ) -> Estimate:
        """As `mean`, where some rows' choices and outcomes are made together."""
        design = self.design
        sizes = _sizes(design, groups)

        def terms(rows: slice) -> tuple[Array, Array, Array]:
            own, outcome = parts(rows)
            fitted, loading = (_by_column(own, each[rows]) for each in (self.effect, self.loading))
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
            if design.strata is not None and (len(sizes) > 1 or own.ndim == 3):
                usual = np.tensordot(by_group, own, 1) if own.ndim == 3 else [own] * len(sizes)
                loading = self._undiluted(loading, np.reshape(usual, (-1, own.shape[-1])))
            return share.T, fitted, loading

        return design.mean(terms, design.partitions.each(lambda: self.noise))

    def _undiluted(self, loading: Array, usual: Array) -> Array:
        """Partners in a stratum share their noise, which dilutes a contrast between them."""
        design, w = self.design, self.design.w[:, None]
        common = self.loading @ usual.T * w / design.n
        special = (loading - common) / w
        within = design.centre(special)
        return common + within * w / design.attenuation(special, within)


def _sizes(design: Design, groups: Array | None) -> Array:
    """Return the weight of all rows, or of each group."""
    if groups is None:
        return np.array([design.size if design.partitions.rows else design.w.sum()])
    return np.trim_zeros(
        design.partitions.total(lambda: np.bincount(groups, design.w, MAX_GROUPS + 1)), "b"
    )


def _by_column(choices: Array, values: Array) -> Array:
    """Return choice'value, (rows, J), stored by column: numpy is slow along short rows."""
    return np.asfortranarray(row_dot(choices, values[:, None]))
