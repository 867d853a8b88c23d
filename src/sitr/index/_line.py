"""An effect that is a straight line in the index, D'(a + b t), by least squares."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from sitr._typing import Array
from sitr.index._covariance import Influence
from sitr.index._information import Formed
from sitr.index._newton import Candidates, Linearisation
from sitr.nuisance._training import Training
from sitr.smoothing._rows import Columns
from sitr.trial._design import TINY
from sitr.trial._trial import index_of, row_dot


@dataclass(frozen=True)
class Line:
    training: Training

    def _products(self, columns: Columns, which: int) -> tuple[Array, Array]:
        """Regress J columns, and then the residual, on D within strata.

        Return the (K, J + 1) coefficients, and the cross products of what they leave.
        """
        training = self.training
        left = training.trial.adjusted([columns], training.residual(which), training.weights[which])
        return left.coefficients, left.gram

    def _fit(self, direction: Array, which: int) -> tuple[Array, Array]:
        """Return a and b, each (K,)."""
        trial = self.training.trial
        if trial.k == 1:
            (averages, gram), along = self._gram(direction, which), block_diag(direction, 1)
            averages, gram = averages @ along.T, along @ gram @ along.T
        else:
            averages, gram = self._products(
                Columns(trial.centred, index_of(trial.x, direction)), which
            )
        slope = np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1], rcond=1e-12)[0]
        return averages @ np.r_[-slope, 1], slope

    def _gram(self, direction: Array, which: int) -> tuple[Array, Array]:
        """Return the products of D'b x. Where K is 1, b only scales them, and one pass serves."""
        trial, known = self.training.trial, self.training.products
        if which in known:
            return known[which]
        pull = (
            trial.centred[:, 0] if trial.k == 1 else trial.centred @ self._fit(direction, which)[1]
        )
        gram = self._products(Columns(trial.x, pull), which)
        return known.setdefault(which, gram) if trial.k == 1 else gram

    def linearise(self, candidates: Candidates) -> Linearisation:
        each = []
        for direction, which in zip(candidates.directions, candidates.weighting, strict=True):
            gram, total = self._gram(direction, which)[1], self.training.totals[which]
            products, cross, squares = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
            slope = cross @ direction / (direction @ products @ direction + TINY)
            score, fall = slope * (cross - slope * products @ direction), slope * cross @ direction
            each.append((slope**2 * products, score, [max(squares - fall, 0), fall] / total))
        information, score, fit = map(np.array, zip(*each, strict=True))
        return Linearisation.of(self.training, candidates, Formed(information), score, fit)

    def bar(self, rarity: Array) -> Array:
        """Akaike's 2, plus twice the log odds against a covariate."""
        return 2 + 2 * rarity

    def values(self, direction: Array, which: int, at: Array) -> Array:
        level, slope = self._fit(direction, which)
        return level + at[:, None] * slope

    def influence(self, direction: Array) -> Influence:
        trial, slope = self.training.trial, self._fit(direction, 0)[1]
        left = index_of(trial.x, direction)
        left *= -row_dot(trial.centred, slope)
        left += self.training.residual()
        residual = trial.regress(left, self.training.weights[0])[1]
        error, metric = trial.centred * residual[:, None], trial.design.chances.variance
        return Influence(error, np.broadcast_to(slope, error.shape), metric, trial.centred, False)
