"""Directions from which to start the search."""

import numpy as np

from sitr._arrays import TINY, index_of
from sitr._typing import Array
from sitr.nuisance._adjusted import adjust_block
from sitr.nuisance._dictionary import CLIP
from sitr.nuisance._training import Training
from sitr.smoothing._columns import Columns
from sitr.smoothing._rows import column_products
from sitr.trial._one_hot import OneHot
from sitr.trial._trial import Trial

_NESTED_SIZES = (4, 10, 24)  # Eigenvectors of many noisy covariates say little: try the best few.
_PROGNOSTIC_BONUS = 8.0  # in z^2: a prognostic covariate is likelier to modify the effect


def _sums(
    block: Trial, left: Array, weights: Array, one_hot: OneHot, second: bool
) -> tuple[Array, Array, Array]:
    signals = block.centred.T * (left * weights)
    if not second:
        return one_hot.expand(signals @ block.x), np.empty((block.k, 0)), signals @ signals.T
    columns = [Columns(np.broadcast_to(1.0, (block.n, 1))), Columns(block.x, limit=CLIP)]
    columns += [Columns(index_of(block.x, each)[:, None], limit=CLIP) for each in one_hot.added]
    products = np.array([column_products(columns, signal) for signal in signals])
    order = 1 + one_hot.order
    return products[:, 0, order], products[:, order[:, None], order], signals @ signals.T


def _whitened(sums: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    first, squares, spread = sums
    values, vectors = np.linalg.eigh(spread)
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1] + TINY))).T
    return whiten @ first, np.tensordot(whiten, squares, 1)


def _interaction_moments(training: Training, which: int, second: bool) -> tuple[Array, Array]:
    """Return the sums of s x, (K, L), and if `second` of s x x', with x then clipped.

    s is D times the residual of a constant effect, scaled so that its sums are z statistics.
    """
    trial, weights = training.held, training.weight(which).held
    left = adjust_block(trial, training.residual(which).held, weights).residual().held
    return _whitened(_sums(trial, left, weights, training.one_hot, second))


def _whitener(training: Training, covariates: Array) -> Array:
    """Return (covariates, L) weights of indexes that are about uncorrelated."""
    directions = training.one_hot.directions(covariates)
    # The ridge keeps near copies of a covariate from ruling the whitened space.
    block = directions @ training.held.correlation @ directions.T + 0.01 * np.eye(len(covariates))
    embedded = np.zeros((len(covariates), len(training.one_hot)))
    embedded[:, covariates] = np.linalg.inv(np.linalg.cholesky(block))
    return embedded


def _linear(training: Training, which: int, first: Array) -> Array:
    ranked = np.argsort(-(first**2).sum(axis=0) / training.inflation[which], kind="stable")
    whiten = _whitener(training, ranked[: _NESTED_SIZES[1]])
    return np.linalg.svd(first @ whiten.T, full_matrices=False)[2][0] @ whiten


def linear_start(training: Training, which: int) -> Array:
    """Return the direction of the strongest linear interactions."""
    weights = _linear(training, which, _interaction_moments(training, which, False)[0])
    return training.held.normalise(training.one_hot.direction(weights))


def starting_directions(
    training: Training,
    which: int,
    n_random: int,
    rng: np.random.Generator,
) -> Array:
    """Return (S, p) directions, from one training set's rows alone.

    They are the direction of the linear interactions, and the leading eigenvectors of sum (D r) x
    x', which detect a symmetric effect. If `n_random` is not 0, they also include that many random
    directions, and the likeliest single covariates.
    """
    trial, one_hot = training.held, training.one_hot
    first, second = _interaction_moments(training, which, True)
    alone = np.eye(len(one_hot))
    merit = (first**2).sum(axis=0) + ((second**2).sum(axis=0) / (1 + alone)).max(axis=1)
    merit /= training.inflation[which]
    if training.prognostic is not None:
        merit += _PROGNOSTIC_BONUS * training.prognostic[which]
    ranked, starts = np.argsort(-merit, kind="stable"), [_linear(training, which, first)]
    for size in sorted({min(size, len(alone)) for size in _NESTED_SIZES[0 if n_random else -1 :]}):
        whiten = _whitener(training, ranked[:size])
        curvature = whiten @ second @ whiten.T
        starts.append(np.linalg.eigh((curvature @ curvature).sum(axis=0))[1].T[-2:] @ whiten)
    if n_random:
        whiten = _whitener(training, ranked[: _NESTED_SIZES[0] + 1])
        row = one_hot.expand(trial.x[0])
        signs = np.where(row[ranked[: len(whiten)]] < 0, -1, 1)  # flips with the column
        random = signs * rng.normal(size=(n_random, len(whiten)))
        starts += [alone[ranked[:3]], random @ whiten]
    return trial.normalise(one_hot.direction(np.vstack(starts)))
