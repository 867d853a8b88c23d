"""The bootstrap: intervals and a joint region for the coefficients, and bands for the curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, stdtrit

from sitr._arrays import TINY, row_dot
from sitr._checks import as_finite, check_count, check_level
from sitr._document import Printable, Section, Table, number
from sitr._typing import Array
from sitr._warn import warn
from sitr.estimators._access import index_state
from sitr.estimators._single import SingleIndexEffect
from sitr.exceptions import ConvergenceWarning
from sitr.fitting._result import FitResult
from sitr.inference._resampling import Job, resample
from sitr.learners._constant import OfAverage
from sitr.learners.index._knots import Knots
from sitr.learners.index._newton import Candidates
from sitr.learners.index._uncertainty import interval_bandwidth
from sitr.learners.index._units import Units
from sitr.rules._effect import Curve
from sitr.rules._policy import read_index
from sitr.trial._basis import Arms

_KNOTS = 48  # Enough to draw a band.
_MAX_WEIGHT_VARIANCE = 1.3  # More uneven weights than this make sparse windows unstable.


def _weight_variance(fitted: FitResult) -> float:
    """Return the variance to give the weights, which is 1 in a large trial.

    The refits depend on in-sample residuals, which are too small by the factor 1 - leverage, and on
    estimated slopes, whose noise overstates the information by about as much. A larger variance
    corrects for both.
    """
    solver, trial, units = fitted.fit.index.solver, fitted.held, fitted.held.design.n_units
    share = 1.0
    if not solver.linear:
        profiler = solver.profiler()
        found = Candidates.of(fitted.index.direction, solver.bandwidth)
        weights = profiler.training.weights.held[0]
        profile = profiler(found, ("score", "pull", "residual", "slope"))
        gradient = row_dot(trial.centred, profile.slope[0])
        left_out = weights * profile.residual[0] * gradient
        kept = np.divide(profile.pull[0], left_out, out=np.ones(trial.n), where=left_out != 0)
        share = max(float(np.average(kept, weights=weights * gradient**2 + TINY)), 0.1)
    n_parameters = int(np.count_nonzero(fitted.index.direction)) + trial.k
    return float(np.clip(units / max(1, units - n_parameters) / share**3, 1, _MAX_WEIGHT_VARIANCE))


class _Refit(Job):
    """Refits with random weights. A resampled row's copies would defeat the leave-one-out fits."""

    rows_per_task = 40_000

    def __init__(self, fitted: FitResult):
        fit, self.trial, self.direction = fitted.fit.index, fitted.held, fitted.index.direction
        self.solver, self.weight_variance = fit.solver, _weight_variance(fitted)
        self.knots = Knots.on(self.trial.x @ self.direction, self.trial.arm, _KNOTS)
        self.scores = fitted.held_out.scores.held.values if fitted.form == "constant" else None
        if fitted.settings.method in ("u_only", "least_squares"):
            self.rows_per_task //= 4

    def curves(self, directions: Array, multipliers: Array) -> Array:
        if self.scores is not None:
            weights = multipliers * self.trial.design.w
            means = weights @ self.scores / weights.sum(axis=1, keepdims=True)
            return np.repeat(means[:, None], len(self.knots.points), axis=1)
        width = interval_bandwidth(self.solver)
        found = Candidates.of(directions, width, np.arange(len(directions)))
        profiler = self.solver.profiler().reweighted(multipliers)
        return profiler(found, ("curve",), np.tile(self.knots.points, (len(found), 1))).curve

    def run(self, rngs: Sequence[np.random.Generator]) -> tuple[Array, ...]:
        design = self.trial.design
        draws = [
            self.weight_variance * rng.standard_gamma(1 / self.weight_variance, design.n_units)
            for rng in rngs
        ]
        multipliers = design.to_rows(np.array(draws))
        solution = self.solver.solve(self.direction, multipliers)
        curves = self.curves(solution.directions, multipliers)
        return solution.directions, solution.converged, curves


@dataclass(frozen=True, repr=False, eq=False)
class BootstrapResult(Printable):
    """The draws of `bootstrap`.

    Attributes
    ----------
    coef : (B, p) array
        Each draw's coefficients; NaN in a draw that failed.
    n_failed : int
        Draws whose equation could not be solved. The methods use the others.
    """

    coef: Array
    n_failed: int
    _names: list[str]
    _estimate: Array  # the model's coefficients
    _scale: Array  # the encoded columns' standard deviations
    _reported: Curve  # these curves are on the user's index, and hold the user's g_1..g_K
    _centre: Curve
    _curves: list[Curve]
    _variance: Curve  # the sandwich variance, plus that due to the estimated coefficients
    _freedom: Curve
    _bound: float

    def conf_int(self, level: float = 0.95) -> Array:
        """Return percentile intervals for the coefficients, (p, 2)."""
        tail = (1 - check_level(level)) / 2
        return np.quantile(_solved_draws(self), [tail, 1 - tail], axis=0, method="weibull").T

    def contains(self, coef: ArrayLike, level: float = 0.95) -> bool:
        """Return whether `coef` lies in the joint confidence region.

        The region holds the share `level` of the draws that are nearest their mean, by Mahalanobis
        distance. Only directions are compared, so the scale of `coef` does not matter.
        """
        point = as_finite(coef, "coef")
        if point.shape != self._estimate.shape or not point.any():
            raise ValueError(f"coef must have shape {self._estimate.shape}, and not be all 0")
        vectors = np.vstack([self._estimate, point, _solved_draws(self)]) * self._scale
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        along = (vectors @ vectors[0])[:, None]
        across = (np.where(along < 0, -1, 1) * vectors - np.abs(along) * vectors[0])[1:]
        across -= across[1:].mean(axis=0)
        covariance = across[1:].T @ across[1:] / len(across)
        covariance += (1e-9 * np.trace(covariance) + 1e-24) * np.eye(len(covariance))
        distance = (across * np.linalg.solve(covariance, across.T).T).sum(axis=1)
        return bool(distance[0] <= np.quantile(distance[1:], check_level(level), method="weibull"))

    def band(
        self, t: ArrayLike, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[Array, Array]:
        """Return (lower, upper) limits for g_1..g_K at index values, each (m, K).

        A simultaneous band holds each g_k at all of `t` at once.
        """
        t, level = read_index(t), check_level(level)
        _solved_draws(self)
        centre = self._centre(t)
        errors = np.abs(np.array([curve(t) for curve in self._curves]) - centre)
        spread = np.sqrt((errors**2).mean(axis=0)) + TINY
        ratios = errors / spread
        ratios = ratios.max(axis=1, keepdims=True, initial=0) if simultaneous else ratios
        # The draws give a critical value at each point. It is turned into the same quantile of
        # Student's t, since a variance may rest on few patients.
        probability = ndtr(np.quantile(ratios, level, axis=0, method="weibull").clip(0, 6))
        margin = stdtrit(self._freedom(t), probability) * np.maximum(
            spread, np.sqrt(self._variance(t))
        )
        reported, most = self._reported(t), self._bound
        return np.clip(centre - margin, -most, reported), np.clip(centre + margin, reported, most)

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each coefficient, with its 95% limits."""
        lower, upper = self.conf_int().T.tolist()
        figures = {"estimate": self._estimate.tolist(), "lower": lower, "upper": upper}
        return {"covariate": list(self._names), **figures}

    def _sections(self) -> Sequence[Section]:
        blocks: list[str | Table] = [f"{len(self.coef)} draws, of which {self.n_failed} failed."]
        if len(self._curves) >= 2:
            columns = zip(self._names, self._estimate, self.conf_int(), strict=True)
            rows = [[name, number(c), f"{number(a)} to {number(b)}"] for name, c, (a, b) in columns]
            blocks.append(Table(["covariate", "coefficient", "95% CI"], rows))
        return [Section("Bootstrap", blocks)]


def _solved_draws(draws: BootstrapResult) -> Array:
    """Return the coefficients of the draws that did not fail. There must be at least two."""
    solved = draws.coef[~np.isnan(draws.coef).any(axis=1)]
    if len(solved) < 2:
        raise ValueError(f"{draws.n_failed} of {len(draws.coef)} draws failed; too few are left")
    return solved


def bootstrap(
    model: SingleIndexEffect,
    n_resamples: int = 999,
    *,
    n_jobs: int | None = None,
    random_state: Any = 0,
    progress: bool | None = None,
) -> BootstrapResult:
    """Refit the index and its curves under random weights on patients, or on clusters.

    The outcome model, the bandwidth and the form of the effect stay as fitted. Any selection of
    covariates is repeated.

    Parameters
    ----------
    model : fitted SingleIndexEffect
    n_resamples : int
    n_jobs : int, optional
        joblib workers. The count never changes a result.
    random_state : int, numpy.random.Generator or None
    progress : bool, optional
        Whether to show a progress bar. By default it appears after two seconds.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim3", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect(anchor=0).fit(trial.X, trial.y, trial.treatment)
    >>> draws = sitr.bootstrap(model, 199)
    >>> draws.conf_int().shape, draws.contains(model.coef_), draws.contains([1, 1])
    ((2, 2), True, False)
    """
    fitted, count = index_state(model, "bootstrap"), check_count(n_resamples, "n_resamples", 2)
    fitted.study.covariates.require_some("bootstrap")
    fitted.study.require_rows("bootstrap")
    with fitted.running():
        job = _Refit(fitted)
        draws = resample(job, fitted, count, n_jobs, random_state, progress, "bootstrap")
        return _summarise(fitted, job, *draws)


def _summarise(
    fitted: FitResult, job: _Refit, directions: Array, solved: Array, curves: Array
) -> BootstrapResult:
    count, to_link = len(directions), fitted.study.basis.to_link()
    anchor = fitted.settings.anchor
    if anchor is not None:
        solved &= directions[:, anchor] != 0

    def on_user_index(values: Array, units: Units) -> Curve:
        curve, order = job.knots.curve(values @ to_link), int(np.sign(units.factor))
        return Curve(units.to_user(curve.knots)[::order], curve.values[::order])

    values = job.curves(job.direction[None], np.ones((1, job.trial.n)))[0]
    centre = on_user_index(values, fitted.index.units)
    t, moved = fitted.index.units.from_user(centre.knots), np.zeros(centre.values.shape)
    fixed = job.knots.curve(values @ to_link)
    coef, drawn = np.full(directions.shape, np.nan), []
    for draw in np.flatnonzero(solved):
        units = Units.of(fitted.held, directions[draw], anchor)
        coef[draw] = units.coef
        drawn.append(on_user_index(curves[draw], units))
        moved += (fixed(units.from_user(centre.knots)) - centre.values) ** 2
    fit = fitted.fit
    errors = fit.index.at_root() if fit.varies else OfAverage.of(fitted.held_out.scores)
    covariance = errors.covariance(t).reshape(len(t), *to_link.shape)
    variance = np.einsum("ak,mab,bk->mk", to_link, covariance, to_link) + moved / max(1, len(drawn))
    freedom = np.where(to_link != 0, errors.freedom(t)[:, :, None], np.inf).min(axis=1)
    n_failed = count - len(drawn)
    if n_failed:
        warn(
            f"{n_failed} of {count} bootstrap draws did not converge. Intervals from the rest may "
            "be too narrow",
            ConvergenceWarning,
        )
    reported = fitted.policy.curve
    return BootstrapResult(
        coef=coef,
        n_failed=n_failed,
        _names=fitted.study.covariates.encoding.names,
        _estimate=fitted.index.units.coef,
        _scale=fitted.held.scale,
        _reported=Curve(reported.knots, reported.values @ to_link),
        _centre=centre,
        _variance=Curve(centre.knots, variance),
        _freedom=Curve(centre.knots, freedom),
        _curves=drawn,
        _bound=fitted.policy.bound if isinstance(fitted.study.basis, Arms) else np.inf,
    )
