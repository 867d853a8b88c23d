"""An effect that is a straight line in the index, D'(a + b t), by least squares."""

from dataclasses import dataclass, field

import numpy as np

from sitr._typing import Array
from sitr.index._covariance import Influence
from sitr.index._knots import Knots
from sitr.index._newton import Candidates, Linearisation
from sitr.nuisance._training import Training
from sitr.rules._effect import Curve
from sitr.trial._design import TINY


@dataclass(frozen=True)
class Line:
    training: Training
    _grams: dict[int, Array] = field(default_factory=dict)

    def _fit(self, direction: Array, which: int) -> tuple[Array, Array, Array]:
        """Return a and b, each (K,), and the residual."""
        trial, weights = self.training.trial, self.training.weights[which]
        rows = self.training.residual(which), trial.centred.T * (trial.x @ direction)
        averages, columns = trial.regress(np.vstack(rows).T, weights)
        gram = (columns.T * weights) @ columns
        slope = np.linalg.lstsq(gram[1:, 1:], gram[0, 1:], rcond=1e-12)[0]
        return averages @ np.r_[1, -slope], slope, columns @ np.r_[1, -slope]

    def _gram(self, direction: Array, which: int) -> Array:
        """Return the cross products of (D'b x, the residual), with D taken out of each."""
        trial, weights, k = self.training.trial, self.training.weights[which], self.training.trial.k
        if k == 1 and which in self._grams:  # b only scales them, so one pass serves every step.
            return self._grams[which]
        slope = np.ones(1) if k == 1 else self._fit(direction, which)[1]
        columns = np.empty((trial.n, k + trial.p + 1))
        columns[:, :k], columns[:, -1] = trial.centred, self.training.residual(which)
        np.multiply(trial.x, (trial.centred @ slope)[:, None], out=columns[:, k:-1])
        columns = trial.design.centre(columns, weights)
        columns *= np.sqrt(weights)[:, None]
        gram = columns.T @ columns
        on_treatment = np.linalg.lstsq(gram[:k, :k], gram[:k, k:], rcond=1e-12)[0]
        self._grams[which] = gram[k:, k:] - gram[k:, :k] @ on_treatment
        return self._grams[which]

    def linearise(self, candidates: Candidates) -> Linearisation:
        each = []
        for direction, which in zip(candidates.directions, candidates.weighting, strict=True):
            gram, total = self._gram(direction, which), self.training.totals[which]
            products, cross, squares = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
            slope = cross @ direction / (direction @ products @ direction + TINY)
            score, fall = slope * (cross - slope * products @ direction), slope * cross @ direction
            each.append((slope**2 * products, score, [max(squares - fall, 0), fall] / total))
        return Linearisation.of(self.training, candidates, *map(np.array, zip(*each, strict=True)))

    def bar(self, rarity: Array) -> Array:
        """Akaike's 2, plus twice the log odds against a covariate."""
        return 2 + 2 * rarity

    def curve(self, direction: Array, which: int, knots: Knots) -> Curve:
        level, slope, _ = self._fit(direction, which)
        return knots.curve(level + knots.points[:, None] * slope)

    def influence(self, direction: Array) -> Influence:
        trial, (_, slope, residual) = self.training.trial, self._fit(direction, 0)
        error, metric = trial.centred * residual[:, None], trial.design.chances.variance
        return Influence(error, np.broadcast_to(slope, error.shape), metric, trial.centred, False)
