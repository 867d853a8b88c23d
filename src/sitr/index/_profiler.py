"""The local fit along batches of directions, by the kernel."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.index._across import Across
from sitr.index._information import WIDE, Formed, Information, OnDemand
from sitr.index._newton import Candidates, Linearisation, noise_and_gain
from sitr.nuisance._training import Training
from sitr.smoothing._cells import LocalLines
from sitr.smoothing._engine import Engine
from sitr.smoothing._types import Problem, Profile, Request

_MIN_PER_ARM = 12  # at up to 1,000 rows, before tuning; fewer lets a noisy curve's tails swing
_UNITS_PER_ARM = 3  # so that a window on clusters' own covariates never rests on one of them


@dataclass(frozen=True)
class Profiler:
    training: Training
    problem: Problem
    engine: Engine
    exact: bool  # whether each row has a window of its own, or shares its cell's
    centre: bool = False  # whether the score's covariates are centred by u-hat, or by their mean
    fineness: int = 1

    @classmethod
    def of(
        cls,
        training: Training,
        degree: int,
        engine: Engine,
        literal: bool = False,
        exact: bool = False,
    ) -> "Profiler":
        """Regress on (1, D), whose local level absorbs the baseline; or, if `literal`, on T."""
        trial, chances = training.trial, training.trial.design.chances
        exact = exact or trial.small
        usual = _MIN_PER_ARM * max(1, trial.size / 1000) ** 0.3
        problem = Problem(
            x=trial.x,
            instrument=trial.centred,
            regressor=trial.centred + chances.mean if literal else None,
            variance=trial.treatment_variance() if exact else None,
            arm=trial.arm,
            last_arm=int(trial.arm.max()),
            min_per_arm=round(max(usual, _UNITS_PER_ARM * trial.rows_alike)),
            level=trial.has_baseline and not literal,
            degree=degree,
        )
        return cls(training.undiluted(), problem, engine, exact)

    def widened(self, factor: float) -> "Profiler":
        """Return a profiler whose windows hold `factor` times as many patients of each arm."""
        count = round(factor * self.problem.min_per_arm)
        return replace(self, problem=replace(self.problem, min_per_arm=count))

    def unweighted(self) -> "Profiler":
        return replace(self, training=self.training.unweighted())

    def reweighted(self, multipliers: Array | None) -> "Profiler":
        return replace(self, training=self.training.reweighted(multipliers))

    def request(
        self, candidates: Candidates, knots: Array | None = None, centre: bool = False
    ) -> Request:
        weights = self.training.weights
        return Request(
            directions=np.ascontiguousarray(candidates.directions),
            bandwidths=np.ascontiguousarray(candidates.bandwidths),
            responses=self.training.residuals,
            weights=weights if any(weights.strides) else None,  # The equal weights of `Design.w`.
            weighting=np.ascontiguousarray(candidates.weighting),
            knots=None if knots is None else np.ascontiguousarray(knots),
            centre=centre,
            fineness=self.fineness,
        )

    def __call__(
        self, candidates: Candidates, want: Collection[str], knots: Array | None = None
    ) -> Profile:
        request = self.request(candidates, knots, self.centre and "score" in want)
        if self.training.trial.in_memory:
            return self.engine.profile(self.problem, request, want, self.exact)
        return Across(self.training, self.engine).profile(self.problem, request, want)

    def local_lines(self, candidates: Candidates) -> LocalLines:
        whole = self.training.trial.in_memory
        source = self.engine if whole else Across(self.training, self.engine)
        return source.local_lines(self.problem, self.request(candidates))

    def gain(self, candidates: Candidates) -> Array:
        return noise_and_gain(self.training, candidates, self(candidates, ("fit",)).fit)[1]

    @cached_property
    def _squares(self) -> Array:
        return self.problem.x**2

    def linearise(self, candidates: Candidates) -> Linearisation:
        trial = self.training.trial
        on_demand = trial.p > WIDE and trial.in_memory
        profile = self(candidates, ("score", "slope" if on_demand else "information"))
        information: Information
        if on_demand:
            weights = self.training.weights[candidates.weighting]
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
        """Steeper than a line's, since a curve bends to flatter each covariate that is tried."""
        return np.maximum(2, 1 + 3 * rarity)
