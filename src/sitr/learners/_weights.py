"""Weights that move smoothly with the evidence, and still reach exactly 0 and 1."""

from typing import TypeVar

import numpy as np

from sitr._typing import Array

_T = TypeVar("_T", float, Array)

# Log Bayes factors. Under a constant effect, four trials in five are below the first.
_NIL, _EVEN = -0.5, 0.0
_PROBABLE, _NOTICEABLE = (0.6, 0.9), (0.003, 0.01)


def ramp(value: _T, low: float, high: float) -> _T:
    return np.clip((value - low) / (high - low), 0, 1)


def noticed(probabilities: Array, shares: Array) -> Array:
    """Return how much to keep of each part: none, if it is both doubtful and a small share."""
    return np.maximum(ramp(probabilities, *_PROBABLE), ramp(shares, *_NOTICEABLE))


def believed(log_evidence: float) -> float:
    """Return the share to report of a posterior mean that has already allowed for no variation."""
    return float(ramp(log_evidence, _NIL, _EVEN))
