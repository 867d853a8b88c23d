"""Weights that move smoothly with the evidence, and still reach exactly 0 and 1."""

from functools import reduce
from typing import TypeVar

import numpy as np

from sitr._typing import Array

_T = TypeVar("_T", float, Array)

# Log Bayes factors. Under a constant effect, two trials in three are below the first.
_NIL, _EVEN = -0.7, 0.1
_AS_INDEX = (-0.55, -0.3)  # An index's coefficients are read as findings, so it fades out sooner.
BEYOND_DOUBT = (50.0, 100.0)  # At these an index's direction is within a few degrees.
_PROBABLE, _NOTICEABLE, _VISIBLE = (0.7, 0.9), (0.01, 0.03), (2.0, 4.0)


def ramp(value: _T, low: float, high: float) -> _T:
    return np.clip((value - low) / (high - low), 0, 1)


def retained_share(
    probabilities: Array | float, shares: Array | float, squares: Array | float
) -> Array:
    """Return how much to report of each part: none, if it is doubtful and small on both counts.

    Those are its share of the variation, and its squared size in standard errors.
    """
    each = zip((probabilities, shares, squares), (_PROBABLE, _NOTICEABLE, _VISIBLE), strict=True)
    return reduce(np.maximum, (ramp(np.asarray(value), *limits) for value, limits in each))


def reported_share(log_evidence: float, as_index: bool = False) -> float:
    """Return the share to report of a posterior mean that has already allowed for no variation."""
    share = float(ramp(log_evidence, _NIL, _EVEN))
    return share * float(ramp(log_evidence, *_AS_INDEX)) if as_index else share
