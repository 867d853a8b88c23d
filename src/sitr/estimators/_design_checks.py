"""What the covariates say of how treatment was assigned, and what an estimate assumes."""

import numpy as np
from scipy.special import ndtr

from sitr._document import listed, percent, pvalue
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.fitting._balance import Balance
from sitr.nuisance._propensity import LEAST_SHARE
from sitr.scores._score import Score
from sitr.trial._assemble import Study
from sitr.trial._outcome import arm_names
from sitr.trial._propensity import SURPRISE
from sitr.trial._trial import Trial

# As for missing outcomes: a probability, here over the arm's own share, and the patients under it
_UNLIKELY, _MANY = 0.05, 0.01


def covariate_names(study: Study) -> list[str]:
    """Return those of the one-hot coding."""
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
    who = score.population()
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
    """Return (n, arms): each estimate over the arm's observed share, or 1 where that is 0."""
    shares = study.trial.design.propensity.by_arm
    each = trial.design.propensity.by_arm
    return np.divide(each, shares, out=np.ones(each.shape), where=shares > 1e-12)


def propensity_sentences(study: Study, trial: Trial) -> list[str]:
    """Describe an estimated propensity score."""
    model, each = study.propensity_model, trial.design.propensity.by_arm
    how = "logistic regression" if isinstance(model, str) else type(model).__name__
    shown = each[:, 1:] if trial.k == 1 else each
    floored = (_relative_propensity(study, trial) <= LEAST_SHARE).any(axis=1).mean()
    return [
        f"The propensity score was estimated by {how}, cross-fitted and calibrated. It runs from "
        f"{shown.min():.2g} to {shown.max():.2g}."
        + f" For {percent(floored)} of patients it was raised to {LEAST_SHARE:g} of an arm's share."
        * bool(floored)
    ]


def _warn_if_no_overlap(study: Study, trial: Trial) -> None:
    lacks, w = _relative_propensity(study, trial) < _UNLIKELY, trial.design.w
    if (share := np.average(lacks.any(axis=1), weights=w)) <= _MANY:
        return
    arm = int(np.argmax(w @ lacks))
    gaps = trial.one_hot.expand(w * lacks[:, arm] @ trial.x)
    widest = int(np.argmax(np.abs(gaps)))
    treated = trial.arm > 0
    has_controls = np.average(lacks[treated, 0], weights=w[treated]) <= _MANY
    others = "population='treated' or 'overlap'" if has_controls else "population='overlap'"
    warn(
        f"poor overlap: {percent(share)} of patients have next to no counterpart in some arm, most "
        f"often in {arm_names(study.basis, trial.k + 1)[arm]}. They tend to have a "
        f"{'higher' if gaps[widest] > 0 else 'lower'} {covariate_names(study)[widest]!r}. Their "
        "effects, and so the average for all, rest on the outcome model, and stabilised weights "
        f"are capped at {1 / LEAST_SHARE:.0f}. average_effect can still speak for {others}",
        DataWarning,
    )


def warn_if_not_as_designed(study: Study, trial: Trial, balance: Balance) -> None:
    """`trial` has the propensity scores that were used."""
    if study.propensity_model is not None:
        _warn_if_no_overlap(study, trial)
        return
    pvalues, order = balance.pvalues, np.argsort(-balance.z)
    if not len(apart := order[pvalues[order] < 2 * ndtr(-SURPRISE)]):
        return
    names = study.covariates.encoding.sources_of(trial.one_hot.source[apart])
    remedy = (
        "give its design" if trial.is_dose else "give its design, or pass propensity='estimate'"
    )
    warn(
        f"the arms are out of balance in {listed(list(map(repr, names)), 3)}, by more than "
        f"randomization allows ({pvalue(pvalues.min())}), so the effects may be biased. Either "
        f"treatment was not randomized as is assumed: {remedy}. Or a covariate was measured after "
        "treatment: leave it out"
        + ". Leaving out the patients who lack an outcome can do this too"
        * bool(_n_dropped(study)),
        DataWarning,
    )
