"""Every result that a report shows. The command line's JSON has the same ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from sitr._warn import holding_warnings, warn
from sitr.estimators._access import rows_state
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._single import SingleIndexEffect
from sitr.inference._arms import ArmTable, arm_table
from sitr.inference._average import AverageEffect, SubgroupEffects, average_effect
from sitr.inference._balance import BalanceTable, balance_table
from sitr.inference._budget import BudgetCurve, budget_curve
from sitr.inference._calibration import CalibrationTable, calibration_table
from sitr.inference._comparisons import why_no_ratio
from sitr.inference._decisions import AssignmentTable, assignment_table
from sitr.inference._importance import Importance, importance
from sitr.inference._permutation import PermutationResult, permutation_test
from sitr.inference._projection import LinearProjection, linear_projection
from sitr.inference._ranking import RankingCurve, ranking_curve
from sitr.inference._reporting._baseline import BaselineTable, baseline_table
from sitr.inference._reporting._checks import Checks
from sitr.inference._reporting._findings import Findings, findings
from sitr.inference._reporting._survival import NumbersAtRisk, numbers_at_risk
from sitr.inference._risk import RiskTable, risk_table
from sitr.inference._simple_rule import SimpleRule, simple_rule
from sitr.learners._pvalues import LEVEL
from sitr.smoothing._engine import current_engine

POWER = 0.8
_RESAMPLED_ROWS = 20_000  # Past this, the permutation test would take minutes.
_DRAWS = 199
_MOST_PAIRED = 5  # arms, whose pairs still make a short table
_EXPLORED, _MOST_LEVELS = 3, 8  # covariates in the forest plot, unless some are named; their levels
_MOST_PROJECTED = 30  # encoded columns
_ROWS_EACH = 10  # patients or clusters, for each column that is projected on


@dataclass(frozen=True)
class Analyses:
    """What a trial's paper gives, whatever was found. These need no row in memory."""

    arms: ArmTable
    other_scales: dict[str, AverageEffect]
    pairs: AverageEffect | None
    detectable: float  # the slope in one covariate, per SD, that the test would find with `POWER`
    modifiers: Importance | None  # Without covariates there is none of these.
    explored: list[SubgroupEffects]  # by the covariates that rank highest, if none was named
    projection: LinearProjection | None
    risk: RiskTable | None
    balance: BalanceTable | None


@dataclass(frozen=True)
class RowResults:
    """The results that need every row in memory. Each is None where there is nothing to show."""

    found: Findings
    baseline: BaselineTable | None
    at_risk: NumbersAtRisk | None
    calibration: CalibrationTable | None
    ranking: RankingCurve | None
    simple_rule: SimpleRule | None
    assignments: AssignmentTable | None
    budgets: BudgetCurve | None
    permutation: PermutationResult | None


def _detectable(model: EffectEstimator, average: AverageEffect) -> float:
    """Return the least interaction, per SD of a covariate, that is detected with `POWER`.

    Its standard error is taken to be the average effect's, and its test to be Bonferroni's.
    """
    fitted = fitted_state(model)
    errors = average.se / average.estimate if fitted.estimand.is_ratio else average.se
    return float((ndtri(POWER) - ndtri(LEVEL / 2 / len(fitted.held.one_hot))) * np.min(errors))


def _explored(model: EffectEstimator, ranked: Importance) -> list[SubgroupEffects]:
    sources = fitted_state(model).study.covariates.encoding.sources
    few = {source.name for source in sources if len(source.levels or ()) <= _MOST_LEVELS}
    names = [name for name, share in zip(ranked.covariates, ranked.share, strict=True) if share]
    return [average_effect(model, name) for name in [n for n in names if n in few][:_EXPLORED]]


def _projection(model: EffectEstimator) -> LinearProjection | None:
    """Project on all covariates or on none: selecting some would invalidate the p-values."""
    fitted = fitted_state(model)
    has_room = fitted.held.p <= min(_MOST_PROJECTED, fitted.rows.n_units / _ROWS_EACH)
    return linear_projection(model) if has_room else None


def analyses(model: EffectEstimator, named: Sequence[Any], checked: Checks) -> Analyses:
    fitted = fitted_state(model)
    scales = ["difference", *(s for s in ("ratio", "odds_ratio") if not why_no_ratio(fitted, s))]
    scales.remove(fitted.fitted_score.scale)
    has_pairs = not fitted.held.is_dose and 2 < fitted.held.k + 1 <= _MOST_PAIRED
    ranked = None if fitted.study.covariates.are_absent else importance(model)
    return Analyses(
        arms=arm_table(model),
        other_scales={scale: average_effect(model, scale=scale) for scale in scales},
        pairs=average_effect(model, contrasts="pairs") if has_pairs else None,
        detectable=_detectable(model, average_effect(model)),
        modifiers=ranked,
        explored=[] if named or not ranked else _explored(model, ranked),
        projection=_projection(model) if ranked else None,
        risk=risk_table(model) if ranked else None,
        balance=checked.balance or (balance_table(model) if ranked else None),
    )


def _row_results(model: EffectEstimator, progress: bool | None) -> RowResults:
    fitted, found = fitted_state(model), findings(model)
    basis = fitted.study.basis
    arm = basis.label(basis.singles()).tolist()[found.most_varied + 1]
    test, is_small = None, fitted.rows.size <= _RESAMPLED_ROWS
    if found.has_subgroups and is_small and isinstance(model, SingleIndexEffect):
        test = permutation_test(model, _DRAWS, progress=progress)
    return RowResults(
        found=found,
        baseline=None if fitted.study.covariates.are_absent else baseline_table(fitted),
        at_risk=numbers_at_risk(model),
        calibration=calibration_table(model) if found.has_subgroups else None,
        ranking=ranking_curve(model, arm=arm) if found.has_subgroups else None,
        simple_rule=None if found.treats_alike else simple_rule(model),
        assignments=None if found.treats_alike else assignment_table(model),
        budgets=budget_curve(model) if found.benefit_varies else None,
        permutation=test,
    )


def contents(
    model: EffectEstimator, named: Sequence[Any], checked: Checks, progress: bool | None = None
) -> tuple[Analyses, RowResults]:
    """Return all of a report's results. A large trial's two halves run in parallel."""
    fitted = rows_state(model, "write_report")
    halves = partial(analyses, model, named, checked), partial(_row_results, model, progress)
    with fitted.running():
        _ = fitted.average  # Both halves need its AIPW scores, so compute those first.
        done = current_engine().map(holding_warnings, halves, fitted.held.n)
    (analysed, first), (from_rows, second) = done
    for warning in first + second:
        warn(*warning)
    return analysed, from_rows
