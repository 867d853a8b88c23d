"""Curves of several steps, which one atom and a smooth deviation would blur."""

from dataclasses import replace

import numpy as np

from sitr._typing import Array
from sitr.learners.additive._backfit import Sum
from sitr.learners.additive._posterior import CurvePrior, known_shape_evidence

_MOST = 6  # steps
_ANOTHER = 0.3  # the chance that a curve of steps has one more


def _staircases(score: Array, mass: Array) -> tuple[Array, Array]:
    """Return the best (m, J) shapes of 2 to J + 1 steps, by splitting, and their prior chances.

    `score` is (m,), in standard errors. A chance pays for having fitted the steps.
    """
    sums, masses, knots = np.r_[0, score.cumsum()], np.r_[0, mass.cumsum()], np.arange(len(score))
    edges, shapes, chances = np.array([0, len(score)]), [], [1.0]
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
        height = (
            known_shape_evidence(explained[best], 1) - explained[best] / 2 if chances[1:] else 0
        )
        places = np.exp((explained - explained[best]) / 2) @ mass / masses[-1]
        chances.append(chances[-1] * _ANOTHER * places * np.exp(height))
    return np.transpose(shapes[1:]), np.array(chances[2:])


def add_stairs(fit: Sum) -> None:
    for part in fit.likely:
        axis, posterior = part.axis, part.posterior
        if posterior is None or not posterior.deviations or len(axis.shapes.knots) < 4:
            continue
        information = axis.smoother.information
        score = fit.data.score(axis, fit.residual) + information(part.term().curve.values)
        main = np.linalg.svd(posterior.mean, full_matrices=False)[2][0]
        shapes = axis.shapes.including(
            *_staircases(score @ main / posterior.error, information.mass)
        )
        smoother = CurvePrior(shapes, information, axis.smoother.meat)
        fit.update(part, fit.noise, replace(axis, shapes=shapes, smoother=smoother))
