"""The randomization test of no effect for anyone, and the region where treatment helps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from sitr._arrays import TINY
from sitr._checks import check_count, check_level
from sitr._document import Printable, Section, number, pvalue
from sitr._typing import Array
from sitr.estimators._access import index_state
from sitr.estimators._single import SingleIndexEffect
from sitr.fitting._result import FitResult
from sitr.inference._resampling import Job, resample
from sitr.learners._one_index import Projected
from sitr.learners.index._newton import Candidates
from sitr.learners.index._profiler import Profiler
from sitr.learners.index._search import QUICK, best_basins
from sitr.learners.index._windows import pilot_bandwidth
from sitr.nuisance._adjusted import adjust_block
from sitr.nuisance._baseline import OutcomeModel
from sitr.nuisance._interactions import chi_squared, interactions
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import Curve
from sitr.rules._policy import read_index
from sitr.trial._redraw import Redraw
from sitr.trial._trial import Trial
from sitr.trial._warnings import warn_if_crossovers
from sitr.trial.tables._columns import Label

# Each draw has its own index, so curves are compared at the same quantiles of their indexes.
# These are symmetric about the median, so that reversing a curve changes the sign of its index.
_RANKS = np.linspace(0.01, 0.99, 50)

Intervals = list[tuple[float, float]]


class _Rerandomize(Job):
    """Repeats the search for an index after re-randomizing treatment.

    Nothing that the test statistics hold fixed may depend on the observed assignment.
    """

    rows_per_task = 10_000

    def __init__(self, fitted: FitResult):
        self.trial, self.settings = fitted.held, fitted.settings  # on the outcome's own scale
        self.redraw = Redraw.of(fitted.study, self.trial)
        # The outcome model's folds, and its fit, would otherwise depend on the real treatment.
        blind = replace(self.trial, centred=0 * self.trial.centred, arm=0 * self.trial.arm)
        fixed = self.settings.fixed_baseline and self.settings.regularize
        baseline = OutcomeModel(Rows(blind, self.settings.seed), self.settings.learner, fixed)
        self.residual = baseline.residual().held
        self.bandwidth = self.settings.bandwidth or pilot_bandwidth(self.trial.n)
        # The model's bandwidth depends on the observed assignment. So it is used for the curves,
        # but not for the p-value. A narrow one is used too, since a wide window flattens a peak.
        chosen = fitted.fit.index.solver.windows.bandwidth
        self.curve_bandwidths = chosen, min(chosen, self.bandwidth)

    def profiler(self, trial: Trial) -> Profiler:
        training = Training.of_all_rows(Rows(trial, self.settings.seed), ByRow(self.residual))
        return Profiler.of(training, self.settings.degree)

    def curves_along(self, profiler: Profiler, direction: Array) -> tuple[Array, Array]:
        """Return knots, and (knots, 2, K) curves: by the model's window, and by a narrow one."""
        knots = np.quantile(self.trial.x @ direction, _RANKS)
        each = (Candidates.of(direction, bandwidth) for bandwidth in self.curve_bandwidths)
        curves = [profiler(found, ("curve",), knots[None]).curve[0] for found in each]
        return knots, np.stack(curves, axis=1)

    def statistics(self, trial: Trial) -> tuple[Array, Array, Array]:
        """Return the curves along the best direction found, the constant effect, and chi-squareds.

        The chi-squareds are of that direction, the largest linear interaction, the sum of the
        linear interactions, and the largest nonlinear interaction.
        """
        profiler = self.profiler(trial)
        found = best_basins(profiler, self.settings.regularize, np.array([self.bandwidth]), QUICK)
        rows = profiler.training.rows
        lines, bends = (
            chi_squared(interactions(rows, ByRow(self.residual), rows.weights, bent).result())
            for bent in (False, True)
        )
        # The gain is capped, since even one inflated draw in a hundred can set the critical value.
        gain = replace(profiler, capped=True).gain(found)
        squares = np.r_[gain, lines.max(), lines.sum(), bends.max()]
        average = adjust_block(trial, self.residual).average
        return self.curves_along(profiler, found.directions[0])[1], average, squares

    def run(self, rngs: Sequence[np.random.Generator]) -> tuple[Array, ...]:
        results = [self.statistics(self.redraw(rng)) for rng in rngs]
        return tuple(np.array(part) for part in zip(*results, strict=True))


@dataclass(frozen=True, repr=False, eq=False)
class PermutationResult(Printable):
    """The outcome of `permutation_test`.

    Attributes
    ----------
    pvalue : float
        For the hypothesis that treatment changes no patient's outcome.
    benefit_region : list of (low, high)
        Intervals of the index where some treatment beats the control. Empty if none is shown.
    benefit_regions : dict
        The same for each arm, or for each of a few doses against the lowest in range.
    level : float
        With no effect, the probability of reporting any region is at most 1 - level.
    n_permutations : int
    """

    pvalue: float
    benefit_region: Intervals
    benefit_regions: dict[Label, Intervals]
    level: float
    n_permutations: int
    _knots: Array  # on the user's index
    _draws: Array  # (B, knots, K), in the fit's own basis
    _observed: Array  # (knots, K), along the model's index
    _to_link: Array
    _constant: bool

    def _envelope(self, weights: Array, level: float) -> Curve:
        # A draw's index has no natural sign, so each curve counts both ways round.
        both = np.concatenate([self._draws, self._draws[:, ::-1]]) @ weights
        return Curve(self._knots, np.quantile(both, check_level(level), axis=0))

    def quantile_curve(self, t: ArrayLike, level: float = 0.95) -> Array:
        """Return the pointwise quantile of g_1..g_K under no effect, (m, K).

        With no effect, a fitted curve crosses it somewhere far more often than 1 - level.
        """
        return self._envelope(self._to_link, level)(read_index(t))

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe of one row."""
        names = "pvalue", "benefit_region", "level", "n_permutations"
        return {name: [getattr(self, name)] for name in names}

    def _sections(self) -> Sequence[Section]:
        where = "; ".join(f"{number(low)} to {number(high)}" for low, high in self.benefit_region)
        if not where:
            finding = "No region of the index shows a benefit."
        elif self._constant:
            finding = "Treatment helps on average, and is taken to help everyone alike."
        else:
            finding = (
                f"Treatment helps where the index is {where} ({self.level:.0%} confidence). Where "
                "patients are few, that rests on the smoothed curve, which can miss harm to some."
            )
        verdict = f"{pvalue(self.pvalue)}, from {self.n_permutations} re-randomizations"
        lines = [f"No effect for anyone: {verdict}.", finding]
        return [Section("Permutation test", lines)]


def curves_of(test: PermutationResult, weights: Array, levels: Sequence[float]) -> list[Curve]:
    """Return (K, J) contrasts of the trial's curve, and then their quantiles under no effect."""
    observed = Curve(test._knots, test._observed @ weights)
    return [observed, *(test._envelope(weights, level) for level in levels)]


def _standardise(values: Array) -> tuple[Array, Array]:
    """Divide (draws, knots, ...) by their root mean square, pooled over both signs of index."""
    square = (values**2).mean(axis=0)
    spread = np.sqrt((square + square[::-1]) / 2) + TINY
    return values / spread, spread


def _joint_pvalue(squares: Array) -> float:
    """Return the first draw's p-value, by the most extreme of its (draws, J) chi-squareds.

    Each is standardised by its quantiles over the draws. Ranks would tie instead: each statistic
    has its own most extreme draw, so p could not be under J / draws.
    """
    roots = np.sqrt(squares - squares.min(axis=0))
    median, upper = np.quantile(roots, [0.5, 0.9], axis=0)
    largest = ((roots - median) / (upper - median + 1e-9)).max(axis=1)
    return float((largest >= largest[0] - 1e-9).mean())


def _extended(excess: Array, benefit: Array, detailed: Array) -> Array:
    """Extend each run of positive `excess`, while the benefit exceeds its minimum over that run.

    The standard error grows toward the ends of the index, which would leave out those who gain
    most. A wide window would hide harm to a few of them, so the `detailed` benefit, from a narrow
    window, must be positive too.
    """
    (runs, count), excess = ndimage.label(excess > 0), excess.copy()
    for run in runs == np.arange(1, count + 1)[:, None]:
        gains_more = (benefit > max(0, benefit[run].min())) & (detailed > 0)
        reached = ndimage.binary_propagation(run, mask=gains_more)
        excess[reached & (excess <= 0)] = TINY
    return excess


def _runs(knots: Array, excess: Array, ends: Array) -> Intervals:
    """Return the intervals where `excess` is positive, taking its end values out to `ends`."""
    knots, excess = np.r_[ends[0], knots, ends[1]], np.r_[excess[0], excess, excess[-1]]
    at = np.flatnonzero(np.diff(excess > 0))
    crossings = knots[at] + np.diff(knots)[at] * excess[at] / (excess[at] - excess[at + 1])
    edges = np.r_[knots[:1][excess[:1] > 0], crossings, knots[-1:][excess[-1:] > 0]]
    return [(float(low), float(high)) for low, high in edges.reshape(-1, 2)]


def permutation_test(
    model: SingleIndexEffect,
    n_permutations: int = 999,
    *,
    level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Any = 0,
    progress: bool | None = None,
) -> PermutationResult:
    """Test that treatment changes no one's outcome, and find where it helps.

    Treatment is drawn again from the design, or permuted among patients with the same propensity
    score, and the search for an index is repeated each time. The p-value combines the evidence of
    the average effect, of the curve along the index, and of the covariates' interactions with
    treatment. The statistics are of differences, even for a model on the ratio scale. With
    censoring the test is approximate, since the censoring models are held fixed.

    Parameters
    ----------
    model : fitted SingleIndexEffect
    n_permutations : int
    level : float
        The confidence of the benefit region, over the whole curve and all arms.
    n_jobs, random_state, progress
        As for `bootstrap`.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim3", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect(anchor=0).fit(trial.X, trial.y, trial.treatment)
    >>> test = sitr.permutation_test(model, 99)
    >>> test.pvalue < 0.05, len(test.benefit_region)
    (True, 1)
    """
    fitted, level = index_state(model, "permutation_test"), check_level(level)
    fitted.study.require_rows("permutation_test")
    count = check_count(n_permutations, "n_permutations")
    warn_if_crossovers(fitted.held, fitted.study.cluster_names)
    with fitted.running():
        job = _Rerandomize(fitted)
        curve, average, square = job.statistics(job.trial)
        knots, observed = job.curves_along(job.profiler(job.trial), fitted.index.direction)
    curves, averages, squares = resample(
        job, fitted, count, n_jobs, random_state, progress, "permutations"
    )

    # The real trial is draw 0, searched exactly as the others were, which makes the p-value exact.
    names, contrasts = fitted.study.basis.contrasts()
    to_benefit = fitted.sign * contrasts.T
    along, spread = _standardise(np.concatenate([curve[None], curves]) @ to_benefit)
    overall, _ = _standardise(np.vstack([average, averages])[:, None] @ to_benefit)
    p = _joint_pvalue(np.c_[(overall**2).max(axis=(1, 2)), np.vstack([square, squares])])

    def critical(z: Array) -> float:
        rank = int(np.ceil(level * (count + 1) - 1e-9))
        return np.sort(z[1:].reshape(count, -1).max(axis=1))[rank - 1] if rank <= count else np.inf

    # A region that holds only some patients would claim heterogeneity.
    if alike := not fitted.fit.varies or (fitted.settings.regularize and fitted.is_unconfirmed):
        excess = np.repeat(overall[0], len(knots), axis=0) - critical(overall)
    else:
        excess = (observed @ to_benefit / spread).max(axis=1) - critical(along)
        benefit, detailed = observed.swapaxes(0, 1) @ to_benefit
        if isinstance(fitted.fit.combined, Projected):  # Its one curve is stable, and keeps detail.
            effect = fitted.effect.average + fitted.effect.terms[0].curve(knots)
            benefit = detailed = effect @ to_benefit
        excess = np.column_stack(list(map(_extended, excess.T, benefit.T, detailed.T)))
    if p > 1 - level + 1e-12:
        excess = np.full(excess.shape, -1.0)
    excess, index, knots = (
        np.maximum(excess, -1e300),
        fitted.index.values,
        fitted.index.units.to_user(knots),
    )
    ends = np.array([index.min(), index.max()])
    return PermutationResult(
        pvalue=p,
        benefit_region=_runs(knots, excess.max(axis=1), ends),
        benefit_regions={
            name: _runs(knots, e, ends) for name, e in zip(names, excess.T, strict=True)
        },
        level=level,
        n_permutations=count,
        _knots=knots,
        _draws=curves[:, :, 0],
        _observed=observed[:, 0],
        _constant=alike,
        _to_link=fitted.study.basis.to_link(),
    )
