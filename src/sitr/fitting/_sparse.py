"""Sparse least squares from cross products, for a batch of problems at once.

Terms enter by forward selection. Each is then shrunk by the factor 1 - (threshold / z^2)^2, a
garrote that leaves strong terms alone and reaches 0 continuously, so that a term near its threshold
makes little difference whether it is in or out.
"""

import numpy as np

from sitr._typing import Array

_ENTRY = 0.6  # of the threshold: a term may show its worth only once others are in
_COLLINEAR = 1e-7  # of a term's variance, left by those already in
_OFF = 1e7  # a penalty this many times a term's information switches it off
_TINY = 1e-300


def _select(
    gram: Array, cross: Array, noise: Array, thresholds: Array, limit: int, rows: Array | None
) -> tuple[Array, Array, Array]:
    """Return the (B, k) terms in order of entry, whether each slot is used, and the noise left."""
    count, p = cross.shape
    each = np.arange(count)
    left = np.einsum("bjj->bj", gram).copy()
    floor, correlation = _COLLINEAR * left + _TINY, cross.copy()
    factor = np.zeros((count, limit, p))
    terms, used = np.zeros((count, limit), int), np.zeros((count, limit), bool)
    least_noise = 1e-12 * noise
    for step in range(limit):
        gain = correlation**2 / np.where(left > floor, left, np.inf)
        merit = gain / thresholds
        terms[:, step] = best = merit.argmax(axis=1)
        used[:, step] = enters = merit[each, best] > _ENTRY * noise
        if not enters.any():
            return terms[:, :step], used[:, :step], noise
        scale = enters / np.sqrt(np.where(enters, left[each, best], 1))
        column = gram[each, best] - (factor[each, :step, best][:, None] @ factor[:, :step])[:, 0]
        factor[:, step] = column = column * scale[:, None]
        explained = correlation[each, best] * scale
        correlation -= column * explained[:, None]
        left -= column**2
        if rows is not None:
            noise = np.maximum(
                (noise * (rows - step) - explained**2) / (rows - step - 1), least_noise
            )
    return terms, used, noise


def sparse_regression(
    gram: Array,
    cross: Array,
    noise: Array,
    thresholds: Array,
    limit: int,
    rows: Array | None = None,
) -> Array:
    """Return (B, p) coefficients from X'X (B, p, p) and X'y (B, p).

    A term is dropped when its z^2 is under its threshold, (p,) or (B, p). `noise` (B,) is the
    error variance; given `rows` (B,), it is the variance of y instead, and falls as terms enter.
    """
    thresholds = np.broadcast_to(thresholds, cross.shape)
    terms, used, noise = _select(gram, cross, noise, thresholds, min(limit, cross.shape[1]), rows)
    coefficients = np.zeros(cross.shape)
    if not used.any():
        return coefficients
    each, k = np.arange(len(cross))[:, None], terms.shape[1]
    scale = used / np.sqrt(np.where(used, gram[each, terms, terms], 1))
    block = gram[each[:, :, None], terms[:, :, None], terms[:, None, :]]
    block *= scale[:, :, None] * scale[:, None, :]
    block[:, np.arange(k), np.arange(k)] = 1
    side, bars = cross[each, terms] * scale, thresholds[each, terms] * noise[:, None]

    # The garrote as a ridge penalty on each term, set from the last to enter back to the first.
    inverse, kept = np.linalg.inv(block), used.copy()
    for j in reversed(range(k)):
        column = inverse[:, j].copy()
        strength = np.einsum("bk,bk->b", column, side) ** 2 / column[:, j]
        cut = (bars[:, j] / np.maximum(strength, bars[:, j] + _TINY)) ** 2
        kept[:, j] &= cut < 1 - 1 / _OFF
        removed = np.minimum(cut, 1 - 1 / _OFF) / column[:, j]
        inverse -= column[:, :, None] * (column * removed[:, None])[:, None, :]
    values = (inverse @ side[:, :, None])[:, :, 0] * scale
    coefficients[np.nonzero(kept)[0], terms[kept]] = values[kept]
    return coefficients
