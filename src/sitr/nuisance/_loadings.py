"""*Loadings*: the factors S^-1 D on the residuals in AIPW scores, adjusted for strata."""

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.trial.design._design import Design, share_weights


def inverse_weights(design: Design, centred: Array) -> Array:
    """Return S^-1 D by row. D lies in the range of a singular S, so a tiny ridge is harmless."""
    variance = design.propensity.variance + 1e-12 * np.eye(centred.shape[1])
    if centred.shape[1] == 1:
        return np.divide(centred, variance[:, 0], out=variance[:, 0] if len(variance) > 1 else None)
    if len(variance) == 1:
        return centred @ np.linalg.inv(variance[0])
    return np.linalg.solve(variance, centred[:, :, None])[:, :, 0]


def with_random_blocks(design: Design, d: Array) -> Design:
    """Treat blocks as sampled units, like pairs, if their arms seem to be drawn independently.

    Subtracting each block's whole mean would then lose 1/m of the information in blocks of m, even
    if the blocks did not differ.
    """
    if design.strata is None or not design.propensity.stated:
        return design
    sampled = design.with_sampled_blocks()
    if not (blocks := sampled.whole & ~design.whole).any():
        return design
    means = [(each - design.centre(each))[blocks] for each in (d, inverse_weights(design, d))]
    # A block's imbalance averages 1 under simple randomization, and is 0 with fixed numbers.
    imbalance = np.vdot(*means) / d.shape[1] / len(np.unique(design.strata[blocks]))
    return sampled if imbalance > 1 / 2 else design


def loadings(design: Design, d: Array, noise: Array) -> Array:
    """Return (n, K) values L for the centred treatment `d`, such that L D' has mean I."""
    loading = inverse_weights(design, d)
    if (stretch := design.propensity.stretch) is not None:
        return np.dot(loading, stretch)
    if design.strata is None:
        return loading
    if design.propensity.stated:
        return _without_imbalance(design, d, loading, noise)
    # The strata's observed shares leave no imbalance. A stratum that lacks an arm says nothing of
    # that arm's effect, so the other strata are weighted up.
    return loading @ np.linalg.pinv((d.T * design.w) @ loading / design.w.sum(), 1e-9)


def _without_imbalance(design: Design, d: Array, loading: Array, noise: Array) -> Array:
    """Centre the loadings within strata, so that a stratum's mean outcome cancels in their sum.

    Their mean is already 0 where arms were assigned in fixed numbers. Where arms were drawn
    independently, centring removes 1/m of the effect in a stratum of m. That loss is estimated from
    all strata of the same size, and scaled back.
    """
    strata, sizes = design.strata, design.stratum_sizes
    assert strata is not None
    means = loading - design.centre(
        loading, share_weights(design.weights, strata, design.clusters, d)
    )
    if (small := design.whole).any():  # Their means are random effects, as in a mixed model.
        means[small] *= _reliability(design, noise)[small, None]
    within, size = loading - means, sizes[strata]
    kept = np.bincount(size, design.w * row_dot(within, d)) / d.shape[1]
    kept /= np.bincount(size, design.w) + TINY
    return within / np.maximum(kept, 1 / 2)[size, None]  # Pairs lose a half, and none loses more.


def _reliability(design: Design, noise: Array) -> Array:
    """Return (n,): the share of the variance of a stratum's mean that its random effect makes."""
    assert design.strata is not None
    weights = design.w * design.whole
    correlation = design.correlation(noise - np.average(noise, weights=weights), weights)
    rows = np.bincount(design.strata)[design.strata]
    return rows * correlation / (1 + (rows - 1) * correlation)
