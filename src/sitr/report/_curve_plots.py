"""Plots along the index, or along the dose."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sitr.estimators import SingleIndexEffect
from sitr.inference import PermutationResult
from sitr.inference._reporting._curves import (
    Band,
    IndexDistribution,
    best_doses,
    dose_response_bands,
    effect_bands,
    index_distribution,
    null_envelopes,
)
from sitr.inference._reporting._description import describe
from sitr.report._style import (
    GREY,
    colour,
    draw_band,
    effect_name,
    finish,
    line,
    mark_no_effect,
    prepare,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HISTOGRAM_HEIGHT = 0.12  # of the axes


def _index_name(index: IndexDistribution) -> str:
    return index.lone or f"index ({', '.join(index.covariates)})"


def _as_covariate(band: Band, index: IndexDistribution) -> Band:
    return replace(band, x=band.x / index.per_unit)


def _draw_patients(ax: "Axes", index: IndexDistribution) -> None:
    counts, edges = index.counts, index.edges / index.per_unit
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
    ax.set(xlim=(edges.min(), edges.max()), ylim=scale.inverted().transform(limits))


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
    bands, index, trial = effect_bands(model, level), index_distribution(model), describe(model)
    ax = prepare(ax, _index_name(index), effect_name(trial))
    mark_no_effect(ax, trial.is_ratio)
    for j, band in enumerate(bands):
        draw_band(ax, _as_covariate(band, index), j)
    _draw_patients(ax, index)
    for j, ends in enumerate([] if test is None else test.benefit_region):
        hint = "benefit shown" if j == 0 else None
        start, end = np.divide(ends, index.per_unit)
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
    envelopes, index = null_envelopes(model, test, level), index_distribution(model)
    ax = prepare(ax, _index_name(index), effect_name(describe(model), False))
    for j, band in enumerate(envelopes):
        hint = f"no effect: {1 - level:.0%} to {level:.0%}" if j == 0 else None
        draw_band(ax, _as_covariate(band, index), j, 0.15, hint)
    ax.axhline(0, color=GREY, linewidth=0.8)
    return finish(ax)


def dose_response(
    model: SingleIndexEffect, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw the effect of each dose against dose 0, for low, middle and high values of the index."""
    bands, trial = dose_response_bands(model, level), describe(model)
    ax = prepare(ax, trial.treatment_column, effect_name(trial))
    for j, band in enumerate(bands):
        draw_band(ax, band, j)
        best = np.argmax(trial.sign * band.estimate)
        ax.plot(band.x[best], band.estimate[best], "o", color=colour(j))
    ax.plot([], [], "o", color=GREY, label="best dose")
    return finish(ax)


def best_dose(model: SingleIndexEffect, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the recommended dose along the index, with the patients' distribution."""
    best, index = best_doses(model), index_distribution(model)
    ax = prepare(ax, _index_name(index), f"best {describe(model).treatment_column}")
    for end in best.dose_range:
        ax.axhline(end, color=GREY, linewidth=0.8, linestyle=":")
    ax.plot(best.index / index.per_unit, best.dose, **line(0), label="recommended dose")
    _draw_patients(ax, index)
    return finish(ax)
