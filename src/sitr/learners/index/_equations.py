"""The paper's four estimating equations for the direction, each with its own estimate of g.

Below, r is the response, R the regressors, D the centred treatment, S its covariance, and (a, b)
the local fit's value and slope. Scores are on the standardised covariates.
"""

from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._checks import as_finite
from sitr._typing import Array
from sitr.learners._settings import IndexFunction, Settings
from sitr.learners.index._covariance import Influence
from sitr.learners.index._newton import Candidates
from sitr.learners.index._profiler import Profiler
from sitr.learners.index._units import Units
from sitr.learners.index._windows import pilot_bandwidth
from sitr.smoothing._composed import widen_windows
from sitr.smoothing._engine import current_engine
from sitr.trial._trial import Trial

_FLAT = 0.25  # the squared cosine of h* with g', below which Method II's equation is nearly flat


class _Sorted:
    """One candidate's rows, in order of its index."""

    def __init__(self, profiler: Profiler, candidates: Candidates, item: int):
        self.profiler, trial, problem = profiler, profiler.training.held, profiler.problem
        self.direction, self.bandwidth = candidates.directions[item], candidates.bandwidths[item]
        index = trial.x @ self.direction
        self.order = order = np.argsort(index)
        self.index, which = index[order], candidates.weighting[item]
        self.weights = profiler.training.weights.held[which, order]
        self.response = profiler.training.residual(which).held[order]
        self.centred = trial.centred[order]
        self.regressor = self.centred if problem.regressor is None else problem.regressor[order]
        variance = trial.design.propensity.variance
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
        moments = current_engine().window_moments(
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
    ridge = 1e-9 * np.abs(np.einsum("jaa->j", matrices)) + TINY
    matrices = matrices + ridge[:, None, None] * np.eye(matrices.shape[1])
    return np.linalg.solve(matrices, sides[:, :, None])[:, :, 0]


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

    undersmoothing = 1.0  # the equation's bandwidth, over the curve's best
    has_information = True  # whether the information approximates the score's slope

    @property
    def trial(self) -> Trial:
        return self.profiler.training.held

    def score(self, candidates: Candidates) -> Array:
        return replace(self.profiler, centre=True)(candidates, ("score",)).score[:, :-1]

    def curve(self, candidate: Candidates, knots: Array) -> Array:
        return self.profiler(candidate, ("curve",), knots[None]).curve[0]

    def curve_bandwidth(self, best: float) -> float:
        """Return the bandwidth for this method's g, given the best for a local line."""
        return best

    def influence(self, candidate: Candidates) -> Influence:
        # In-sample residuals are too small where windows are sparse, and the intervals under-cover.
        profile, trial = self.profiler(candidate, ("residual", "slope")), self.trial
        error = trial.centred * profile.residual[0, :, None]
        return Influence(error, profile.slope[0], trial.design.propensity.variance, trial.centred)

    def is_flat(self, candidate: Candidates) -> bool:
        """Whether the score's Jacobian is nearly 0, although the curve has a slope."""
        return False

    def user_index(self, direction: Array, t: Array) -> Array:
        return Units.of(self.trial, direction, self.settings.anchor).to_user(t)


class GOnly(Efficient):
    """Method III: sum (r - R'a) D'b (x - u*). Profiling g gives Method I's influence function."""

    undersmoothing = 0.45  # With u* in place of u, the bias of g does not cancel.

    def score(self, candidates: Candidates) -> Array:
        trial, u_star, anchor = self.trial, self.settings.u_star, self.settings.anchor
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
        index, k = self.user_index(rows.direction, rows.index), self.trial.k
        g_star, h_star = self.settings.g_star, self.settings.h_star
        to_internal = np.linalg.inv(self.settings.to_link)
        g = np.zeros((len(index), k)) if g_star is None else _call(g_star, "g_star", index, (k,))
        h = np.ones((len(index), k)) if h_star is None else _call(h_star, "h_star", index, (k,))
        return g @ to_internal, h @ to_internal

    def score(self, candidates: Candidates) -> Array:
        scores = []
        for item in range(len(candidates)):
            rows = _Sorted(self.profiler, candidates, item)
            g, h = self._guesses(rows)
            error = (
                rows.centred
                * (rows.weights * (rows.response - row_dot(rows.regressor, g)))[:, None]
            )
            variance = rows.variance * rows.weights[:, None, None]
            ratio = _solve(rows.smooth(variance)[0], error)[:, :, None] * h[:, None, :]
            pull = row_dot(error, h) - (variance * rows.smooth(ratio)[0]).sum(axis=(1, 2))
            score = rows.unsort(pull) @ self.trial.x
            if not self.settings.literal:
                # A local constant is biased by x's trend in the index, which is known: take it out.
                score -= (pull @ rows.index) * (self.trial.correlation @ rows.direction)
            scores.append(score)
        return np.array(scores)

    def is_flat(self, candidate: Candidates) -> bool:
        """The Jacobian is proportional to the mean of h* g'. With h* = 1, that is 0 for a U."""
        rows = _Sorted(self.profiler, candidate, 0)
        slope = self.profiler(candidate, ("slope",)).slope[0, rows.order]
        pulls = np.array([row_dot(rows.centred, h) for h in (self._guesses(rows)[1], slope)])
        products = (pulls * rows.weights) @ pulls.T
        return bool(products[0, 1] ** 2 < _FLAT * products[0, 0] * products[1, 1])

    def _local_constant(self, rows: _Sorted, at: Array | None = None) -> Array:
        products = rows.centred[:, :, None] * rows.regressor[:, None, :]
        return rows.local_fit(products, rows.centred * rows.response[:, None], 0, at)[:, 0]

    def curve_bandwidth(self, best: float) -> float:
        # A local constant is biased by any slope, so it cannot use a local line's wide window.
        return self.settings.bandwidth or min(best, pilot_bandwidth(self.trial.n)) / 2

    def curve(self, candidate: Candidates, knots: Array) -> Array:
        return self._local_constant(_Sorted(self.profiler, candidate, 0), knots)

    def influence(self, candidate: Candidates) -> Influence:
        rows = _Sorted(self.profiler, candidate, 0)
        g, h = self._guesses(rows)
        error = rows.centred * (rows.response - row_dot(rows.regressor, g))[:, None]
        error -= row_dot(rows.variance, (self._local_constant(rows) - g)[:, None])
        variance = self.trial.design.propensity.variance
        return Influence(rows.unsort(error), rows.unsort(h), variance, None)


class LeastSquares(Efficient):
    """Method IV: minimise sum_j sum_i w_ij |D_i r_i - S_i (a_j + b_j d_ij)|^2.

    The score is its gradient with the weights w_ij held at the current direction.
    """

    undersmoothing = 0.7  # A wide window's bias in b shifts the root.
    has_information = False

    def _fit(self, rows: _Sorted, at: Array | None = None) -> tuple[Array, Array, Array]:
        square = rows.variance @ rows.variance
        side = row_dot(rows.variance, rows.centred[:, None]) * rows.response[:, None]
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
            pull = row_dot(side, rows.smooth(slope)[0]) - (square * fitted).sum(axis=(1, 2))
            pull *= rows.weights
            scores.append(rows.unsort(pull) @ self.trial.x)
        return np.array(scores)

    def curve(self, candidate: Candidates, knots: Array) -> Array:
        return self._fit(_Sorted(self.profiler, candidate, 0), knots)[2][:, 0]

    def influence(self, candidate: Candidates) -> Influence:
        rows = _Sorted(self.profiler, candidate, 0)
        square, side, fit = self._fit(rows)
        error, slope = rows.unsort(side - row_dot(square, fit[:, :1])), rows.unsort(fit[:, 1])
        return Influence(error, slope, rows.unsort(square), None)


EQUATIONS = {
    "efficient": Efficient,
    "u_only": UOnly,
    "g_only": GOnly,
    "least_squares": LeastSquares,
}
