"""Effects within named groups, and the test that they are equal."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import fdtrc

from sitr._arrays import ROUNDING, TINY, first_rows, sums_by
from sitr._document import listed
from sitr._typing import Array
from sitr._warn import warn
from sitr.exceptions import DataWarning
from sitr.fitting._evaluation import Evaluation
from sitr.fitting._result import FitResult
from sitr.inference._wald import wald
from sitr.nuisance._aipw import BlockScores
from sitr.rows._groups import Subgroups
from sitr.scores._fitted import Average, Unseen
from sitr.scores._score import EVENTS
from sitr.trial._basis import Arms
from sitr.trial._trial import Trial
from sitr.trial.design._design import Design
from sitr.trial.design._estimate import Estimate, RatioEstimate
from sitr.trial.tables._columns import Label

_LEAST_PER_ARM = 2  # patients or clusters, to have a variance


def _count(block: Trial, scores: BlockScores, codes: Array, count: int) -> tuple[Array, Array]:
    """Return each group's size, and its count of informative patients or clusters in each arm."""
    informative = np.any(scores.loading, axis=1)  # A stratum of one arm may carry no information.
    if block.imputed is not None:
        informative &= ~block.imputed
    if (clusters := block.design.clusters) is not None:
        rows, cells = (
            np.flatnonzero(informative),
            (clusters * count + codes) * (block.k + 1) + block.arm,
        )
        informative = np.zeros(block.n, bool)
        informative[rows[first_rows(cells[rows])]] = True
    return np.bincount(codes, minlength=count), block.sums_by_arm(codes, count, informative)


def _touched(evaluation: Evaluation, asked: Average, arms: Array) -> Array:
    """Mark each group's comparisons that involve one of its marked arms."""
    if isinstance(evaluation.basis, Arms):
        return arms @ (asked.weights != 0).T
    return arms.any(axis=1, keepdims=True).repeat(len(asked.weights), axis=1)


def _totals(block: Trial, groups: Array | None, count: int, events_lower: bool) -> Array:
    """Return (4, groups, arms): the sums of y and of 1 - y, and the matching event counts."""
    codes = np.zeros(block.n, np.uint8) if groups is None else groups
    w, y = block.design.w * ~np.isnan(block.y), np.nan_to_num(block.y)
    events = np.nan_to_num(block.columns.get(EVENTS, y))
    each = y, 1 - y, *((1 - events, events) if events_lower else (events, 1 - events))
    return np.array([block.sums_by_arm(codes, count, w * values) for values in each])


def flat_arms(fitted: FitResult, asked: Average) -> Unseen:
    """Mark each group's arms that have no ratio: those with no events, or for odds, only events.

    Adjustment may leave such an arm a mean above 0, so this uses the unadjusted outcome.
    """
    if asked.scale == "difference":
        return {}
    estimand, given = fitted.estimand, (asked.groups, asked.count)
    lasts = estimand.horizon is not None and estimand.target != "risk"
    sums = fitted.unadjusted.reduce(_totals, *given, lasts).result()
    # Under censoring a sum of pseudo-outcomes need not be 0 without events, so those count too.
    kept = sums if fitted.study.outcome.is_risk else sums[:1]
    kept = kept if asked.scale == "odds_ratio" else kept[::2]
    is_flat = (kept <= ROUNDING * kept.max(axis=(1, 2), keepdims=True)).any(axis=0)
    return {"an arm has no events, or only events,": is_flat}


def overall_effects(fitted: FitResult, asked: Average) -> Estimate:
    means = fitted.evaluation.mean_effect(asked).result()
    for cause, arms in flat_arms(fitted, asked).items():
        if (unseen := _touched(fitted.evaluation, asked, arms)[0]).any():
            warn(f"the {asked.scale.replace('_', ' ')} is NaN, since {cause[:-1]}", DataWarning)
        means = means.without(unseen)
    return means


def unwarned_effects(
    evaluation: Evaluation,
    groups: Subgroups,
    asked: Average | None = None,
    unseen: Unseen | None = None,
) -> tuple[Estimate, Array, dict[str, list[Label]]]:
    """Return each group's comparisons, the groups' sizes, and for each cause of a NaN its groups.

    A comparison without enough data is NaN, since its AIPW scores would be only the outcome model.
    """
    held, count = evaluation.rows.held, len(groups.labels)
    counts = evaluation.rows.reduce(_count, evaluation.scores.blocks, groups.codes, count)
    asked = replace(asked or evaluation.usual, groups=groups.codes, count=count)
    means = evaluation.mean_effect(asked).result()
    sizes, units = counts.result()
    unit = "patients" if held.design.clusters is None else "clusters"
    unit += " with an outcome" * (held.imputed is not None)
    unit += " in strata that have another arm" * (
        held.design.strata is not None and not held.design.propensity.stated
    )
    causes = {f"an arm has under {_LEAST_PER_ARM} {unit}": units < _LEAST_PER_ARM}
    causes |= evaluation.score.unseen(groups.codes, count)
    if asked.scale == evaluation.score.scale:
        causes |= evaluation.score.undefined_in(groups.codes, count)
    causes |= unseen or {}
    lacking = np.zeros((count, len(means.value) // count), bool)
    each = {cause: _touched(evaluation, asked, arms) for cause, arms in causes.items()}
    each[evaluation.score.undefined] = np.isnan(means.value).reshape(count, -1)
    if (impossible := evaluation.impossible) is not None:  # `validate` warns of these itself.
        lacking |= _touched(evaluation, asked, sums_by(impossible * 1.0, groups.codes.held) > 0)
    found = {}
    for cause, marks in each.items():
        if (new := (marks & ~lacking).any(axis=1)).any():
            found[cause] = [groups.labels[g] for g in np.flatnonzero(new)]
        lacking |= marks
    return means.without(lacking.ravel()), sizes, found


def group_effects(
    evaluation: Evaluation,
    groups: Subgroups,
    asked: Average | None = None,
    tested: bool = False,
    unseen: Unseen | None = None,
) -> tuple[Estimate, Array]:
    """Return the comparisons in each group in turn, and their sizes. Warn of any that is NaN."""
    means, sizes, causes = unwarned_effects(evaluation, groups, asked, unseen)
    for cause, labels in causes.items():
        warn(
            f"{groups.name} has groups whose effect is NaN, "
            + "and is left out of the test, " * tested
            + f"since {cause} there: {listed(labels)}",
            DataWarning,
        )
    return means, sizes


def _overlap(design: Design, codes: Array, count: int) -> Array:
    """Return the cosines between the groups' weights by unit: 0 if two groups share no unit."""
    if design.units is None:
        return np.eye(count)
    shares = sparse.csr_array((np.array(design.w), (codes, design.units)))
    products = (shares @ shares.T).toarray()
    return products / np.sqrt(np.outer(np.diag(products), np.diag(products)))


def _independent(contrasts: Array) -> list[int]:
    """Return the positions of a linearly independent set of contrasts, preferring the last."""
    kept: list[int] = []
    for j in reversed(range(len(contrasts))):
        if len(kept) < contrasts.shape[1] and np.linalg.matrix_rank(contrasts[[j, *kept]]) > len(
            kept
        ):
            kept.insert(0, j)
    return kept


def equality_pvalue(means: Estimate, contrasts: Array, groups: Subgroups, trial: Trial) -> float:
    """Test for interaction by Wald's statistic, referred to Hotelling's T-squared distribution.

    The degrees of freedom are Krishnamoorthy and Yu's for independent groups, and those of the
    clusters if the groups share clusters.
    """
    n_groups = len(groups.labels)
    at = np.arange(len(means.value)).reshape(n_groups, -1)
    at = at[:, _independent(contrasts)].T
    comparison, group = np.nonzero(means.is_near_normal[at])
    if not (count := np.count_nonzero(np.diff(comparison) == 0)):
        return np.nan
    at = at[comparison, group]
    value, slope = means.value[at], np.ones(len(at))
    if isinstance(means, RatioEstimate):
        value, slope = np.log(value), 1 / value
    chosen = sparse.csr_array((slope, at, np.arange(len(at) + 1)), (len(at), len(means.value)))
    found = wald(value, lambda rows: (rows @ chosen @ means.covariance)[:, at] * slope, comparison)
    if found is None:
        return np.nan
    statistic, parts = found
    noise = parts / np.sqrt(means.freedom[at])
    by_group = np.bincount(group, noise, n_groups)
    shared = by_group @ _overlap(trial.design, groups.codes.held, n_groups) @ by_group
    freedom = count * (count + 1) / (shared + noise @ noise + TINY)
    if (left := freedom - count + 1) <= 0:
        return np.nan
    return float(fdtrc(count, left, max(0, statistic) * left / (freedom * count)))
