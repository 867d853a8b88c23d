"""What a learner is given: rows of a trial, and what the baseline leaves of their outcomes."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, TypeVar

import numpy as np

from sitr._arrays import row_dot
from sitr._blocks import columns_at_once, totals
from sitr._typing import Array
from sitr.nuisance._interactions import arm_contrasts, interactions
from sitr.nuisance._scores import Scores
from sitr.rules._effect import EffectModel
from sitr.trial._partitions import once
from sitr.trial._plan import VARIANCE_ROWS, Plan
from sitr.trial._trial import Trial

_T = TypeVar("_T")


@dataclass(frozen=True)
class Training:
    """W training sets, such as folds or bootstrap draws, which are fitted side by side."""

    plan: Plan
    uncentred: Array  # (W or 1, n): the outcome less the baseline
    residuals: Array  # the same, less each stratum's level
    weights: Array  # (W, n): 0 for a row that is left out
    inflation: Array  # (W, p): the design's variance of each interaction, over that of plain rows
    prognostic: Array | None = None  # (W, p) bool: the covariates that the baseline uses
    signal: Array | None = None  # (n,): D times the effect found so far, if there are strata
    noise: float = np.inf  # the variance that it leaves
    thorough: bool = True  # whether the fit's misfit may matter beside that noise

    @classmethod
    def of(
        cls, plan: Plan, uncentred: Array, weights: Array, prognostic: Array | None = None
    ) -> Self:
        """Prepare (W, n) residuals of which no effect is yet known."""
        trial, design = plan.trial, plan.trial.design
        residuals, inflation = uncentred, np.ones((len(weights), trial.p))
        if design.units is not None or design.weights is not None or design.strata is not None:
            residuals = uncentred if design.strata is None else uncentred.copy()
            contrast = arm_contrasts(trial)[trial.arm[0] * (trial.k > 1)] @ trial.centred.T  # any
            for residual, own, factors in zip(residuals, weights, inflation, strict=True):
                average, noise = trial.held.regress(residual, own)
                if design.strata is not None:
                    residual[:] = trial.centred @ average + noise
                width = columns_at_once(trial.n)
                for some in (slice(start, start + width) for start in range(0, trial.p, width)):
                    factors[some] = design.inflation(
                        trial.x[:, some] * contrast[:, None], noise, own
                    )
        return cls(plan, uncentred, residuals, weights, inflation, prognostic)

    @classmethod
    def of_folds(cls, plan: Plan, uncentred: Array, prognostic: Array | None = None) -> Self:
        """Prepare a training set without each fold, from (folds, n) residuals."""
        trial = plan.trial
        weights = trial.each(lambda: plan.outside(plan.n_folds) * trial.design.w)
        if trial.design.wide_strata is None:
            return cls.of(plan, uncentred, weights, prognostic)
        sets = zip(
            trial.each(lambda: list(uncentred)), trial.each(lambda: list(weights)), strict=True
        )
        levelled = trial.together(*(partial(trial.levelled, *own) for own in sets))
        return cls.of(plan, trial.each(lambda: np.array(levelled)), weights, prognostic)

    @classmethod
    def of_all_rows(cls, plan: Plan, residual: Array, prognostic: Array | None = None) -> Self:
        """`prognostic` marks the covariates that each fold's baseline used."""
        trial, used = plan.trial, None if prognostic is None else prognostic.max(axis=0)[None]
        return cls.of(plan, *trial.each(lambda: (residual[None], trial.design.w[None])), used)

    @classmethod
    def given(cls, plan: Plan, uncentred: Array, effect: Array, precision: Array | None) -> Self:
        """Prepare all rows, now that an (n, K) effect tells their signal from their noise."""
        trial, sample, rows = plan.trial, plan.sample(VARIANCE_ROWS).trial, plan.rows(VARIANCE_ROWS)
        w = trial.design.w
        residuals, weights = trial.each(
            lambda: (uncentred[None], (w if precision is None else w * precision)[None])
        )
        signal, own = row_dot(trial.centred, effect), weights[0]
        noise = trial.design.centre(uncentred - signal, own)
        variance = float(np.einsum("n,n,n", own, noise, noise) / own.sum()) + trial.noise_floor
        each = interactions(sample, noise[rows], own[rows])
        dispersion = np.sum([share * slopes.dispersion for share, slopes in each], axis=0) / trial.k
        # Of a rare level that the sample lacks, it shows nothing.
        inflation = np.where(dispersion > 0, dispersion / variance + 1e-9, 1)[None]
        given = cls(plan, residuals, residuals, weights, inflation, noise=variance)
        if trial.design.strata is None:
            return given
        return replace(given, residuals=(signal + noise)[None], signal=signal)

    @property
    def trial(self) -> Trial:
        return self.plan.trial

    def __len__(self) -> int:
        return len(self.weights)

    @once
    def totals(self) -> Array:
        return self.trial.total(lambda: self.weights.sum(axis=1))

    @cached_property
    def kept(self) -> dict[Hashable, Any]:
        """Sums that took a pass to make, and will be needed again."""
        return {}

    def remember(self, key: Hashable, sums: Callable[[], _T]) -> _T:
        if key not in self.kept:
            self.kept[key] = sums()
        return self.kept[key]

    def residual(self, which: int = 0) -> Array:
        return self.trial.each(lambda: self.residuals[which % len(self.residuals)])

    def left(self) -> Array:
        """Return what the baseline leaves of the first set's outcomes."""
        return self.trial.each(lambda: self.uncentred[0])

    def weight(self, which: int = 0) -> Array:
        return self.trial.each(lambda: self.weights[which])

    def scores(self, effect: EffectModel) -> Scores:
        """Return all rows' scores, by an effect that was fitted to them."""
        trial = self.trial
        return Scores.of(trial.design, trial.centred, self.uncentred[0], effect(trial.x))

    def centre(self, effect: EffectModel, which: int = 0) -> EffectModel:
        """Return the effect about the population's average, by the scores that it gives."""
        trial = self.trial

        def sums() -> list[Array]:
            variation, parts = effect.variation(trial.x), []
            for rows in trial.design.blocks(1):
                design, residual = trial.design.block(rows), self.uncentred[which, rows]
                weights = trial.design.w[rows] * (self.weights[which, rows] > 0)
                fitted = variation[rows] + effect.average
                scores = Scores.of(design, trial.centred[rows], residual, fitted, weights)
                parts.append((weights @ scores.values, weights @ variation[rows], weights.sum()))
            return totals(parts)

        scores, drift, mass = trial.total(sums)  # Its terms may have been centred on a sample.
        terms = [term.less(drift / mass) for term in effect.terms[:1]]
        return EffectModel(scores / mass, (*terms, *effect.terms[1:]))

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

    @property
    def held(self) -> Self:
        """On the rows in memory alone, in the same folds."""
        return replace(self, plan=Plan(self.trial.held, self.plan.seed))

    def undiluted(self) -> Self:
        """Return this training set for a fit that cannot itself take out the strata's levels.

        A level absorbs part of any misfit in its stratum, half in a pair, and this gives it back.
        """
        trial, design = self.trial, self.trial.design
        if self.signal is None:
            return self
        average = trial.regress(self.signal, design.w)[0]
        kept = design.attenuation(self.signal - trial.centred @ average)
        residuals = self.signal + (self.residuals - self.signal) / kept
        return replace(self, residuals=residuals, inflation=self.inflation * kept, signal=None)

    def unweighted(self) -> Self:
        """Return this training set without its precision weights."""
        plain = self.trial.each(lambda: self.trial.design.w[None])
        if np.array_equal(self.weights, plain):
            return self
        return self.remember("unweighted", lambda: replace(self, weights=plain))

    def reweighted(self, multipliers: Array | None) -> Self:
        """Return a training set for each row of any (W, n) multipliers of this one's weights."""
        if multipliers is None:
            return self
        weights = np.ascontiguousarray(multipliers * self.weights)
        return replace(self, weights=weights, inflation=self.inflation[[0] * len(weights)])
