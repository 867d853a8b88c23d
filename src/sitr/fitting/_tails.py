"""Weights that keep a few badly fitted patients, at the ends of the index, from steering it.

Where the curve is steep and patients are sparse, the misfit dwarfs the noise. Weighting by local
precision is efficient, and, being a function of the index, leaves the equation unbiased.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from sitr._typing import Array
from sitr.fitting._profiler import Candidates, Profiler

_TAIL = 0.1  # of the patients, at each end
_NEIGHBOURS = 15  # at least; a fortieth of the patients in a larger trial
_TOLERATED = 2.5  # times the central mean squared error: more than chance gives 15 rows


def tail_weights(profiler: Profiler, candidate: Candidates) -> Array | None:
    """Return (n,) multipliers of at most 1, or None where the tails fit as well as the centre."""
    trial = profiler.trial
    order = np.argsort(trial.x @ candidate.directions[0])
    errors = (trial.w * profiler(candidate, ("residual",)).residual[0] ** 2)[order]
    centre = slice(int(_TAIL * trial.n), trial.n - int(_TAIL * trial.n))
    local = uniform_filter1d(errors, max(_NEIGHBOURS, trial.n // 40), mode="reflect")
    excess = local / (_TOLERATED * errors[centre].mean() + 1e-9 * errors.mean() + 1e-300)
    excess[centre] = 1
    if excess.max() <= 1:
        return None
    weights = np.empty(trial.n)
    weights[order] = 1 / np.maximum(excess, 1)
    return weights
