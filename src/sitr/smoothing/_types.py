"""What passes between the engine and its backends. Arrays are C-ordered and checked."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._typing import Array

# Each kernel is (1 - u^2)^degree on |u| < 1.
KERNEL_DEGREES = {"epanechnikov": 1, "biweight": 2, "triweight": 3}

# The same as the constants in csrc/sitr, which give their reasons.
MAX_LEVERAGE = 0.95
CELL_SCALE = np.pi


@dataclass(frozen=True)
class LocalLinearInputs:
    index: Array  # (n,)
    y: Array  # (n,)
    z: Array  # (n, K)
    mean: Array  # (n, K)
    variance: Array  # (n, K, K)
    weights: Array | None  # (n,)
    covariates: Array | None  # (n, q)
    at: Array | None  # (m,)
    bandwidth: float
    degree: int


@dataclass(frozen=True)
class LocalLinearFit:
    """The local fit at m anchors. For a one-dimensional `z`, the K axes are dropped.

    Attributes
    ----------
    v0, v1, v2 : (m, K, K) arrays
        Weighted means of ``(z - mean) z' d**k``. NaN where the window is empty.
    alpha_c, alpha_1 : (m, K) arrays
        The effect and its slope. NaN where the window's system is singular.
    u_hat : (m, q, K, K) array or None
        The centring of each covariate. NaN where the window's variance is singular.
    ok : (m,) bool array
        Whether the window's system could be solved.
    """

    v0: Array
    v1: Array
    v2: Array
    alpha_c: Array
    alpha_1: Array
    u_hat: Array | None
    ok: Array


@dataclass(frozen=True)
class Problem:
    """The rows on which directions are evaluated.

    The local fit solves sum w K(d / h) [response - R'(a + b d)] I (x) (1, d) = 0, for regressors R
    and instruments I. With `level`, both gain a leading 1: a local intercept.
    """

    x: Array  # (n, p). Sorted windows read it by row and cells by column, copying it if need be.
    instrument: Array  # (n, K)
    regressor: Array | None  # (n, K); None: the instrument
    variance: Array | None  # (n, K, K), of the instrument; None: the same for every row
    arm: Array  # (n,) uint8
    last_arm: int
    min_per_arm: int  # each window is widened to hold this many of every arm
    level: bool
    degree: int

    @cached_property
    def by_row(self) -> Array:
        return np.ascontiguousarray(self.x)

    @cached_property
    def by_column(self) -> Array:
        return np.ascontiguousarray(self.x.T)


@dataclass(frozen=True)
class Request:
    """B evaluations. Directions should give an index of about unit variance."""

    directions: Array  # (B, p)
    bandwidths: Array  # (B,)
    responses: Array  # (W or 1, n)
    weights: Array | None  # (W, n); a row of weight 0 is absent
    weighting: Array  # (B,) int64: the row of `responses` and `weights` that each uses
    knots: Array | None  # (B, m), each row sorted
    centre: bool  # whether the score's covariates are centred by u-hat
    fineness: int = 1  # a multiple of the usual number of cells, where cells are used

    def take(self, items: Array) -> "Request":
        """Return some of the evaluations, without their knots."""
        each = {
            name: getattr(self, name)[items] for name in ("directions", "bandwidths", "weighting")
        }
        return replace(self, knots=None, **each)

    def rows(self, item: int) -> tuple[Array, Array]:
        """Return one evaluation's response and weights, each (n,)."""
        response = self.responses[self.weighting[item] % len(self.responses)]
        if self.weights is None:
            return response, np.ones(len(response))
        return response, self.weights[self.weighting[item]]


@dataclass(frozen=True)
class Profile:
    """The results for a Request; empty where not asked for. Below, q = instrument'b."""

    fit: Array  # (B, 2): leave-one-out mean squared error, and the effect's gain in it
    score: Array  # (B, p + 1): sum w residual q (x, 1), less the centring
    information: Array  # (B, p + 1, p + 1): sum w q^2 (x, 1)(x, 1)'
    pull: Array  # (B, n): each row's factor of (x, 1) in the score
    residual: Array  # (B, n): leave-one-out
    slope: Array  # (B, n, K): b
    curve: Array  # (B, m, K): a at the knots

    def fill(
        self, item: int, x: Array, slope: Array, residual: Array, pull: Array, curvature: Array
    ) -> None:
        """Fill what was asked for of one evaluation, from values by row. `curvature` is w q^2."""
        for out, values in ((self.slope, slope), (self.residual, residual), (self.pull, pull)):
            if out.size:
                out[item] = values
        if self.score.size:
            self.score[item] = np.append(pull @ x, pull.sum())
        if self.information.size:
            extended = np.column_stack([x, np.ones(len(x))])
            self.information[item] = (extended.T * curvature) @ extended


@dataclass(frozen=True)
class CellMoments:
    """Sums over the rows in each cell of B indexes t."""

    # With v = (1, instrument, response):
    products: Array  # (B, cells, 3, K + 2, K + 2): sum w t^j v v'
    counts: Array  # (B, cells, arms)
