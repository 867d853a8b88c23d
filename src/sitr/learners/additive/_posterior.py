"""The posterior of one curve, from sums at its knots.

The curve is 0, or else f = atom b + waves c, with b ~ N(0, s^2) and c ~ N(0, t^2) for each of its K
columns. Given the atom, s and t all is normal, so the posterior is a finite mixture. Sizes are
counted in standard errors: each atom, and the waves together, are scaled to an information of 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.learners.additive._shapes import Shapes

SIZES = 2 * 2.2 ** np.arange(9)  # s: from barely to be seen, to far beyond doubt
SIZE_PRIOR = 1 / SIZES / np.sum(1 / SIZES)
_DEVIATIONS = np.r_[0, 2 * 3.0 ** np.arange(6)]  # t
_BARE = 0.7  # the chance that t is 0
# A shape that rests on a few large residuals explains more by chance than normal noise would. Its
# log prior pays for that, at two standard deviations of its score.
_WARY = 2**2 / 2
_DRAWS = 64  # members of the mixture that stand for it in a variance


def _deviation_chances() -> Array:
    """Return (T, S) log chances of t given s. A deviation is seldom much larger than its atom."""
    chances = 1 / (1 + (_DEVIATIONS[1:, None] / (2 * SIZES)) ** 2)
    return np.log(np.vstack([np.full(len(SIZES), _BARE), (1 - _BARE) * chances / chances.sum(0)]))


_LOG_DEVIATION = _deviation_chances()


def _log_sum(logs: Array) -> tuple[Array, Array]:
    """Return the log of the sum of exponentials along the last axis, and each one's share."""
    top = logs.max(axis=-1, keepdims=True)
    shares = np.exp(np.maximum(logs - top, -100))
    total = shares.sum(axis=-1, keepdims=True)
    return (top + np.log(total))[..., 0], shares / total


def known_shape_evidence(chi_squared: Array, k: int) -> Array:
    """Return the log Bayes factor of a column whose K coefficients explain chi^2."""
    kept = SIZES**2 / (1 + SIZES**2)
    logs = (np.multiply.outer(chi_squared, kept) + k * np.log1p(-kept)) / 2
    return _log_sum(logs + np.log(SIZE_PRIOR))[0]


@dataclass(frozen=True)
class KnotInformation:
    """The normal equations of a curve's (m, K) values at knots, which are block tridiagonal."""

    own: Array  # (m, K, K)
    next: Array  # (m - 1, K, K): between each knot and the one after it

    @classmethod
    def of(cls, moments: Array) -> "KnotInformation":
        """`moments` are (3, m, K, K): each piece's sums times powers of the way through it."""
        whole, first, second = moments
        diagonal = whole - 2 * first + second
        diagonal[1:] += second[:-1]
        return cls(diagonal, (first - second)[:-1])

    @property
    def mass(self) -> Array:
        """(m,): each knot's part in the information on a constant."""
        whole = self.spread(np.ones((len(self.own), 1)))
        return np.einsum("mjkk->m", whole) / self.own.shape[1] + TINY

    def spread(self, shapes: Array) -> Array:
        """Return its product with (m, J) shapes, whichever column they are in: (m, J, K, K)."""
        shapes = shapes[:, :, None, None]
        product = self.own[:, None] * shapes
        product[:-1] += self.next[:, None] * shapes[1:]
        product[1:] += self.next[:, None] * shapes[:-1]
        return product

    def __call__(self, values: Array) -> Array:
        return np.einsum("mlkl->mk", self.spread(values))


class CurvePrior:
    """All that does not depend on the outcomes. T, A and S count deviations, atoms and sizes."""

    def __init__(self, shapes: Shapes, information: KnotInformation, meat: KnotInformation):
        """`meat` has one column: the variance of the scores, by the rows' own residuals."""
        self.information, self.meat, (m, k, _) = information, meat, information.own.shape
        mass = information.mass
        atoms, waves = (basis - mass @ basis / mass.sum() for basis in (shapes.atoms, shapes.waves))
        squares = np.einsum("ma,makl->akl", atoms, information.spread(atoms))
        sizes = np.einsum("akk->a", squares) / k
        seen = sizes > 1e-10 * mass.sum() * np.ptp(atoms, axis=0) ** 2 + 1e-200
        scale = seen / np.sqrt(np.where(seen, sizes, 1))
        self.atoms, squares = atoms * scale, squares * scale[:, None, None] ** 2

        # In `self.waves`, (m, K, R), prior and information are both diagonal.
        spread, count = information.spread(waves).swapaxes(1, 2), waves.shape[1] * k
        gram = np.tensordot(waves, spread, (0, 0)).reshape(count, count)
        size = np.sqrt(np.trace(gram) / k + 1e-200)
        plain, turn = np.linalg.eigh(gram / size**2)
        self.waves = np.kron(waves, np.eye(k)).reshape(m, k, count) @ turn / size
        overlap = self.atoms.T @ spread.reshape(m, k * count)
        self.overlap = overlap.reshape(len(scale), k, count) @ turn / size
        grown = 1 + np.outer(_DEVIATIONS**2, np.maximum(plain, 0))
        self.deviation = _DEVIATIONS[:, None] ** 2 / grown  # (T, R): the waves' variances, given b

        left = squares - (self.overlap * self.deviation[:, None, None]) @ self.overlap.swapaxes(
            1, 2
        )
        strengths, self.turn = np.linalg.eigh(left)  # (T, A, K) and (T, A, K, K)
        squared = SIZES[:, None, None, None] ** 2
        widened = 1 + squared * np.maximum(strengths, 0)
        self.variance = squared / widened  # (S, T, A, K): of b, once turned
        self.log_prior = _LOG_DEVIATION.T[:, :, None] + np.log(shapes.chances + TINY)
        self.log_prior -= (np.log(widened).sum(axis=3) + np.log(grown).sum(axis=1)[:, None]) / 2

        def excess(shapes: Array, expected: float) -> Array:
            return np.maximum(row_dot(shapes.T, meat.spread(shapes)[:, :, 0, 0].T) - expected, 0)

        of_waves = excess(self.waves.reshape(m, -1), 0).reshape(k, count).sum(axis=0) - plain
        self.log_prior -= _WARY * k * excess(self.atoms, 1)
        self.log_prior -= _WARY * np.maximum(self.deviation @ of_waves, 0)[:, None]

    def __call__(self, score: Array, error: float, odds: Array) -> "Posterior":
        """`score` is (m, K), for noise of SD `error`. `odds` are each size's against no curve."""
        (m, k, count), score = self.waves.shape, score / error
        waves = self.waves.reshape(m * k, count)
        overlap = self.overlap.reshape(len(self.overlap) * k, count)
        by_wave = score.ravel() @ waves
        deviation = self.deviation * by_wave
        by_atom = self.atoms.T @ score - (deviation @ overlap.T).reshape(len(deviation), -1, k)
        turned = np.einsum("takl,tak->tal", self.turn, by_atom)
        logs = np.einsum("tak,stak->sta", turned**2 / 2, self.variance)
        logs += self.log_prior
        logs += np.add.outer(np.log(odds + TINY), deviation @ by_wave / 2)[:, :, None]
        log_odds, weights = _log_sum(logs.ravel())
        weights = weights.reshape(logs.shape)
        kept = np.einsum("sta,stak->tak", weights, self.variance)
        heights, grid = np.einsum("takl,tal->tak", self.turn, kept * turned), weights.sum(axis=2)
        taken = self.deviation * (heights.reshape(len(deviation), -1) @ overlap)
        mean = self.atoms @ heights.sum(axis=0)
        mean += self.waves @ (grid.sum(axis=0) @ deviation - taken.sum(axis=0))
        sizes = grid.sum(axis=1)
        return Posterior(
            self, error, float(log_odds), error * mean, sizes, weights, deviation, turned
        )


@dataclass(frozen=True)
class Posterior:
    """All but `log_odds` are given that there is a curve."""

    smoother: CurvePrior
    error: float
    log_odds: float
    mean: Array  # (m, K)
    sizes: Array  # (S,): the chance of each
    weights: Array  # (S, T, A)
    deviation: Array  # (T, R): the waves' coefficients, were there no atom
    turned: Array  # (T, A, K): the atoms' scores

    @property
    def probability(self) -> float:
        return float(expit(self.log_odds))

    @property
    def deviations(self) -> bool:
        """Whether one atom is probably not the whole curve."""
        return bool(self.weights[:, 0].sum() < 0.5)

    def covariance(self) -> Array:
        """Return the curve's (m, K, K) covariance at each knot."""
        smoother, cumulative = self.smoother, self.weights.cumsum()
        drawn = np.searchsorted(cumulative, (np.arange(_DRAWS) + 0.5) / _DRAWS * cumulative[-1])
        drawn, counts = np.unique(drawn, return_counts=True)
        waves, k = smoother.waves, self.mean.shape[1]
        total = np.zeros((len(waves), k, k))
        for count, s, t, a in zip(
            counts, *np.unravel_index(drawn, self.weights.shape), strict=True
        ):
            loose, variance = waves * smoother.deviation[t], smoother.variance[s, t, a]
            atom = smoother.atoms[:, a, None, None] * np.eye(k) - loose @ smoother.overlap[a].T
            atom = atom @ smoother.turn[t, a]
            mean = waves @ self.deviation[t] + atom @ (variance * self.turned[t, a])
            away = (mean - self.mean / self.error)[:, :, None]
            for left, right in ((away, away), (atom * variance, atom), (loose, waves)):
                total += count * (left @ right.swapaxes(1, 2))
        return total * self.error**2 / _DRAWS
