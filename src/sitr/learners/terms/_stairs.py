"""Curves of several steps, which one atom and a smooth deviation would blur."""

import numpy as np

from sitr._typing import Array
from sitr.learners.terms._axis import Axis
from sitr.learners.terms._prior import known_shape_evidence
from sitr.learners.terms._sum import Sum

_MOST = 6  # steps
_ANOTHER = 0.3  # the prior probability that a staircase has one more step
_ROUGH = 0.4  # the posterior probability of a deviation, below which one atom is enough


def _staircases(score: Array, mass: Array) -> tuple[Array, Array]:
    """Return the best (m, J) staircases of 2 to J + 1 steps, and their prior probabilities.

    Steps are added by greedy binary splitting. `score` is (m,), in standard errors. Each
    probability includes Occam's factor for having fitted the steps' places and heights.
    """
    sums, masses, knots = np.r_[0, score.cumsum()], np.r_[0, mass.cumsum()], np.arange(len(score))
    edges, shapes, priors = np.array([0, len(score)]), [], [1.0]
    for _ in range(min(_MOST, len(score) - 1)):
        run = np.searchsorted(edges, knots, "right")
        low, high = edges[run - 1], edges[run]
        before, whole = masses[knots] - masses[low], masses[high] - masses[low] + 1e-200
        apart = sums[knots] - sums[low] - (sums[high] - sums[low]) * before / whole
        explained = apart**2 / (before * (1 - before / whole) + 1e-9 * masses[-1])
        best = np.argmax(explained)
        edges = np.union1d(edges, [best])
        levels = np.diff(sums[edges]) / (np.diff(masses[edges]) + 1e-9 * masses[-1])
        shapes.append(np.repeat(levels, np.diff(edges)))
        height = known_shape_evidence(explained[best], 1) - explained[best] / 2 if priors[1:] else 0
        places = np.exp((explained - explained[best]) / 2) @ mass / masses[-1]
        priors.append(priors[-1] * _ANOTHER * places * np.exp(height))
    return np.transpose(shapes[1:]), np.array(priors[2:])


def with_staircases(fit: Sum, j: int) -> Axis:
    """Return an axis with the likeliest staircases among its atoms, if its curve is rough."""
    axis = fit.axes[j]
    if fit.posterior.rough[j] < _ROUGH or len(axis.knots) < 4:
        return axis
    main = np.linalg.svd(fit.curve(j), full_matrices=False)[2][0]
    score = fit.own_scores(j) @ main / fit.units[j]
    return axis.including(*_staircases(score, axis.information.mass))
