"""Each arm's size, missing outcomes, events, and mean before and after adjustment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitr._arrays import TINY, sums_by
from sitr._document import Printable, Section, Table, number, sections_of
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.fitting._result import FitResult
from sitr.inference._average import HAZARD, AverageEffect
from sitr.nuisance._aipw import AIPW, BlockScores
from sitr.nuisance._hazard_ratio import hazard_ratios
from sitr.rows._future import Future, gather
from sitr.rows._rows import Rows
from sitr.scores._score import EVENTS
from sitr.trial._basis import Arms
from sitr.trial._follow_up import FollowUp
from sitr.trial._trial import Trial
from sitr.trial.design._estimate import Estimate


@dataclass(frozen=True, repr=False, eq=False)
class ArmTable(Printable):
    """The outcome of `arm_table`. Arrays are (arms,), with the control first.

    Attributes
    ----------
    arms : list
        The labels, or ranges of dose.
    n, missing : arrays
        The patients, and those of them who lack an outcome. For a dose, any that were dropped are
        in neither.
    events : array
        Of a 0/1 outcome, a count over person-time, or a time, by the horizon. Otherwise NaN.
    unadjusted, unadjusted_se : arrays
        The mean of the outcomes that are known, events over person-time, or the Kaplan-Meier or
        Aalen-Johansen estimate. Only sampling weights and clusters are allowed for.
    adjusted, adjusted_se : arrays
        The mean if all had been assigned that arm, by AIPW. `average_effect` compares these.
    hazard_ratio : AverageEffect or None
        For a time to an event in arms, from `fit`: Cox's, unadjusted, over all of follow-up.
        With a competing event it is cause-specific.
    """

    arms: list[Any]
    n: Array
    missing: Array
    events: Array
    unadjusted: Array
    unadjusted_se: Array
    adjusted: Array
    adjusted_se: Array
    hazard_ratio: AverageEffect | None
    _context: str
    _is_share: bool  # whether each patient has one event at most

    def to_dict(self) -> dict[str, list[Any]]:
        """Return columns for a dataframe: a row for each arm."""
        names = "n", "missing", "events", "unadjusted", "unadjusted_se", "adjusted", "adjusted_se"
        return {"arm": list(self.arms), **{name: getattr(self, name).tolist() for name in names}}

    def _sections(self) -> Sequence[Section]:
        def means(values: Array, errors: Array) -> list[str]:
            return [
                f"{number(v, se)} ({number(se, se)})" for v, se in zip(values, errors, strict=True)
            ]

        columns = {"arm": list(map(str, self.arms)), "patients": [f"{n:,}" for n in self.n]}
        if self.missing.any():
            columns["missing"] = [f"{count:,}" for count in self.missing]
        if np.isfinite(self.events).all():
            each = zip(self.events, self.events / np.maximum(self.n - self.missing, 1), strict=True)
            columns["events"] = [f"{e:,.0f}" + f" ({s:.1%})" * self._is_share for e, s in each]
        columns["unadjusted (SE)"] = means(self.unadjusted, self.unadjusted_se)
        columns["adjusted (SE)"] = means(self.adjusted, self.adjusted_se)
        table = Table(list(columns), list(zip(*columns.values(), strict=True)))
        hazard = sections_of(self.hazard_ratio) if self.hazard_ratio else ()
        return [Section("Each arm", [self._context, table]), *hazard]


def _known(block: Trial) -> Trial:
    """Give missing outcomes a weight of 0, and ignore strata."""
    weights = block.design.w * ~np.isnan(block.y)
    design = replace(block.design, weights=weights, strata=None, wide_strata=None)
    return replace(block, y=np.nan_to_num(block.y), design=design)


def _scores_about(block: Trial, means: Array) -> BlockScores:
    fitted = means[block.arm]
    return BlockScores(block.design, fitted[:, None], np.ones((block.n, 1)), block.y - fitted)


def _unadjusted(rows: Rows) -> Future[Estimate]:
    held = (rows := rows.map(_known)).held
    sums, sizes = (np.bincount(held.arm, held.design.w * y, held.k + 1) for y in (held.y, 1))
    scores = AIPW(rows, rows.by_row(_scores_about, sums / (sizes + TINY)), rows.y)
    return scores.mean(np.eye(1), rows.by_row(getattr, "arm"))


def _counts(block: Trial) -> Array:
    """Return (3, arms): the patients, the missing outcomes and the events."""
    events = np.nan_to_num(block.columns.get(EVENTS, np.zeros(block.n)))
    each = None, np.isnan(block.y), events
    return np.array([np.bincount(block.arm, values, block.k + 1) for values in each])


def arm_labels(fitted: FitResult) -> list[Any]:
    """Return the arms' labels, or the ranges of dose that stand in for arms."""
    study, trial = fitted.study, fitted.held
    if isinstance(study.basis, Arms):
        return list(study.basis.labels)
    doses = [study.treatment[trial.arm == arm] for arm in range(trial.k + 1)]
    ends = [(d.min(), d.max()) for d in doses]
    for digits in range(6, 18):  # as `g` shows a number, or more where that would hide a gap
        rounded = [[float(f"{end:.{digits}g}") for end in pair] for pair in ends]
        if len(np.unique(rounded)) == len(np.unique(ends)):
            break
    return [" to ".join(dict.fromkeys(str(end).removesuffix(".0") for end in r)) for r in rounded]


def _arms(fitted: FitResult) -> tuple[Array, Array]:
    """Return the (arms, K) treatments, and the patients who were dropped from each arm."""
    study, trial, basis = fitted.study, fitted.held, fitted.study.basis
    if isinstance(basis, Arms):
        dropped = study.dropped.seen if study.dropped else {}
        counts = np.array([dropped.get(label, 0) for label in basis.labels])
        return basis.expand(basis.singles()), counts
    sums = sums_by(basis.expand(study.treatment), trial.arm, trial.design.w)
    return sums / np.bincount(trial.arm, trial.design.w)[:, None], np.zeros(trial.k + 1, int)


def _hazard_ratio(fitted: FitResult) -> AverageEffect | None:
    study, trial = fitted.study, fitted.study.trial
    follow_up = FollowUp.of(study.outcome)
    if follow_up is None or trial.is_dose or trial.n < fitted.rows.size:
        return None
    found = hazard_ratios(follow_up, trial)
    return AverageEffect.of(study.basis.comparisons(), found, _name=HAZARD)


def arm_table(model: EffectEstimator) -> ArmTable:
    """Give each arm's patients, missing outcomes, events, and mean before and after adjustment.

    Examples
    --------
    >>> import sitr
    >>> trial = sitr.datasets.simulate("sim5", 600, random_state=0)
    >>> model = sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment)
    >>> table = sitr.arm_table(model)
    >>> print(table.arms, table.n.sum())
    [0, 1, 2] 600
    """
    fitted = fitted_state(model)
    study, (treatments, dropped) = fitted.study, _arms(fitted)
    with fitted.running():
        rows = fitted.unadjusted
        each = (
            rows.reduce(_counts),
            _unadjusted(rows),
            fitted.evaluation.arm_means(treatments=treatments),
        )
        (n, missing, events), plain, adjusted = gather(*each).result()
        hazard = _hazard_ratio(fitted)
    if EVENTS not in rows.held.columns:
        events = np.full(len(n), np.nan)
    elif np.allclose(events, events.round()):
        events = events.round().astype(int)
    what = study.outcome_name
    if fitted.estimand.horizon is None:
        what = f"the {'rate' if study.outcome.is_rate else 'mean'} of {what}"
    context = (
        f"Both figures are {what}. The adjusted one is for all patients, had they been assigned "
        "that arm, and allows for the design and the covariates."
        + " Events are those by the horizon."
        * (fitted.estimand.horizon is not None)
    )
    counts = n.astype(int) + dropped, missing.astype(int) + dropped, events
    means = plain.value, plain.se, adjusted.value, adjusted.se
    return ArmTable(arm_labels(fitted), *counts, *means, hazard, context, not study.outcome.is_rate)
