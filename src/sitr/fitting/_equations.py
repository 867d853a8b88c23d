"""The paper's four estimating equations for the direction, each with its own estimate of g.

Below, r is the response, R the regressors, D the centred treatment, S its covariance, and (a, b)
the local fit's value and slope. Scores are on the standardised covariates.
"""

from dataclasses import dataclass

import numpy as np

from sitr._checks import as_finite
from sitr._typing import Array
from sitr.fitting._bandwidth import pilot_bandwidth
from sitr.fitting._profiler import Candidates, Profiler
from sitr.fitting._settings import IndexFunction, Settings
from sitr.fitting._units import Units
from sitr.smoothing._composed import widen_windows


@dataclass(frozen=True)
class Influence:
    """Row i adds error_i'(x_il I - u_l) loading_i to the score; u is weighted by `metric`."""

    error: Array  # (n, K)
    loading: Array  # (n, K)
    metric: Array  # (n or 1, K, K)
    sensitivity: Array | None  # (n, K): in place of `error`, gives J for A = sum J J'


class _Sorted:
    """One candidate's rows, in order of its index."""

    def __init__(self, profiler: Profiler, candidates: Candidates, item: int):
        self.profiler, trial, problem = profiler, profiler.trial, profiler.problem
        self.direction, self.bandwidth = candidates.directions[item], candidates.bandwidths[item]
        index = trial.x @ self.direction
        self.order = order = np.argsort(index)
        self.index, self.weights = (
            index[order],
            profiler.row_weights(candidates.weighting[item])[order],
        )
        self.response, self.centred = profiler.response[order], trial.centred[order]
        self.regressor = self.centred if problem.regressor is None else problem.regressor[order]
        variance = trial.randomization.variance
        self.variance = np.broadcast_to(variance, (trial.n, trial.k, trial.k))[order]

    def smooth(
        self, values: Array, orders: int = 1, at: Array | None = None, widen: bool = False
    ) -> Array:
        """Return kernel moments of (n, ...) values, shaped (orders, anchors, ...)."""
        problem, at = self.profiler.problem, self.index if at is None else at
        widths = np.full(len(at), self.bandwidth)
        if widen:
            arm = problem.arm[self.order]
            widths = widen_windows(self.index, arm, at, self.bandwidth, problem.min_per_arm)
        columns = np.column_stack([self.weights, values.reshape(len(values), -1)])
        moments = self.profiler.engine.window_moments(
            self.index, columns, at, widths, problem.degree, orders
        )
        return np.moveaxis(moments[:, :, 1:], 1, 0).reshape(orders, len(at), *values.shape[1:])

    def local_fit(self, matrix: Array, side: Array, degree: int, at: Array | None = None) -> Array:
        """Solve sum w K [side - matrix (a + b d)] (1, d) = 0; return (anchors, degree + 1, K)."""
        k = side.shape[1]
        terms = np.concatenate([matrix, side[:, :, None]], axis=2) * self.weights[:, None, None]
        moments = self.smooth(terms, 2 * degree + 1, at, widen=True)
        powers = range(degree + 1)
        system = np.block([[moments[r + c, :, :, :k] for c in powers] for r in powers])
        sides = np.hstack([moments[r, :, :, k] for r in powers])
        return _solve(system, sides).reshape(-1, degree + 1, k)

    def unsort(self, values: Array) -> Array:
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored


def _solve(matrices: Array, sides: Array) -> Array:
    ridge = 1e-9 * np.abs(np.einsum("jaa->j", matrices)) + 1e-300
    matrices = matrices + ridge[:, None, None] * np.eye(matrices.shape[1])
    return np.linalg.solve(matrices, sides[:, :, None])[:, :, 0]


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nab,nb->na", matrices, vectors)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("nk,nk->n", a, b)


def _call(function: IndexFunction, name: str, index: Array, widths: tuple[int, ...]) -> Array:
    """Evaluate a function of the user's at the user's index, as (n, one of `widths`)."""
    values = as_finite(function(index), f"{name}(t)")
    if values.ndim == 0 or (values.shape == index.shape and name != "u_star"):
        return np.broadcast_to(values.reshape(-1, 1), (len(index), widths[0]))
    values = values.reshape(len(values), -1)
    if len(values) != len(index) or values.shape[1] not in widths:
        raise ValueError(f"{name}(t) must have shape {(len(index), widths[0])}; got {values.shape}")
    return values


@dataclass(frozen=True)
class Efficient:
    """Method I: sum (r - R'a) D'(x - u) b."""

    profiler: Profiler
    settings: Settings
    to_link: Array  # (K, K): takes a row of curves to the user's g_1..g_K

    undersmoothing = 1.0  # the equation's bandwidth, over the curve's best
    has_information = True  # whether the information approximates the score's slope

    def score(self, candidates: Candidates) -> Array:
        return self.profiler(candidates, ("score",), centre=True).score[:, :-1]

    def curve(self, candidate: Candidates, knots: Array) -> Array:
        return self.profiler(candidate, ("curve",), knots[None]).curve[0]

    def curve_bandwidth(self, best: float) -> float:
        """Return the bandwidth for this method's g, given the best for a local line."""
        return best

    def influence(self, candidate: Candidates) -> Influence:
        # In-sample residuals are too small where windows are sparse, and the intervals under-cover.
        trial, profile = self.profiler.trial, self.profiler(candidate, ("residual", "slope"))
        error = trial.centred * profile.residual[0, :, None]
        return Influence(error, profile.slope[0], trial.randomization.variance, trial.centred)

    def remainder(self, candidate: Candidates) -> Array | None:
        """Return any error in the score, (p,), that the influence terms leave out."""
        return None

    def user_index(self, direction: Array, t: Array) -> Array:
        return Units.of(self.profiler.trial, direction, self.settings.anchor).to_user(t)


class GOnly(Efficient):
    """Method III: sum (r - R'a) D'b (x - u*). Profiling g gives it Method I's influence."""

    undersmoothing = 0.45

    def remainder(self, candidate: Candidates) -> Array | None:
        # At this method's root, Method I's score is the second-order error that u* lets through.
        return super().score(candidate)[0]

    def score(self, candidates: Candidates) -> Array:
        trial, u_star, anchor = self.profiler.trial, self.settings.u_star, self.settings.anchor
        profile = self.profiler(candidates, ("score",) if u_star is None else ("score", "pull"))
        score = profile.score[:, :-1] + profile.score[:, -1:] * trial.centre / trial.scale
        if u_star is not None:
            widths = (trial.p,) if anchor is None else (trial.p, trial.p - 1)
            for item, direction in enumerate(candidates.directions):
                centring = _call(
                    u_star, "u_star", self.user_index(direction, trial.x @ direction), widths
                )
                total = profile.pull[item] @ centring
                if anchor is not None and len(total) < trial.p:
                    total = np.insert(total, anchor, 0)
                score[item] -= total / trial.scale
        return score


class UOnly(Efficient):
    """Method II: sum (r - R'g*) D'(x - u) h*, with g from a local constant afterwards."""

    undersmoothing = 0.25  # Nothing else cancels the bias of u here.
    has_information = False

    def _guesses(self, rows: _Sorted) -> tuple[Array, Array]:
        index, k = self.user_index(rows.direction, rows.index), self.profiler.trial.k
        g_star, h_star = self.settings.g_star, self.settings.h_star
        to_internal = np.linalg.inv(self.to_link)
        g = np.zeros((len(index), k)) if g_star is None else _call(g_star, "g_star", index, (k,))
        h = np.ones((len(index), k)) if h_star is None else _call(h_star, "h_star", index, (k,))
        return g @ to_internal, h @ to_internal

    def score(self, candidates: Candidates) -> Array:
        scores = []
        for item in range(len(candidates)):
            rows = _Sorted(self.profiler, candidates, item)
            g, h = self._guesses(rows)
            error = (
                rows.centred * (rows.weights * (rows.response - _dot(rows.regressor, g)))[:, None]
            )
            variance = rows.variance * rows.weights[:, None, None]
            ratio = _solve(rows.smooth(variance)[0], error)[:, :, None] * h[:, None, :]
            pull = _dot(error, h) - (variance * rows.smooth(ratio)[0]).sum(axis=(1, 2))
            scores.append(rows.unsort(pull) @ self.profiler.trial.x)
        return np.array(scores)

    def _local_constant(self, rows: _Sorted, at: Array | None = None) -> Array:
        products = rows.centred[:, :, None] * rows.regressor[:, None, :]
        return rows.local_fit(products, rows.centred * rows.response[:, None], 0, at)[:, 0]

    def curve_bandwidth(self, best: float) -> float:
        # A local constant is biased by any slope, so it cannot use a local line's wide window.
        return self.settings.bandwidth or min(best, pilot_bandwidth(self.profiler.trial.n)) / 2

    def curve(self, candidate: Candidates, knots: Array) -> Array:
        return self._local_constant(_Sorted(self.profiler, candidate, 0), knots)

    def influence(self, candidate: Candidates) -> Influence:
        rows = _Sorted(self.profiler, candidate, 0)
        g, h = self._guesses(rows)
        error = rows.centred * (rows.response - _dot(rows.regressor, g))[:, None]
        error -= _times(rows.variance, self._local_constant(rows) - g)
        variance = self.profiler.trial.randomization.variance
        return Influence(rows.unsort(error), rows.unsort(h), variance, None)


class LeastSquares(Efficient):
    """Method IV: minimise sum_j sum_i w_ij |D_i r_i - S_i (a_j + b_j d_ij)|^2.

    The score is its gradient with the weights w_ij held at the current direction.
    """

    undersmoothing = 0.7
    has_information = False

    def _fit(self, rows: _Sorted, at: Array | None = None) -> tuple[Array, Array, Array]:
        square = rows.variance @ rows.variance
        side = _times(rows.variance, rows.centred * rows.response[:, None])
        return square, side, rows.local_fit(square, side, 1, at)

    def score(self, candidates: Candidates) -> Array:
        scores = []
        for item in range(len(candidates)):
            rows = _Sorted(self.profiler, candidates, item)
            square, side, fit = self._fit(rows)
            slope = fit[:, 1] * (rows.weights / rows.smooth(rows.weights)[0])[:, None]
            # Swap the sums. Smoothing over anchors j measures d from i, so its sign turns.
            moments = rows.smooth(fit[:, :, :, None] * slope[:, None, None, :], 3)
            fitted = moments[0, :, 0] - moments[1, :, 1]
            pull = _dot(side, rows.smooth(slope)[0]) - (square * fitted).sum(axis=(1, 2))
            pull *= rows.weights
            scores.append(rows.unsort(pull) @ self.profiler.trial.x)
        return np.array(scores)

    def curve(self, candidate: Candidates, knots: Array) -> Array:
        return self._fit(_Sorted(self.profiler, candidate, 0), knots)[2][:, 0]

    def influence(self, candidate: Candidates) -> Influence:
        rows = _Sorted(self.profiler, candidate, 0)
        square, side, fit = self._fit(rows)
        error, slope = rows.unsort(side - _times(square, fit[:, 0])), rows.unsort(fit[:, 1])
        return Influence(error, slope, rows.unsort(square), None)


EQUATIONS = {
    "efficient": Efficient,
    "u_only": UOnly,
    "g_only": GOnly,
    "least_squares": LeastSquares,
}
