"""One self-contained HTML page of findings."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from typing import Any

from sitr._config import describe_installation
from sitr._document import Printable, Section, Table
from sitr._extras import import_extra
from sitr._files import write_atomically
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._single import SingleIndexEffect
from sitr.inference import assignment_table, bootstrap, calibration_table, permutation_test
from sitr.report import _curve_plots as curves
from sitr.report import _estimate_plots as estimates
from sitr.report import _term_plots as term_plots
from sitr.report._survival_plots import survival

_DRAWS = 199
_RESAMPLED_ROWS = 20_000  # Past this, resampling would take minutes.

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white; max-width: 46rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ccc; break-after: avoid; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums;
        display: block; overflow-x: auto; overflow-wrap: normal; }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #e3e3e3; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
figure { margin: 1.2rem 0; break-inside: avoid; }
img { width: 100%; }
figcaption { color: #555; font-size: 0.9rem; }
"""


def _figure(draw: Callable[..., Any], caption: str, panels: bool = False) -> str:
    matplotlib, image = import_extra("matplotlib", "plot"), io.BytesIO()
    # The browser sets the text, so a script that matplotlib's font lacks still shows.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "sitr"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = import_extra("matplotlib.figure", "plot").Figure((7, 3.9), layout="constrained")
        draw(**{"figure": figure} if panels else {"ax": figure.subplots()})
        figure.savefig(
            image, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    caption = escape(caption)
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


def _html(result: Printable) -> str:
    return "".join(section.html(2) for section in result._sections())


def _calibration(model: EffectEstimator) -> list[str]:
    caption = (
        "Patients are grouped by a prediction that never saw them. Where the variation is real, "
        "the observed effects, with their 95% intervals, rise from left to right."
    )
    tables = [_html(assignment_table(model)), _html(calibration_table(model))]
    return [*tables, _figure(partial(estimates.calibration, model), caption)]


def _survival(model: EffectEstimator) -> list[str]:
    if fitted_state(model).study.outcome.follow_up is None:
        return []
    caption = (
        "Kaplan-Meier curves by arm. Any groups are made by a rule that never saw their patients. "
        "Unlike the estimates, the curves take censoring to be unrelated to the covariates."
    )
    return [_figure(partial(survival, model), caption, panels=True)]


def _findings_by_terms(model: EffectEstimator) -> list[str]:
    average, variation, who, gain, *terms, diagnostics = (
        s.html(2) for s in model.summary()._sections()
    )
    if fitted_state(model).terms:
        caption = "What each term adds to the average effect. Bands are pointwise, at 95%."
        terms.append(_figure(partial(term_plots.terms, model), caption, panels=True))
    return [
        average,
        variation,
        *terms,
        who,
        *_survival(model),
        gain,
        *_calibration(model),
        diagnostics,
    ]


def _findings_by_index(model: SingleIndexEffect, progress: bool | None) -> list[str]:
    fitted = fitted_state(model)
    average, variation, who, gain, index, diagnostics = (
        s.html(2) for s in model.summary()._sections()
    )
    varies, small = model.form_ != "constant", fitted.trial.n <= _RESAMPLED_ROWS
    test = permutation_test(model, _DRAWS, progress=progress) if small else None

    caption = "The effect along the index, with a pointwise 95% band."
    caption += "" if varies else " It is flat because a constant effect won."
    parts = [average, variation, _figure(partial(curves.effect_curve, model, test), caption), who]
    if model.arms_ is None:
        parts.append(
            _figure(
                partial(curves.dose_response, model),
                "The effect of each dose against none, with 95% bands.",
            )
        )
        if varies:
            parts.append(
                _figure(partial(curves.best_dose, model), "The best dose along the index.")
            )
    parts += [*_survival(model), gain, *_calibration(model), index]
    if varies and fitted.trial.p > 1:
        parts.append(_figure(partial(estimates.coefficients, model), "The index's coefficients."))
        if small:
            draws = bootstrap(model, _DRAWS, progress=progress)
            caption = f"The same in {_DRAWS} bootstrap refits, of which {draws.n_failed} failed."
            if draws.n_failed < _DRAWS / 2:
                parts.append(
                    _figure(partial(estimates.bootstrap_coefficients, model, draws), caption)
                )
            else:
                parts.append(f"<p>{draws.n_failed} of {_DRAWS} bootstrap refits failed.</p>")
    if test is not None:
        parts.append(_html(test))
        if varies:
            caption = "The unshrunk curve, against what the search finds under no effect."
            caption += " Both are of differences, not ratios." * fitted.policy.measure.is_ratio
            parts.append(_figure(partial(curves.permutation_envelope, model, test), caption))
    parts.append(diagnostics)
    if not small:
        parts.append(
            f"<p>Resampling is left out of reports on over {_RESAMPLED_ROWS:,} patients.</p>"
        )
    if model.form_ == "flexible":
        parts.append(_figure(partial(estimates.bandwidth, model), "The choice of bandwidth."))
    return parts


def write_report(
    model: EffectEstimator,
    path: str | os.PathLike[str],
    *,
    notes: Sequence[str] = (),
    progress: bool | None = None,
) -> None:
    """Write the findings, plots, settings and versions as one HTML page that needs no other file.

    Parameters
    ----------
    model : fitted SingleIndexEffect or MultiIndexEffect
    path : path
    notes : sequence of str
        Sentences on the data, such as where they came from and which rows were dropped.
    progress : bool, optional
        As for `bootstrap`.
    """
    import_extra("matplotlib", "plot")
    study = fitted_state(model).study
    title = escape(f"Who benefits: {study.treatment_name} and {study.column_names['y']}")
    settings = [
        [name, getattr(value, "__name__", None) or str(value)]
        for name, value in model.get_params(deep=False).items()
        if value is not None
    ]
    versions = [list(pair) for pair in describe_installation(model.backend).items()]
    covariates = ", ".join(source.name for source in study.covariates.encoding.sources)
    appendix = [
        Section(
            "Data", [*([notes] if isinstance(notes, str) else notes), f"Covariates: {covariates}."]
        ),
        Section(
            "Settings and versions",
            [Table(["setting", "value"], settings), Table(["software", "version"], versions)],
        ),
    ]
    findings = (
        _findings_by_index(model, progress)
        if isinstance(model, SingleIndexEffect)
        else _findings_by_terms(model)
    )
    body = "\n".join([*findings, *(section.html(2) for section in appendix)])
    write_atomically(
        path,
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>{title}</title><style>{_STYLE}</style></head>\n"
        f"<body><main><h1>{title}</h1>\n{body}\n</main></body></html>\n",
    )
