"""Doubly robust scores: G = tau + S^-1 D (r - D'tau), unbiased whatever r and tau were fitted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.trial._design import Design, Estimate
from sitr.trial._trial import Trial, row_dot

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
        loading, noise = inverse_weights(design, d), row_dot(d, effect)
        np.subtract(residual, noise, out=noise)
        if design.strata is None:
            return cls(design, effect, loading, noise)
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

    @property
    def total(self) -> Array:
        """(K,): the weighted sum of `values`."""
        w = self.design.w
        return w @ self.effect + np.einsum("n,n,nk->k", w, self.noise, self.loading)

    def at_mean(self, trial: Trial, rows: slice) -> Array:
        """Return some rows' outcomes, moved to their mean treatment."""
        return trial.y[rows] - row_dot(trial.centred[rows], self.effect[rows])

    def mean(
        self, choices: Array | ByRows, among: Array | None = None, outcome: ByRows | None = None
    ) -> Estimate:
        """Estimate the population's mean of choice'effect, over the rows marked True in `among`.

        `choices` is (J, K), or gives some rows' (rows, J, K). Any `outcome` of theirs is added.
        """
        design = self.design
        total = design.w.sum() if among is None else design.w.sum(where=among)

        def terms(rows: slice) -> tuple[Array, Array, Array]:
            own = choices(rows) if callable(choices) else choices
            share = design.w[rows] * (1 if among is None else among[rows]) / total
            fitted = _by_column(own, self.effect[rows])
            if outcome is not None:
                fitted += outcome(rows).reshape(len(fitted), -1)
            loading = _by_column(own, self.loading[rows]) * share[:, None]
            if design.strata is not None and (among is not None or own.ndim == 3):
                # Partners in a stratum share their noise, which dilutes a contrast between them.
                usual = own if own.ndim == 2 else np.tensordot(share, own, 1)
                common = self.loading @ usual.T * design.w[:, None] / design.n
                special = (loading - common) / design.w[:, None]
                undiluted = special / [design.attenuation(column) for column in special.T]
                loading = common + design.centre(undiluted) * design.w[:, None]
            return share, fitted, loading

        return design.mean(terms, self.noise)


def _by_column(choices: Array, values: Array) -> Array:
    """Return choice'value, (rows, J), stored by column: numpy is slow along short rows."""
    return np.asfortranarray(row_dot(choices, values[:, None]))
