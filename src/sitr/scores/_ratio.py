"""Ratios of risks, rates or means. The learners fit the log ratio, by steps of Fisher scoring.

Average effects, policy values and AIPW scores are computed from the absolute effect that the ratio
and the baseline imply.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._checks import as_finite, require
from sitr._typing import Array
from sitr.nuisance._aipw import AIPW
from sitr.nuisance._level import LevelFit, fit_log_level
from sitr.nuisance._strata import without_levels
from sitr.nuisance._terms import Terms
from sitr.nuisance._unadjusted import normalised, shrunk_scores
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel
from sitr.scores._fitted import Fit, FittedScore, Unseen, Working
from sitr.scores._ratio_steps import LogLinear
from sitr.scores._score import EVENTS, MakeBaseline, Score
from sitr.trial._assemble import Study
from sitr.trial._basis import Arms, Basis
from sitr.trial._outcome import Outcome, arm_names
from sitr.trial._trial import Trial
from sitr.trial._warnings import warn_if_one_cluster_dominates
from sitr.trial.design._estimate import Estimate
from sitr.trial.tables._columns import read_column


@dataclass(frozen=True)
class Ratio(Score):
    columns = ("exposure",)
    works_on_outcome = False

    def outcome_of(self, y: Array, columns: Mapping[str, Any], like: Outcome | None) -> Outcome:
        require(~(y < 0), y, "y", "be 0 or more for scale='ratio'")
        if (name := "exposure") not in columns:
            return Outcome(self.estimand, y.copy())
        exposure = as_finite(read_column(columns[name], name, len(y)).numbers(name), name)
        require(exposure > 0, exposure, name, "be more than 0")
        return Outcome(self.estimand, y / exposure, {name: exposure.copy()}, is_rate=True)

    @property
    def _counts_events(self) -> bool:
        return self.estimand.horizon is None or self.estimand.target == "risk"

    def check(self, outcome: Outcome, basis: Basis, arm: Array, weights: Array) -> None:
        if not isinstance(basis, Arms):
            raise ValueError(
                "scale='ratio' is for arms, and not for a dose. Use scale='difference'"
            )
        super().check(outcome, basis, arm, weights)
        if not (totals := np.bincount(arm, outcome.values)).all():
            what = "has no event: y" if self._counts_events else "has no survivor: its target"
            raise ValueError(
                f"{arm_names(basis, len(totals))[totals.argmin()]} {what} is 0 in every row, so it "
                "has no ratio. Use scale='difference'"
            )

    def fit(self, rows: Rows, outcome: Outcome, baseline: MakeBaseline) -> FittedScore:
        warn_if_one_cluster_dominates(rows.held, outcome.columns.get("exposure", 1.0))
        low, high = outcome.range
        most = high if outcome.is_bounded and low == 0 else np.inf
        model = LogLinear.of(baseline(rows), most)
        return _FittedRatio(rows, model, "event" if self._counts_events else "survivor")

    def unadjusted(self, rows: Rows, outcome: Outcome) -> Rows:
        return rows.map(_as_counts) if outcome.is_rate else super().unadjusted(rows, outcome)

    def value_weights(self, outcome: Outcome) -> Array | None:
        return outcome.columns.get("exposure")

    def meaning(self, study: Study) -> list[str]:
        kind = "risk ratios" if study.outcome.possible == (0, 1) else "ratios of means"
        return [f"Effects are {'rate ratios' if study.outcome.is_rate else kind}; 1 is no effect."]

    def facts(self, study: Study) -> dict[str, Any]:
        return {"scale": "ratio"}


def _weighted_by_exposure(block: Trial, mean: Array, effect: Array, exposure: Array) -> Trial:
    fitted = mean + row_dot(block.centred, effect)
    return block.with_outcome(fitted + exposure * (block.y - fitted))


def _stratum_factors(block: Trial, mean: Array, effect: Array) -> Array:
    """Return (n,): each stratum's ratio of observed to expected, shrunk by empirical Bayes.

    On this scale a stratum's risk multiplies its effect too.
    """
    strata, w = block.design.strata, block.design.w
    assert strata is not None
    fitted = mean + row_dot(block.centred, effect)
    expected, rows = np.bincount(strata, w * fitted) + TINY, np.bincount(strata)
    factors = np.bincount(strata, w * block.y) / expected
    within = w * (block.y - factors[strata] * fitted)
    dispersion = within @ within / (expected @ (1 - 1 / rows.clip(1)) + TINY)
    between = max(0, (expected @ (factors - 1) ** 2 - len(rows) * dispersion) / expected.sum())
    return (1 + (factors - 1) * between / (between + dispersion / expected + TINY))[strata]


def _with_stratum_factors(block: Trial, mean: Array, effect: Array) -> Array:
    """Return (n, 1 + K): the mean and the effect, each adjusted by its stratum's factor.

    The factor multiplies only the stratum's means of them. What is added is then constant in a
    stratum, and cancels where arms are balanced. Multiplying each row would let the largest count
    in a pair predict itself.
    """
    both, excess = np.c_[mean, effect], _stratum_factors(block, mean, effect) - 1
    return both + excess[:, None] * (both - block.design.centre(both))


def _by_person_time(block: Trial, exposure: Array, usual: float) -> Trial:
    return replace(block, design=replace(block.design, weights=block.design.w * exposure / usual))


def _as_counts(block: Trial) -> Trial:
    exposure = block.columns["exposure"]
    return replace(_by_person_time(block, exposure, 1.0), columns={EVENTS: block.y * exposure})


def _positive(block: Trial, groups: Array, count: int) -> Array:
    observed = True if block.imputed is None else ~block.imputed
    return block.sums_by_arm(groups, count, observed & (block.y > 0))


@dataclass(frozen=True)
class _FittedRatio(FittedScore):
    model: LogLinear
    counted: str  # the word for an outcome above 0: "event" or "survivor"

    is_additive = False
    scale = "ratio"
    undefined = "an arm's mean is estimated as 0 or less"

    def solve(self, fit: Callable[[Working], Fit]) -> Fit:
        return self.model.solve(fit)

    def undefined_in(self, groups: ByRow[Array], count: int) -> Unseen:
        events = self.rows.reduce(_positive, groups, count).result()
        return {f"an arm has no {self.counted}": events == 0}

    def differences(self, effect: ByRow[Array], at: slice = slice(None)) -> ByRow[Array]:
        return self.rows.by_row(self.model.link.differences, self.model.mean, effect, at)

    def _scores(self, rows: Rows, predictions: ByRow[Array]) -> AIPW:
        mean, effect = self.model.mean, predictions
        if rows.held.design.strata is not None:
            both = rows.by_row(_with_stratum_factors, mean, effect)
            columns = 1 + np.arange(rows.held.k)
            mean, effect = (rows.apply(np.take, both, at, 1) for at in (0, columns))
        residual = without_levels(rows, rows.apply(np.subtract, rows.y, mean))
        return replace(shrunk_scores(rows, residual.result(), effect), predictions=predictions)

    def influence(self, effect: ByRow[Array]) -> AIPW:
        rows, predictions, exposure = self.rows, self.differences(effect), self.model.exposure
        if exposure is not None:  # A rate's residual is weighted by its exposure.
            rows = rows.map(_weighted_by_exposure, self.model.mean, predictions, exposure)
        return self._scores(rows, predictions)

    def scores_to_average(self, scores: AIPW, groups: ByRow[Array] | None, count: int) -> AIPW:
        """A rate is events over exposure, so patients count by their person-time."""
        if (exposure := self.model.exposure) is None:
            return super().scores_to_average(scores, groups, count)
        # On partitions the weights' mean is then only near 1, which cancels in a ratio.
        usual = np.mean(self.rows.held.design.w * exposure.held)
        rows = self.rows_within(groups, count).map(_by_person_time, exposure, usual)
        scores = self._scores(rows, scores.predictions)
        return scores if groups is None else normalised(scores, groups, count)

    def predicted_average(
        self, effect: Array, contrast: Array, groups: Array, bound: float
    ) -> Array:
        design, exposure = self.rows.held.design, self.model.exposure
        w = design.w if exposure is None else design.w * exposure.held
        control = self.model.mean.held - row_dot(design.propensity.mean, effect)
        return 1 + np.bincount(groups, w * row_dot(effect, contrast)) / np.bincount(
            groups, w * control
        )

    def constant(self, effect: EffectModel, average: Callable[[], Estimate]) -> EffectModel:
        ratios = average().value
        return replace(effect, average=np.log(ratios)) if (ratios > 0).all() else effect

    def level(self, terms: Terms, offset: Array) -> LevelFit:
        exposure = self.model.exposure
        return fit_log_level(terms, offset, exposure.held if exposure else None)
