"""Directions from which to start the search."""

import numpy as np

from sitr._typing import Array
from sitr.fitting._average import regress_on_treatment
from sitr.fitting._dictionary import CLIP
from sitr.fitting._profiler import Profiler

_NESTED_SIZES = (
    4,
    10,
    24,
)  # Eigenvectors of many noisy covariates say little, so try the best few.
_PROGNOSTIC_BONUS = 8.0  # in z^2: a covariate that shifts the outcome more often shifts the effect
_CHUNK = 65_536


def _moments(profiler: Profiler, weights: Array) -> tuple[Array, Array]:
    """Return z-scaled moments of the signal D r: with x, (K, p), and with x x', (K, p, p)."""
    trial, response = profiler.trial, profiler.response
    residual = response - trial.centred @ regress_on_treatment(trial, response, weights)
    signal = trial.centred * (weights * residual)[:, None]
    values, vectors = np.linalg.eigh(signal.T @ signal)
    signal = signal @ (vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1] + 1e-300)))
    first, second = np.zeros((trial.k, trial.p)), np.zeros((trial.k, trial.p, trial.p))
    for start in range(0, trial.n, _CHUNK):
        x, part = (
            np.clip(trial.x[start : start + _CHUNK], -CLIP, CLIP),
            signal[start : start + _CHUNK],
        )
        first += part.T @ x
        second += [(x.T * column) @ x for column in part.T]
    return first, second


def starting_directions(
    profiler: Profiler, weighting: int, prognostic: Array, n_random: int, rng: np.random.Generator
) -> Array:
    """Return (S, p) directions. The first is the linear interaction's.

    The others are the leading eigenvectors of sum (D r) x x', which see a symmetric effect, the
    likeliest single covariates, and random ones.
    """
    trial = profiler.trial
    first, second = _moments(profiler, profiler.row_weights(weighting))
    linear = (first**2).sum(axis=0)
    merit = linear + ((second**2).sum(axis=0) / (1 + np.eye(trial.p))).max(axis=1)
    merit[prognostic] += _PROGNOSTIC_BONUS
    ranked = np.argsort(-merit, kind="stable")

    def whitener(columns: Array) -> Array:
        # The ridge keeps near copies of a covariate from ruling the whitened space.
        block = trial.correlation[np.ix_(columns, columns)] + 0.01 * np.eye(len(columns))
        embedded = np.zeros((len(columns), trial.p))
        embedded[:, columns] = np.linalg.inv(np.linalg.cholesky(block))
        return embedded

    whiten = whitener(np.argsort(-linear, kind="stable")[: _NESTED_SIZES[1]])
    starts = [np.linalg.svd(first @ whiten.T, full_matrices=False)[2][:1] @ whiten]
    for size in sorted({min(size, trial.p) for size in _NESTED_SIZES}):
        whiten = whitener(ranked[:size])
        curvature = whiten @ second @ whiten.T
        starts.append(np.linalg.eigh((curvature @ curvature).sum(axis=0))[1].T[-2:] @ whiten)
    if n_random:
        whiten = whitener(ranked[: _NESTED_SIZES[0] + 1])
        starts += [np.eye(trial.p)[ranked[:3]], rng.normal(size=(n_random, len(whiten))) @ whiten]
    return profiler.normalise(np.vstack(starts))
