"""What a learner is given: rows of a trial, and what the baseline leaves of their outcomes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sitr._typing import Array
from sitr.nuisance._interactions import arm_contrasts, interactions
from sitr.nuisance._scores import Scores
from sitr.trial._design import VARIANCE_ROWS
from sitr.trial._plan import Plan
from sitr.trial._trial import Trial


@dataclass(frozen=True)
class Training:
    """W training sets, such as folds or bootstrap draws, which are fitted side by side."""

    plan: Plan
    uncentred: Array  # (W or 1, n): the outcome less the baseline
    residuals: Array  # the same, less each stratum's level
    weights: Array  # (W, n): 0 for a row that is left out
    inflation: Array  # (W, p): the design's variance of each interaction, over that of plain rows
    prognostic: Array | None = None  # (W, p) bool: the covariates that the baseline uses
    signal: Array | None = None  # (n,): D times the effect found so far
    noise: float = np.inf  # the variance that it leaves

    @classmethod
    def of(cls, plan: Plan, uncentred: Array, weights: Array) -> Self:
        """Prepare (W, n) residuals of which no effect is yet known."""
        trial, design = plan.trial, plan.trial.design
        residuals, inflation = uncentred, np.ones((len(weights), trial.p))
        if design.units is not None or design.weights is not None or design.strata is not None:
            residuals = uncentred.copy()
            contrast = arm_contrasts(trial)[trial.arm[0] * (trial.k > 1)]  # Any arm's will do.
            for residual, own, factors in zip(residuals, weights, inflation, strict=True):
                average, noise = trial.regress(residual, own)
                residual[:] = trial.centred @ average + noise
                factors[:] = design.inflation(trial.x * contrast[:, None], noise, own)
        return cls(plan, uncentred, residuals, weights, inflation)

    @classmethod
    def given(cls, plan: Plan, uncentred: Array, signal: Array, weights: Array) -> Self:
        """Prepare all rows, now that an effect tells their (n,) signal from their noise."""
        trial, sample, rows = plan.trial, plan.sample(VARIANCE_ROWS).trial, plan.rows(VARIANCE_ROWS)
        noise = trial.design.centre(uncentred - signal, weights)
        variance = float(np.average(noise**2, weights=weights)) + trial.noise_floor
        each = interactions(sample, noise[rows], weights[rows])
        dispersion = np.sum([share * slopes.dispersion for share, slopes in each], axis=0) / trial.k
        arrays = uncentred, signal + noise, weights, dispersion / variance + 1e-9
        uncentred, residuals, weights, inflation = (array[None] for array in arrays)
        return cls(plan, uncentred, residuals, weights, inflation, signal=signal, noise=variance)

    @property
    def trial(self) -> Trial:
        return self.plan.trial

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def totals(self) -> Array:
        return self.weights.sum(axis=1)

    @cached_property
    def products(self) -> dict[int, tuple[Array, Array]]:
        """Where a straight line keeps each set's cross products, which take a pass to make."""
        return {}

    def residual(self, which: int = 0) -> Array:
        return self.residuals[which % len(self.residuals)]

    def average(self, effect: Array, which: int = 0) -> Array:
        """Return the population's average effect, given each row's (n, K) fitted one."""
        trial, weights = self.trial, self.trial.design.w * (self.weights[which] > 0)
        scores = Scores.of(trial.design, trial.centred, self.uncentred[which], effect, weights)
        return weights @ scores.values / weights.sum()

    def sample(self, size: int) -> Self:
        if isinstance(rows := self.plan.rows(size), slice):
            return self
        residuals, weights = (
            np.take(each, rows, axis=1) for each in (self.residuals, self.weights)
        )
        signal = None if self.signal is None else self.signal[rows]
        return replace(
            self, plan=self.plan.sample(size), residuals=residuals, weights=weights, signal=signal
        )

    def undiluted(self) -> Self:
        """Return this training set for a fit that cannot itself take out the strata's levels.

        A level absorbs part of any misfit in its stratum, half in a pair, and this gives it back.
        """
        trial, design = self.trial, self.trial.design
        if design.strata is None or self.signal is None:
            return self
        average = trial.regress(self.signal, design.w)[0]
        kept = design.attenuation(self.signal - trial.centred @ average)
        residuals = self.signal + (self.residuals - self.signal) / kept
        return replace(self, residuals=residuals, inflation=self.inflation * kept, signal=None)

    def unweighted(self) -> Self:
        """Return this training set without its precision weights."""
        return replace(self, weights=self.trial.design.w[None])

    def reweighted(self, multipliers: Array | None) -> Self:
        """Return a training set for each row of any (W, n) multipliers of this one's weights."""
        if multipliers is None:
            return self
        weights = np.ascontiguousarray(multipliers * self.weights)
        return replace(self, weights=weights, inflation=self.inflation[[0] * len(weights)])
