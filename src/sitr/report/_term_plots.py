"""One small panel for each term of an effect."""

from typing import TYPE_CHECKING

import numpy as np

from sitr._document import percent
from sitr.inference._reporting._description import describe
from sitr.inference._reporting._terms import Grid, TermCurve, TermSurface, term_shapes
from sitr.report._style import GREY, Model, colour, draw_band, finish_panels, label, panels, prepare

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_HEIGHT = 2.3  # inches
_SURE = 0.95  # A term's title gives its posterior inclusion probability, if that is lower.


def _tick_values(axis: "Axis", grid: Grid) -> None:
    if grid.is_discrete:
        axis.set_ticks(grid.values, [f"{round(value, 6) + 0.0:.3g}" for value in grid.values])


def _draw_curve(ax: "Axes", curve: TermCurve) -> None:
    ax.axhline(0, color=GREY, linewidth=0.8)
    x, count = curve.x.values, len(curve.bands)
    for j, band in enumerate(curve.bands):
        if not curve.x.is_discrete:
            draw_band(ax, band, j)
            continue
        at = x + 0.2 * np.ptp(x) / len(x) * (j - (count - 1) / 2) / count
        ax.vlines(at, band.lower, band.upper, color=colour(j))
        ax.plot(at, band.estimate, "o", color=colour(j), label=label(band.name))
        _tick_values(ax.xaxis, curve.x)
        ax.margins(x=0.3)


def _draw_product(ax: "Axes", surface: TermSurface) -> None:
    x, y, most = surface.x, surface.y, np.abs(surface.values).max()
    mesh = ax.pcolormesh(
        x.values, y.values, surface.values, cmap="PuOr", vmin=-most, vmax=most, rasterized=True
    )
    _tick_values(ax.xaxis, x)
    _tick_values(ax.yaxis, y)
    name = surface.comparison and label(surface.comparison, 24)
    ax.figure.colorbar(mesh, ax=ax, label=name, aspect=14)
    ax.set_ylabel(label(y.name, 24))


def terms(model: Model, *, level: float = 0.95, figure: "Figure | None" = None) -> list["Axes"]:
    """Draw what each term adds to the average effect, in a panel of its own.

    Curves have pointwise bands, and a product is a heat map. Only the largest twelve are drawn.
    A given `figure` is resized to fit.
    """
    shapes, trial = term_shapes(model, level), describe(model)
    axes = panels(figure, max(1, len(shapes)), _HEIGHT)
    if not shapes:
        axes[0].text(0.5, 0.5, "No terms: the effect is the same for everyone.", ha="center")
        axes[0].set_axis_off()
    name = "added log ratio" if trial.is_ratio else f"added effect on {trial.outcome_column}"
    curves: list[Axes] = []
    for ax, shape in zip(axes, shapes, strict=False):
        prepare(ax, "", "").set_xlabel(label(shape.x.name, 24))
        term = shape.term
        inclusion = f"\n(probability {percent(term.chance)})" * (term.chance < _SURE)
        ax.set_title(f"{term.kind}, {percent(term.share)}{inclusion}", fontsize="medium")
        if isinstance(shape, TermSurface):
            _draw_product(ax, shape)
            continue
        if curves:
            ax.sharey(curves[0])
        if not curves or ax.get_position().x0 == axes[0].get_position().x0:
            ax.set_ylabel(label(name, 28))
        _draw_curve(ax, shape)
        curves.append(ax)
    meshes = [ax.collections[0] for ax in axes[: len(shapes)] if ax not in curves]
    for mesh in meshes:  # A small product must not look as strong as a large one.
        mesh.set_clim(max((mesh.get_clim() for mesh in meshes), key=lambda limits: limits[1]))
    return finish_panels(axes)
