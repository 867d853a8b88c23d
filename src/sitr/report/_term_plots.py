"""One small panel for each term of an effect."""

from typing import TYPE_CHECKING

import numpy as np

from sitr._arrays import index_of
from sitr._checks import check_level
from sitr._document import percent
from sitr._typing import Array
from sitr.estimators._estimator import EffectEstimator, fitted_state
from sitr.estimators._fitted import Fitted
from sitr.estimators._forms import IndexFitted, SumFitted
from sitr.estimators._terms import describe_terms, index_name
from sitr.report._curve_plots import band
from sitr.report._style import GREY, colour, finish_panels, label, line, panels, places, prepare
from sitr.rules._effect import Term
from sitr.trial._estimate import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HEIGHT = 2.3  # inches
_SURE = 0.95  # A term's title gives any lower chance.
_FEW = 6  # values of an index, up to which each is drawn as a point


def _grid(fitted: Fitted, side: Term) -> tuple[Array, Array]:
    """Return places along a side's index: standardised, and in the user's units."""
    index = index_of(fitted.sample.x, side.direction)
    t, counts = np.unique(index.round(9), return_counts=True)
    if len(t) > _FEW:
        t = places(index)
    elif len(t) == 3 and abs(t[1] - index.mean()) < 1e-6:  # a 0/1 column, and its imputed mean
        t = t[[0, 2]] if counts[1] < counts.max() else t
    return t, fitted.units_of(side.direction).to_user(t)


def _band(fitted: Fitted, j: int, t: Array, contrast: Array, level: float) -> Array:
    """Return a term's values and their limits, (3, m), for patients typical of places `t`."""
    term, contrasts = fitted.terms[j], np.tile(contrast, (len(t), 1))
    if isinstance(fitted, IndexFitted):
        effect = band(fitted, fitted.units.to_user(t), contrasts, level)
        return np.array(effect) - fitted.effect.average @ contrast
    assert isinstance(fitted, SumFitted)
    x = np.outer(t, fitted.trial.correlation @ term.direction)
    error = np.sqrt(np.maximum(fitted.found.doubts[j](x, contrasts[:, None])[:, 0], 0))
    return term.curve(t) @ contrast + np.outer([0, -1, 1], critical_value(np.inf, level) * error)


def _draw_curve(ax: "Axes", fitted: Fitted, j: int, level: float) -> None:
    t, shown = _grid(fitted, fitted.terms[j])
    ax.axhline(0, color=GREY, linewidth=0.8)
    named = list(
        zip(fitted.study.basis.comparisons(), fitted.study.basis.contrasts()[1], strict=True)
    )
    for c, (name, contrast) in enumerate(named):
        value, low, high = _band(fitted, j, t, contrast, level)
        if len(t) > _FEW:
            ax.fill_between(shown, low, high, color=colour(c), alpha=0.18, linewidth=0)
            ax.plot(shown, value, **line(c), label=label(name))
            continue
        at = shown + 0.2 * np.ptp(shown) / len(t) * (c - (len(named) - 1) / 2) / len(named)
        ax.vlines(at, low, high, color=colour(c))
        ax.plot(at, value, "o", color=colour(c), label=label(name))
        ax.set_xticks(shown, [f"{round(own, 6) + 0.0:.3g}" for own in shown])
        ax.margins(x=0.3)


def _draw_product(ax: "Axes", fitted: Fitted, term: Term) -> None:
    """A map has room for one comparison: that in which the term is largest."""
    (left, right), contrasts = term.sides, fitted.study.basis.contrasts()[1]
    (s, across), (t, up) = _grid(fitted, left), _grid(fitted, right)
    values = (right.curve(t)[:, None] * left.curve(s) - term.offset) @ contrasts.T
    largest = np.argmax(values.var(axis=(0, 1)))
    most = np.abs(values[:, :, largest]).max()
    mesh = ax.pcolormesh(
        across, up, values[:, :, largest], cmap="PuOr", vmin=-most, vmax=most, rasterized=True
    )
    for axis, shown in ((ax.xaxis, across), (ax.yaxis, up)):
        if len(shown) <= _FEW:
            axis.set_ticks(shown, [f"{round(own, 6) + 0.0:.3g}" for own in shown])
    name = label(fitted.study.basis.comparisons()[largest], 24) if len(contrasts) > 1 else None
    ax.figure.colorbar(mesh, ax=ax, label=name, aspect=14)
    ax.set_ylabel(label(index_name(fitted, right.direction), 24))


def terms(
    model: EffectEstimator, *, level: float = 0.95, figure: "Figure | None" = None
) -> list["Axes"]:
    """Draw what each term adds to the average effect, in a panel of its own.

    Curves have pointwise bands, and a product is a map. A given `figure` is resized to fit.
    """
    fitted, level = fitted_state(model), check_level(level)
    axes = panels(figure, max(1, len(fitted.terms)), _HEIGHT)
    if not fitted.terms:
        axes[0].text(0.5, 0.5, "No terms: the effect is the same for everyone.", ha="center")
        axes[0].set_axis_off()
    ratio, outcome = fitted.policy.measure.is_ratio, fitted.study.column_names["y"]
    name, curves = "added log ratio" if ratio else f"added effect on {outcome}", list["Axes"]()
    for j, (term, own) in enumerate(zip(fitted.terms, describe_terms(fitted), strict=True)):
        ax = prepare(axes[j], "", "")
        ax.set_xlabel(label(index_name(fitted, term.direction), 24))
        doubt = f" ({percent(own.chance)} real)" * (own.chance < _SURE)
        ax.set_title(f"{own.kind}, {percent(own.share)}{doubt}", fontsize="medium")
        if term.factor is not None:
            _draw_product(ax, fitted, term)
            continue
        if curves:
            ax.sharey(curves[0])
        if not curves or ax.get_position().x0 == axes[0].get_position().x0:
            ax.set_ylabel(label(name, 28))
        _draw_curve(ax, fitted, j, level)
        curves.append(ax)
    meshes = [ax.collections[0] for ax in axes[: len(fitted.terms)] if ax not in curves]
    for mesh in meshes:  # A small product must not look as strong as a large one.
        mesh.set_clim(max((own.get_clim() for own in meshes), key=lambda limits: limits[1]))
    return finish_panels(axes)
