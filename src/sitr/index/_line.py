"""An effect that is a straight line in the index, D'(a + b t), by least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from sitr._arrays import TINY, index_of, row_dot
from sitr._typing import Array
from sitr.index._covariance import Influence
from sitr.index._information import Formed
from sitr.index._newton import Candidates, Linearisation
from sitr.nuisance._training import Training
from sitr.smoothing._rows import Columns


@dataclass(frozen=True)
class Line:
    training: Training

    def _products(self, columns: Callable[[], list[Columns]], which: int) -> tuple[Array, Array]:
        """Regress J columns, and then the residual, on D within strata.

        Return the (K, J + 1) coefficients, and the cross products of what they leave.
        """
        training, trial = self.training, self.training.trial
        left = trial.adjusted(trial.each(columns), training.residual(which), training.weight(which))
        return left.coefficients, left.gram

    def _mixed(self, mixture: Array, which: int) -> tuple[Array, Array]:
        """Return `_products` of (J, K p) mixtures of each D_k x, whose own are summed only once."""
        trial, along = self.training.trial, block_diag(mixture, 1)
        every = partial(
            self._products, lambda: [Columns(trial.x, d) for d in trial.centred.T], which
        )
        averages, gram = self.training.remember(("line", which), every)
        return averages @ along.T, along @ gram @ along.T

    @property
    def _at_once(self) -> bool:
        """Whether one pass over K p columns costs less than two, over K and p, for every step."""
        return self.training.trial.k == 1 or not self.training.trial.in_memory

    def _fit(self, direction: Array, which: int) -> tuple[Array, Array]:
        """Return a and b, each (K,)."""
        trial = self.training.trial
        if self._at_once:
            averages, gram = self._mixed(np.kron(np.eye(trial.k), direction), which)
        else:
            index = index_of(trial.x, direction)
            averages, gram = self._products(lambda: [Columns(trial.centred, index)], which)
        slope = np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1], rcond=1e-12)[0]
        return averages @ np.r_[-slope, 1], slope

    def _gram(self, direction: Array, which: int) -> Array:
        """Return the products of D'b x. Where K is 1, b only scales them."""
        trial = self.training.trial
        slope = np.ones(1) if trial.k == 1 else self._fit(direction, which)[1]
        if self._at_once:
            return self._mixed(np.kron(slope, np.eye(trial.p)), which)[1]
        return self._products(lambda: [Columns(trial.x, trial.centred @ slope)], which)[1]

    def linearise(self, candidates: Candidates) -> Linearisation:
        training, each = self.training, []
        pairs = list(zip(candidates.directions, candidates.weighting, strict=True))
        steps = (partial(self._gram, *pair) for pair in pairs)
        totals, *grams = training.trial.together(lambda: training.totals, *steps)
        for (direction, which), gram in zip(pairs, grams, strict=True):
            products, cross, squares = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
            slope = cross @ direction / (direction @ products @ direction + TINY)
            score, fall = slope * (cross - slope * products @ direction), slope * cross @ direction
            fit = [max(squares - fall, 0), fall] / totals[which]
            each.append((slope**2 * products, score, fit))
        information, score, fit = map(np.array, zip(*each, strict=True))
        return Linearisation.of(training, candidates, Formed(information), score, fit)

    def bar(self, rarity: Array) -> Array:
        """Akaike's 2, plus twice the log odds against a covariate."""
        return 2 + 2 * rarity

    def values(self, direction: Array, which: int, at: Array) -> Array:
        level, slope = self._fit(direction, which)
        return level + at[:, None] * slope

    def influence(self, direction: Array) -> Influence:
        training = self.training
        trial = self.training.trial
        level, slope = self._fit(direction, 0)

        def errors() -> Array:
            left = index_of(trial.x, direction)
            left *= -row_dot(trial.centred, slope)
            left += training.residual() - row_dot(trial.centred, level)
            return trial.centred * trial.design.centre(left, training.weight())[:, None]

        error, metric = trial.each(errors), trial.each(lambda: trial.design.chances.variance)
        loading = trial.each(lambda: np.broadcast_to(slope, error.shape))
        return Influence(error, loading, metric, trial.centred, False)
