"""An effect that is a straight line in the index, D'(a + b t), by least squares."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from sitr._arrays import TINY, index_of, row_dot
from sitr._typing import Array
from sitr.learners.index._covariance import Influence
from sitr.learners.index._information import Formed
from sitr.learners.index._newton import Candidates, Linearisation
from sitr.nuisance._adjusted import adjust
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future, gather
from sitr.smoothing._columns import Columns
from sitr.trial._trial import Trial


def _each_arm(block: Trial) -> list[Columns]:
    return [Columns(block.x, d) for d in block.centred.T]


def _along(block: Trial, direction: Array) -> list[Columns]:
    return [Columns(block.centred, index_of(block.x, direction))]


def _sloped(block: Trial, slope: Array) -> list[Columns]:
    return [Columns(block.x, block.centred @ slope)]


def _influence(
    block: Trial, residual: Array, weights: Array, direction: Array, level: Array, slope: Array
) -> Influence:
    left = index_of(block.x, direction)
    left *= -row_dot(block.centred, slope)
    left += residual - row_dot(block.centred, level)
    error = block.centred * block.design.centre(left, weights)[:, None]
    loading = np.broadcast_to(slope, error.shape)
    return Influence(error, loading, block.design.propensity.variance, block.centred, False)


@dataclass(frozen=True)
class Line:
    training: Training

    def _products(self, which: int, *columns: Any) -> Future[tuple[Array, Array]]:
        """Regress the J `columns` that `by_row` makes, and then the residual, on D within strata.

        Return the (K, J + 1) coefficients, and the cross products of what they leave.
        """
        training, rows = self.training, self.training.rows
        left = adjust(rows, rows.by_row(*columns), training.residual(which), training.weight(which))
        return left.then(lambda adjusted: (adjusted.coefficients, adjusted.gram))

    def _every(self, which: int) -> Future[tuple[Array, Array]]:
        """Return `_products` of each D_k x, which are summed only once."""
        return self.training.remember(("line", which), partial(self._products, which, _each_arm))

    @property
    def _at_once(self) -> bool:
        """Whether one pass serves every step. With more arms, its K p columns would cost more."""
        return self.training.held.k == 1

    def sums(self) -> Future[list[Any]]:
        """Ask now for those that every step will need."""
        sets = range(len(self.training) if self._at_once else 0)
        return gather(self.training.totals, *map(self._every, sets))

    def _mixed(self, mixture: Array, which: int) -> tuple[Array, Array]:
        """Return `_products` of (J, K p) mixtures of each D_k x."""
        (averages, gram), along = self._every(which).result(), block_diag(mixture, 1)
        return averages @ along.T, along @ gram @ along.T

    def _fit(self, direction: Array, which: int) -> tuple[Array, Array]:
        """Return a and b, each (K,)."""
        if self._at_once:
            averages, gram = self._mixed(direction[None], which)
        else:
            averages, gram = self._products(which, _along, direction).result()
        slope = np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1], rcond=1e-12)[0]
        return averages @ np.r_[-slope, 1], slope

    def _gram(self, direction: Array, which: int) -> Array:
        """Return the products of D'b x. Where K is 1, b only scales them."""
        if self._at_once:
            return self._every(which).result()[1]
        return self._products(which, _sloped, self._fit(direction, which)[1]).result()[1]

    def linearise(self, candidates: Candidates) -> Future[Linearisation]:
        totals, each = self.sums().result()[0], []
        for direction, which in zip(candidates.directions, candidates.weighting, strict=True):
            gram = self._gram(direction, which)
            products, cross, squares = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
            slope = cross @ direction / (direction @ products @ direction + TINY)
            score, fall = slope * (cross - slope * products @ direction), slope * cross @ direction
            fit = [max(squares - fall, 0), fall] / totals[which]
            each.append((slope**2 * products, score, fit))
        information, score, fit = map(np.array, zip(*each, strict=True))
        return Future.of(
            Linearisation.of(self.training, candidates, Formed(information), score, fit)
        )

    def bar(self, rarity: Array) -> Array:
        """Akaike's 2, plus twice the log odds against a covariate."""
        return 2 + 2 * rarity

    def values(self, direction: Array, which: int, at: Array) -> Array:
        level, slope = self._fit(direction, which)
        return level + at[:, None] * slope

    def influence(self, direction: Array) -> ByRow[Influence]:
        training, fit = self.training, self._fit(direction, 0)
        return training.rows.by_row(
            _influence, training.residual(), training.weight(), direction, *fit
        )
