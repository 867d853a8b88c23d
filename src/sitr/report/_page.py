"""One self-contained HTML page: the answers, then the evidence, then the diagnostics."""

import os
from collections.abc import Sequence
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from sitr._config import describe_installation
from sitr._document import Section, printable
from sitr._extras import import_extra
from sitr._files import write_atomically
from sitr.estimators._estimator import EffectEstimator, fitted_state, rows_state
from sitr.estimators._single import SingleIndexEffect
from sitr.inference import (
    assignment_table,
    average_effect,
    budget_curve,
    calibration_table,
    permutation_test,
    profile_table,
    ranking_curve,
)
from sitr.inference._ranking import ranking_verdict
from sitr.report import _curve_plots as curves
from sitr.report import _decision_plots as decisions
from sitr.report import _estimate_plots as estimates
from sitr.report import _term_plots as term_plots
from sitr.report._answers import answers, is_risk
from sitr.report._html import figure, page, sections
from sitr.report._survival_plots import survival
from sitr.report._who import Who

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 199
_RESAMPLED_ROWS = 20_000  # Past this, resampling would take minutes.


def _of_which(who: Who) -> str:
    names = who.fitted.study.basis.comparisons()
    return f" of {names[who.liveliest]}" * (len(names) > 1)


def _overview(who: Who, ax: "Axes") -> None:
    """Draw everyone's effects, and the thirds' in the comparison that they are thirds of."""
    fitted = who.fitted
    rows = [decisions.Row("everyone", decisions.figures_of(average_effect(who.model), 0.95))]
    if who.varies and len((thirds := who.held_out_thirds).labels) > 1:
        means = fitted.judged.mean_effect(thirds.codes)
        figures = np.array([means.value, *means.limits(0.95), means.se])
        figures = figures.reshape(4, len(thirds.labels), -1)
        figures[:, :, np.arange(figures.shape[2]) != who.liveliest] = np.nan
        rows += [decisions.Row(str(name), figures[:, g]) for g, name in enumerate(thirds.labels)][
            ::-1
        ]
    decisions.forest(fitted, rows, ax, numbers=False)
    if is_risk(fitted) and not fitted.policy.measure.is_ratio:
        ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}")
        ax.set_xlabel(f"{ax.get_xlabel()}, in percentage points")


def _first_screen(who: Who) -> list[str]:
    fitted = who.fitted
    caption = "A dot is an estimate, and its line the 95% interval. The upright line is no effect."
    if who.varies:
        caption += f" Groups are by a prediction{_of_which(who)} that never saw their outcomes."
    better = "Higher" if fitted.sign > 0 else "Lower"
    context = f"{fitted.trial.n:,} patients. {better} is better for {fitted.study.outcome_name}."
    pairs = (
        f"<dt>{question}</dt><dd><strong>{short}</strong> {escape(printable(long))}</dd>"
        for question, (short, long) in answers(who).items()
    )
    picture = figure(partial(_overview, who), caption, width=5.5)
    return [f"<p>{escape(context)}</p><dl>{''.join(pairs)}</dl>", picture]


def _survival(model: EffectEstimator) -> list[str]:
    if fitted_state(model).study.outcome.follow_up is None:
        return []
    caption = (
        "Kaplan-Meier curves by arm. Any groups are made by a rule that never saw their patients. "
        "Unlike the estimates, the curves take censoring to be unrelated to the covariates."
    )
    return [figure(partial(survival, model), caption, panels=True)]


def _dose(model: EffectEstimator) -> list[str]:
    if model.arms_ is not None or not isinstance(model, SingleIndexEffect):
        return []
    caption = "The effect of each dose against none, with 95% bands."
    return [figure(partial(curves.dose_response, model), caption)]


def _named_subgroups(model: EffectEstimator, by: Any) -> list[str]:
    if by is None or not (results := decisions.subgroup_effects(model, by)):
        return []
    caption = (
        "The effect in each subgroup that was asked for, with its patients and its 95% interval. "
        "Go by the test of equality, and not by whether one interval holds no effect."
    )
    picture = figure(partial(decisions.subgroups, model, results), caption)
    return ["<h3>Named subgroups</h3>", picture]


def _budgets(who: Who, budget: float | None) -> list[str]:
    model, parts = who.model, []
    if who.some_gain_more:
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
        parts += sections(profile_table(model, budget=budget)) if who.some_gain_more else []
    return parts


def _held_up(who: Who) -> list[str]:
    groups = (
        "Patients are grouped by a prediction that never saw them. Where the variation is real, "
        "the observed effects, with their 95% intervals, rise from left to right."
    )
    top = f"How much more than average those at the top of the prediction{_of_which(who)} gain."
    model, arms = who.model, who.fitted.study.basis.contrasts()[0]
    ranking = ranking_curve(model, arm=arms[who.liveliest])
    return [
        "<h3>Do the predictions hold up?</h3>",
        figure(partial(estimates.calibration, model), groups),
        figure(partial(decisions.ranking, ranking), f"{top} {ranking_verdict(ranking)}"),
    ]


def _terms(model: EffectEstimator) -> list[str]:
    caption = "What each term adds to the average effect. Bands are pointwise, at 95%."
    return [figure(partial(term_plots.terms, model), caption, panels=True)]


def _index(model: SingleIndexEffect, progress: bool | None) -> list[str]:
    fitted = fitted_state(model)
    small = fitted.trial.n <= _RESAMPLED_ROWS
    test = permutation_test(model, _DRAWS, progress=progress) if small else None
    plots = {
        "The effect along the index, with a pointwise 95% band.": partial(
            curves.effect_curve, model, test
        )
    }
    if model.arms_ is None:
        plots["The best dose along the index."] = partial(curves.best_dose, model)
    if fitted.trial.p > 1:
        plots["The index's coefficients."] = partial(estimates.coefficients, model)
    parts = [figure(draw, caption) for caption, draw in plots.items()]
    if test is None:
        parts.append(
            f"<p>Reports on over {_RESAMPLED_ROWS:,} patients have no permutation test.</p>"
        )
    else:
        caption = "The unshrunk curve, against what the search finds under no effect."
        caption += " Both are of differences, not ratios." * fitted.policy.measure.is_ratio
        parts += [
            *sections(test),
            figure(partial(curves.permutation_envelope, model, test), caption),
        ]
    if model.form_ == "flexible":
        parts.append(figure(partial(estimates.bandwidth, model), "The choice of bandwidth."))
    return parts


def _appendix(model: EffectEstimator, notes: Sequence[str]) -> list[str]:
    settings = [
        [name, getattr(value, "__name__", None) or str(value)]
        for name, value in model.get_params(deep=False).items()
        if value is not None
    ]
    versions = [list(pair) for pair in describe_installation(model.backend).items()]
    sources = fitted_state(model).study.covariates.encoding.sources
    covariates = f"Covariates: {', '.join(source.name for source in sources)}."
    lines = [
        f"{kind}: {'; '.join(map(' '.join, own))}."
        for kind, own in (("Settings", settings), ("Software", versions))
    ]
    data = [*([notes] if isinstance(notes, str) else notes), covariates]
    return [Section("Data", data).html(3), Section("Settings and versions", lines).html(3)]


def write_report(
    model: EffectEstimator,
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
    fitted, who = rows_state(model, "write_report"), Who(model)
    named, budgets = _named_subgroups(model, by), _budgets(who, budget)
    average, variation, gets_what, gain, *form, diagnostics = sections(model.summary())
    parts = [*_first_screen(who), "<h2>The evidence</h2>", average]
    parts += [*_survival(model), *_dose(model), variation, *named]
    if not who.varies:
        parts += [gets_what, *(sections(who.profile) if who.some_gain_more else ())]
        parts += [*budgets, "<h2>For the statistician</h2>"]
    else:
        parts += [*_held_up(who), *sections(who.profile)]
        parts += [] if fitted.treats_alike else [*sections(who.card), gain]
        parts += [*budgets, "<h2>For the statistician</h2>", *form, gets_what]
        parts += _index(model, progress) if isinstance(model, SingleIndexEffect) else _terms(model)
        parts += sections(calibration_table(model))
        parts += [] if fitted.treats_alike else sections(assignment_table(model))
    study = fitted.study
    title = f"Who benefits: {study.treatment_name} and {study.column_names['y']}"
    write_atomically(path, page(title, [*parts, diagnostics, *_appendix(model, notes)]))
