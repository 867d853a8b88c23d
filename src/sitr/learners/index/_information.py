"""The (B, p, p) information on B directions: formed whole, or a row at a time."""

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.trial._one_hot import OneHot


class Formed:
    """Information matrices that are stored whole."""

    def __init__(self, matrices: Array):
        self._matrices, self.diagonal = matrices, np.einsum("bjj->bj", matrices)

    def rows(self, covariates: Array) -> Array:
        return self._matrices[np.arange(len(covariates)), covariates]

    def times(self, directions: Array) -> Array:
        return row_dot(self._matrices, directions[:, None])

    def whole(self) -> Array:
        return self._matrices


class OnDemand:
    """Sum f (x - m)(x - m)', for (B, n) factors f and the means m that they give."""

    def __init__(self, x: Array, squares: Array, factors: Array):
        self._x, self._factors, self._total = x, factors, factors.sum(axis=1, keepdims=True) + TINY
        self.means = factors @ x / self._total
        self.diagonal = np.maximum(factors @ squares - self._total * self.means**2, 0)

    def _with(self, values: Array) -> Array:
        weighted = self._factors * values
        return weighted @ self._x - weighted.sum(axis=1, keepdims=True) * self.means

    def rows(self, covariates: Array) -> Array:
        return self._with(self._x[:, covariates].T)

    def times(self, directions: Array) -> Array:
        return self._with(directions @ self._x.T)

    def whole(self) -> Array:
        each = zip(self.means, np.sqrt(self._factors), strict=True)
        matrices = np.array([(weighted := (self._x - m).T * root) @ weighted.T for m, root in each])
        np.einsum("bjj->bj", matrices)[:] = self.diagonal
        return matrices


class Expanded:
    """The (B, L, L) information on the weights of one-hot covariates. It is singular."""

    def __init__(self, encoded: Formed | OnDemand, one_hot: OneHot):
        self._encoded, self._one_hot, shape = encoded, one_hot, encoded.diagonal.shape
        added = [encoded.times(np.broadcast_to(each, shape)) @ each for each in one_hot.added]
        self.diagonal = np.column_stack([encoded.diagonal, *np.maximum(added, 0)])[:, one_hot.order]

    def rows(self, covariates: Array) -> Array:
        return self._one_hot.expand(self._encoded.times(self._one_hot.directions(covariates)))

    def times(self, weights: Array) -> Array:
        return self._one_hot.expand(self._encoded.times(self._one_hot.direction(weights)))

    def whole(self) -> Array:
        return self._one_hot.expand(self._one_hot.expand(self._encoded.whole()), axis=1)


Information = Formed | OnDemand | Expanded
