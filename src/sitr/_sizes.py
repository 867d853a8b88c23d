"""How much work a trial of each size is given. No other module asks how large it is, or where."""

from dataclasses import dataclass, replace

import numpy as np

SMALL_ROWS = 12_000  # up to which five folds, sorted windows and a thorough search are quick

# The rows in each step's sample. A trial of under twice as many is used whole.
VARIANCE_ROWS = 50_000  # give a standard error to about 1%
BASELINE_ROWS = 2**15  # Which rows are drawn then moves an estimate by about 0.03 of its error.
CENSORING_ROWS = 2**14  # for who is lost. That model's error matters only times the other's.
NOISE_ROWS = 4000  # on which the variance is modelled. It only sets weights, so may be rough.
START_ROWS = 16_000  # on which many starts for an index are tried. On all, moments are precise.
SPECIFICATION_ROWS = 2500  # for the variances of that test's terms. Their sums are of all rows.
OUTLIER_SCREEN_ROWS = 2000  # show that a column has no gap, and so need not be sorted
ALLOCATION_ROWS = 10_000  # are enough to compare two allocations by the model, which has no noise


@dataclass(frozen=True)
class Effort:
    """The defaults are a small trial's."""

    folds: int = 5  # of the index. The sums of terms have five or more at any size.
    layout: str = "C"  # of the covariates: sorted windows read them by row, and cells by column
    sorted_windows: bool = True  # Otherwise the rows of a cell of the index share one window.
    fine_bandwidth_grid: bool = True  # Otherwise it has half the steps, and reaches further.
    thorough_search: bool = True  # from many starts, and again on all rows after the folds
    thorough_backfit: bool = True  # even where the effect is smaller than the noise
    precise_roots: bool = True  # of the paper's equations, and their numerical Jacobians
    keeps_baseline_columns: bool = True  # between its refits. They may outweigh the covariates.

    calibrates: bool = False  # whether the learners see a sample that is calibrated to all rows
    averages_baselines: bool = True  # The mean of the parts' fits has twice the terms of one.
    baseline_type: type = np.float64  # of its predictions, which each pass makes again
    sorts: bool = True  # Otherwise quantiles of a priority come from narrow bins.


_SMALL = Effort()
_LARGE = Effort(
    folds=2,
    layout="F",
    sorted_windows=False,
    fine_bandwidth_grid=False,
    thorough_search=False,
    thorough_backfit=False,
    precise_roots=False,
    keeps_baseline_columns=False,
)
PARTITIONED = replace(  # A pass over the rows costs more than anything that is done in it.
    _LARGE, calibrates=True, averages_baselines=False, baseline_type=np.float32, sorts=False
)


def effort_for(n: int) -> Effort:
    """Return that of so many rows in memory."""
    return _SMALL if n <= SMALL_ROWS else _LARGE


def thinned(n: int, size: int = VARIANCE_ROWS) -> slice:
    """Return all of n rows, or at least `size` that are spread evenly among them."""
    return slice(0, None, (n // size - 1) | 1 if n >= 2 * size else 1)  # Arms may alternate.
