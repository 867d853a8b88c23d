"""Plots along the index, or along the dose."""

from typing import TYPE_CHECKING

import numpy as np

from sitr._checks import check_level
from sitr._typing import Array
from sitr.estimators._estimator import index_state
from sitr.estimators._fitted import Fitted
from sitr.estimators._forms import IndexFitted
from sitr.estimators._single import SingleIndexEffect
from sitr.estimators._terms import signed_names
from sitr.inference._permutation import PermutationResult, curves_of
from sitr.report._style import GREY, colour, finish, label, line, mark_no_effect, places, prepare
from sitr.trial._basis import Dose

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HISTOGRAM_HEIGHT = 0.12  # of the axes


def _index_name(fitted: IndexFitted) -> str:
    return f"index ({', '.join(signed_names(fitted, fitted.selection.direction))})"


def effect_name(fitted: Fitted, scaled: bool = True) -> str:
    ratio = scaled and fitted.policy.measure.is_ratio
    return f"{'ratio of' if ratio else 'effect on'} {fitted.study.outcome_name}"


def band(
    fitted: IndexFitted, t: Array, contrasts: Array, level: float
) -> tuple[Array, Array, Array]:
    """Return the estimate and its limits, for patients typical of index values `t`."""
    estimate = (fitted.policy.curve(t) * contrasts).sum(axis=1)
    if fitted.selection.form == "constant":
        distinct, which = np.unique(contrasts, axis=0, return_inverse=True)
        means = [fitted.held_out.scores.mean(contrast[None]) for contrast in distinct]
        limits = np.hstack([mean.limits(level) for mean in means])[:, which.ravel()]
    else:
        x = np.outer(
            fitted.units.from_user(t), fitted.trial.correlation @ fitted.selection.direction
        )
        limits = np.array(
            fitted.uncertainty.limits(
                x.__getitem__, contrasts[:, None], estimate[:, None], level, fitted.engine()
            )
        )[:, :, 0]
    estimate, low, high = fitted.policy.bounded(np.vstack([estimate, limits]))
    return estimate, low, high


def _draw_patients(ax: "Axes", fitted: IndexFitted, t: Array) -> None:
    counts, edges = np.histogram(
        fitted.index, 40, (t[0], t[-1]), weights=fitted.trial.design.weights
    )
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.stairs(
        _HISTOGRAM_HEIGHT * counts / counts.max(),
        edges,
        fill=True,
        color="#c4c4c4",
        transform=ax.get_xaxis_transform(),
        label="patients",
    )
    limits = np.array([low - 1.3 * _HISTOGRAM_HEIGHT * (high - low), high])
    ax.set(xlim=(t[0], t[-1]), ylim=scale.inverted().transform(limits))


def effect_curve(
    model: SingleIndexEffect,
    test: PermutationResult | None = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the effect along the index, with its pointwise band and the patients' distribution.

    Given the result of `permutation_test`, the region where treatment helps is shaded.
    """
    fitted, level = index_state(model, "plot.effect_curve"), check_level(level)
    ax, t = prepare(ax, _index_name(fitted), effect_name(fitted)), places(fitted.index)
    mark_no_effect(ax, fitted.policy.measure.is_ratio)
    contrasts = fitted.study.basis.contrasts()[1]
    for j, (name, contrast) in enumerate(
        zip(fitted.study.basis.comparisons(), contrasts, strict=True)
    ):
        estimate, low, high = map(
            fitted.policy.shown, band(fitted, t, np.tile(contrast, (len(t), 1)), level)
        )
        ax.fill_between(t, low, high, color=colour(j), alpha=0.18, linewidth=0)
        ax.plot(t, estimate, **line(j), label=label(name))
    _draw_patients(ax, fitted, t)
    for j, (start, end) in enumerate([] if test is None else test.benefit_region):
        hint = "benefit shown" if j == 0 else None
        ax.axvspan(start, end, color="#F0E442", alpha=0.22, linewidth=0, zorder=0, label=hint)
    return finish(ax)


def permutation_envelope(
    model: SingleIndexEffect,
    test: PermutationResult,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the test's curve, inside the pointwise range of the curves found under no effect.

    The range runs from the quantile 1 - `level` to the quantile `level`. The curve is unshrunk.
    """
    fitted, level = index_state(model, "plot.permutation_envelope"), check_level(level)
    ax = prepare(ax, _index_name(fitted), effect_name(fitted, False))
    weights = fitted.study.basis.contrasts()[1].T
    own, low, high = curves_of(test, weights, (1 - level, level))
    for j, name in enumerate(fitted.study.basis.comparisons()):
        hint = f"no effect: {1 - level:.0%} to {level:.0%}" if j == 0 else None
        limits = low.values[:, j], high.values[:, j]
        ax.fill_between(own.knots, *limits, color=colour(j), alpha=0.15, linewidth=0, label=hint)
        ax.plot(own.knots, own.values[:, j], **line(j), label=label(name))
    ax.axhline(0, color=GREY, linewidth=0.8)
    return finish(ax)


def _dose_of(fitted: IndexFitted) -> Dose:
    if not isinstance(fitted.study.basis, Dose):
        raise ValueError("this plot is for a dose: fit the model with dose_degree")
    return fitted.study.basis


def dose_response(
    model: SingleIndexEffect, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw the effect of each dose against dose 0, for low, middle and high values of the index."""
    fitted, level = index_state(model, "plot.dose_response"), check_level(level)
    dose = _dose_of(fitted)
    ax = prepare(ax, fitted.study.treatment_name, effect_name(fitted))
    doses = np.linspace(dose.low, dose.high, 100)
    ranks = [0.5] if fitted.selection.form == "constant" else [0.1, 0.5, 0.9]
    for j, (rank, t) in enumerate(zip(ranks, np.quantile(fitted.index, ranks), strict=True)):
        estimate, low, high = band(fitted, np.full(len(doses), t), dose.expand(doses), level)
        name = "all patients" if len(ranks) == 1 else f"index at {100 * rank:.0f}th percentile"
        ax.fill_between(doses, low, high, color=colour(j), alpha=0.18, linewidth=0)
        ax.plot(doses, estimate, **line(j), label=name)
        best = np.argmax(fitted.sign * estimate)
        ax.plot(doses[best], estimate[best], "o", color=colour(j))
    ax.plot([], [], "o", color=GREY, label="best dose")
    return finish(ax)


def best_dose(model: SingleIndexEffect, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the recommended dose along the index, with the patients' distribution."""
    fitted = index_state(model, "plot.best_dose")
    dose, t = _dose_of(fitted), places(fitted.index)
    ax = prepare(ax, _index_name(fitted), f"best {fitted.study.treatment_name}")
    for end in (dose.low, dose.high):
        ax.axhline(end, color=GREY, linewidth=0.8, linestyle=":")
    ax.plot(t, fitted.recommended(t), **line(0), label="recommended dose")
    _draw_patients(ax, fitted, t)
    return finish(ax)
