"""Sparse least squares from cross products, for a batch of problems at once.

Terms enter by forward selection. Each is then shrunk by the factor 1 - (threshold / z^2)^2, a
garrote that leaves strong terms alone and reaches 0 continuously, so that a term near its threshold
makes little difference whether it is in or out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array

_COLLINEAR = 1e-7  # A term cannot enter if those already in leave less of its variance than this.
_OFF = 1e7  # a penalty this many times a term's information switches it off


@dataclass(frozen=True)
class Grams:
    """X'X for each of B problems. Only the rows of terms that enter are asked for."""

    diagonal: Array  # (B, p)
    rows: Callable[[Array], Array]  # from a term for each problem to their rows, (B, p)


def _select(
    grams: Grams, cross: Array, noise: Array, thresholds: Array, limit: int, rows: Array | None
) -> tuple[Array, Array, list[Array], Array]:
    """Select terms by forward selection.

    Return the (B, k) terms in order of entry, which of those slots are used, the terms' rows of
    X'X, and the error variance.
    """
    count, p = cross.shape
    each = np.arange(count)
    left = grams.diagonal.copy()
    floor, correlation = _COLLINEAR * left + TINY, cross.copy()
    factor = np.zeros((count, limit, p))
    terms, used = np.zeros((count, limit), int), np.zeros((count, limit), bool)
    least_noise, taken = 1e-12 * noise, []
    for step in range(limit):
        gain = correlation**2 / np.where(left > floor, left, np.inf)
        merit = gain / thresholds
        terms[:, step] = best = merit.argmax(axis=1)
        used[:, step] = enters = merit[each, best] > noise
        if not enters.any():
            break
        taken.append(grams.rows(best))
        scale = enters / np.sqrt(np.where(enters, left[each, best], 1))
        column = taken[-1] - (factor[each, :step, best][:, None] @ factor[:, :step])[:, 0]
        factor[:, step] = column = column * scale[:, None]
        explained = correlation[each, best] * scale
        correlation -= column * explained[:, None]
        left -= column**2
        if rows is not None:
            left_over = (noise * (rows - step) - explained**2) / (rows - step - 1)
            noise = np.where(enters, np.maximum(left_over, least_noise), noise)
    return terms[:, : len(taken)], used[:, : len(taken)], taken, noise


def sparse_regression(
    grams: Grams,
    cross: Array,
    noise: Array,
    thresholds: Array,
    limit: int,
    rows: Array | None = None,
) -> Array:
    """Return (B, p) coefficients from X'X and X'y (B, p).

    A term is dropped when its z^2 is under its threshold, (p,) or (B, p). `noise` (B,) is the
    error variance; given `rows` (B,), it is the variance of y instead, and falls as terms enter.
    """
    # Ties between equivalent terms go to the earlier, and never by rounding error.
    thresholds = np.broadcast_to(thresholds * (1 + 1e-7 * np.arange(cross.shape[1])), cross.shape)
    terms, used, taken, noise = _select(
        grams, cross, noise, thresholds, min(limit, cross.shape[1]), rows
    )
    coefficients = np.zeros(cross.shape)
    if not used.any():
        return coefficients
    each, k = np.arange(len(cross))[:, None], terms.shape[1]
    scale = used / np.sqrt(np.where(used, grams.diagonal[each, terms], 1))
    block = np.take_along_axis(np.stack(taken, axis=1), terms[:, None, :], axis=2)
    block *= scale[:, :, None] * scale[:, None, :]
    block[:, np.arange(k), np.arange(k)] = 1
    side, cutoffs = cross[each, terms] * scale, thresholds[each, terms] * noise[:, None]

    # The garrote as a ridge penalty on each term, set from the last to enter back to the first.
    inverse, kept = np.linalg.inv(block), used.copy()
    for j in reversed(range(k)):
        column = inverse[:, j].copy()
        strength = np.einsum("bk,bk->b", column, side) ** 2 / column[:, j]
        cut = (cutoffs[:, j] / np.maximum(strength, cutoffs[:, j] + TINY)) ** 2
        kept[:, j] &= cut < 1 - 1 / _OFF
        removed = np.minimum(cut, 1 - 1 / _OFF) / column[:, j]
        inverse -= column[:, :, None] * (column * removed[:, None])[:, None, :]
    values = (inverse @ side[:, :, None])[:, :, 0] * scale
    coefficients[np.nonzero(kept)[0], terms[kept]] = values[kept]
    return coefficients
