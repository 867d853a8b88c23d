"""Evaluating batches of directions on one trial and response."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from sitr._typing import Array
from sitr.fitting._settings import Settings
from sitr.smoothing._engine import Engine
from sitr.smoothing._types import Problem, Profile, Request
from sitr.trial._trial import Trial

LINEAR = 1e4  # a bandwidth so wide that the local fit is one straight line
_MIN_PER_ARM = 12  # at up to 1,000 rows, before tuning; fewer lets a noisy curve's tails swing


@dataclass(frozen=True)
class Candidates:
    directions: Array  # (B, p)
    bandwidths: Array  # (B,)
    weighting: Array  # (B,): the row of the profiler's weights that each is fitted on

    @classmethod
    def of(
        cls, directions: Array, bandwidths: Array | float, weighting: Array | int = 0
    ) -> "Candidates":
        directions = np.atleast_2d(directions)
        count = len(directions)
        return cls(
            directions, np.full(count, bandwidths, float), np.full(count, weighting, np.int64)
        )

    def __len__(self) -> int:
        return len(self.directions)

    def __getitem__(self, items: Array | slice) -> "Candidates":
        return Candidates(self.directions[items], self.bandwidths[items], self.weighting[items])

    def moved(self, directions: Array) -> "Candidates":
        return Candidates(directions, self.bandwidths, self.weighting)


@dataclass(frozen=True)
class Profiler:
    trial: Trial
    problem: Problem
    engine: Engine
    response: Array
    weights: Array | None  # (W, n): the trial's own, or those of folds or bootstrap draws

    @classmethod
    def of(
        cls,
        trial: Trial,
        response: Array,
        settings: Settings,
        engine: Engine,
        literal: bool = False,
    ) -> "Profiler":
        """Regress on (1, D), whose local level absorbs the baseline; or, if `literal`, on T."""
        design = trial.randomization
        rows_per_unit = trial.n / trial.n_units
        problem = Problem(
            x=trial.x,
            instrument=trial.centred,
            regressor=trial.centred + design.mean if literal else None,
            variance=np.ascontiguousarray(design.variance) if design.varies else None,
            arm=trial.arm,
            last_arm=int(trial.arm.max()),
            min_per_arm=round(max(_MIN_PER_ARM * max(1, trial.n / 1000) ** 0.3, 3 * rows_per_unit)),
            level=trial.has_baseline and not literal,
            degree=settings.degree,
        )
        weights = None if trial.weights is None else trial.weights[None]
        return cls(trial, problem, engine, response, weights)

    def widened(self, factor: float) -> "Profiler":
        """Return a profiler whose windows hold `factor` times as many patients of each arm."""
        count = round(factor * self.problem.min_per_arm)
        return replace(self, problem=replace(self.problem, min_per_arm=count))

    def reweighted(self, multipliers: Array) -> "Profiler":
        """Return a profiler with a weighting for each row of (W, n) multipliers."""
        return replace(self, weights=np.ascontiguousarray(multipliers * self.trial.w))

    def trusting(self, trust: Array | None) -> "Profiler":
        """Return a profiler of the same trial, with each row's weight multiplied by `trust`."""
        if trust is None:
            return self
        weights = trust[None] if self.weights is None else self.weights * trust
        return replace(
            self, trial=replace(self.trial, weights=self.trial.w * trust), weights=weights
        )

    def row_weights(self, weighting: int) -> Array:
        return np.ones(self.trial.n) if self.weights is None else self.weights[weighting]

    def weight_sums(self) -> tuple[Array, Array]:
        """Return each weighting's total, and the factor by which its inequality inflates noise."""
        if self.weights is None:
            return np.array([float(self.trial.n)]), np.ones(1)
        total = self.weights.sum(axis=1)
        own = self.trial.weights
        return total, np.ones(len(total)) if own is None else self.weights @ own / total

    def normalise(self, directions: Array) -> Array:
        """Rescale to unit variance. A direction of nothing at all becomes the first covariate."""
        length = self.length(directions)[..., None]
        return np.where(length > 1e-100, directions / length, np.arange(self.trial.p) == 0)

    def length(self, directions: Array) -> Array:
        """Return the standard deviation of each direction's index."""
        variance = ((directions @ self.trial.correlation) * directions).sum(axis=-1)
        return np.sqrt(np.maximum(variance, 1e-300))

    def __call__(
        self,
        candidates: Candidates,
        want: Collection[str],
        knots: Array | None = None,
        centre: bool = False,
    ) -> Profile:
        request = Request(
            directions=np.ascontiguousarray(candidates.directions),
            bandwidths=np.ascontiguousarray(candidates.bandwidths),
            responses=self.response[None],
            weights=self.weights,
            weighting=np.ascontiguousarray(candidates.weighting),
            knots=None if knots is None else np.ascontiguousarray(knots),
            centre=centre,
        )
        return self.engine.profile(self.problem, request, want)
