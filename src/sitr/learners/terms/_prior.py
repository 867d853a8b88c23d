"""The prior on a term's size, and what terms share: their count, size, and whether all are lines.

Those three are on a grid of H points, and are averaged over. So a trial in which one term is large
expects others to be, and a trial of many faint ones keeps them all, shrunk.
"""

import numpy as np

from sitr._typing import Array
from sitr.smoothing._sum_types import Hyperprior

_SIZES = 0.4 * 2.5 ** np.arange(10)  # standard errors: from too small to see, to far beyond doubt
_DEVIATIONS = (0.7, 0.15, 0.15)  # the probabilities of none, a sixth of the size, and as much
# A shape that rests on a few large residuals explains more by chance than normal noise would. Its
# log prior pays for that, at two standard deviations of its score.
_EXCESS_PENALTY = 2**2 / 2
_COUNTS = np.array([0.3, 1, 2.5, 6, 15])  # of terms that are expected, however many the covariates
_COUNT_PRIOR = np.array([0.05, 0.15, 0.35, 0.3, 0.15])
_TYPICAL = np.array([0.03, 0.35, 0.35, 0.12, 0.05, 0.03, 0.03, 0.02, 0.01, 0.01])  # of each size
_SIZE_DECAY = 0.25  # the relative probability of each step from the typical size
_ALL_LINES = 0.3


def _hyperprior() -> Hyperprior:
    each = np.arange(len(_SIZES), dtype=np.int64)
    sizes = _SIZE_DECAY ** np.abs(each[:, None] - each)
    kinds = np.kron(np.eye(2), sizes / sizes.sum(axis=1, keepdims=True))
    return Hyperprior(
        sizes=_SIZES,
        deviations=np.r_[0, _SIZES],
        paired=np.c_[0 * each, np.maximum(each - 1, 0), each + 1],
        log_paired=np.log(_DEVIATIONS),
        wary=_EXCESS_PENALTY,
        prior=np.kron(_COUNT_PRIOR, np.kron([_ALL_LINES, 1 - _ALL_LINES], _TYPICAL)),
        counts=_COUNTS.repeat(len(kinds)),
        kinds=np.tile(kinds, (len(_COUNTS), 1)),
        any_size=_TYPICAL @ kinds[len(_SIZES) :],
    )


HYPERPRIOR = _hyperprior()
NO_TERM = float(_COUNT_PRIOR @ np.exp(-_COUNTS))  # the prior probability of that
_SHRINKAGE = _SIZES**2 / (1 + _SIZES**2)


def known_shape_evidence(chi_squared: Array, k: int) -> Array:
    """Return the log Bayes factor of a column whose K coefficients explain chi^2."""
    squares = np.ravel(chi_squared)
    levels = k * np.log1p(-_SHRINKAGE) / 2 + np.log(HYPERPRIOR.any_size[len(_SIZES) :])
    logs = _SHRINKAGE[:, None] / 2 * squares + levels[:, None]
    logs -= (top := logs.max(axis=0))
    odds = np.exp(np.maximum(logs, -50, out=logs), out=logs)
    return (top + np.log(odds.sum(axis=0))).reshape(np.shape(chi_squared))
