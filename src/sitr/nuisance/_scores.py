"""Doubly robust scores: G = tau + S^-1 D (r - D'tau), unbiased whatever r and tau were fitted."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.trial._design import Design, Estimate
from sitr.trial._trial import row_dot


def inverse_weights(design: Design, centred: Array) -> Array:
    """Return S^-1 D by row. D lies in the range of a singular S, so a tiny ridge is harmless."""
    variance = design.chances.variance + 1e-12 * np.eye(centred.shape[1])
    if len(variance) == 1:
        return centred @ np.linalg.inv(variance[0])
    if centred.shape[1] == 1:
        return centred / variance[:, 0]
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
        loading, noise = inverse_weights(design, d), residual - row_dot(d, effect)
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

    def mean(
        self, choices: Array, rows: Array | None = None, outcome: Array | float = 0
    ) -> Estimate:
        """Estimate the population's mean of choice'effect, over the rows marked True.

        `choices` is (J, K), or (n, J, K) where they differ by patient. Any (n,) `outcome` is added.
        """
        design = self.design
        share = design.w if rows is None else design.w * rows
        share = share / share.sum()
        fitted = row_dot(choices, self.effect[:, None]) + np.reshape(outcome, (-1, 1))
        loading = row_dot(choices, self.loading[:, None]) * share[:, None]
        if design.strata is not None and (rows is not None or choices.ndim == 3):
            # Partners in a stratum share their noise, which dilutes a contrast between them.
            usual = choices if choices.ndim == 2 else np.tensordot(share, choices, 1)
            common = self.loading @ usual.T * design.w[:, None] / design.n
            own = (loading - common) / design.w[:, None]
            undiluted = own / [design.attenuation(column) for column in own.T]
            loading = common + design.centre(undiluted) * design.w[:, None]
        return design.mean(fitted, loading, self.noise, share)
