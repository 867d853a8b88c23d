"""Choosing the bandwidth by leave-one-out cross-validation."""

import numpy as np

from sitr._typing import Array
from sitr.fitting._newton import measure_gain
from sitr.fitting._profiler import Candidates, Profiler

_GRID = np.geomspace(0.2, 4.0, 14)  # times the pilot
_COARSE_GRID = _GRID[3::3]
_TOLERANCE = 1.0  # in noise variances: the widest window this near the best wins
_WIDENINGS = np.array([1 / 3, 1 / 2, 3 / 4, 1, 3 / 2])
_TAIL_TOLERANCE = 4.0  # looser, since a handful of rows decide it
_WIDEST_SCALED = 2.0  # A small sample's "no curvature" is no evidence for a large one.


def pilot_bandwidth(n: float) -> float:
    """Return a bandwidth that shows a bend or two in the curve, at the usual n^(-1/5) rate."""
    return 1.1 * (1000 / n) ** 0.2


def rescale_bandwidth(bandwidth: float, chosen_on: int, used_on: int) -> float:
    if used_on == chosen_on:
        return bandwidth
    return min(bandwidth, _WIDEST_SCALED) * (chosen_on / used_on) ** 0.2


def choose_widening(profiler: Profiler, candidate: Candidates) -> float:
    """Return how many patients of each arm a window needs, as a multiple of the usual number.

    Where noise is slight and the curve steep, the usual number flattens the tails.
    """
    fit = np.vstack([profiler.widened(factor)(candidate, ("fit",)).fit for factor in _WIDENINGS])
    noise = measure_gain(profiler, candidate, fit)[0].min()
    near = fit[:, 0] <= fit[:, 0].min() + _TAIL_TOLERANCE * noise / profiler.trial.n
    return float((near * _WIDENINGS).max())


def cross_validate(
    profiler: Profiler, candidates: Candidates, coarse: bool = False
) -> tuple[Array, Array, Array]:
    """Return each candidate's bandwidth (B,), the grid (G,), and the losses (B, G)."""
    grid = (_COARSE_GRID if coarse else _GRID) * pilot_bandwidth(profiler.trial.n)
    each = candidates[np.repeat(np.arange(len(candidates)), len(grid))]
    each = Candidates(each.directions, np.tile(grid, len(candidates)), each.weighting)
    fit = profiler(each, ("fit",)).fit
    losses = fit[:, 0].reshape(-1, len(grid))
    noise = measure_gain(profiler, each, fit)[0].reshape(losses.shape).min(axis=1)
    total = profiler.weight_sums()[0][candidates.weighting]
    near = losses <= (losses.min(axis=1) + _TOLERANCE * noise / total)[:, None]
    return (near * grid).max(axis=1), grid, losses
