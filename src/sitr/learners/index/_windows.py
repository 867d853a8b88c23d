"""Choosing the local fit's bandwidth and windows by cross-validation, along one direction."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import softmax

from sitr._arrays import ROUNDING, index_of, row_dot
from sitr._blocks import columns_at_once
from sitr._typing import Array
from sitr.learners._settings import Settings
from sitr.learners.index._knots import COARSE, Knots
from sitr.learners.index._newton import Candidates
from sitr.learners.index._profiler import Profiler
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import Curve
from sitr.smoothing._columns import Columns
from sitr.smoothing._rows import column_products
from sitr.trial._folds import FOLDS

_USUAL_ROWS = 1000  # the size of a trial in which a typical effect is just clear
_GRID = np.geomspace(0.2, 4.0, 14)  # bandwidths, over the pilot: from a dozen bends to none
# Multiples of the usual patients in a window. With little noise, the usual number flattens the
# curve's ends.
_WIDENINGS = np.array([1, 2, 4]) / 3
_STEP = 1.26  # between the bandwidths that bias is extrapolated from: three make a doubling
_NEIGHBOURS = 15  # at least, for a local variance; a fortieth of the rows in a larger trial
# Rows are weighted down past this multiple of the typical variance, which is more than 15 rows
# reach by chance.
_TOLERATED = 2.5
_PRIOR = 2.0  # A window's prior probability is this power of its width: most curves are smooth.


@dataclass(frozen=True)
class Windows:
    bandwidth: float
    widening: float = 1.0  # patients of each arm in a window, as a multiple of the usual number


def pilot_bandwidth(n: float) -> float:
    """Return a bandwidth that shows a bend or two in the curve, at the usual n^(-1/5) rate."""
    return 1.1 * (_USUAL_ROWS / n) ** 0.2


def _widened(grid: Array, step: float, rows: Rows) -> Array:
    """Extend a large trial's grid of bandwidths up to the widest that a small trial would try.

    A weak effect in many rows is like a strong one in few, and needs windows as wide.
    """
    pilot, more = pilot_bandwidth(rows.size), 0
    if not rows.effort.fine_bandwidth_grid:
        more = round(np.log(pilot_bandwidth(_USUAL_ROWS) / pilot) / np.log(step))
    return pilot * np.r_[grid, grid[-1] * step ** np.arange(1, more + 1)]


def search_bandwidths(rows: Rows) -> Array:
    return _widened(np.ones(1), 2, rows)


def bandwidth_grid(rows: Rows) -> Array:
    grid = _GRID if rows.effort.fine_bandwidth_grid else _GRID[::2]
    return _widened(grid, grid[1] / grid[0], rows)


def _errors_by_fold(
    profiler: Profiler, direction: Array, bandwidths: Array | float
) -> Iterator[tuple[int, Array, Array]]:
    """Yield each bandwidth's number, with each fold of units' rows and their held-out errors."""
    training, trial = profiler.training, profiler.training.held
    outside = training.rows.folds.outside(min(FOLDS, trial.design.n_units))
    knots, size = Knots.on(trial.x @ direction, trial.arm, COARSE).points, columns_at_once(trial.n)
    for some in np.split(outside, range(size, len(outside), size)):
        widths = np.repeat(bandwidths, len(some))
        each = Candidates.of(direction, widths, np.arange(len(widths)) % len(some))
        curves = profiler.reweighted(some)(each, ("curve",), np.tile(knots, (len(each), 1))).curve
        for fold, rows in enumerate(map(np.flatnonzero, ~some)):
            index, d = index_of(trial.x, direction)[rows], trial.centred[rows]
            for j, values in enumerate(curves[fold :: len(some)]):
                fitted = row_dot(Curve(knots, values)(index), d)
                yield j, rows, training.residual().held[rows] - fitted


def held_out_errors(profiler: Profiler, direction: Array, bandwidths: Array | float) -> Array:
    """Return (bandwidths, n) errors of fits that leave out each row, or each fold of units."""
    trial = profiler.training.held
    if trial.design.units is None:
        return profiler(Candidates.of(direction, bandwidths), ("residual",)).residual
    errors = np.empty((np.size(bandwidths), trial.n))
    for j, rows, error in _errors_by_fold(profiler, direction, bandwidths):
        errors[j, rows] = error
    return errors


def held_out_losses(profiler: Profiler, direction: Array, bandwidths: Array | float) -> Array:
    """Return the weighted sum of squares of each bandwidth's held-out errors."""
    training = profiler.training
    if training.held.design.units is None:
        return profiler(Candidates.of(direction, bandwidths), ("fit",)).fit[:, 0] * training.totals
    losses = np.zeros(np.size(bandwidths))
    for j, rows, error in _errors_by_fold(profiler, direction, bandwidths):
        losses[j] += error**2 @ training.weights.held[0, rows]
    return losses


def precision_weights(profiler: Profiler, direction: Array, windows: Windows) -> ByRow[Array]:
    """Return (n,) weights of at most 1: the inverse of the fit's error variance near each index.

    Where the curve is steep and patients are sparse, the misfit dwarfs the noise. Weights that are
    a function of the index leave every equation unbiased.
    """
    trial = profiler.training.held
    index = index_of(trial.x, direction)
    # Renaming a level can flip the index's sign, and change how its ties are rounded.
    if trial.levels:
        sign = np.copysign(1, index[0])
        direction, index = sign * direction, sign * np.round(index / ROUNDING) * ROUNDING
    order = np.argsort(index)
    errors = held_out_errors(profiler.widened(windows.widening), direction, windows.bandwidth)
    squares, tenth = errors[0, order] ** 2, trial.n // 10
    local = uniform_filter1d(squares, max(_NEIGHBOURS, trial.n // 40), mode="reflect")
    typical = squares[tenth : trial.n - tenth].mean() + 1e-4 * squares.mean() + trial.noise_floor
    weights = np.empty(trial.n)
    weights[order] = 1 / np.maximum(local / (_TOLERATED * typical), 1)
    return ByRow(weights)


def _posterior(profiler: Profiler, squares: Array, log_prior: Array | float = 0) -> Array:
    """Return the options' posterior probabilities, from their held-out likelihood.

    Unlike the best option, their mean changes smoothly with the data, even at a near tie.
    """
    training = profiler.training
    loss = squares.min() / training.totals[0] + training.held.noise_floor
    return softmax(log_prior - squares / (loss * training.inflation.min()) / 2)


def _average(profiler: Profiler, options: Array, squares: Array) -> float:
    logs = np.log(options)
    return float(np.exp(_posterior(profiler, squares, _PRIOR * logs) @ logs))


def sharpened(profiler: Profiler, direction: Array, bandwidth: float) -> tuple[Array, Array]:
    """Return some bandwidths, and the weights by which to blend their fits.

    A local line flattens peaks by an amount that grows as the bandwidth squared. Richardson
    extrapolation from two bandwidths toward 0 cancels that bias. Both can then be wider, and so
    less noisy.
    """
    widths, exact = bandwidth * _STEP ** np.arange(6), 1 / (_STEP**4 - 1)
    weights = profiler.training.weight().held

    def sums(some: slice) -> Array:
        errors = [held_out_errors(profiler, direction, width) for width in widths[some]]
        return column_products([Columns(each.T) for each in errors], weights)

    identity, products = np.eye(len(widths)), np.zeros((len(widths),) * 2)
    even, odd = slice(0, None, 2), slice(1, None, 2)  # No pair has one of each.
    products[even, even], products[odd, odd] = sums(even), sums(odd)
    pairs = [
        (1 + s) * identity[j] - s * identity[j + 2] for j in range(4) for s in (exact, 2 * exact)
    ]
    blends = np.array([identity[0], *pairs])
    return widths, _posterior(profiler, row_dot(blends @ products, blends)) @ blends


def tune(profiler: Profiler, direction: Array, last: Windows, settings: Settings) -> Windows:
    """Tune each setting in turn, but for a bandwidth that the user fixed."""
    training, bandwidth = profiler.training, last.bandwidth
    if settings.bandwidth is None:
        grid = bandwidth_grid(training.rows)
        if not settings.regularize:  # No straight line competes, so the curve may become one.
            grid = np.r_[grid, 2 * grid[-1]]
        losses = held_out_losses(profiler.widened(last.widening), direction, grid)
        bandwidth = _average(profiler, grid, losses)
    if not training.thorough:
        return Windows(bandwidth, last.widening)
    # The widening matters at the curve's ends, where precision weights would hide the error.
    profiler = profiler.unweighted()
    each = [held_out_losses(profiler.widened(f), direction, bandwidth) for f in _WIDENINGS]
    return Windows(bandwidth, _average(profiler, _WIDENINGS, np.hstack(each)))
