"""The one result of a fit, which the summary and every question of inference read."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar, overload

import numpy as np

from sitr._arrays import row_dot
from sitr._blocks import row_blocks
from sitr._sizes import VARIANCE_ROWS, thinned
from sitr._typing import Array
from sitr.fitting._balance import Balance, balance_test
from sitr.fitting._combination import Combination
from sitr.fitting._cores import running
from sitr.fitting._cross_fit import cross_fit
from sitr.fitting._evaluation import Evaluation
from sitr.fitting._index import ReportedIndex
from sitr.fitting._ranking import Ranking, rank_by_folds
from sitr.fitting._toc import FRACTIONS
from sitr.fitting._value import Value, value_of_rule
from sitr.learners._held_out import HeldOut, Heterogeneity
from sitr.learners._pvalues import LEVEL
from sitr.learners._settings import Settings
from sitr.learners._specification import Specification
from sitr.learners._uncertainty import Uncertainty
from sitr.learners.index._units import Units, in_units
from sitr.nuisance._bounded import fit_bounded_level
from sitr.nuisance._level import from_mean_treatment, mean_treatment
from sitr.nuisance._terms import Terms
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future, gather
from sitr.rows._rows import Rows
from sitr.rules._effect import Curve, EffectModel, Term
from sitr.rules._level import Level
from sitr.rules._policy import Policy
from sitr.scores._fitted import FittedScore
from sitr.scores._score import Score
from sitr.trial._assemble import Study
from sitr.trial._basis import Arms
from sitr.trial._estimand import Estimand
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate

_T = TypeVar("_T")


class _Answer(Generic[_T]):
    """A property that is computed once, when it is first needed, on the fit's backend and cores."""

    @overload
    def __init__(self, compute: Callable[["FitResult"], Future[_T]]): ...
    @overload
    def __init__(self, compute: Callable[["FitResult"], _T]): ...
    def __init__(self, compute: Callable[["FitResult"], Any]):
        self._compute, self.__doc__ = compute, compute.__doc__

    def ask(self, result: "FitResult") -> Future[_T]:
        """Start the computation, without waiting for any pass over partitions."""
        if (name := self._compute.__name__) not in result.answers:
            with result.running():
                result.answers[name] = Future.of(result).then(self._compute)
        return result.answers[name]

    def __get__(self, result: "FitResult", owner: type | None = None) -> _T:
        if (future := self.ask(result)).done:
            return future.result()
        with result.running():
            return future.result()


def _effects(block: Trial, policy: Policy, effect: EffectModel, at: slice) -> Array:
    return policy.possible(effect(block.x[at]))


def _choices(block: Trial, policy: Policy, effect: EffectModel) -> Array:
    each = (policy.best(_effects(block, policy, effect, at)) for at in row_blocks(block.n))
    return np.concatenate(list(each))


def _assignments(block: Trial, choices: Array) -> Array:
    cell, arms = block.arm.astype(np.uint16) * (block.k + 1) + choices, block.k + 1
    each = [np.bincount(cell, weights, arms**2) for weights in (None, block.design.weights)]
    return np.reshape(each, (2, arms, arms))


@dataclass(frozen=True)
class FitResult:
    study: Study
    given: Rows  # as they were read, before any outcome was completed or propensity estimated
    score: Score
    fitted_score: FittedScore
    fit: Combination
    sign: int  # 1 where higher is better
    backend: str | None
    n_jobs: int | None
    options: Mapping[str, Any]  # that chose the score
    answers: dict[str, Future[Any]] = field(default_factory=dict)

    def running(self) -> AbstractContextManager[None]:
        return running(self.backend, self.n_jobs)

    def finish(self) -> None:
        """Compute all that needs a pass, together, so that the model no longer needs its table."""
        first = [vars(FitResult)[name].ask(self) for name in ("test", "specification", "balance")]
        _ = self.evaluation.scores.average, self.policy  # Each of the others starts from these.
        names = ("average", "value", "ranking", "assignments", "best_is_unconfirmed")
        asked = first + [vars(FitResult)[name].ask(self) for name in names]
        _ = self.uncertainty, gather(*asked).result()

    # The trial

    @property
    def estimand(self) -> Estimand:
        return self.score.estimand

    @property
    def rows(self) -> Rows:
        """The rows with the outcome on its own scale, and known in every row."""
        return self.fitted_score.rows

    @property
    def held(self) -> Trial:
        return self.rows.held

    @_Answer
    def unadjusted(self) -> Rows:
        """The rows with a y whose means by arm are the unadjusted estimates."""
        return self.score.unadjusted(self.given, self.study.outcome)

    @property
    def mean_outcome(self) -> float:
        return float(np.average(self.held.y, weights=self.held.design.w))

    @property
    def sample(self) -> Trial:
        """Enough of the working trial's rows to describe a term by."""
        return self.fit.working.rows.sample(VARIANCE_ROWS).held

    @property
    def settings(self) -> Settings:
        return self.fit.index.solver.settings

    @_Answer
    def balance(self) -> Future[Balance]:
        return balance_test(self.rows)

    # The effect

    @property
    def by_terms(self) -> bool:
        return not self.settings.one_index

    @property
    def form(self) -> str:
        return self.fit.combined.form

    @_Answer
    def effect(self) -> EffectModel:
        """The CATE as it is reported, on the standardised covariates."""
        if self.fit.varies:
            return self.fit.effect
        return self.fitted_score.constant(self.fit.effect, lambda: self.average)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.fit.combined.terms

    @property
    def has_index(self) -> bool:
        """Whether the effect is a curve along `index`, or a constant."""
        return self.form != "additive"

    @_Answer
    def index(self) -> ReportedIndex:
        return ReportedIndex(self.fit.index, self.units_of(self.fit.direction), self.fit.beyond)

    @property
    def shrinkage(self) -> float:
        """The share of the index's variation that is reported."""
        share = self.fit.index.shrinkage
        return 1.0 if share is None else share * self.fit.varies

    @property
    def ranks_patients(self) -> bool:
        """Whether some are predicted to benefit more than others."""
        return self.fit.varies or not self.fitted_score.is_additive

    def units_of(self, direction: Array) -> Units:
        """Return an index's units. In a sum of terms, an index of one covariate has its units."""
        lone = self.by_terms and np.count_nonzero(direction) == 1
        anchor = int(np.flatnonzero(direction)[0]) if lone else self.settings.anchor
        return Units.of(self.held, direction, anchor)

    @_Answer
    def uncertainty(self) -> Uncertainty:
        return self.fit.combined.uncertainty()

    def standardise(self, encoded: Array) -> Array:
        columns = np.subtract(encoded.T, self.held.centre[:, None], order="C")
        columns *= 1 / self.held.scale[:, None]
        return columns.T

    def encoded(self, at: slice = slice(None)) -> Array:
        """Return the held rows' columns, in the user's units."""
        return self.held.x[at] * self.held.scale + self.held.centre

    def limits(self, encoded: Array, contrasts: Array, level: float) -> tuple[Array, Array]:
        """Return the confidence limits of (m, J, K) contrasts, each (m, J)."""
        with self.running():
            estimate = row_dot(contrasts, self.policy.curves(encoded)[:, None])
            return self.uncertainty.limits(
                lambda at: self.standardise(encoded[at]), contrasts, estimate, level
            )

    # The rule

    @_Answer
    def policy(self) -> Policy:
        """The rule that predicts: the effect, in the user's units."""
        study, (low, high) = self.study, self.study.outcome.possible
        effect = in_units(self.effect, self.units_of)
        bound = np.inf if self.estimand.is_ratio else high - low
        encoding, seen = study.covariates.encoding, study.covariates.ranges
        policy = Policy(encoding, effect, study.basis, self.sign, bound, self.estimand, seen=seen)
        if not policy.has_index:
            return policy
        kept, constant = slice(None) if self.terms else [0, -1], effect.average
        curve = Curve(
            policy.curve.knots[kept], policy.possible(constant + policy.curve.values[kept])
        )
        return replace(policy, effect=EffectModel(0 * constant, (Term(policy.coef, curve),)))

    @_Answer
    def whole_policy(self) -> Policy:
        """The rule that is saved, which also gives expected outcomes."""
        outcome, terms = self.study.outcome, Terms(self.rows, True)
        effects = (self.effects() if self.estimand.is_ratio else self.differences()).held
        if outcome.is_bounded:
            has_arms = isinstance(self.study.basis, Arms)
            level = fit_bounded_level(
                terms, effects, outcome.range, self.estimand.is_ratio, has_arms
            )
        else:
            treatment = mean_treatment(self.rows)
            offset = row_dot(from_mean_treatment(self.held, treatment), effects)
            model = self.fitted_score.level(terms, offset).as_model()
            level = Level(model, treatment, *outcome.range)
        moved = partial(in_units, units_of=lambda direction: Units.of(self.held, direction, None))
        if (compliance := self.fitted_score.compliance) is not None:
            control, treated = moved(compliance.control), moved(compliance.treated)
            compliance = replace(compliance, control=control, treated=treated)
        level = replace(level, model=moved(level.model))
        return replace(self.described(self.policy), level=level, compliance=compliance)

    def described(self, policy: Policy) -> Policy:
        """Return a rule with what `validate` must know of the outcome."""
        columns = tuple(name for name in self.score.reads() if name in self.study.outcome.columns)
        return replace(policy, columns=columns, missing_outcomes=self.score.missing)

    def policy_for(self, absolute: bool) -> Policy:
        """Return the rule, with its level if that is needed to give `absolute` effects."""
        return self.whole_policy if absolute and not self.fitted_score.is_additive else self.policy

    def effects(self, at: slice = slice(None)) -> ByRow[Array]:
        """Return the (n, K) effects of the trial's own patients, or of those `at` in each block."""
        return self.rows.by_row(_effects, self.policy, self.effect, at)

    def differences(self, at: slice = slice(None)) -> ByRow[Array]:
        """Return the absolute effects, on the outcome's own scale, that `effects` imply."""
        return self.fitted_score.differences(self.effects(at), at)

    def choices(self) -> ByRow[Array]:
        """Return the arm positions, or doses, that the rule gives the trial's patients."""
        return self.rows.by_row(_choices, self.policy, self.effect)

    @property
    def first_choice(self) -> Array:
        """(1,): what the rule gives the first patient."""
        return self.policy.best(self.effects(slice(1)).held)

    def assigned(self, choices: ByRow[Array]) -> Future[Array]:
        """Return (2, arms, arms): the patients, and their weight, by arm received and chosen."""
        return self.rows.reduce(_assignments, choices)

    @_Answer
    def assignments(self) -> Future[Array]:
        return self.assigned(self.choices())

    @_Answer
    def treats_alike(self) -> bool:
        """Whether the rule gives all of the trial's patients one treatment."""
        if isinstance(self.study.basis, Arms):
            return bool(np.count_nonzero(self.assignments[0].sum(axis=0)) == 1)
        return bool(np.ptp(self.choices().held) == 0)

    # Tests and cross-fitted evaluation

    @_Answer
    def _folds(self) -> HeldOut:
        """The fits of one index without each fold. An unregularized fit did not need them."""
        return self.fit.held_out or cross_fit(self.fit.working.baseline(), self.settings)

    @_Answer
    def held_out(self) -> HeldOut:
        return self.fit.cross_fitted(self._folds)

    @_Answer
    def test(self) -> Future[Heterogeneity]:
        if self.study.covariates.are_absent:
            return Future.of(Heterogeneity({"no covariates": 1.0}))
        return self._folds.test

    @property
    def is_unconfirmed(self) -> bool:
        """Whether the estimate varies, though the test does not show that the effect does."""
        return self.fit.varies and not self.test.rejects

    @_Answer
    def specification(self) -> Future[Specification]:
        return self.fit.specification()

    @property
    def specification_pvalue(self) -> float:
        """A fit cannot miss anything unless something varies, so both tests must reject."""
        return max(self.specification.pvalue, self.test.pvalue)

    @property
    def missed(self) -> list[str]:
        """The user's columns in which the fit misses something. Empty unless the test rejects."""
        if self.specification_pvalue > LEVEL:
            return []
        return self.study.covariates.encoding.sources_of(self.specification.missed)

    @_Answer
    def evaluation(self) -> Evaluation:
        folds, score, study = self.held_out, self.fitted_score, self.study
        scores, possible = score.held_out_influence(folds), study.outcome.possible
        return Evaluation(
            score, scores, study.basis, self.sign, possible, folds.fold, folds.likeliest
        )

    @_Answer
    def average(self) -> Future[Estimate]:
        return self.evaluation.mean_effect()

    @_Answer
    def value(self) -> Future[Value]:
        effect, evaluation = self.differences(), self.evaluation
        final, by_folds = (
            self.rows.apply(self.policy.best, e) for e in (effect, evaluation.scores.predictions)
        )
        return value_of_rule(evaluation, final, by_folds, effect)

    def ranked(
        self, contrasts: Array, fractions: Array, against: ByRow[Array] | None = None
    ) -> Future[Ranking]:
        final = self.differences(thinned(self.held.n)).held
        return rank_by_folds(self.evaluation, final, contrasts, fractions, against)

    @_Answer
    def ranking(self) -> Future[Ranking]:
        return self.ranked(self.study.basis.contrasts()[1], FRACTIONS)

    def clearly_best(self, best: Array) -> Future[bool]:
        """Whether a treatment beats every other arm, or each end of the dose range, on average."""
        basis = self.study.basis
        rivals = basis.singles() if isinstance(basis, Arms) else np.array([basis.low, basis.high])
        lead = self.sign * (basis.expand(best) - basis.expand(rivals[rivals != best[0]]))
        return self.evaluation.scores.mean(lead).then(
            lambda by: bool((by.limits(0.95)[0] > 0).all())
        )

    @_Answer
    def best_is_unconfirmed(self) -> Future[bool]:
        """Whether the effect is constant, and its best treatment is not significantly the best."""
        if self.fit.varies:
            return Future.of(False)
        return self.clearly_best(self.first_choice).then(lambda clear: not clear)
