"""Going on from one index to a sum of terms, where the data ask for it. Start at `select_sum`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.additive._backfit import Sum
from sitr.additive._products import missed_product
from sitr.additive._report import Doubt, Report
from sitr.additive._rows import Rows
from sitr.additive._search import search
from sitr.index._intervals import Uncertainty
from sitr.index._settings import Settings
from sitr.nuisance._level import evening
from sitr.nuisance._training import Training
from sitr.rules._effect import Curve, EffectModel
from sitr.selection._all_rows import BACKFITS
from sitr.selection._fit import Selection, make_baseline
from sitr.selection._held_out import HeldOut
from sitr.selection._heterogeneity import LEVEL
from sitr.selection._specification import Specification, judge_specification
from sitr.smoothing._engine import Engine
from sitr.trial._plan import VARIANCE_ROWS, Plan

_PROGRESS = 0.8  # A sum that leaves less of the noise than this has the baseline refitted.
_AMPLE = 5000.0  # log odds. A fold's fit needs no more rows than give it half of that.
_MARGIN = 1.5  # log odds by which a sum must beat one index
_ESTABLISHED = 10.0  # log odds. Weaker evidence singles out no index, and an average does better.


@dataclass(frozen=True)
class AboutSum(Uncertainty):
    """The average's variance, every part's posterior mean square error, and what none may hold."""

    effect: EffectModel
    doubts: tuple[Doubt, ...]

    def _centre_and_variance(
        self, x: Array, index: Array, contrasts: Array, own: Array, *curves: Array
    ) -> tuple[Array, Array]:
        variance = sum((doubt(x, contrasts) for doubt in self.doubts), own)
        return row_dot(contrasts, self.effect(x)[:, None]), variance


@dataclass(frozen=True)
class SumOfTerms:
    training: Training  # all rows
    effect: EffectModel
    evidence: float  # its log Bayes factor against a constant
    chances: tuple[float, ...]  # that each term is real
    doubts: tuple[Doubt, ...]  # each term's, and then others
    missed: Array  # see `missed_product`

    @classmethod
    def of(
        cls, training: Training, effect: EffectModel, found: Sum, report: Report
    ) -> "SumOfTerms":
        chances, missed = tuple(own.chance for own in report.parts), missed_product(found)
        return cls(training, effect, found.evidence(), chances, report.doubts(), missed)

    @cached_property
    def specification(self) -> Specification:
        return judge_specification(self.training, self.effect)

    def uncertainty(self) -> Uncertainty:
        average = self.training.scores(self.effect).mean(np.eye(self.training.trial.k))
        covariance = Curve(np.zeros(1), (average.covariance + self.missed).reshape(1, -1))
        freedom = Curve(np.zeros(1), average.freedom[None])
        return AboutSum(self.doubts[0].direction, covariance, freedom, self.effect, self.doubts)


def _search(
    training: Training, hint: Array, known: EffectModel, engine: Engine, last: Sum | None = None
) -> tuple[Sum, float]:
    """Also return the variance that the `known` effect leaves."""
    plan, trial, response = training.plan, training.trial, training.uncentred[0]
    noise = trial.regress(response - row_dot(trial.centred, known(trial.x)), trial.design.w)[1]
    # As with weighted least squares. A ratio's noise is even already, where it has no events too.
    if trial.emphasis is None and (factor := evening(plan, noise, engine)) is not None:
        plan = Plan(replace(trial, centred=trial.centred * factor[:, None]), plan.seed)
        response, noise = response * factor, noise * factor
    return search(rows := Rows(plan, response), hint, noise, last), rows.variance(noise)


def _plain(plan: Plan, residual: Array) -> Training:
    weights = plan.trial.design.w[None]
    return Training(plan, residual[None], residual[None], weights, np.ones((1, plan.trial.p)))


def _effect(training: Training, report: Report) -> EffectModel:
    trial, terms = training.trial, report.terms()
    signal = row_dot(trial.centred, EffectModel(np.zeros(trial.k), terms)(trial.x))
    rough = trial.regress(training.uncentred[0] - signal, trial.design.w)[0]
    return EffectModel(training.centre(EffectModel(rough, terms)).average, terms)


def _one_index_will_do(found: Sum, single: Selection) -> bool:
    """An index's odds come from a criterion that is kinder than a sum's, so it wins a close race.

    A lone covariate is a term of the sum already, where it may also be a step. A curve in
    covariates of two values can spell out any table of them, which products show more plainly.
    """
    main = np.abs(single.direction) > np.abs(single.direction).max() / 4
    half = found.rows.freedom / 2  # A sum's evidence is this times the log of a ratio of variances.
    evidence = half * np.expm1(min(found.evidence() / half, 100))
    return (
        int(np.count_nonzero(single.direction)) > 1
        and (single.solver.linear or bool(found.rows.trial.can_bend[main].any()))
        and bool(single.solution.converged[0])
        and single.log_odds > max(evidence - _MARGIN, _ESTABLISHED)
        and single.specification.pvalue > LEVEL
    )


def select_sum(single: Selection, settings: Settings, engine: Engine) -> SumOfTerms | None:
    """Return None where nothing varies, or one index is enough."""
    if single.test is None or single.test.pvalue > LEVEL:
        return None
    plan, residual = single.solver.training.plan, single.solver.training.uncentred[0]
    effect, baseline, found = single.found, None, None
    for _ in range(BACKFITS):
        training = _plain(plan, residual)
        found, noise = _search(training, single.direction, effect, engine, found)
        if not found.active or (baseline is None and _one_index_will_do(found, single)):
            return None
        effect = _effect(training, report := Report.of(found))
        if found.noise > _PROGRESS * noise or plan.trial.emphasis is not None:
            break
        baseline = baseline or make_baseline(plan, settings, engine)
        residual = baseline.residual(effect(plan.trial.x))
    if found is None or not effect.terms:
        return None
    return SumOfTerms.of(training, effect, found, report)


def about_constant(single: Selection, engine: Engine) -> Uncertainty:
    """The test has found nothing, but the intervals are those of terms that it may have missed."""
    training = _plain(single.solver.training.plan, single.solver.training.uncentred[0])
    found = _search(training, single.direction, single.effect, engine)[0]
    effect = _effect(training, report := Report.of(found))
    return SumOfTerms.of(training, effect, found, report).uncertainty()


def cross_fit_sums(held_out: HeldOut, evidence: float, engine: Engine) -> HeldOut:
    """Search again without each fold, from that fold's own index."""
    plan, effects = held_out.plan, []
    enough = np.zeros(plan.trial.n, bool)
    enough[plan.rows(max(VARIANCE_ROWS, int(plan.trial.n * _AMPLE / max(evidence, 1))))] = True
    for inside, index in zip(plan.outside(plan.n_folds), held_out.likeliest_forms, strict=True):
        own = np.flatnonzero(inside & enough)
        training = _plain(Plan(plan.trial.take(own), plan.seed), held_out.residual[own])
        found = _search(training, index.terms[0].direction, index, engine)[0]
        effects.append(_effect(training, Report.of(found)))
    return replace(held_out, likeliest_forms=effects, effects=effects)
