"""A rule on the patients of another trial."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._document import Section, listed, percent, sections_of
from sitr._typing import Array
from sitr._warn import warn
from sitr.estimators._estimator import EffectEstimator, fitted_state, policy_in
from sitr.estimators._options import make_engine, read_seed, working
from sitr.exceptions import DataWarning, ExtrapolationWarning
from sitr.inference._average import AverageEffect
from sitr.inference._calibration import QUINTILES, CalibrationTable, calibrate
from sitr.inference._held_out import PolicyValue, value_figures
from sitr.inference._ranking import RankingCurve, benefit_name, summarise
from sitr.nuisance._baseline import Baseline
from sitr.nuisance._outcomes import Prepared
from sitr.nuisance._scores import Scores
from sitr.rules._outside import Unlike, outside, same_means, unlike_covariates
from sitr.rules._rule import Policy, Rule
from sitr.selection._judged import Judged, Stakes
from sitr.selection._ranking import rank
from sitr.selection._toc import FRACTIONS
from sitr.selection._value import Value, value_of_rule
from sitr.smoothing._engine import Engine
from sitr.trial._assemble import RawTrial, Study, assemble_study
from sitr.trial._basis import Arms, Dose
from sitr.trial._follow_up import structured_fields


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


def _judge(policy: Policy, study: Study, curves: Array, seed: int, engine: Engine) -> Judged:
    """The baseline and any censoring are modelled afresh: only the effect is the rule's."""
    prepared = Prepared.of(study.trial, study.outcome, seed, None, False, engine)
    trial, ratios = prepared.plan.trial, prepared.ratios
    if ratios is None:
        residual = Baseline(prepared.plan, None, False, engine).residual(curves)
        scores = Scores.of(trial.design, trial.centred, residual, curves)
    else:
        y, scores = ratios.scores(curves)
        trial = replace(trial, y=y)
    stakes = Stakes(policy.basis, policy.sign, study.outcome.possible)
    return Judged(trial, scores, stakes, ratios, None, lambda: curves)


def _check_outcome(policy: Policy, raw: RawTrial) -> None:
    timed = raw.event is not None or structured_fields(raw.y)
    if timed and policy.measure.horizon is None:
        raise ValueError("event was given, but the rule was not fitted to a time to an event")
    if not timed and policy.measure.horizon is not None:
        raise ValueError("the rule was fitted to a time to an event, so these times need event")
    if policy.has_exposure and raw.exposure is None:
        raise ValueError("the rule was fitted with exposure, so these counts need theirs")


def _warn_if_same(policy: Policy, old: Study | None, new: Study) -> None:
    """A loaded rule has no patients, but has their means."""
    if same_means(policy.encoding, new.covariates.encoding) and (
        old is None or np.array_equal(np.sort(old.outcome.values), np.sort(new.outcome.values))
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
    if seen is not None and new.outcome.follow_up is None and new.outcome.exposure is None:
        found += outside(new.column_names["y"], new.outcome.values, seen)
    if isinstance(basis := policy.basis, Dose):
        found += outside("the dose", new.treatment, (basis.low, basis.high))
        tried = new.treatment.min(), new.treatment.max()
        found += outside("the rule's dose", given, tried, "this trial's")
    return found


def _context(policy: Policy, study: Study, given: Array, value: Value) -> str:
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
    if (follow_up := study.outcome.follow_up) is not None:
        better += f" An event is where {study.column_names['event']} is {follow_up.label}."
    return f"{better} The rule gives {gives}. {verdict}"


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
    random_state: Any = 0,
) -> Validation:
    """Judge a rule on randomized patients that it has not seen.

    Parameters
    ----------
    rule : fitted SingleIndexEffect or MultiIndexEffect, or a loaded Rule
    X, y, treatment, propensity, strata, sample_weight, groups, event, exposure
        The new trial, as for `fit`. It has the rule's arms, and its own design.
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
    policy, seed = policy_in(rule, absolute=True), read_seed(random_state)
    basis, own, backend, n_jobs = policy.basis, None, None, None
    if not isinstance(rule, Rule):
        own, backend, n_jobs = fitted_state(rule).study, rule.backend, rule.n_jobs
        policy = replace(policy, seen=own.covariates.ranges)
    raw = RawTrial(X, y, treatment, propensity, strata, sample_weight, groups, event, exposure)
    _check_outcome(policy, raw)
    with working(n_jobs):
        table = policy.encoding.read(X)
        study = assemble_study(raw, lambda _: basis, None, policy.measure, table)
        table = table if study.kept.all() else table.take(np.flatnonzero(study.kept))
        curves = policy.values(encoded := policy.encoding.encode(table))
        judged = _judge(policy, study, curves, seed, make_engine(backend, n_jobs))
        given, predicted = policy.best(curves), policy.differences(encoded, curves)
        value = value_of_rule(judged, given, given, predicted)
        ranked = rank(judged, predicted, None, basis.contrasts()[1], FRACTIONS)[0]
        mean, calibration = judged.mean_effect(), calibrate(judged, QUINTILES)
    unlike, shares = list(unlike_covariates(policy, table.columns)), dict[str, float]()
    for each in unlike:
        shares[each.name] = shares.get(each.name, 0) + each.share
    unlike += _unlike_design(policy, own, study, given)
    notes = [*map(str, unlike), *policy.beyond(encoded)]
    if notes:
        warn(f"these patients are unlike the rule's: {'; '.join(notes)}", ExtrapolationWarning)
    _warn_if_same(policy, own, study)
    names = basis.comparisons()
    ranking = f"Patients are ranked by the rule's predicted benefit. {benefit_name(basis, names)}"
    return Validation(
        *value_figures(value, policy.sign),
        n=judged.trial.n,
        average=AverageEffect(names, mean.value.copy(), mean.se, mean),
        calibration=calibration,
        ranking=summarise(ranked, FRACTIONS.copy(), ranking),
        outside=shares,
        notes=[f"{note}." for note in notes],
        _context=_context(policy, study, given, value),
    )
