"""Weights that move smoothly with the evidence, and still reach exactly 0 and 1."""

from functools import reduce
from typing import TypeVar

import numpy as np

from sitr._typing import Array

_T = TypeVar("_T", float, Array)

# Log Bayes factors between which the weight of any heterogeneity rises from 0 to 1. Under a
# constant effect, two trials in three are below the first.
_NIL, _EVEN = -0.7, 0.1
# A further factor rises between these for a single index, whose coefficients are read as findings.
_AS_INDEX = (-0.55, -0.3)
# Log Bayes factors at which an index's direction is known to within a few degrees.
OVERWHELMING = (50.0, 100.0)
# The limits in `retained_share`.
_PROBABLE, _NOTICEABLE, _VISIBLE = (0.7, 0.9), (0.01, 0.03), (2.0, 4.0)


def ramp(value: _T, low: float, high: float) -> _T:
    """Return a weight that rises linearly from 0 at `low` to 1 at `high`."""
    return np.clip((value - low) / (high - low), 0, 1)


def retained_share(
    probabilities: Array | float, shares: Array | float, squares: Array | float
) -> Array:
    """Return how much of each term to report: none, if it is negligible by all three measures.

    Those are its posterior inclusion probability, its share of the CATE's variance, and its squared
    size in standard errors.
    """
    each = zip((probabilities, shares, squares), (_PROBABLE, _NOTICEABLE, _VISIBLE), strict=True)
    return reduce(np.maximum, (ramp(np.asarray(value), *limits) for value, limits in each))


def reported_share(log_evidence: float, as_index: bool = False) -> float:
    """Return the share of a posterior mean's variation to report, given its log Bayes factor.

    The posterior mean is already shrunk, so this is below 1 only where a constant effect is about
    as likely, or likelier.
    """
    share = float(ramp(log_evidence, _NIL, _EVEN))
    return share * float(ramp(log_evidence, *_AS_INDEX)) if as_index else share
