"""Joining dependent tests into one."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import chdtrc

from sitr._arrays import TINY
from sitr._typing import Array

LEVEL = 0.05  # of the tests behind a claim


def join_pvalues(pvalues: Sequence[float]) -> float:
    """By Liu and Xie's Cauchy rule, whose tail barely feels the parts' dependence.

    A part over one half counts as one half: it is no evidence against the others. Each part's
    term then has a positive mean, up to the size of the sum, and the others' are taken off.
    """
    parts = np.array(pvalues)
    total = np.sum(1 / np.tan(np.pi * np.clip(parts, TINY, 1 / 2)))
    statistic = (total - (len(parts) - 1) * np.log(np.hypot(1, total)) / np.pi) / len(parts)
    return float(np.arctan2(1, statistic) / np.pi if parts.min() < 1 / 2 else parts.min())


def sum_of_squares_pvalue(squares: Array, k: int, errors: Iterable[tuple[float, Array]]) -> float:
    """Test the sum of J dependent statistics, each chi-squared on k.

    `errors` are each contrast's share of k, and the (units, J) parts in its statistics' errors.
    """
    overlap = 0.0
    for share, terms in errors:
        size = np.sqrt(np.diag(products := terms.T @ terms)) + TINY
        overlap += share * ((products / size / size[:, None]) ** 2).sum()
    # The sum is taken as a multiple of chi-squared with its mean and variance.
    multiple = max(1, overlap / (k * len(squares)))
    return float(chdtrc(k * len(squares) / multiple, squares.sum() / multiple))
