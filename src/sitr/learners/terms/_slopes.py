"""The posterior of a linear model's coefficients, under the prior that the terms have."""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners._weights import retained_share
from sitr.learners.terms._prior import HYPERPRIOR
from sitr.smoothing._sum_types import Basis, KnotProducts, SharedPrior, SumLikelihood
from sitr.smoothing._sums import propagate

_ENDS, _ONE, _NONE = np.array([[-1.0], [1.0]]), np.ones(1), np.zeros(1)
_EVEN = KnotProducts(np.full(2, 0.5), np.zeros(2))
_LINE = Basis(_EVEN, _ENDS, _ONE, _ENDS, _NONE, _ONE[None], _NONE)


@dataclass(frozen=True)
class Slopes:
    means: Array  # (Q,), and exactly 0 where one is probably noise
    covariance: Array  # (Q, Q)
    log_evidence: float  # against their all being 0

    @classmethod
    def of(cls, gram: Array, cross: Array, prior: SharedPrior) -> "Slopes":
        """`gram` is X'X and `cross` is X'y, both divided by the residual variance."""
        sizes, count = np.sqrt(np.maximum(gram.diagonal(), 1e-12)), len(cross)
        scale = sizes[:, None] * sizes
        np.fill_diagonal(coupling := np.ascontiguousarray(gram / scale), 1)
        scores = ((cross / sizes)[:, None] * [-0.5, 0.5]).reshape(-1, 1)
        even = KnotProducts(np.full(2 * count, 0.5), np.zeros(2 * count))
        lines = SumLikelihood([_LINE] * count, scores, even, 0 * scores, coupling, np.ones(count))
        posterior = propagate(lines, prior, HYPERPRIOR)
        whole = posterior.means[1::2, 0] / sizes
        squares, probabilities = (whole * sizes) ** 2, posterior.kinds.sum(axis=(1, 2))
        means = whole * retained_share(probabilities, squares / (squares.sum() + TINY), squares)
        evidence = float(whole @ (cross - gram @ whole / 2) - posterior.cost)
        return cls(means, posterior.covariance / (scale + TINY), evidence)
