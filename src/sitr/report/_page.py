"""One self-contained HTML page: the answers, then the evidence, then the diagnostics."""

import os
from collections.abc import Sequence
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from sitr._atomic import write_atomically
from sitr._config import describe_installation
from sitr._document import Section, printable
from sitr._extras import import_extra
from sitr.estimators import SingleIndexEffect
from sitr.inference import (
    assignment_table,
    average_effect,
    budget_curve,
    calibration_table,
    permutation_test,
    profile_table,
    ranking_curve,
    simple_rule,
)
from sitr.inference._ranking import ranking_verdict
from sitr.inference._reporting._checks import checks
from sitr.inference._reporting._description import Description, describe
from sitr.inference._reporting._findings import Findings, findings, held_out_tertiles
from sitr.report import _curve_plots as curves
from sitr.report import _decision_plots as decisions
from sitr.report import _estimate_plots as estimates
from sitr.report import _term_plots as term_plots
from sitr.report._answers import Answer, answers, points_of
from sitr.report._html import figure, page, sections
from sitr.report._style import Model
from sitr.report._survival_plots import survival

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 199
_RESAMPLED_ROWS = 20_000  # Past this, resampling would take minutes.


def _of_which(trial: Description, found: Findings) -> str:
    return f" of {trial.comparisons[found.most_varied]}" * (len(trial.comparisons) > 1)


def _overview(model: Model, trial: Description, found: Findings, ax: "Axes") -> None:
    """Draw everyone's effects, and the tertiles' in the comparison that they are tertiles of."""
    rows = [decisions.Row("everyone", decisions.figures_of(average_effect(model), 0.95))]
    j = found.most_varied
    if found.has_subgroups and len((tertiles := held_out_tertiles(model, j)).names) > 1:
        figures = np.full((len(tertiles.names), 4, len(trial.comparisons)), np.nan)
        figures[:, :, j] = tertiles.figures
        rows += map(decisions.Row, tertiles.names[::-1], figures[::-1])
    decisions.forest(trial, rows, ax, numbers=False)
    if trial.is_risk and not trial.is_ratio:
        ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}")
        ax.set_xlabel(f"{ax.get_xlabel()}, in {points_of(trial)}")


def _first_screen(
    model: Model, trial: Description, found: Findings, answered: dict[str, Answer]
) -> list[str]:
    caption = "A dot is an estimate, and its line the 95% interval. The upright line is no effect."
    if found.has_subgroups:
        which = _of_which(trial, found)
        caption += f" Groups are by a prediction{which} that never saw their outcomes."
    better = "Higher" if trial.sign > 0 else "Lower"
    context = f"{trial.n:,} patients. {better} is better for {trial.outcome}. {trial.estimand}"
    pairs = (
        f"<dt>{question}</dt><dd><strong>{short}</strong> {escape(printable(long))}</dd>"
        for question, (short, long) in answered.items()
    )
    picture = figure(partial(_overview, model, trial, found), caption, width=5.5)
    cautions = (f"<p><strong>{escape(printable(each))}</strong></p>" for each in trial.cautions)
    return [f"<p>{escape(context)}</p>{''.join(cautions)}<dl>{''.join(pairs)}</dl>", picture]


def _survival(model: Model, trial: Description) -> list[str]:
    if trial.horizon is None:
        return []
    caption = (
        f"{'Aalen-Johansen' if trial.is_incidence else 'Kaplan-Meier'} curves by arm. "
        "Any groups are made by a rule that never saw their patients. "
        "Unlike the estimates, the curves take censoring to be unrelated to the covariates."
    )
    return [figure(partial(survival, model), caption, panels=True)]


def _dose(model: Model) -> list[str]:
    if model.arms_ is not None or not isinstance(model, SingleIndexEffect):
        return []
    caption = "The effect of each dose against none, with 95% bands."
    return [figure(partial(curves.dose_response, model), caption)]


def _named_subgroups(model: Model, by: Any) -> list[str]:
    if by is None or not (results := decisions.subgroup_effects(model, by)):
        return []
    caption = (
        "The effect in each subgroup that was asked for, with its patients and its 95% interval. "
        "Go by the test of equality, and not by whether one interval holds no effect."
    )
    picture = figure(partial(decisions.subgroups, model, results), caption)
    return ["<h3>Named subgroups</h3>", picture]


def _budgets(model: Model, found: Findings, budget: float | None) -> list[str]:
    parts = []
    if found.benefit_varies:
        unit = "mean dose" if model.arms_ is None else "share of patients who are treated"
        caption = (
            f"What each budget gains, when it goes to those who benefit most. It is the {unit}."
        )
        parts += [
            "<h3>If not all can be treated</h3>",
            figure(partial(decisions.budget, model), caption),
        ]
    if budget is not None:
        parts += sections(budget_curve(model, budget=budget))
        parts += sections(profile_table(model, budget=budget)) if found.benefit_varies else []
    return parts


def _held_up(model: Model, trial: Description, found: Findings) -> list[str]:
    groups = (
        "Patients are grouped by a prediction that never saw them. Where the variation is real, "
        "the observed effects, with their 95% intervals, rise from left to right."
    )
    which = _of_which(trial, found)
    top = f"How much more than average those at the top of the prediction{which} gain."
    ranking = ranking_curve(model, arm=trial.treatments[found.most_varied + 1])
    return [
        "<h3>Do the predictions hold up?</h3>",
        figure(partial(estimates.calibration, model), groups),
        figure(partial(decisions.ranking, ranking), f"{top} {ranking_verdict(ranking)}"),
    ]


def _terms(model: Model) -> list[str]:
    caption = "What each term adds to the average effect. Bands are pointwise, at 95%."
    return [figure(partial(term_plots.terms, model), caption, panels=True)]


def _index(model: SingleIndexEffect, trial: Description, progress: bool | None) -> list[str]:
    small = trial.n <= _RESAMPLED_ROWS
    test = permutation_test(model, _DRAWS, progress=progress) if small else None
    plots = {
        "The effect along the index, with a pointwise 95% band.": partial(
            curves.effect_curve, model, test
        )
    }
    if model.arms_ is None:
        plots["The best dose along the index."] = partial(curves.best_dose, model)
    if len(model.coef_) > 1:
        plots["The index's coefficients."] = partial(estimates.coefficients, model)
    parts = [figure(draw, caption) for caption, draw in plots.items()]
    if test is None:
        parts.append(
            f"<p>Reports on over {_RESAMPLED_ROWS:,} patients have no permutation test.</p>"
        )
    else:
        caption = "The unshrunk curve, against what the search finds under no effect."
        caption += " Both are of differences, not ratios." * trial.is_ratio
        caption += " Both are by intention to treat." * trial.of_compliers
        parts += [
            *sections(test),
            figure(partial(curves.permutation_envelope, model, test), caption),
        ]
    if model.form_ == "flexible":
        parts.append(figure(partial(estimates.bandwidth, model), "The choice of bandwidth."))
    return parts


def _appendix(model: Model, trial: Description, notes: Sequence[str]) -> list[str]:
    settings = [
        [name, getattr(value, "__name__", None) or str(value)]
        for name, value in model.get_params(deep=False).items()
        if value is not None
    ]
    versions = [list(pair) for pair in describe_installation(model.backend).items()]
    covariates = f"Covariates: {', '.join(trial.covariates)}."
    lines = [
        f"{kind}: {'; '.join(map(' '.join, pairs))}."
        for kind, pairs in (("Settings", settings), ("Software", versions))
    ]
    data = [*([notes] if isinstance(notes, str) else notes), covariates]
    return [Section("Data", data).html(3), Section("Settings and versions", lines).html(3)]


def write_report(
    model: Model,
    path: str | os.PathLike[str],
    *,
    notes: Sequence[str] = (),
    progress: bool | None = None,
    by: Any = None,
    budget: float | None = None,
) -> None:
    """Write the answers, their evidence and the diagnostics as one HTML page that stands alone.

    Where the effect does not vary, the page is short, and has only the subgroups named in `by`.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    path : path
    notes : sequence of str
        Sentences on the data, such as where they came from and which rows were dropped.
    progress : bool, optional
        As for `permutation_test`.
    by : optional
        Subgroups for a forest plot, as for `plot.subgroups`.
    budget : float, optional
        The share of patients who can be treated, or the mean dose.
    """
    import_extra("matplotlib", "plot")
    found, trial = findings(model), describe(model)
    named, budgets = _named_subgroups(model, by), _budgets(model, found, budget)
    rule = None if found.treats_alike else simple_rule(model)
    profile = [] if found.profile is None else sections(found.profile)
    average, variation, gets_what, gain, *form, diagnostics = sections(model.summary())
    parts = _first_screen(model, trial, found, answers(model, trial, found, rule))
    parts += ["<h2>The evidence</h2>", average]
    parts += [part for table in checks(model).tables for part in sections(table)]
    parts += [*_survival(model, trial), *_dose(model), variation, *named]
    if not found.has_subgroups:
        parts += [gets_what, *profile, *budgets, "<h2>For the statistician</h2>"]
    else:
        parts += [*_held_up(model, trial, found), *profile]
        parts += [] if rule is None else [*sections(rule), gain]
        parts += [*budgets, "<h2>For the statistician</h2>", *form, gets_what]
        parts += (
            _index(model, trial, progress)
            if isinstance(model, SingleIndexEffect)
            else _terms(model)
        )
        parts += sections(calibration_table(model))
        parts += [] if found.treats_alike else sections(assignment_table(model))
    title = f"Who benefits: {trial.treatment_column} and {trial.outcome_column}"
    write_atomically(path, page(title, [*parts, diagnostics, *_appendix(model, trial, notes)]))
