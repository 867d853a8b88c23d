"""What the plots share: colours, labels and axes."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sitr._document import printable, shorten
from sitr._extras import import_extra
from sitr.estimators import MultiIndexEffect, SingleIndexEffect
from sitr.inference._reporting._curves import Band
from sitr.inference._reporting._description import Description

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

Model = SingleIndexEffect | MultiIndexEffect

# Okabe and Ito's palette, which survives colour blindness. Dashes tell series apart in grey too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^v"
_UPRIGHT = 36  # characters that fit along a vertical axis
GREY = "#6b6b6b"


def colour(j: int) -> str:
    return _COLOURS[j % len(_COLOURS)]


def marker(j: int) -> dict[str, Any]:
    return {"color": colour(j), "marker": _MARKERS[j % len(_MARKERS)], "linestyle": "none"}


def line(j: int) -> dict[str, Any]:
    return {"color": colour(j), "linestyle": _DASHES[j % len(_DASHES)]}


def draw_band(ax: "Axes", band: Band, j: int, alpha: float = 0.18, hint: str | None = None) -> None:
    """Draw a curve over its band. `hint` is the band's entry in the legend."""
    limits = band.lower, band.upper
    ax.fill_between(band.x, *limits, color=colour(j), alpha=alpha, linewidth=0, label=hint)
    ax.plot(band.x, band.estimate, **line(j), label=label(band.name))


def effect_name(trial: Description, scaled: bool = True) -> str:
    if scaled and trial.is_ratio:
        return f"ratio of {trial.outcome}"
    whose = "compliers' " * (scaled and trial.of_compliers)
    return f"{whose}effect on {trial.outcome}" + f", in {trial.unit}" * bool(trial.unit)


def label(text: object, width: int = 60) -> str:
    """Return a user's text so that matplotlib neither hides it nor reads it as mathematics."""
    text = shorten(printable(str(text)), width).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def prepare(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(7, 4), layout="constrained")[1]
    lines = textwrap.wrap(shorten(printable(ylabel), 2 * _UPRIGHT), _UPRIGHT)
    ax.set(xlabel=label(xlabel, 90), ylabel="\n".join(map(label, lines)))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def mark_no_effect(ax: "Axes", ratio: bool) -> None:
    """Draw its line. Ratios get a logarithmic axis."""
    ax.axhline(float(ratio), color=GREY, linewidth=0.8)
    if ratio:
        ax.set_yscale("log")


def tick_ratios(axis: "Axis") -> None:
    ticker, (low, high) = import_extra("matplotlib.ticker", "plot"), axis.get_view_interval()
    axis.set_major_locator(
        ticker.MaxNLocator(6) if high < 5 * low else ticker.LogLocator(subs=(1, 2, 5))
    )
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _columns(names: Sequence[str]) -> int:
    return max(1, min(4, 80 // (max(map(len, names)) + 7)))


def finish(ax: "Axes") -> "Axes":
    """Put the legend above the plot, where it hides nothing."""
    if ax.get_yscale() == "log":
        tick_ratios(ax.yaxis)
    columns = _columns(ax.get_legend_handles_labels()[1])
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize="small"
    )
    return ax


def panels(figure: "Figure | None", count: int, height: float) -> list["Axes"]:
    """Lay out a figure in rows of at most three panels, each `height` inches tall."""
    if figure is None:
        figure = import_extra("matplotlib.pyplot", "plot").figure()
    rows = -(-count // 3)
    figure.set_layout_engine("constrained")
    figure.set_size_inches(7, height * rows + 0.5)
    return [figure.add_subplot(rows, -(-count // rows), j + 1) for j in range(count)]


def finish_panels(axes: list["Axes"]) -> list["Axes"]:
    """Put one legend above them all."""
    entries = {
        name: handle
        for ax in axes
        for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if entries:
        names, handles = list(entries), list(entries.values())
        axes[0].figure.legend(
            handles,
            names,
            loc="outside upper left",
            ncols=_columns(names),
            frameon=False,
            fontsize="small",
        )
    return axes
