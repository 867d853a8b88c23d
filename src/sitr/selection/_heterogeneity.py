"""The test that the effect is the same for everyone. No part of it needs an index to exist."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from sitr._typing import Array
from sitr.nuisance._dictionary import CLIP
from sitr.nuisance._interactions import Shape, interactions
from sitr.selection._held_out import HeldOut
from sitr.selection._verdict import restraint
from sitr.smoothing._engine import Engine
from sitr.trial._design import TINY
from sitr.trial._trial import Trial, row_dot

LEVEL = 0.05  # of the test that any variation must pass to be reported


@dataclass(frozen=True)
class Heterogeneity:
    parts: dict[str, float]  # each part's own p-value

    @property
    def pvalue(self) -> float:
        """By Liu and Xie's Cauchy rule, whose tail barely feels the parts' dependence.

        A part over one half counts as one half: it is no evidence against the others.
        """
        parts = np.array(list(self.parts.values()))
        statistic = np.mean(1 / np.tan(np.pi * np.clip(parts, TINY, 1 / 2)))
        return float(np.arctan2(1, statistic) / np.pi if parts.min() < 1 / 2 else parts.min())


def _bends(x: Array) -> Array:
    """Return the distance from its mean of each covariate that has more than two values."""
    can_bend = ((x != x.min(axis=0)) & (x != x.max(axis=0))).any(axis=0)
    return np.minimum(np.abs(x if can_bend.all() else x[:, can_bend]), CLIP)


def _largest_and_all(trial: Trial, shape: Shape, noise: Array) -> tuple[float, ...]:
    """Return p-values for the strongest of any interactions with treatment, and for their sum."""
    if not (each := list(interactions(trial, noise, trial.design.w, shape))):
        return ()
    squares, overlap = np.zeros(count := len(each[0][1].z)), 0.0
    for share, slopes in each:
        squares += share * slopes.z**2  # in all, chi-squared on K for each column
        products = slopes.terms.T @ slopes.terms
        size = np.sqrt(np.diag(products)) + TINY
        overlap += share * ((products / size / size[:, None]) ** 2).sum()
    # The sum of dependent squares is taken as a multiple of chi-squared with its mean and variance.
    multiple = max(1, overlap / (trial.k * count))
    largest = min(1.0, count * chdtrc(trial.k, squares.max()))
    return float(largest), float(chdtrc(trial.k * count / multiple, squares.sum() / multiple))


def judge_heterogeneity(trial: Trial, held_out: HeldOut, engine: Engine) -> Heterogeneity:
    design = trial.design
    noise = trial.regress(held_out.residual, design.w)[1]
    shapes = [np.asarray, _bends]
    lines, bends = engine.map(lambda own: _largest_and_all(trial, own, noise), shapes, trial.n)
    parts = {"one covariate": lines[0], "all covariates": lines[1]}
    if bends:
        parts["one bend"] = bends[0]
    predicted = row_dot(trial.centred, held_out.flexible)
    predicted *= restraint(trial, held_out.flexible, design.w)
    z = design.slopes(trial.regress(predicted, design.w)[1][:, None], noise, design.w).z[0]
    # Each pair of folds trains the other, which can double the variance of their sum.
    parts["flexible index"] = float(ndtr(-z / np.sqrt(2)))
    return Heterogeneity(parts)
