"""The report's evidence, in the order of a trial's paper."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from html import escape

import numpy as np

from sitr._config import describe_installation
from sitr._document import Printable, Section, Table, number, printable, sections_of
from sitr.estimators import SingleIndexEffect
from sitr.inference import SubgroupEffects
from sitr.inference._ranking import ranking_verdict
from sitr.inference._reporting._checks import Checks
from sitr.inference._reporting._clusters import clusters
from sitr.inference._reporting._contents import Analyses, RowResults
from sitr.inference._reporting._curves import index_distribution
from sitr.inference._reporting._description import Description
from sitr.inference._reporting._findings import Findings
from sitr.inference._reporting._methods import methods
from sitr.inference._reporting._spending import Spending
from sitr.report import _curve_plots as curves
from sitr.report import _decision_plots as forests
from sitr.report import _estimate_plots as estimates
from sitr.report import _modifier_plots as modifier_plots
from sitr.report import _term_plots as term_plots
from sitr.report._answers import points_of
from sitr.report._html import figure, paragraph, sections
from sitr.report._style import Model
from sitr.report._survival_plots import draw_survival


@dataclass(frozen=True)
class Report:
    """All that the page is made from."""

    model: Model
    named: list[SubgroupEffects]
    checked: Checks
    analysed: Analyses
    from_rows: RowResults
    notes: Sequence[str]
    spent: Spending


def _tables(*results: Printable | None) -> list[str]:
    return [part for result in results if result is not None for part in sections(result)]


def of_which(trial: Description, found: Findings) -> str:
    return f" of {trial.comparisons[found.most_varied]}" * (len(trial.comparisons) > 1)


def _clustering(report: Report, trial: Description) -> list[str]:
    if (found := clusters(report.model)) is None:
        return []
    is_dose, sizes = report.model.arms_ is None, found.sizes
    names = [f"dose {d}" for d in report.analysed.arms.arms] if is_dose else trial.treatment_names
    counts = "; ".join(f"{n:,} in {name}" for name, n in zip(names, found.by_arm, strict=True))
    arm, arms = ("range of dose", "ranges of dose") if is_dose else ("arm", "arms")
    size = f"{sizes.min():,} to {sizes.max():,} (mean {sizes.mean():,.1f})"
    counted = (
        f"There were {len(sizes):,} clusters, of size {size if np.ptp(sizes) else sizes[0]}. "
        f"Clusters by {arm}: {counts}."
    )
    if found.by_arm.sum() > len(sizes):
        counted += f" A cluster that spans {arms} is counted in each."
    else:
        counted = f"{counted} Each cluster lies in one {arm}."
    if np.isnan(found.icc):
        return [f"{counted} The intracluster correlation (ICC) cannot be estimated."]
    measured = trial.outcome
    if trial.horizon is not None:
        measured = f"the censoring-weighted pseudo-outcome for {measured}"
    return [
        f"{counted} The intracluster correlation (ICC) of {measured} is "
        f"{round(found.icc, 3) + 0.0:.3f}, by one-way analysis of variance within {arms}, "
        "unweighted and without adjustment for covariates or strata."
    ]


def _who(report: Report, trial: Description) -> list[str]:
    arms = report.analysed.arms
    lacking = arms.missing.sum()
    kept = arms.n.sum() == trial.n  # Those without an outcome were kept, by AIPW.
    said = f"{trial.n:,} patients were analysed, in the arms to which they were assigned."
    if lacking:
        said += (
            f" Of them, {lacking:,} lack"
            if kept
            else f" Another {lacking:,} were left out, for lack of"
        )
        said += " an outcome."
    if trial.n_unweighted:
        said += f" Another {trial.n_unweighted:,} were left out, for a sampling weight of 0."
    covariates = f"Covariates: {', '.join(trial.covariates) or 'none'}."
    parts = map(paragraph, (said, *_clustering(report, trial), *report.notes, covariates))
    return [*parts, *_tables(report.from_rows.baseline)]


def _survival(report: Report, trial: Description, by_rule: bool) -> str:
    kind = "Aalen-Johansen" if trial.is_incidence else "Kaplan-Meier"
    caption = f"{kind} curves by arm" + (
        ", within groups by the treatment that the rule recommends, out of fold."
        if by_rule
        else ". They assume that censoring is unrelated to the covariates, which the adjusted "
        "estimates do not. If the propensity score varies, they are weighted by its inverse."
    )
    return figure(partial(draw_survival, report.model, by_rule), caption, panels=True)


def _arms(report: Report, trial: Description) -> list[str]:
    table, *hazard = sections(report.analysed.arms)
    if trial.horizon is None:
        return [table]
    return [table, _survival(report, trial, False), *_tables(report.from_rows.at_risk), *hazard]


def _average(report: Report, trial: Description, summarised: Section) -> list[str]:
    model, analysed = report.model, report.analysed
    parts = [paragraph(f"Differences are in {trial.unit}.")] * bool(trial.unit)
    parts += [summarised.html(3), *_tables(*analysed.other_scales.values())]
    if analysed.other_scales.keys() - {"difference"}:
        parts.append(paragraph(f"Each ratio is of the arms' adjusted figures for {trial.outcome}."))
    if any(np.isnan(each.estimate).any() for each in analysed.other_scales.values()):
        parts.append(paragraph("An arm with no events, or only events, may have no ratio."))
    if analysed.pairs is not None:
        parts.append(replace(sections_of(analysed.pairs)[0], title="Every pair of arms").html(3))
    if model.arms_ is None and isinstance(model, SingleIndexEffect):
        caption = "The effect of each dose against a dose of 0, with 95% bands."
        parts.append(figure(partial(curves.dose_response, model), caption))
    return parts + _tables(*report.checked.populations)


def _missable(trial: Description, size: float) -> str:
    if not np.isfinite(size):
        return "The trial could have missed variation of any size."
    if trial.is_ratio:
        change = f"the ratio by a factor of {np.exp(min(size, 700)):.3g}"
    elif trial.is_risk:
        change = f"the effect by {number(100 * size, 100 * size)} {points_of(trial)}"
    else:
        change = f"the effect by {number(size, size)} {trial.unit}".rstrip()
    return (
        f"What could have been missed: a covariate that changes {change} for each of its standard "
        "deviations would be detected with about 80% power. A smaller or nonlinear interaction "
        "could well go undetected."
    )


def _variation(report: Report, trial: Description, summarised: Section) -> list[str]:
    model, from_rows = report.model, report.from_rows
    if not trial.covariates:
        return [summarised.html(3)]
    tested, *others = (block for block in summarised.blocks if isinstance(block, str))
    tested += " The test allows for the number of covariates, and for the search."
    parts = [replace(summarised, blocks=[tested, *others]).html(3)]
    if not from_rows.found.heterogeneous:
        parts.append(paragraph(_missable(trial, report.analysed.detectable)))
    if from_rows.ranking is None:
        return parts
    groups = (
        "Patients are grouped by their predicted effect, out of fold. Where the variation is real, "
        "the observed effects, with their 95% confidence intervals, rise from left to right."
    )
    top = (
        "The TOC curve: how much more than average is gained by those with the highest predicted "
        f"benefit{of_which(trial, from_rows.found)}. {ranking_verdict(from_rows.ranking)}"
    )
    assert from_rows.calibration is not None
    return [
        *parts,
        "<h3>Do the predictions hold up?</h3>",
        figure(partial(estimates.draw_calibration, model, from_rows.calibration, 0.95), groups),
        figure(partial(forests.ranking, from_rows.ranking), top),
    ]


def _forest(report: Report) -> list[str]:
    if not (results := report.named or report.analysed.explored):
        return []
    which = "that was asked for" if report.named else "of the covariates that rank highest"
    caption = (
        f"The effect in each subgroup {which}, with its patients and its 95% confidence "
        "interval. Go by the test of interaction, and not by whether one interval includes no "
        "effect. "
    )
    caption += (
        "The p-values do not allow for multiplicity."
        if report.named
        else "The data chose these covariates, so the p-values overstate the evidence."
    )
    title = "Named subgroups" if report.named else "Subgroups"
    return [f"<h3>{title}</h3>", figure(partial(forests.subgroups, report.model, results), caption)]


def _index(report: Report, trial: Description, form: list[Section]) -> tuple[list[str], list[str]]:
    """Return the HTML that describes the index, and that which checks it."""
    model = report.model
    assert isinstance(model, SingleIndexEffect)
    test, lone = report.from_rows.permutation, index_distribution(model).lone
    along = lone or "the index"
    caption = f"The effect along {along}, with a pointwise 95% band."
    parts = (
        [f"<h3>The effect along {escape(printable(along))}</h3>"]
        if lone
        else [s.html(3) for s in form]
    )
    parts.append(figure(partial(curves.effect_curve, model, test), caption))
    if model.arms_ is None:
        parts.append(figure(partial(curves.best_dose, model), f"The best dose along {along}."))
    if not lone:
        parts.append(figure(partial(estimates.coefficients, model), "The index's coefficients."))
    if test is None:
        checked = [paragraph("With so many patients, the report leaves out the permutation test.")]
    else:
        caption = "The unshrunk curve, against what the search finds under no effect."
        caption += " Both are of differences, not ratios." * trial.is_ratio
        caption += " Both are by intention to treat." * trial.of_compliers
        (said,) = sections_of(test)
        # Its regions are in the index's units, and the plot of the effect shades them.
        said = replace(said, blocks=said.blocks[:1]) if lone else said
        checked = [said.html(3), figure(partial(curves.permutation_envelope, model, test), caption)]
    if model.form_ == "flexible":
        checked.append(figure(partial(estimates.bandwidth, model), "The choice of bandwidth."))
    return parts, checked


def _form(report: Report, trial: Description, form: list[Section]) -> tuple[list[str], list[str]]:
    if not report.from_rows.found.has_subgroups:
        return [], []
    if isinstance(report.model, SingleIndexEffect):
        return _index(report, trial, form)
    caption = "What each term adds to the average effect. Bands are pointwise, at 95%."
    picture = figure(partial(term_plots.terms, report.model), caption, panels=True)
    return [*(section.html(3) for section in form), picture], []


def _modifiers(report: Report) -> list[str]:
    if (ranked := report.analysed.modifiers) is None:
        return _forest(report)
    caption = "Posterior inclusion probabilities, with the covariates in order of their share."
    picture = figure(partial(modifier_plots.modifiers, ranked), caption, width=5.5)
    return [*sections(ranked), picture, *_forest(report), *_tables(report.analysed.projection)]


def _risk(report: Report, trial: Description) -> list[str]:
    table, absolute = report.analysed.risk, replace(trial, is_ratio=False)
    if table is None:
        return []
    caption = f"The absolute effect by {table.difference.by}, with 95% confidence intervals."
    picture = figure(
        partial(modifier_plots.risk_groups, absolute, table.difference), caption, width=5.5
    )
    blocks = sections_of(table)[0].blocks
    return [*(paragraph(b) if isinstance(b, str) else b.html() for b in blocks), picture]


def _budgets(report: Report) -> list[str]:
    model, curve, parts = report.model, report.from_rows.budgets, []
    if curve is not None:
        unit = "mean dose" if model.arms_ is None else "share of patients who are treated"
        caption = (
            "What each budget gains, when it goes to those who benefit most. "
            f"The budget is the {unit}."
        )
        parts += [
            "<h3>If not all can be treated</h3>",
            figure(partial(forests.budget, curve), caption),
        ]
    if report.spent.cost is not None:
        parts.append(
            paragraph("The figures above leave out the costs. Those below allow for them.")
        )
    return parts + _tables(*report.spent.tables)


def _decision(report: Report, trial: Description, gets_what: Section, gain: Section) -> list[str]:
    from_rows, parts = report.from_rows, []
    # Any table there is in the index's units. The profile says the same in the covariates'.
    if said := [block for block in gets_what.blocks if not isinstance(block, Table)]:
        parts.append(replace(gets_what, blocks=said).html(3))
    parts += [*_tables(from_rows.found.profile, from_rows.simple_rule), gain.html(3)]
    if trial.horizon is not None and from_rows.found.tailors and report.model.arms_ is not None:
        parts.append(_survival(report, trial, True))
    return parts + _budgets(report)


def _settings(model: Model) -> str:
    settings = [
        [name, getattr(value, "__name__", None) or str(value)]
        for name, value in model.get_params(deep=False).items()
        if value is not None
    ]
    versions = [list(pair) for pair in describe_installation(model.backend).items()]
    lines = [
        f"{kind}: {'; '.join(map(' '.join, pairs))}."
        for kind, pairs in (("Settings", settings), ("Software", versions))
    ]
    return Section("Settings and versions", lines).html(3)


def chapters(report: Report, trial: Description) -> dict[str, list[str]]:
    """Return each chapter's title and HTML."""
    model, from_rows, risk = report.model, report.from_rows, report.analysed.risk
    average, variation, gets_what, gain, *form, diagnostics = sections_of(model.summary())
    described, checked = _form(report, trial, form)
    tables = _tables(
        report.analysed.balance,
        report.checked.tipping,
        from_rows.calibration,
        from_rows.assignments,
    )
    return {
        "Who was analysed": _who(report, trial),
        "The arms": _arms(report, trial),
        "The average effect": _average(report, trial, average),
        "Does the effect vary?": _variation(report, trial, variation),
        "With what?": _modifiers(report) + described,
        f"By {risk.difference.by if risk else 'baseline risk'}": _risk(report, trial),
        "The decision": _decision(report, trial, gets_what, gain),
        "Checks": [*tables, *checked, diagnostics.html(3)],
        "Methods": [paragraph(methods(model, trial.column_unit)), _settings(model)],
    }
