"""The two links that compete along an index: a straight line, and the paper's smooth curve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sitr._arrays import index_of
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.learners._settings import Settings
from sitr.learners.index._knots import COARSE, Knots
from sitr.learners.index._line import Line
from sitr.learners.index._newton import Candidates, Stepper
from sitr.learners.index._profiler import Profiler
from sitr.learners.index._roots import settle
from sitr.learners.index._search import FROM_HINTS, QUICK, THOROUGH, best_basins, descend
from sitr.learners.index._starts import linear_start
from sitr.learners.index._units import orient
from sitr.learners.index._windows import Windows, pilot_bandwidth, search_bandwidths, tune
from sitr.nuisance._training import Training
from sitr.rules._effect import EffectModel

_STEPS = 3  # Gauss-Newton steps from a known optimum. The final equation does the rest.
# A curve's in-sample optimism per parameter, relative to a line's, since its parameters are
# searched for.
_OPTIMISM = 1.25
_SPAN = 4.0  # standard deviations of the index. A curve has one parameter per bandwidth of this.


@dataclass(frozen=True, eq=False)
class LinkFit:
    """An effect along one index, with what its evidence depends on."""

    linear: bool
    effect: EffectModel
    parameters: float  # the effective number in its variation, given the index
    reliance: Array  # (L,): the share of that variation which may rest on each covariate
    windows: Windows  # that suit a curve along its index

    @property
    def direction(self) -> Array:
        return self.effect.terms[0].direction

    @property
    def optimism(self) -> float:
        """The optimism of the in-sample loss, per parameter, relative to least squares."""
        return 1 if self.linear else _OPTIMISM


@dataclass(frozen=True)
class _Outline:
    """Enough of a training set's rows along a direction to place a curve's knots, and centre it."""

    direction: Array
    index: Array
    weights: Array
    knots: Knots

    @classmethod
    def of(cls, training: Training, which: int, direction: Array, count: int) -> "_Outline":
        sample = training.rows.sample(VARIANCE_ROWS).held
        some = training.rows.sampled(VARIANCE_ROWS)
        weights, index = training.weights.held[which, some], index_of(sample.x, direction)
        knots = Knots.on(index.compress(weights > 0), sample.arm.compress(weights > 0), count)
        return cls(direction, index, weights, knots)

    def effect(self, values: Array) -> EffectModel:
        """Return the effect that has these values at the knots."""
        return EffectModel.along(self.direction, self.knots.curve(values), self.index, self.weights)


def _lines(training: Training, start: Array | None = None) -> list[LinkFit]:
    """Fit a line to each training set. Its loss has one optimum, so it needs no search."""
    line, sets, fits = Line(training), range(len(training)), []
    starts = [linear_start(training, which) if start is None else start for which in sets]
    solution = settle(Stepper(line, True), Candidates.of(np.stack(starts), 1, np.array(sets)))
    windows = Windows(pilot_bandwidth(training.rows.size))
    for which, direction in enumerate(solution.directions):
        outline = _Outline.of(training, which, direction, 2)
        squares = training.one_hot.weights(direction) ** 2
        effect = outline.effect(line.values(direction, which, outline.knots.points))
        fits.append(LinkFit(True, effect, training.held.k, squares / squares.sum(), windows))
    return fits


def _curves(profiler: Profiler, found: Candidates, widening: float = 1.0) -> list[LinkFit]:
    training = profiler.training
    outlines = [_Outline.of(training, w, each, COARSE) for w, each in enumerate(found.directions)]
    curves = profiler(found, ("curve",), np.stack([each.knots.points for each in outlines])).curve
    # However small a coefficient is, the curve's whole fit may depend on it.
    return [
        LinkFit(
            False,
            outline.effect(values),
            training.held.k * (1 + _SPAN / width),
            training.one_hot.weights(outline.direction) != 0,
            Windows(width, widening),
        )
        for outline, values, width in zip(outlines, curves, found.bandwidths.tolist(), strict=True)
    ]


def _by_set(by_link: list[list[LinkFit]]) -> list[list[LinkFit]]:
    return [list(fits) for fits in zip(*by_link, strict=True)]


def search_links(
    training: Training, settings: Settings, hints: Sequence[LinkFit] = (), search: bool = True
) -> list[list[LinkFit]]:
    """Return each training set's fits, simplest first. Without `search`, the best hint will do."""
    lines, rows = [_lines(training)] if settings.regularize else [], training.rows
    profiler, fixed = Profiler.of(training, settings.degree), settings.bandwidth
    widths = search_bandwidths(rows) if fixed is None else np.array([fixed])
    starts = np.array([[hint.direction for hint in hints]]) if hints else None
    breadth = FROM_HINTS if not search else THOROUGH if rows.effort.thorough_search else QUICK
    found = best_basins(profiler, settings.regularize, widths, breadth, starts)
    return _by_set([*lines, _curves(profiler, found)])


def redraw(training: Training, settings: Settings, start: LinkFit, narrowing: float) -> LinkFit:
    """Fit all rows along the index of a fold's fit, with its bandwidth times `narrowing`."""
    if start.linear:
        return start  # A line has no bandwidth, and little noise to smooth away.
    found = Candidates.of(
        start.direction, settings.bandwidth or narrowing * start.windows.bandwidth
    )
    return _curves(Profiler.of(training, settings.degree), found)[0]


def refine_links(
    training: Training, settings: Settings, starts: Sequence[LinkFit]
) -> list[LinkFit]:
    """Improve any line, and the curve, given a better baseline."""
    # A large trial's line comes from one fold, and is started afresh. Otherwise that fold would
    # decide between near copies of a covariate.
    thorough = training.rows.effort.thorough_search
    lines = [_lines(training, line.direction if thorough else None) for line in starts[:-1]]
    return _by_set([*lines, _refine_curve(training, settings, starts[-1])])[0]


def _refine_curve(training: Training, settings: Settings, start: LinkFit) -> list[LinkFit]:
    profiler = Profiler.of(training, settings.degree)
    profiler = profiler if settings.regularize else profiler.as_encoded()
    direction = orient(training.rows.sample(VARIANCE_ROWS).held, start.effect, settings)

    windows = tune(profiler, direction, start.windows, settings)
    stepper = Stepper(profiler.widened(windows.widening), settings.regularize)
    found, _ = descend(stepper, Candidates.of(direction, windows.bandwidth), _STEPS)
    return _curves(profiler.widened(windows.widening), found, windows.widening)
