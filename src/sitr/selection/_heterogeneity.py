"""The test that the effect is the same for everyone. No part of it needs an index to exist."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import chdtrc, ndtr

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.nuisance._interactions import interactions
from sitr.selection._verdict import restrained
from sitr.trial._trial import Trial

LEVEL = 0.05  # of the test that any variation must pass to be reported


@dataclass(frozen=True)
class Heterogeneity:
    parts: dict[str, float]  # each part's own p-value

    @property
    def pvalue(self) -> float:
        return join_pvalues(list(self.parts.values()))


def join_pvalues(pvalues: Sequence[float]) -> float:
    """By Liu and Xie's Cauchy rule, whose tail barely feels the parts' dependence.

    A part over one half counts as one half: it is no evidence against the others.
    """
    parts = np.array(pvalues)
    statistic = np.mean(1 / np.tan(np.pi * np.clip(parts, TINY, 1 / 2)))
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


def _largest_and_all(trial: Trial, residual: Array, bends: bool) -> tuple[float, ...]:
    """Return p-values for the strongest of any interactions with treatment, and for lines' sum."""
    if not (each := interactions(trial, residual, trial.design.w, bends)):
        return ()
    squares = np.sum([share * slopes.z**2 for share, slopes in each], axis=0)  # chi-squared on K
    largest = float(min(1, len(squares) * chdtrc(trial.k, squares.max())))
    errors = ((share, slopes.terms()) for share, slopes in each)
    return (largest,) if bends else (largest, sum_of_squares_pvalue(squares, trial.k, errors))


def _calibration(trial: Trial, residual: Array, predict: Callable[[], Array]) -> float:
    variation = predict()
    weights = restrained(trial, variation, trial.design.w)
    z = trial.adjusted([trial.signal(variation)], residual, weights).slopes().z[0]
    # Each pair of folds trains the other, which can double the variance of their sum.
    return float(ndtr(-z / np.sqrt(2)))


def judge_heterogeneity(
    trial: Trial, residual: Array, flexible: Callable[[], Array]
) -> Heterogeneity:
    """The residual is held out, and so is the (n, K) variation that `flexible` gives."""
    lines, bends, index = trial.together(
        *(partial(_largest_and_all, trial, residual, own) for own in (False, True)),
        partial(_calibration, trial, residual, flexible),
    )
    parts = {"one covariate": lines[0], "all covariates": lines[1]}
    if bends:
        parts["one bend"] = bends[0]
    parts["flexible index"] = index
    return Heterogeneity(parts)
