"""The local fit along batches of directions, by the kernel."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.learners.index._information import Formed, OnDemand
from sitr.learners.index._newton import Candidates, Linearisation, noise_and_gain
from sitr.nuisance._training import Training
from sitr.smoothing._cells import LocalLines
from sitr.smoothing._engine import current_engine
from sitr.smoothing._types import Problem, Profile, Request

_MIN_PER_ARM = 12  # in a window, up to 1,000 rows and before tuning. Fewer make the tails unstable.
_WIDEST = 150  # covariates. With more, the information's rows are computed only when needed.
_UNITS_PER_ARM = 3  # so that a window along a cluster-level covariate never rests on one cluster


@dataclass(frozen=True)
class Profiler:
    training: Training
    problem: Problem
    exact: bool  # whether each row has a window of its own, or shares its cell's
    capped: bool  # whether the effect's gain is capped at the whole local fit's gain over no fit
    centre: bool = False  # whether the score's covariates are centred by u-hat, or by their mean
    fineness: int = 1

    @classmethod
    def of(
        cls, training: Training, degree: int, literal: bool = False, exact: bool = False
    ) -> "Profiler":
        """Regress on (1, D), whose local level absorbs the baseline; or, if `literal`, on T."""
        rows, held = training.rows, training.held
        exact = exact or rows.effort.sorted_windows
        usual = _MIN_PER_ARM * max(1, rows.size / 1000) ** 0.3
        count = round(max(usual, _UNITS_PER_ARM * held.rows_alike))
        problem = Problem(
            x=held.x,
            instrument=held.centred,
            regressor=held.centred + held.design.propensity.mean if literal else None,
            variance=held.treatment_variance() if exact else None,
            arm=held.arm,
            last_arm=int(held.arm.max()),
            min_per_arm=count,
            level=held.has_baseline and not literal,
            degree=degree,
        )
        # An indicator of fewer rows than a window holds may isolate rows of one arm. The local
        # intercept alone can then miss them by far, and the effect would be credited with the
        # repair.
        capped = rows.size * held.indicator_odds.min() < count * (held.k + 1)
        return cls(training.undiluted(), problem, exact, capped)

    def widened(self, factor: float) -> "Profiler":
        """Return a profiler whose windows hold `factor` times as many patients of each arm."""
        count = round(factor * self.problem.min_per_arm)
        return replace(self, problem=replace(self.problem, min_per_arm=count))

    def as_encoded(self) -> "Profiler":
        return replace(self, training=self.training.as_encoded())

    def unweighted(self) -> "Profiler":
        return replace(self, training=self.training.unweighted())

    def reweighted(self, multipliers: Array | None) -> "Profiler":
        return replace(self, training=self.training.reweighted(multipliers))

    def request(
        self, found: Candidates, knots: Array | None = None, centre: bool = False
    ) -> Request:
        weights = self.training.weights.held
        return Request(
            directions=np.ascontiguousarray(found.directions),
            bandwidths=np.ascontiguousarray(found.bandwidths),
            responses=self.training.residuals.held,
            weights=weights if any(weights.strides) else None,  # The equal weights of `Design.w`.
            weighting=np.ascontiguousarray(found.weighting),
            knots=None if knots is None else np.ascontiguousarray(knots),
            centre=centre,
            fineness=self.fineness,
        )

    def __call__(
        self, found: Candidates, want: Collection[str], knots: Array | None = None
    ) -> Profile:
        """Return the sums, the values by row or the curves that `want` names."""
        request = self.request(found, knots, self.centre and "score" in want)
        return current_engine().profile(self.problem, request, want, self.exact)

    def local_lines(self, found: Candidates) -> LocalLines:
        return current_engine().local_lines(self.problem, self.request(found))

    def _with_gain(self, candidates: Candidates, want: Collection[str]) -> Profile:
        profile, training = self(candidates, want), self.training
        if not self.capped:
            return profile
        error, fall = profile.fit.T
        unfitted = (training.squares / training.totals)[candidates.weighting]
        return replace(profile, fit=np.c_[error, np.minimum(fall, unfitted - error)])

    def gain(self, candidates: Candidates) -> Array:
        fit = self._with_gain(candidates, ("fit",)).fit
        return noise_and_gain(self.training, candidates, fit)[1]

    @cached_property
    def _squares(self) -> Array:
        return self.training.held.x**2

    def linearise(self, candidates: Candidates) -> Linearisation:
        trial, on_demand = self.training.held, self.training.held.p > _WIDEST
        profile = self._with_gain(candidates, ("score", "slope" if on_demand else "information"))
        information: Formed | OnDemand
        if on_demand:
            weights = self.training.weights.held[candidates.weighting]
            information = OnDemand(
                trial.x, self._squares, weights * row_dot(trial.centred, profile.slope) ** 2
            )
            means = information.means
        else:
            squares, sums = profile.information[:, :-1, :-1], profile.information[:, -1, :-1]
            means = sums / (profile.information[:, -1, -1:] + TINY)
            information = Formed(squares - sums[:, :, None] * means[:, None, :])
        score = profile.score[:, :-1] - means * profile.score[:, -1:]
        return Linearisation.of(self.training, candidates, information, score, profile.fit)

    def bar(self, rarity: Array) -> Array:
        """Return a threshold steeper than a line's: a curve can bend to fit any covariate."""
        return np.maximum(2, 1 + 3 * rarity)
