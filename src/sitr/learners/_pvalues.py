"""Combining dependent tests into one."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import chdtrc

from sitr._arrays import TINY
from sitr._typing import Array

LEVEL = 0.05  # the significance level of every test behind a claim


def join_pvalues(pvalues: Sequence[float]) -> float:
    """Combine p-values by Liu and Xie's Cauchy rule, whose tail is robust to their dependence.

    A p-value over one half counts as one half, so that it cannot cancel the evidence of another.
    That gives each term a positive mean, which grows as the log of the sum. This bias is subtracted
    for all terms but one.
    """
    parts = np.array(pvalues)
    total = np.sum(1 / np.tan(np.pi * np.clip(parts, TINY, 1 / 2)))
    statistic = (total - (len(parts) - 1) * np.log(np.hypot(1, total)) / np.pi) / len(parts)
    return float(np.arctan2(1, statistic) / np.pi if parts.min() < 1 / 2 else parts.min())


def sum_of_squares_pvalue(squares: Array, k: int, errors: Iterable[tuple[float, Array]]) -> float:
    """Test the sum of J dependent statistics, each chi-squared on k degrees of freedom.

    `errors` has each contrast's share of k, and the (units, J) influence of each unit on its
    statistics.
    """
    overlap = 0.0
    for share, terms in errors:
        size = np.sqrt(np.diag(products := terms.T @ terms)) + TINY
        overlap += share * ((products / size / size[:, None]) ** 2).sum()
    # Satterthwaite's approximation: a scaled chi-squared with the sum's mean and variance.
    multiple = max(1, overlap / (k * len(squares)))
    return float(chdtrc(k * len(squares) / multiple, squares.sum() / multiple))
