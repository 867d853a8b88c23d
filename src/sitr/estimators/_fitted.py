"""The state of a fitted estimator, on which summaries and inference are built."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import wraps
from typing import TypeVar

import numpy as np

from sitr._arrays import row_dot
from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.estimators._options import make_engine, working
from sitr.index._intervals import Uncertainty
from sitr.index._settings import Settings
from sitr.index._units import Units, in_units
from sitr.nuisance._outcomes import Prepared
from sitr.nuisance._scores import Scores
from sitr.nuisance._training import Training
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.rules._level import Level
from sitr.rules._rule import Policy
from sitr.selection._fit import Selection
from sitr.selection._held_out import HeldOut
from sitr.selection._heterogeneity import LEVEL, Heterogeneity
from sitr.selection._judged import Judged, Stakes
from sitr.selection._ranking import Ranking
from sitr.selection._specification import Specification
from sitr.selection._toc import FRACTIONS
from sitr.selection._value import Value, value_of_rule
from sitr.smoothing._engine import Engine
from sitr.trial._assemble import Study
from sitr.trial._basis import Arms
from sitr.trial._estimate import Estimate
from sitr.trial._partitions import once
from sitr.trial._plan import VARIANCE_ROWS, thinned
from sitr.trial._trial import Trial

_Result = TypeVar("_Result")
_Fitted = TypeVar("_Fitted", bound="Fitted")


def on_its_cores(compute: Callable[[_Fitted], _Result]) -> Callable[[_Fitted], _Result]:
    @wraps(compute)
    def within(fitted: _Fitted) -> _Result:
        with working(fitted.n_jobs):
            return compute(fitted)

    return within


@dataclass(frozen=True)
class Fitted(ABC):
    """Whatever costs more than the fit needed is computed on first use."""

    study: Study
    prepared: Prepared
    selection: Selection  # of one index, which every fit starts with
    sign: int  # 1 where higher is better
    backend: str | None
    n_jobs: int | None
    by_terms: bool  # whether the estimator presents its effect as terms

    @property
    @abstractmethod
    def form(self) -> str: ...

    @property
    @abstractmethod
    def effect(self) -> EffectModel:
        """As reported, on the standardised covariates."""

    @property
    @abstractmethod
    def chances(self) -> tuple[float, ...]:
        """That each of `terms` is real."""

    @property
    @abstractmethod
    def training(self) -> Training:
        """All rows, as the effect was fitted to them."""

    @property
    @abstractmethod
    def _specification(self) -> Specification: ...

    @once
    @abstractmethod
    def uncertainty(self) -> Uncertainty: ...

    @once
    @abstractmethod
    def held_out(self) -> HeldOut: ...

    @property
    def trial(self) -> Trial:
        """On the outcome's own scale, free of censoring."""
        return self.prepared.plan.trial

    @property
    def sample(self) -> Trial:
        """Enough of its rows to describe a term by."""
        return self.training.plan.sample(VARIANCE_ROWS).trial

    @property
    def settings(self) -> Settings:
        return self.selection.solver.settings

    def engine(self) -> Engine:
        return make_engine(self.backend, self.n_jobs)

    @property
    def terms(self) -> tuple[Term, ...]:
        return () if self.form == "constant" else self.effect.terms

    def units_of(self, direction: Array) -> Units:
        """Among terms, an index of one covariate is that covariate."""
        lone = self.by_terms and np.count_nonzero(direction) == 1
        anchor = int(np.flatnonzero(direction)[0]) if lone else self.settings.anchor
        return Units.of(self.trial, direction, anchor)

    @property
    def possible(self) -> tuple[float, float]:
        """The range that a mean outcome must lie in."""
        return self.study.outcome.possible

    @once
    def policy(self) -> Policy:
        """The rule that predicts: the effect, in the user's units."""
        study, measure, (low, high) = self.study, self.study.outcome.measure, self.possible
        effect = in_units(self.effect, self.units_of)
        bound = np.inf if measure.is_ratio else high - low
        policy = Policy(study.covariates.encoding, effect, study.basis, self.sign, bound, measure)
        constant = effect.average
        if not policy.has_index:
            return policy
        kept = slice(None) if self.terms else [0, -1]
        curve = Curve(
            policy.curve.knots[kept], policy.possible(constant + policy.curve.values[kept])
        )
        return replace(policy, effect=EffectModel(0 * constant, (Term(policy.coef, curve),)))

    @once
    @on_its_cores
    def whole_policy(self) -> Policy:
        """The rule that is saved, which also gives expected outcomes."""
        model, treatment = self.prepared.level(self.own_effects(), self.engine())
        model = in_units(model, lambda direction: Units.of(self.trial, direction, None))
        level = Level(model, treatment, *self.study.outcome.range)
        seen, exposure = self.study.covariates.ranges, self.study.outcome.exposure is not None
        return replace(self.policy, level=level, seen=seen, has_exposure=exposure)

    def policy_for(self, absolute: bool) -> Policy:
        """Return the rule, with the level that turns a ratio into `absolute` effects if need be."""
        return self.whole_policy if absolute and self.policy.measure.is_ratio else self.policy

    def own_effects(self, rows: slice = slice(None)) -> Array:
        """Return the (rows, K) effects of the trial's own patients."""
        policy, effect, x = self.policy, self.effect, self.trial.x
        return self.trial.each(lambda: policy.possible(effect(x[rows])))

    def own_differences(self, rows: slice = slice(None)) -> Array:
        """Return those on the outcome's own scale."""
        ratios, effects = self.prepared.ratios, self.own_effects(rows)
        return (
            effects
            if ratios is None
            else self.trial.each(lambda: ratios.differences(effects, rows))
        )

    def own_choices(self) -> Array:
        """Return the arm positions, or doses, that the rule gives them."""
        policy, effect, x = self.policy, self.effect, self.trial.x
        return self.trial.each(
            lambda: np.concatenate(
                [policy.best(policy.possible(effect(x[at]))) for at in row_blocks(len(x))]
            )
        )

    def standardise(self, encoded: Array) -> Array:
        columns = np.subtract(encoded.T, self.trial.centre[:, None], order="C")
        columns *= 1 / self.trial.scale[:, None]
        return columns.T

    def limits(self, encoded: Array, contrasts: Array, level: float) -> tuple[Array, Array]:
        """Return the lower and the upper limits of (m, J, K) contrasts, each (m, J)."""
        with working(self.n_jobs):
            estimate = row_dot(contrasts, self.policy.curves(encoded)[:, None])
            return self.uncertainty.limits(
                lambda at: self.standardise(encoded[at]), contrasts, estimate, level, self.engine()
            )

    @once
    @on_its_cores
    def assignments(self) -> Array:
        """(2, arms, arms): the patients, and their weight, by the arm received and recommended."""
        trial, best = self.trial, self.own_choices()

        def sums() -> Array:
            cell, arms = trial.arm.astype(np.uint16) * (trial.k + 1) + best, trial.k + 1
            each = [np.bincount(cell, own, arms**2) for own in (None, trial.design.weights)]
            return np.reshape(each, (2, arms, arms))

        return trial.total(sums)

    @once
    def treats_alike(self) -> bool:
        """Whether the rule gives all of the trial's patients one treatment."""
        if isinstance(self.study.basis, Arms):
            return np.count_nonzero(self.assignments[0].sum(axis=0)) == 1
        return bool(np.ptp(self.own_choices()) == 0)

    def clearly_best(self, best: Array) -> bool:
        """Whether a treatment beats every other arm, or each end of the dose range, on average."""
        basis = self.study.basis
        rivals = (
            np.arange(basis.k + 1) if isinstance(basis, Arms) else np.array([basis.low, basis.high])
        )
        lead = basis.expand(best) - basis.expand(rivals[rivals != best[0]])
        return bool((self.scores.mean(self.sign * lead).limits(0.95)[0] > 0).all())

    @once
    @on_its_cores
    def in_doubt(self) -> bool:
        """Whether a constant effect won, and its best treatment is not shown to be the best."""
        return self.form == "constant" and not self.clearly_best(
            self.policy.best(self.own_effects(slice(1)))
        )

    @once
    @on_its_cores
    def test(self) -> Heterogeneity:
        return self.selection.test or self.held_out.test

    @property
    def specification_pvalue(self) -> float:
        """A fit cannot miss anything unless something varies, so both tests must reject."""
        return max(self._specification.pvalue, self.test.pvalue)

    @property
    def missed(self) -> list[str]:
        """The user's columns in which the fit misses something. Empty unless the test rejects."""
        if self._specification.pvalue > LEVEL or self.test.pvalue > LEVEL:
            return []
        return self.study.covariates.encoding.sources_of(self._specification.missed)

    @once
    @on_its_cores
    def judged(self) -> Judged:
        return Judged.held_out(self.held_out, self.trial, self.prepared.ratios, self._stakes)

    @property
    def _stakes(self) -> Stakes:
        return Stakes(self.study.basis, self.sign, self.possible)

    @property
    def scores(self) -> Scores:
        """Held out, and on the outcome's own scale."""
        return self.judged.scores

    @once
    @on_its_cores
    def average(self) -> Estimate:
        return self.judged.mean_effect()

    @once
    @on_its_cores
    def value(self) -> Value:
        effect, judged = self.own_differences(), self.judged
        best, held_out = self.policy.best, judged.scores.effect
        final, by_folds = self.trial.each(lambda: (best(effect), best(held_out)))
        return value_of_rule(judged, final, by_folds, effect)

    def ranked(self, contrasts: Array, fractions: Array) -> Ranking:
        with working(self.n_jobs):
            final = self.own_differences(thinned(self.trial.n))
            return Ranking.by_folds(self.judged, final, contrasts, fractions)

    @once
    def ranking(self) -> Ranking:
        return self.ranked(self.study.basis.contrasts()[1], FRACTIONS)
