"""The prior on a term's size, and the hyperprior that the terms share.

The hyperparameters are the expected number of terms, their typical size, and whether all are lines.
They are averaged over a grid of H points. So one large term makes others likelier to be large, and
many weak terms are all kept, with shrinkage.
"""

import numpy as np

from sitr._typing import Array
from sitr.smoothing._sum_types import Hyperprior

_SIZES = 0.4 * 2.5 ** np.arange(10)  # in standard errors: from undetectable to overwhelming
# Prior probabilities of no smooth deviation, one a sixth of the term's size, and one as large.
_DEVIATIONS = (0.7, 0.15, 0.15)
# A shape that rests on a few large residuals explains more by chance than normal errors would
# allow. Its log prior is penalised for the excess variance of its score, at two standard
# deviations.
_EXCESS_PENALTY = 2**2 / 2
# The expected number of terms, whatever the number of covariates.
_COUNTS = np.array([0.3, 1, 2.5, 6, 15])
_COUNT_PRIOR = np.array([0.05, 0.15, 0.35, 0.3, 0.15])
# The prior probability that each of `_SIZES` is the typical one.
_TYPICAL = np.array([0.03, 0.35, 0.35, 0.12, 0.05, 0.03, 0.03, 0.02, 0.01, 0.01])
# The factor by which a size's probability falls with each step from the typical size.
_SIZE_DECAY = 0.25
_ALL_LINES = 0.3  # the prior probability that every term is a straight line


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
NO_TERM = float(_COUNT_PRIOR @ np.exp(-_COUNTS))  # the prior probability that a sum has no term
_SHRINKAGE = _SIZES**2 / (1 + _SIZES**2)


def known_shape_evidence(chi_squared: Array, k: int) -> Array:
    """Return the log Bayes factor of a fixed shape whose K coefficients explain `chi_squared`."""
    squares = np.ravel(chi_squared)
    levels = k * np.log1p(-_SHRINKAGE) / 2 + np.log(HYPERPRIOR.any_size[len(_SIZES) :])
    logs = _SHRINKAGE[:, None] / 2 * squares + levels[:, None]
    logs -= (top := logs.max(axis=0))
    odds = np.exp(np.maximum(logs, -50, out=logs), out=logs)
    return (top + np.log(odds.sum(axis=0))).reshape(np.shape(chi_squared))
