"""External validation: a rule's value in the patients of another trial."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sitr._document import Section, listed, percent, sections_of
from sitr._typing import Array
from sitr._warn import warn
from sitr.estimators._average_table import benefit_sign
from sitr.estimators._design_checks import estimand_sentence, left_out, warn_of_design
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._options import read_seed
from sitr.exceptions import DataWarning
from sitr.fitting._balance import balance_test
from sitr.fitting._cores import running
from sitr.fitting._evaluation import Evaluation
from sitr.fitting._ranking import Ranking, rank
from sitr.fitting._toc import FRACTIONS
from sitr.fitting._value import Value, value_of_rule
from sitr.inference._any_rule import OtherOutcome, policy_behind
from sitr.inference._average import AverageEffect
from sitr.inference._calibration import QUINTILES, CalibrationTable, calibrate
from sitr.inference._new_trial import TOLD, NewTrial
from sitr.inference._positivity import (
    among_all,
    estimable_average,
    estimable_value,
    why_not_estimable,
)
from sitr.inference._ranking import RankingCurve, benefit_name, summarise
from sitr.inference._unlike import differences_from
from sitr.inference._value import PolicyValue, value_fields
from sitr.nuisance._baseline import OutcomeModel
from sitr.nuisance._propensity import with_propensity
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.scores._columns import COLUMNS
from sitr.trial._arguments import RawTrial, given_columns
from sitr.trial._basis import Arms


@dataclass(frozen=True, repr=False, eq=False)
class Validation(PolicyValue):
    """The outcome of `validate`.

    Attributes
    ----------
    estimate, se, best_single, gain, gain_se : float
        As `policy_value` gives them, for these patients.
    n : int
    average : AverageEffect
    calibration : CalibrationTable
    ranking : RankingCurve
        Both are None for a rule that predicts no effect: a card, a function or labels.
    not_estimable : str
        If some patients could not have received some arm, why figures are NaN.
    outside : dict
        The share of patients that lies outside the rule's trial, for each covariate in which that
        share is not negligible.
    notes : list of str
        The same in words, and likewise for the outcome and a dose.
    """

    n: int
    average: AverageEffect
    calibration: CalibrationTable | None
    ranking: RankingCurve | None
    outside: dict[str, float]
    notes: list[str]
    _context: str
    not_estimable: str = field(default="", kw_only=True)

    def _sections(self) -> Sequence[Section]:
        first = [Section(f"The rule on {self.n:,} new patients", [self._context, *self._blocks()])]
        first += [Section("Unlike the rule's own trial", self.notes)] * bool(self.notes)
        parts = (
            self.average if np.isfinite(self.average.estimate).any() else None,
            self.calibration,
            self.ranking if self.ranking and self.ranking.autoc_se > 0 else None,
        )
        return [*first, *(section for part in parts if part for section in sections_of(part))]


def _evaluate(new: NewTrial, curves: Array | None, seed: int) -> tuple[Evaluation, list[str]]:
    """Fit every nuisance model afresh: only the effect is the rule's. Also return any cautions."""
    study = new.study
    rows = with_propensity(Rows(study.trial, seed), study.propensity_model)
    fitted = new.score.fit(rows, study.outcome, OutcomeModel)
    cautions = warn_of_design(study, fitted, balance_test(rows).result())
    effect = ByRow(np.zeros((study.trial.n, study.basis.k)) if curves is None else curves)
    setting = study.basis, new.sign, study.outcome.possible, new.impossible
    return Evaluation.of_new(fitted, effect, *setting), cautions


def _context(new: NewTrial, value: Value) -> str:
    given, is_limited = new.given, new.pricing is not None and new.pricing.budget is not None
    study, score, basis = new.study, new.score, new.study.basis
    low, high = value.gain_limits(0.95)
    if np.ptp(given) == 0:
        gives = f"{basis.name(given[0])} to everyone"
    elif isinstance(basis, Arms):
        shares = np.bincount(given, study.trial.design.w) / len(given)
        gives = listed([f"{basis.name(a)} to {percent(shares[a])}" for a in np.flatnonzero(shares)])
    else:
        gives = f"doses from {given.min():.3g} to {given.max():.3g}"
    one = "one treatment for all" + " that the budget allows" * is_limited
    verdict = (
        f"These data cannot say whether it beats the best {one}."
        if np.isnan(value.gain)
        else f"It does better here than any {one}."
        if low > 0
        else f"It does worse here than the best {one}."
        if high < 0
        else f"These patients do not show that it beats the best {one}."
        if np.ptp(given)
        else "No other treatment is shown to be better here."
    )
    better = f"{'Higher' if new.sign > 0 else 'Lower'} is better for {study.outcome_name}."
    read = [*score.coding(study), *left_out(study), estimand_sentence(score, study)]
    return " ".join([better, *read, f"The rule gives {gives}.", verdict])


def _in_whole(new: NewTrial, value: Value, every: bool) -> Value:
    """Index the value by the rule's arms. With `every`, arms that no one had get a gain of NaN."""
    if not new.lacks_arms:
        return value
    absent = np.setdiff1d(new.whole.singles(), new.places)[: None if every else 0]
    if (pricing := new.pricing) is not None and pricing.budget is not None:
        absent = absent[pricing.cost.mean(axis=0)[absent] <= pricing.budget]
    rivals = np.r_[new.places[value.rivals], absent]
    gains = among_all(value.gains, np.arange(len(value.rivals)), len(rivals))
    return replace(value, gains=gains, rivals=rivals)


def _average(new: NewTrial, evaluation: Evaluation) -> AverageEffect:
    mean = estimable_average(evaluation.mean_effect().result(), evaluation.impossible)
    names = new.whole.comparisons()
    if new.lacks_arms:
        mean = among_all(mean, new.places[1:] - 1, len(names))
    return AverageEffect.of(names, mean, _benefit=benefit_sign(new.study, new.sign, mean))


def _ranking(evaluation: Evaluation, predicted: ByRow[Array]) -> RankingCurve:
    basis = evaluation.basis
    ranked = rank(evaluation, predicted, None, basis.contrasts()[1], FRACTIONS)[0].result()
    if (impossible := evaluation.impossible) is not None:
        best = 1 + (evaluation.sign * predicted.held).argmax(axis=1)
        lacks = impossible[:, 0] | impossible[np.arange(len(best)), best]
        ranked = ranked.without(np.full(len(ranked.value), lacks.any()))
    benefit = benefit_name(evaluation, basis.comparisons())
    context = f"Patients are ranked by the rule's predicted benefit. {benefit}"
    return summarise(Ranking(ranked), FRACTIONS.copy(), context)


def validate(
    rule: Any,
    X: Any,
    y: Any,
    treatment: Any,
    *,
    propensity: Any = None,
    strata: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    event: Any = None,
    exposure: Any = None,
    received: Any = None,
    competing: Any = None,
    earlier: Any = None,
    frequency: Any = None,
    missing_outcomes: str | None = None,
    random_state: Any = 0,
    cost: Any = None,
    budget: float | None = None,
    outcome: Any = None,
    higher_is_better: bool | None = None,
    control: Any = None,
    dose_degree: int | None = None,
    scale: str | None = None,
    horizon: float | None = None,
    target: str | None = None,
) -> Validation:
    """Evaluate a rule on randomized patients that it was not fitted to.

    They may be a rollout, in which each had the rule's arm or a holdout. Whatever needs an arm that
    some could not have received is then NaN, with the reason.

    Parameters
    ----------
    rule : fitted model, Rule, card, function of X, or a treatment for each row
    X, y, treatment, propensity, strata, sample_weight, groups, frequency
    event, exposure, received, competing, earlier
        The new trial, as for `fit`. It has the rule's arms, and its own design. A propensity score
        may be 0.
    missing_outcomes : {"raise", "drop", "weight"}, optional
        As for the estimators. By default what the rule was fitted with.
    random_state : optional
        For the folds of the new trial's outcome model.
    cost, budget, outcome : optional
        As for `policy_value`. A budget that is given here is spent on these patients.
    higher_is_better, control, dose_degree, scale, horizon, target : optional
        As for the estimators, and only for a function or labels. Other rules hold their own.

    Examples
    --------
    >>> import sitr
    >>> old, new = (sitr.datasets.simulate("sim3", 600, random_state=seed) for seed in (0, 1))
    >>> model = sitr.SingleIndexEffect().fit(old.X, old.y, old.treatment)
    >>> sitr.validate(model, new.X, new.y, new.treatment).gain_conf_int()[0] > 0
    True
    """
    raw, told = RawTrial.of(locals(), COLUMNS), given_columns(locals(), TOLD)
    raw = replace(raw, may_lack_arms=True)
    policy, seed = policy_behind(rule), read_seed(random_state)
    fitted = fitted_state(rule) if isinstance(rule, EffectEstimator) else None
    with running(*((rule.backend, rule.n_jobs) if fitted else (None, None))):
        if policy is None:
            new = NewTrial.for_function(rule, raw, told, cost, budget)
        else:
            new = NewTrial.for_policy(policy, fitted, raw, told, cost, budget)
        curves, differences = new.effects() or (None, None)
        (evaluation, cautions), given = _evaluate(new, curves, seed), ByRow(new.given)
        effect, calibration, ranking, other = evaluation.scores.predictions, None, None, None
        value = value_of_rule(evaluation, given, given, effect, new.trial_pricing).result()
        value, average = (
            estimable_value(value, new.given, new.impossible),
            _average(new, evaluation),
        )
        context = _context(new, _in_whole(new, value, True))
        if differences is not None:
            calibration = calibrate(evaluation, QUINTILES)
            ranking = _ranking(evaluation, ByRow(differences))
        if outcome is not None:
            may_lack = new.score.missing != "raise"
            other = OtherOutcome.of(outcome, new.study, may_lack, seed, new.impossible)
            value = estimable_value(other.value(value, given, given), new.given, new.impossible)
    shares, notes = differences_from(fitted, new, evaluation.rows.held)
    if reason := why_not_estimable(new.whole, new.study, new.impossible):
        warn(reason[0].lower() + reason[1:-1], DataWarning)
    value = _in_whole(new, value, other is None)
    return Validation(
        **value_fields(value, new.whole, new.sign, new.pricing, other),
        n=new.study.trial.n,
        average=average,
        calibration=calibration,
        ranking=ranking,
        outside=shares,
        notes=[f"{note}." for note in notes],
        _context=" ".join([context, *cautions, reason]).rstrip(),
        not_estimable=reason,
    )
