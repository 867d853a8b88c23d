"""A rule on the patients of another trial."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._document import Section, listed, percent, sections_of
from sitr._typing import Array
from sitr._warn import warn
from sitr.estimators._average_table import benefit_sign
from sitr.estimators._design_checks import estimand_sentence, left_out, warn_of_design
from sitr.estimators._estimator import EffectEstimator, fitted_state, policy_in
from sitr.estimators._options import read_seed
from sitr.exceptions import DataWarning, ExtrapolationWarning
from sitr.fitting._balance import balance_test
from sitr.fitting._cores import running
from sitr.fitting._evaluation import Evaluation
from sitr.fitting._ranking import rank
from sitr.fitting._toc import FRACTIONS
from sitr.fitting._value import Value, value_of_rule
from sitr.inference._average import AverageEffect
from sitr.inference._calibration import QUINTILES, CalibrationTable, calibrate
from sitr.inference._held_out import PolicyValue, value_figures
from sitr.inference._ranking import RankingCurve, benefit_name, summarise
from sitr.nuisance._baseline import OutcomeModel
from sitr.nuisance._propensity import with_propensity
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._outside import Unlike, outside, same_means, unlike_covariates
from sitr.rules._rule import Policy, Rule
from sitr.scores._columns import COLUMNS
from sitr.scores._registry import choose_score, options_of
from sitr.scores._score import Score
from sitr.trial._arguments import RawTrial
from sitr.trial._assemble import Study, assemble_study
from sitr.trial._basis import Arms, Dose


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
    outside : dict
        The share of patients that lies outside the rule's trial, in each covariate where any does
        to speak of.
    notes : list of str
        The same in words, and likewise for the outcome and a dose.
    """

    n: int
    average: AverageEffect
    calibration: CalibrationTable
    ranking: RankingCurve
    outside: dict[str, float]
    notes: list[str]
    _context: str

    def _sections(self) -> Sequence[Section]:
        first = [Section(f"The rule on {self.n:,} new patients", [self._context, self._table()])]
        first += [Section("Unlike the rule's own trial", self.notes)] * bool(self.notes)
        parts = (self.average, self.calibration) + (self.ranking,) * (self.ranking.autoc_se > 0)
        return [*first, *(section for part in parts for section in sections_of(part))]


def _evaluate(
    policy: Policy, score: Score, study: Study, curves: ByRow[Array], seed: int
) -> Evaluation:
    """Every nuisance model is fitted afresh: only the effect is the rule's."""
    rows = with_propensity(Rows(study.trial, seed), study.propensity_model)
    fitted = score.fit(rows, study.outcome, OutcomeModel)
    warn_of_design(study, fitted, balance_test(rows).result())
    stakes = policy.basis, policy.sign, study.outcome.possible
    return Evaluation(fitted, fitted.influence(curves), *stakes, None, lambda: curves)


def _warn_if_same(policy: Policy, old: Study | None, new: Study) -> None:
    """A loaded rule has no patients, but has their means."""
    if same_means(policy.encoding, new.covariates.encoding) and (
        old is None
        or np.array_equal(np.sort(old.outcome.values), np.sort(new.outcome.values), equal_nan=True)
    ):
        warn(
            "these look like the patients that the rule was fitted to, and if so the results "
            "flatter it. The fit's own summary judges it on them out of fold",
            DataWarning,
        )


def _unlike_design(policy: Policy, old: Study | None, new: Study, given: Array) -> list[Unlike]:
    """An outcome or a dose far outside the old one's range may be in other units."""
    found, level = [], policy.level
    seen = old.outcome.range if old else (level.low, level.high) if level else None
    if seen is not None and new.outcome.is_as_given:
        found += outside(new.column_names["y"], new.outcome.values, seen)
    if isinstance(basis := policy.basis, Dose):
        found += outside("the dose", new.treatment, (basis.low, basis.high))
        tried = new.treatment.min(), new.treatment.max()
        found += outside("the rule's dose", given, tried, "this trial's")
    return found


def _usual_outcome(rule: EffectEstimator | Rule, policy: Policy, encoded: Array) -> float | None:
    """Return the mean outcome of the rule's own trial, or what a loaded rule expects of these."""
    if not isinstance(rule, Rule):
        return fitted_state(rule).mean_outcome
    if policy.level is None:
        return None
    return float(np.mean(policy.level.mean(encoded, policy.estimand.is_ratio)))


def _context(policy: Policy, score: Score, study: Study, given: Array, value: Value) -> str:
    basis, (low, high) = policy.basis, value.gain_limits(0.95)
    if np.ptp(given) == 0:
        gives = f"{basis.name(given[0])} to everyone"
    elif isinstance(basis, Arms):
        shares = np.bincount(given, study.trial.design.w) / len(given)
        gives = listed([f"{basis.name(a)} to {percent(shares[a])}" for a in np.flatnonzero(shares)])
    else:
        gives = f"doses from {given.min():.3g} to {given.max():.3g}"
    verdict = (
        "It does better here than any one treatment for all."
        if low > 0
        else "It does worse here than the best one treatment for all."
        if high < 0
        else "These patients do not show that it beats the best one treatment for all."
        if np.ptp(given)
        else "No other treatment is shown to be better here."
    )
    better = f"{'Higher' if policy.sign > 0 else 'Lower'} is better for {study.outcome_name}."
    read = [*score.coding(study), *left_out(study), estimand_sentence(score, study)]
    return " ".join([better, *read, f"The rule gives {gives}.", verdict])


def validate(
    rule: EffectEstimator | Rule,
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
) -> Validation:
    """Judge a rule on randomized patients that it has not seen.

    Parameters
    ----------
    rule : fitted SingleIndexEffect or MultiIndexEffect, or a loaded Rule
    X, y, treatment, propensity, strata, sample_weight, groups, frequency
    event, exposure, received, competing, earlier
        The new trial, as for `fit`. It has the rule's arms, and its own design.
    missing_outcomes : {"raise", "drop", "weight"}, optional
        As for the estimators. By default what the rule was fitted with.
    random_state : optional
        For the folds of the new trial's baseline.

    Examples
    --------
    >>> import sitr
    >>> old, new = (sitr.datasets.simulate("sim3", 600, random_state=seed) for seed in (0, 1))
    >>> model = sitr.SingleIndexEffect().fit(old.X, old.y, old.treatment)
    >>> sitr.validate(model, new.X, new.y, new.treatment).gain_conf_int()[0] > 0
    True
    """
    raw = RawTrial.of(locals(), COLUMNS)
    policy, seed = policy_in(rule, absolute=True), read_seed(random_state)
    basis, trained_on, backend, n_jobs = policy.basis, None, None, None
    options, needed = options_of(policy), set(policy.columns)
    if not isinstance(rule, Rule):
        fitted = fitted_state(rule)
        trained_on, backend, n_jobs = fitted.study, rule.backend, rule.n_jobs
        options = dict(fitted.options)
        policy, needed = (
            replace(policy, seen=trained_on.covariates.ranges),
            set(trained_on.outcome.columns),
        )
    if missing_outcomes is not None:
        options["missing_outcomes"] = missing_outcomes
    score = choose_score(options, needed)
    score.require_columns(raw.columns, needed, "rule")
    with running(backend, n_jobs):
        table = policy.encoding.read(X)
        study = assemble_study(raw, lambda _: basis, None, score, table)
        table = study.origin.of_patients(table)
        curves = policy.values(encoded := policy.encoding.encode(table))
        evaluation = _evaluate(policy, score, study, ByRow(curves), seed)
        given, predicted = policy.best(curves), ByRow(policy.differences(encoded, curves))
        value = value_of_rule(evaluation, ByRow(given), ByRow(given), predicted).result()
        ranked = rank(evaluation, predicted, None, basis.contrasts()[1], FRACTIONS)[0].result()
        mean, calibration = evaluation.mean_effect().result(), calibrate(evaluation, QUINTILES)
    unlike, shares = list(unlike_covariates(policy, table.columns)), dict[str, float]()
    for each in unlike:
        shares[each.name] = shares.get(each.name, 0) + each.share
    unlike += _unlike_design(policy, trained_on, study, given)
    notes = [*map(str, unlike), *policy.beyond(encoded)]
    notes += policy.encoding.describe_outliers(policy.encoding.count_outliers(table), len(table))
    if (usual := _usual_outcome(rule, policy, encoded)) is not None:
        notes += score.unlike(usual, evaluation.rows.held)
    if notes:
        warn(f"these patients are unlike the rule's: {'; '.join(notes)}", ExtrapolationWarning)
    _warn_if_same(policy, trained_on, study)
    names = basis.comparisons()
    ranking = (
        f"Patients are ranked by the rule's predicted benefit. {benefit_name(evaluation, names)}"
    )
    return Validation(
        *value_figures(value, policy.sign),
        n=evaluation.rows.held.n,
        average=AverageEffect.of(names, mean, _benefit=benefit_sign(study, policy.sign, mean)),
        calibration=calibration,
        ranking=summarise(ranked, FRACTIONS.copy(), ranking),
        outside=shares,
        notes=[f"{note}." for note in notes],
        _context=_context(policy, score, study, given, value),
    )
