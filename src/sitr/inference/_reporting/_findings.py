"""The facts behind a report's answers: whether treatment works, differs, and for whom."""

from dataclasses import dataclass

import numpy as np

from sitr._sizes import thinned
from sitr._typing import Array
from sitr.estimators._access import on_its_backend, rows_state
from sitr.estimators._average_table import holm
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._outcome_summary import absolute_effects
from sitr.estimators._terms import variance_shares
from sitr.fitting._result import FitResult
from sitr.inference._profile import ProfileTable, profile_of, profile_table, traits_of
from sitr.inference._subgroups import group_effects
from sitr.learners._pvalues import LEVEL
from sitr.rows._by_row import ByRow
from sitr.rows._groups import Subgroups
from sitr.trial._basis import Arms
from sitr.trial._groups import Grouping, quantile_groups

_NOTABLE = 0.5  # standard deviations between two groups. Less does not tell them apart.
_MINOR = 0.05  # A term with a smaller share of the effect's variance is not named in the answers.
_FEW = 0.01  # A rule that treats a smaller share differently counts as tailoring only if it gains.
_BY_BENEFIT = {
    2: ("less benefit", "more benefit"),
    3: ("least benefit", "in between", "most benefit"),
}
_BY_RATIO = {2: ("worse ratio", "better ratio"), 3: ("worst ratio", "in between", "best ratio")}


@dataclass(frozen=True)
class CovariateGap:
    """A covariate's mean, or the share with one of its levels, in two groups."""

    covariate: str
    level: str | None
    is_share: bool
    figures: tuple[str, str]


@dataclass(frozen=True)
class Findings:
    helps: Array  # (comparisons,): whether the average effect is a benefit, by Holm's test
    harms: Array
    heterogeneous: bool  # whether the test of heterogeneity rejects
    unconfirmed: bool  # whether the estimate varies, though that test does not reject
    missed: list[str]  # covariates in which the specification test finds a misfit
    absolute_effects: list[str]  # a remark, where the ratio is constant but differences vary
    has_subgroups: bool  # whether the estimate varies, and the test rejects or the rule tailors
    benefit_varies: bool  # whether the absolute benefit does, as it can under a constant ratio
    most_varied: int  # the comparison whose effect varies most
    modifiers: list[str]  # the covariates that the effect depends on, each term's heaviest first

    recommended: Array  # the arms' positions, or the doses, that the rule gives anyone, in order
    shares: Array  # of the patients, for each of those
    commonest: str  # the name of the one that most patients are given
    commonest_is_best: bool  # whether the trial shows that it is, on average
    treats_alike: bool
    tailors: bool  # whether the rule treats more than a few differently, or has a significant gain

    profile: ProfileTable | None  # by treatment if the rule tailors, else by any varying benefit
    contrasted: tuple[int, int]  # two of its groups: the commonest arms, or the last and the first
    gaps: list[CovariateGap]  # between those two groups, the widest first


@dataclass(frozen=True)
class Tertiles:
    """One comparison's effect in groups of its held-out prediction, the least benefit first."""

    names: list[str]
    figures: Array  # (groups, 4): the estimate, its 95% limits and its standard error


def _tertiles(benefit: Array, folds: list[Array], names: dict[int, tuple[str, ...]]) -> Grouping:
    """Ties may leave only two groups, or one."""
    found = Grouping.among("predicted benefit", range(3), quantile_groups(benefit, folds, 3))
    return Grouping(found.name, list(names.get(len(found.labels), ["everyone"])), found.codes)


def _benefit(fitted: FitResult, effects: Array, comparison: int) -> Array:
    return effects @ (fitted.sign * fitted.study.basis.contrasts()[1][comparison])


@on_its_backend
def held_out_tertiles(model: EffectEstimator, comparison: int) -> Tertiles:
    fitted = fitted_state(model)
    evaluation = fitted.evaluation
    names = _BY_RATIO if fitted.estimand.is_ratio else _BY_BENEFIT
    groups = _tertiles(
        _benefit(fitted, evaluation.variation().held, comparison), evaluation.folds(), names
    )
    means = group_effects(evaluation, Subgroups(groups.name, groups.labels, ByRow(groups.codes)))[0]
    figures = np.column_stack([means.value, *means.limits(0.95), means.se])
    by_group = figures.reshape(len(groups.labels), -1, 4)
    return Tertiles(list(map(str, groups.labels)), by_group[:, comparison])


def _modifiers(fitted: FitResult) -> list[str]:
    columns: list[int] = []
    pairs = zip(fitted.terms, variance_shares(fitted), strict=True)
    terms = [term for j, (term, share) in enumerate(pairs) if not j or share >= _MINOR]
    for side in (side for term in terms for side in term.sides):
        columns += list(np.argsort(-np.abs(side.direction))[: len(side.covariates)])
    return fitted.study.covariates.encoding.sources_of(columns)


def _gaps(
    profile: ProfileTable, pair: tuple[int, int], among: list[str] | None
) -> list[CovariateGap]:
    """Return the notable differences between two groups, with at most one for each covariate."""
    traits, gaps = [trait.between(*pair) for trait in traits_of(profile)], {}
    for trait in sorted(traits, key=lambda trait: (-round(trait.contrast, 9), -trait.values[0])):
        name, figures = trait.covariate, (trait.shown(0), trait.shown(1))
        if trait.contrast > _NOTABLE and name not in gaps and (among is None or name in among):
            gaps[name] = CovariateGap(name, trait.level, trait.is_share, figures)
    return list(gaps.values())


@on_its_backend
def findings(model: EffectEstimator) -> Findings:
    fitted = rows_state(model, "write_report")
    basis, is_ratio = fitted.study.basis, fitted.estimand.is_ratio
    modifiers = _modifiers(fitted)
    is_significant = holm(fitted.average.pvalue) < LEVEL
    mean_benefit = fitted.sign * (fitted.average.value - is_ratio)

    recommended, which = np.unique(fitted.choices().held, return_inverse=True)
    shares = np.bincount(which, fitted.held.design.w) / len(which)
    commonest = recommended[[shares.argmax()]]
    is_best = fitted.clearly_best(commonest).result()
    tailors = bool(shares.max() < 1 - _FEW or fitted.value.gain_limits(0.95)[0] > 0)

    heterogeneous, remark = fitted.test.rejects, absolute_effects(fitted)
    has_subgroups = fitted.form != "constant" and (heterogeneous or tailors)
    benefit_varies = has_subgroups or bool(remark and commonest[0] != 0 and is_best)
    rows = thinned(fitted.held.n)
    effects = fitted.effects(rows).held if has_subgroups else fitted.differences(rows).held
    most_varied = int((effects @ basis.contrasts()[1].T).var(axis=0).argmax())

    profile, pair = None, (-1, 0)
    if tailors:
        profile = profile_table(model)
        pair = tuple(np.argsort(shares)[-2:].tolist()) if isinstance(basis, Arms) else pair
    elif benefit_varies:
        benefit = _benefit(fitted, fitted.differences().held, most_varied)
        groups, names = (
            _tertiles(benefit, [np.arange(len(benefit))], _BY_BENEFIT),
            basis.comparisons(),
        )
        title = groups.name + f" of {names[most_varied]}" * (len(names) > 1)
        profile = profile_of(fitted, Grouping(title, groups.labels, groups.codes))
    # A ratio's absolute benefit follows the baseline risk, which any covariate may raise.
    relevant = None if is_ratio and not tailors else modifiers
    return Findings(
        helps=is_significant & (mean_benefit > 0),
        harms=is_significant & (mean_benefit < 0),
        heterogeneous=heterogeneous,
        unconfirmed=fitted.is_unconfirmed,
        missed=fitted.missed,
        absolute_effects=remark,
        has_subgroups=has_subgroups,
        benefit_varies=benefit_varies,
        most_varied=most_varied,
        modifiers=modifiers,
        recommended=recommended,
        shares=shares,
        commonest=basis.name(commonest[0]),
        commonest_is_best=is_best,
        treats_alike=bool(fitted.treats_alike),
        tailors=tailors,
        profile=profile,
        contrasted=pair,
        gaps=[] if profile is None else _gaps(profile, pair, relevant),
    )
