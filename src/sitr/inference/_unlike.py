"""Warnings that new patients differ from those a rule was fitted to, or are the very same."""

import numpy as np

from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning, ExtrapolationWarning
from sitr.fitting._result import FitResult
from sitr.inference._new_trial import NewTrial
from sitr.rules._outside import Unlike, outside, same_means, unlike_covariates
from sitr.rules._policy import Policy
from sitr.trial._assemble import Study
from sitr.trial._basis import Dose
from sitr.trial._trial import Trial


def warn_if_same(policy: Policy, old: Study | None, new: Study) -> None:
    """Warn if the rule was fitted to these patients. A loaded rule has only covariate means."""
    if same_means(policy.encoding, new.covariates.encoding) and (
        old is None
        or np.array_equal(np.sort(old.outcome.values), np.sort(new.outcome.values), equal_nan=True)
    ):
        warn(
            "these look like the patients that the rule was fitted to, and if so the results "
            "are optimistic. The fit's own summary, or a card's, evaluates it on them out of fold",
            DataWarning,
        )


def _unlike_design(policy: Policy, old: Study | None, new: Study, given: Array) -> list[Unlike]:
    """An outcome or a dose far outside the old one's range may be in other units."""
    found, level = [], policy.level
    known = old.outcome.range if old else (level.low, level.high) if level else None
    if known is not None and new.outcome.is_as_given:
        found += outside(new.column_names["y"], new.outcome.values, known)
    if isinstance(basis := policy.basis, Dose):
        found += outside("the dose", new.treatment, (basis.low, basis.high))
        tried = new.treatment.min(), new.treatment.max()
        found += outside("the rule's dose", given, tried, "this trial's")
    return found


def differences_from(
    fitted: FitResult | None, trial: NewTrial, completed: Trial
) -> tuple[dict[str, float], list[str]]:
    """Warn, and return each covariate's share outside the rule's trial, and the warning's notes.

    `fitted` is the rule's own fit, unless it was loaded.
    """
    if (policy := trial.policy) is None or (table := trial.table) is None:
        return {}, []
    unlike, shares = list(unlike_covariates(policy, table.columns)), dict[str, float]()
    for each in unlike:
        shares[each.name] = shares.get(each.name, 0) + each.share
    old, usual = (None, None) if fitted is None else (fitted.study, fitted.mean_outcome)
    new, encoding = trial.study, policy.encoding
    notes = list(map(str, unlike + _unlike_design(policy, old, new, trial.given)))
    if policy.card is None:
        notes += policy.beyond(encoded := encoding.encode(table))
        notes += encoding.describe_outliers(encoding.count_outliers(table), len(table))
        if fitted is None and policy.level is not None:  # the mean outcome that it predicts here
            usual = float(np.mean(policy.level.mean(encoded, policy.estimand.is_ratio)))
    notes += [] if usual is None else trial.score.unlike(usual, completed)
    if notes:
        warn(f"these patients are unlike the rule's: {'; '.join(notes)}", ExtrapolationWarning)
    warn_if_same(policy, old, new)
    return shares, notes
