"""Wald's statistic for equal means, in no more memory than their covariance takes.

For differences S of estimates v with covariance C, it is v'S'(SCS')^-1 Sv. An estimate's part, or
contribution to the statistic's expectation, is its entry on the diagonal of CS'(SCS')^-1 S. That is
1 minus its weight in the pooled mean.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack

from sitr._blocks import rows_at_once
from sitr._typing import Array


def wald(
    value: Array, times_covariance: Callable[[sparse.csr_array], Array], family: Array
) -> tuple[float, Array] | None:
    """Test that the means in each family are equal. Return the statistic, and each one's part.

    `family` holds sorted codes, and `times_covariance` gives a matrix times C. There is no test if
    SCS' is singular, as it is with fewer clusters than differences.
    """
    identity = sparse.csr_array(sparse.identity(len(value)))
    first = np.flatnonzero(np.diff(family) == 0)
    steps, size = identity[first + 1] - identity[first], rows_at_once(len(value))
    variance = np.empty((len(first), len(first)), order="F")
    for some in (slice(start, start + size) for start in range(0, len(first), size)):
        variance[:, some] = steps @ times_covariance(steps[some]).T
    factor, pivots, rank, _ = lapack.dpstrf(variance, lower=True, overwrite_a=True)
    if rank < len(first):
        return None
    steps = steps[pivots - 1]
    plain = (family == np.arange(family[-1] + 1)[:, None]) / np.bincount(family)[family]
    sides = steps @ np.c_[times_covariance(sparse.csr_array(plain)).T, value]
    solved = cho_solve((factor, True), sides, check_finite=False)
    pooled = plain.T - steps.T @ solved[:, :-1]
    return float(sides[:, -1] @ solved[:, -1]), 1 - pooled[np.arange(len(value)), family]
