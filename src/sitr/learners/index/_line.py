"""An effect that is a straight line in the index, D'(a + b t), by least squares."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sitr._arrays import TINY, index_of, row_dot
from sitr._typing import Array
from sitr.learners.index._covariance import Influence
from sitr.learners.index._information import Formed
from sitr.learners.index._newton import Candidates, Linearisation
from sitr.nuisance._adjusted import adjust_block
from sitr.nuisance._training import Training
from sitr.smoothing._columns import Columns


@dataclass(frozen=True)
class Line:
    training: Training

    def _products(self, which: int, columns: list[Columns]) -> tuple[Array, Array]:
        """Regress J columns, and then the residual, on D within strata.

        Return the (K, J + 1) coefficients, and the cross products of what they leave.
        """
        residual, weights = self.training.residual(which), self.training.weight(which)
        adjusted = adjust_block(self.training.held, residual.held, weights.held, columns)
        return adjusted.coefficients, adjusted.gram

    def _sloped(self, slope: Array, which: int) -> tuple[Array, Array]:
        """Return `_products` of D'b x."""
        trial = self.training.held
        return self._products(which, [Columns(trial.x, row_dot(trial.centred, slope))])

    def _every(self, which: int) -> tuple[Array, Array]:
        """Return `_products` for K = 1, where b only scales them, so one pass serves every step."""
        return self.training.remember(("line", which), partial(self._sloped, np.ones(1), which))

    def _fit(self, direction: Array, which: int) -> tuple[Array, Array]:
        """Return a and b, each (K,)."""
        if (trial := self.training.held).k == 1:
            (averages, gram), along = self._every(which), np.zeros((2, trial.p + 1))
            along[0, :-1], along[1, -1] = direction, 1
            averages, gram = averages @ along.T, along @ gram @ along.T
        else:
            columns = [Columns(trial.centred, index_of(trial.x, direction))]
            averages, gram = self._products(which, columns)
        slope = np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1], rcond=1e-12)[0]
        return averages @ np.append(-slope, 1), slope

    def _gram(self, direction: Array, which: int) -> Array:
        if self.training.held.k == 1:
            return self._every(which)[1]
        return self._sloped(self._fit(direction, which)[1], which)[1]

    def linearise(self, candidates: Candidates) -> Linearisation:
        totals, each = self.training.totals, []
        for direction, which in zip(candidates.directions, candidates.weighting, strict=True):
            gram = self._gram(direction, which)
            products, cross, squares = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
            slope = cross @ direction / (direction @ (fitted := products @ direction) + TINY)
            score, fall = slope * (cross - slope * fitted), slope * cross @ direction
            fit = [max(squares - fall, 0), fall] / totals[which]
            each.append((slope**2 * products, score, fit))
        information, score, fit = map(np.array, zip(*each, strict=True))
        return Linearisation.of(self.training, candidates, Formed(information), score, fit)

    def bar(self, rarity: Array) -> Array:
        """Akaike's 2, plus twice the prior log odds against a covariate."""
        return 2 + 2 * rarity

    def values(self, direction: Array, which: int, at: Array) -> Array:
        level, slope = self._fit(direction, which)
        return level + at[:, None] * slope

    def influence(self, direction: Array) -> Influence:
        trial, (level, slope) = self.training.held, self._fit(direction, 0)
        left = index_of(trial.x, direction)
        left *= -row_dot(trial.centred, slope)
        left += self.training.residual().held - row_dot(trial.centred, level)
        error = trial.centred * trial.design.centre(left, self.training.weight().held)[:, None]
        loading = np.broadcast_to(slope, error.shape)
        return Influence(error, loading, trial.design.propensity.variance, trial.centred, False)
