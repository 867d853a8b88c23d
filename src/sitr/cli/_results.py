"""A fit's results as JSON. With no path, time or version, the same data give the same bytes."""

from dataclasses import asdict
from typing import Any

import numpy as np

from sitr.estimators._access import index_state
from sitr.estimators._design_checks import estimand_sentence
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._single import SingleIndexEffect
from sitr.estimators._terms import EffectTerm, describe_terms
from sitr.inference import (
    AverageEffect,
    BalanceTable,
    RankingCurve,
    RiskTable,
    SimpleRule,
    SubgroupEffects,
    Validation,
    average_effect,
    heterogeneity_test,
    policy_value,
)
from sitr.inference._decisions import assignments_under
from sitr.inference._reporting._checks import Checks
from sitr.inference._reporting._contents import Analyses, RowResults
from sitr.inference._reporting._spending import Spending

_DIGITS = 6  # The last few of a double's 16 differ from one processor to another.


def _rounded(value: Any) -> Any:
    """JSON has no NaN, so a figure that is missing is null."""
    if isinstance(value, (list, tuple)):
        return list(map(_rounded, value))
    if not isinstance(value, float):
        return value
    return float(f"{value:.{_DIGITS}g}") + 0.0 if np.isfinite(value) else None


def _records(result: Any) -> list[dict[str, Any]]:
    columns = result.to_dict()
    return [
        dict(zip(columns, map(_rounded, row), strict=True))
        for row in zip(*columns.values(), strict=True)
    ]


def _estimate(*figures: float) -> dict[str, float]:
    return dict(zip(("estimate", "se", "lower", "upper"), map(_rounded, figures), strict=True))


def _index(model: SingleIndexEffect) -> dict[str, Any]:
    coefficients = zip(
        model.get_feature_names_out(),
        index_state(model, "the index").index.weights,
        model.coef_,
        model.coef_se_,
        *model.conf_int().T,
        strict=True,
    )
    return {
        "shrinkage": _rounded(model.shrinkage_),
        "coefficients": [
            {"name": name, "weight": _rounded(weight), **_estimate(*figures)}
            for name, weight, *figures in coefficients
        ],
        "converged": model.converged_,
    }


def _term(term: EffectTerm) -> dict[str, Any]:
    coef = [{name: _rounded(value) for name, value in coef.items()} for coef in term.coef]
    return asdict(term) | {
        "share": _rounded(term.share),
        "chance": _rounded(term.chance),
        "coef": coef,
    }


def subgroup_results(effects: SubgroupEffects) -> dict[str, Any]:
    return {"by": effects.by, "pvalue": _rounded(effects.pvalue), "effects": _with_pvalues(effects)}


def budget_results(spent: Spending) -> dict[str, Any]:
    if (curve := spent.curve) is None or (profile := spent.profile) is None:
        return _present(profile_with_costs=spent.profile)
    given = [
        {"treatment": label, "n": int(n)}
        for label, n in zip(profile.groups, profile.n, strict=True)
    ]
    return {"budget": {**_records(curve)[0], "allocated": given, "profile": _records(profile)}}


def _balance(table: BalanceTable) -> dict[str, Any]:
    return {"balance": {"pvalue": _rounded(table.pvalue), "covariates": _records(table)}}


def check_results(checked: Checks) -> dict[str, Any]:
    found: dict[str, Any] = {
        f"average_effects_{each.population}": _with_pvalues(each) for each in checked.populations
    }
    found |= _balance(checked.balance) if checked.balance else {}
    return found | ({"tipping_point": _records(checked.tipping)} if checked.tipping else {})


def _with_pvalues(average: AverageEffect) -> list[dict[str, Any]]:
    each = zip(_records(average), average.effect_pvalue.flat, average.holm_pvalue.flat, strict=True)
    records = [
        row | {"pvalue": _rounded(p), "holm_pvalue": _rounded(holm)} for row, p, holm in each
    ]
    if (needed := average.number_needed_to_treat) is None:
        return records
    pairs = zip(records, needed.flat, strict=True)
    return [row | {"number_needed_to_treat": _rounded(count)} for row, count in pairs]


def _present(**tables: Any) -> dict[str, Any]:
    return {name: _records(table) for name, table in tables.items() if table is not None}


def _risk(table: RiskTable) -> dict[str, Any]:
    each = {"difference": table.difference, "ratio": table.ratio}
    tests = {f"{name}_pvalue": _rounded(test.pvalue) for name, test in each.items() if test}
    return {"risk_table": {**tests, "groups": _records(table)}}


def analysis_results(analysed: Analyses) -> dict[str, Any]:
    averages = {f"average_{scale}s": each for scale, each in analysed.other_scales.items()}
    averages |= {
        name: each
        for name, each in (("pairs", analysed.pairs), ("hazard_ratios", analysed.arms.hazard_ratio))
        if each
    }
    return {
        "arm_table": _records(analysed.arms),
        **{name: _with_pvalues(each) for name, each in averages.items()},
        "detectable_slope": _rounded(analysed.detectable),
        **_present(importance=analysed.modifiers, linear_projection=analysed.projection),
        "explored_subgroups": list(map(subgroup_results, analysed.explored)),
        **(_risk(analysed.risk) if analysed.risk else {}),
        **(_balance(analysed.balance) if analysed.balance else {}),
    }


def _card(card: SimpleRule) -> dict[str, Any]:
    names = "n", "effect", "se", "lower", "upper"
    each = (
        {name: _rounded(np.asarray(getattr(leaf, name)).tolist()) for name in names}
        for leaf in card.leaves
    )
    return {
        "simple_rule": [row | more for row, more in zip(_records(card), each, strict=True)],
        "simple_rule_gain": _estimate(card.gain, card.gain_se, *card.gain_conf_int()),
    }


def row_results(from_rows: RowResults) -> dict[str, Any]:
    return _present(
        baseline_characteristics=from_rows.baseline,
        numbers_at_risk=from_rows.at_risk,
        calibration=from_rows.calibration,
        ranking=from_rows.ranking,
        profile=from_rows.found.profile,
        assignments=from_rows.assignments,
        budget_curve=from_rows.budgets,
        permutation_test=from_rows.permutation,
    ) | (_card(from_rows.simple_rule) if from_rows.simple_rule else {})


def _averages(average: AverageEffect) -> dict[str, Any]:
    names = "intention_to_treat", "complier_share"
    parts = {name: _with_pvalues(part) for name in names if (part := getattr(average, name))}
    return {"average_effects": _with_pvalues(average), **parts}


def _ranking(ranking: RankingCurve) -> dict[str, Any]:
    area = ranking.qini_area, ranking.qini_area_se, *ranking.qini_area_conf_int()
    return {
        "autoc": _estimate(ranking.autoc, ranking.autoc_se, *ranking.autoc_conf_int()),
        "qini_area": _estimate(*area),
        "ranking_pvalue": _rounded(ranking.pvalue),
    }


def validation_results(found: Validation, n_rows: int, has_costs: bool) -> dict[str, Any]:
    others = {"not_estimable": found.not_estimable, "other_gains": _records(found)[2:]}
    return {
        "n": found.n,
        "n_dropped": n_rows - found.n,
        **_averages(found.average),
        "policy_value": _estimate(found.estimate, found.se, *found.conf_int()),
        "gain": _estimate(found.gain, found.gain_se, *found.gain_conf_int()),
        **({"mean_cost": _rounded(found.mean_cost)} if has_costs else {}),
        **(others if found.not_estimable else {}),
        **_present(calibration=found.calibration),
        **(_ranking(found.ranking) if found.ranking else {}),
        "outside": {name: _rounded(share) for name, share in found.outside.items()},
        "notes": found.notes,
    }


def results(model: EffectEstimator, n_rows: int, spent: Spending) -> dict[str, Any]:
    fitted, value = fitted_state(model), spent.net or policy_value(model)
    table = assignments_under(model, spent.cost if spent.net else None)
    return {
        "n": fitted.rows.size,
        "n_dropped": n_rows - fitted.rows.size,
        "arms": None if model.arms_ is None else model.arms_.tolist(),
        "higher_is_better": fitted.sign > 0,
        **fitted.score.facts(fitted.study),
        "estimand": estimand_sentence(fitted.score, fitted.study),
        **_averages(average_effect(model)),
        "heterogeneity_pvalue": _rounded(heterogeneity_test(model).pvalue),
        "specification_pvalue": _rounded(fitted.specification_pvalue),
        "missed": fitted.missed,
        "form": model.form_,
        "recommended": [
            {"treatment": label, "n": int(n)}
            for label, n in zip(table.labels, table.counts.sum(axis=0), strict=True)
        ],
        "policy_value": _estimate(value.estimate, value.se, *value.conf_int()),
        "gain": _estimate(value.gain, value.gain_se, *value.gain_conf_int()),
        **({"mean_cost": _rounded(value.mean_cost)} if spent.net else {}),
        **(
            _index(model)
            if isinstance(model, SingleIndexEffect) and not fitted.study.covariates.are_absent
            else {"terms": list(map(_term, describe_terms(fitted)))}
        ),
    }
