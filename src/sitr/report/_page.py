"""One self-contained HTML page: the answers, and then their evidence."""

import os
import re
from collections.abc import Sequence
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from sitr._atomic import write_atomically
from sitr._document import printable
from sitr._extras import import_extra
from sitr.inference import average_effect
from sitr.inference._reporting._checks import checks
from sitr.inference._reporting._contents import contents
from sitr.inference._reporting._description import Description, describe, in_unit, user_labels
from sitr.inference._reporting._findings import Findings, held_out_tertiles
from sitr.inference._reporting._spending import spending
from sitr.report import _decision_plots as forests
from sitr.report._answers import answers, points_of
from sitr.report._chapters import Report, chapters, of_which
from sitr.report._html import figure, page, paragraph
from sitr.report._style import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _overview(model: Model, trial: Description, found: Findings, ax: "Axes") -> None:
    """Draw the average effects, and the most varied comparison by tertile of its prediction."""
    rows = [forests.Row("everyone", forests.figures_of(average_effect(model), 0.95))]
    j = found.most_varied
    if found.has_subgroups and len((tertiles := held_out_tertiles(model, j)).names) > 1:
        figures = np.full((len(tertiles.names), 4, len(trial.comparisons)), np.nan)
        figures[:, :, j] = tertiles.figures
        rows += map(forests.Row, tertiles.names[::-1], figures[::-1])
    forests.forest(trial, rows, ax, numbers=False)
    if trial.is_risk and not trial.is_ratio:
        ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}")
        ax.set_xlabel(f"{ax.get_xlabel()}, in {points_of(trial)}")


def _first_screen(report: Report, trial: Description) -> list[str]:
    model, found = report.model, report.from_rows.found
    caption = (
        "A dot is an estimate, and its line the 95% confidence interval. The vertical line is no "
        "effect."
    )
    if found.has_subgroups:
        which = of_which(trial, found)
        caption += f" Groups are by the predicted effect{which}, out of fold."
    better = "Higher" if trial.sign > 0 else "Lower"
    context = f"{trial.n:,} patients. {better} is better for {trial.outcome}. {trial.estimand}"
    pairs = (
        f"<dt>{question}</dt><dd><strong>{short}</strong> {escape(printable(long))}</dd>"
        for question, (short, long) in answers(
            model, trial, found, report.from_rows.simple_rule
        ).items()
    )
    unpriced = 'These answers ignore the costs and the budget. "The decision" allows for them.'
    cautions = (f"<p><strong>{escape(printable(each))}</strong></p>" for each in trial.cautions)
    return [
        f"{paragraph(context)}{''.join(cautions)}<dl>{''.join(pairs)}</dl>",
        *[paragraph(unpriced)] * bool(report.spent.tables),
        figure(partial(_overview, model, trial, found), caption, width=5.5),
        paragraph("The evidence follows, in the order of a trial's paper."),
    ]


_NEUTRAL = {"patients'": "people's", "patients": "people", "patient": "person"}


def _in_neutral_words(html: str, labels: Sequence[str], warnings: Sequence[str]) -> str:
    """Replace "patients" by "people", since a trial's subjects may be customers.

    The user's text is never altered. If any of their `labels` contains "patient", nothing is
    replaced. `warnings` may quote other text of theirs, so they are skipped.
    """
    if any("patient" in label.casefold() for label in labels):
        return html

    def neutral(found: re.Match[str]) -> str:
        if (old := found["word"]) is None:
            return found[0]
        new = escape(_NEUTRAL[old.lower().replace("&#x27;", "'")])
        return new.capitalize() if old[0].isupper() else new

    skipped = [re.escape(paragraph(warning)) for warning in warnings]
    word = r"(?P<word>\b[Pp]atient(s(&#x27;|')|s\b|\b))"
    return re.sub("|".join([*skipped, word]), neutral, html)


def as_html(report: Report, unit: str | None) -> str:
    with in_unit(unit or ""):
        trial = describe(report.model)
        parts, evidence = _first_screen(report, trial), chapters(report, trial)
    for title, body in evidence.items():
        parts += [f"<h2>{title}</h2>", *body] * bool(body)
    whole = page(f"Who benefits: {trial.treatment_column} and {trial.outcome_column}", parts)
    groups = [str(name) for each in report.named for name in (each.by, *each.groups)]
    # The command line's warnings often say "patients", which tells nothing of the user's trial.
    warnings = [note for note in report.notes if note.startswith("Warning:")]
    notes = [note for note in report.notes if note not in warnings]
    labels = [*user_labels(report.model), *notes, *groups, unit or ""]
    return _in_neutral_words(whole, labels, warnings)


def write_report(
    model: Model,
    path: str | os.PathLike[str],
    *,
    notes: Sequence[str] = (),
    progress: bool | None = None,
    by: Any = None,
    budget: float | None = None,
    unit: str | None = None,
    cost: Any = None,
) -> None:
    """Write the answers, their evidence and the methods as one HTML page that stands alone.

    It is in the order of a trial's paper, and shows the evidence whether or not the effect varies.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    path : path
    notes : sequence of str
        Sentences on the data, such as where they came from and which rows were dropped.
    progress : bool, optional
        As for `permutation_test`.
    by : optional
        Subgroups for the forest plot, as for `plot.subgroups`. By default, those of the three
        covariates that `importance` ranks highest.
    budget, cost : optional
        As for `model.rule`. They add a part to the decision.
    unit : str, optional
        The outcome's unit, such as "days".
    """
    import_extra("matplotlib", "plot")
    named, checked = [] if by is None else forests.subgroup_effects(model, by), checks(model)
    spent = spending(model, cost, budget)
    notes = [notes] if isinstance(notes, str) else list(notes)
    report = Report(model, named, checked, *contents(model, named, checked, progress), notes, spent)
    write_atomically(path, as_html(report, unit))
