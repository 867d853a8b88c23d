"""The posterior of a linear model's coefficients, under the prior that the terms have."""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners._weights import noticed
from sitr.learners.terms._axis import Axis, KnotProducts
from sitr.learners.terms._prior import SharedPrior
from sitr.learners.terms._propagation import propagate
from sitr.learners.terms._shapes import Shapes

_EVEN = KnotProducts(np.full(2, 0.5), np.zeros(1))
_LINE = Axis.of(np.ones(1), Shapes.line(np.array([-1.0, 1.0])), _EVEN)


@dataclass(frozen=True)
class Slopes:
    means: Array  # (Q,), and exactly 0 where one is probably noise
    covariance: Array  # (Q, Q)
    log_evidence: float  # against their all being 0

    @classmethod
    def of(cls, gram: Array, cross: Array, prior: SharedPrior) -> "Slopes":
        """The cross products are over the noise's variance."""
        sizes, count = np.sqrt(np.maximum(np.diag(gram), 1e-12)), len(cross)
        coupling = gram / np.outer(sizes, sizes)
        np.fill_diagonal(coupling, 1)
        scores, zero = list(np.multiply.outer(cross / sizes, [[-0.5], [0.5]])), np.zeros((2, 1))
        lines = [_LINE] * count, scores, [_EVEN] * count, [zero] * count
        posterior = propagate(*lines, coupling, np.ones(count), prior, None)
        whole = posterior.curves[0][0].means[:, 0, 0] / sizes
        squares, chances = (whole * sizes) ** 2, posterior.weighed.kinds.sum(axis=(1, 2))
        means = whole * noticed(chances, squares / (squares.sum() + TINY), squares)
        evidence = float(whole @ (cross - gram @ whole / 2) - posterior.cost)
        covariance = posterior.covariance / (np.outer(sizes, sizes) + TINY)
        return cls(means, covariance, evidence)
