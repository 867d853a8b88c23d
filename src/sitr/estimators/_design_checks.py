"""Checks of covariate balance and overlap, and the sentences on what an estimate assumes."""

import numpy as np
from scipy.special import ndtr

from sitr._document import listed, percent, pvalue
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.fitting._balance import Balance
from sitr.fitting._result import FitResult
from sitr.nuisance._propensity import LEAST_SHARE
from sitr.nuisance._response import MANY, UNLIKELY
from sitr.scores._fitted import FittedScore
from sitr.scores._score import Score
from sitr.trial._assemble import Study
from sitr.trial._outcome import arm_names
from sitr.trial._propensity import IMPLAUSIBLE_Z
from sitr.trial._trial import Trial


def covariate_names(study: Study) -> list[str]:
    """Return the column names in the one-hot coding, which has the reference levels too."""
    names = (encoding := study.covariates.encoding).names
    for levels in study.trial.levels:
        source = encoding.sources[encoding.features[levels.columns[0]].source]
        names += [f"{source.name}={(source.levels or ())[code]}" for code in levels.codes]
    return [names[j] for j in study.trial.one_hot.order]


def _n_dropped(study: Study) -> int:
    return 0 if study.dropped is None else study.dropped.present + study.dropped.missing


def estimand_sentence(score: Score, study: Study) -> str:
    """Name the estimand, and what it assumes."""
    unknown = "nothing unmeasured bears on both treatment and outcome (no unmeasured confounding)"
    clauses = ["treatment was randomized" if study.propensity_model is None else unknown]
    clauses += score.assumptions(study)
    who = score.whose()
    if _n_dropped(study):
        who = f"{who} and" if who else "patients"
        who += " who have an outcome (a complete-case analysis)"
        clauses.append("outcomes are missing completely at random")
    assumed = "; that ".join(clauses[:-1]) + "; and that " * (len(clauses) > 1) + clauses[-1]
    return (
        f"The estimand is the average treatment effect among {who or 'all patients'}. It "
        f"assumes that {assumed}."
    )


def left_out(study: Study) -> list[str]:
    """Say who was dropped for lack of an outcome."""
    if study.dropped is None or not (count := _n_dropped(study)):
        return []
    by_arm = [f"{n:,} in arm {label}" for label, n in study.dropped.seen.items()]
    where = f" ({listed(by_arm)})" * (bool(by_arm) and not study.trial.is_dose)
    return [f"Left out, for lack of an outcome: {count:,}{where}."]


def _relative_propensity(study: Study, trial: Trial) -> Array:
    """Return (n, arms): each propensity score over the arm's share, or 1 where that is 0."""
    shares = study.trial.design.propensity.by_arm
    each = trial.design.propensity.by_arm
    return np.divide(each, shares, out=np.ones(each.shape), where=shares > 1e-12)


def propensity_sentences(study: Study, trial: Trial) -> list[str]:
    """Describe an estimated propensity score."""
    model, each = study.propensity_model, trial.design.propensity.by_arm
    how = "logistic regression" if isinstance(model, str) else type(model).__name__
    shown = each[:, 1:] if trial.k == 1 else each
    floored = (_relative_propensity(study, trial) <= LEAST_SHARE).any(axis=1).mean()
    raised = (
        f" For {percent(floored)} of patients it was raised to {LEAST_SHARE:g} of an arm's share."
    )
    return [
        f"The propensity score was estimated by {how}, cross-fitted and calibrated. It runs from "
        f"{shown.min():.2g} to {shown.max():.2g}." + raised * bool(floored)
    ]


def _poor_overlap(study: Study, trial: Trial) -> list[str]:
    lacks, w = _relative_propensity(study, trial) < UNLIKELY, trial.design.w
    if (share := np.average(lacks.any(axis=1), weights=w)) <= MANY:
        return []
    arm, treated = int(np.argmax(w @ lacks)), trial.arm > 0
    gaps = trial.one_hot.expand(w * lacks[:, arm] @ trial.x)
    widest = int(np.argmax(np.abs(gaps)))
    has_controls = np.average(lacks[treated, 0], weights=w[treated]) <= MANY
    others = "population='treated' or 'overlap'" if has_controls else "population='overlap'"
    return [
        f"poor overlap: {percent(share)} of patients have next to no counterpart in some arm, most "
        f"often in {arm_names(study.basis, trial.k + 1)[arm]}. They tend to have a "
        f"{'higher' if gaps[widest] > 0 else 'lower'} {covariate_names(study)[widest]!r}. Their "
        "effects, and so the average for all, are extrapolated, and those intervals may be too "
        f"narrow. Stabilised weights are capped at {1 / LEAST_SHARE:.0f}. average_effect can "
        f"still speak for {others}"
    ]


def _imbalance(study: Study, balance: Balance) -> list[str]:
    pvalues, order, trial = balance.pvalues, np.argsort(-balance.z), study.trial
    if not len(apart := order[pvalues[order] < 2 * ndtr(-IMPLAUSIBLE_Z)]):
        return []
    names = study.covariates.encoding.sources_of(trial.one_hot.source[apart])
    remedy = "give its design" + ", or pass propensity='estimate'" * (not trial.is_dose)
    return [
        f"the arms are out of balance in {listed(list(map(repr, names)), 3)}, by more than "
        f"randomization allows ({pvalue(pvalues.min())}), so the effects may be biased. Either "
        f"treatment was not randomized as is assumed: {remedy}. Or a covariate was measured after "
        "treatment: leave it out"
        + ". Leaving out the patients who lack an outcome can do this too"
        * bool(_n_dropped(study))
    ]


def _cautions(study: Study, score: FittedScore, balance: Balance) -> list[str]:
    if study.propensity_model is None:
        return [*_imbalance(study, balance), *score.cautions()]
    return [*_poor_overlap(study, score.rows.held), *score.cautions()]


def warn_of_design(study: Study, score: FittedScore, balance: Balance) -> list[str]:
    """Warn of imbalance, poor overlap and the score's own cautions. Return them as sentences."""
    for message in (found := _cautions(study, score, balance)):
        warn(message, DataWarning)
    return _as_sentences(found)


def _as_sentences(cautions: list[str]) -> list[str]:
    return [f"Caution: {message}." for message in cautions]


def cautions_of(fitted: FitResult) -> list[str]:
    """Return the fit's warnings as sentences, for a summary or report, which is read alone."""
    found = _cautions(fitted.study, fitted.fitted_score, fitted.balance)
    if fitted.estimand.target == "risk" and fitted.sign > 0:
        found.append("the rule seeks the event. If that is a harm, fit again with lower as better")
    return _as_sentences(found)
