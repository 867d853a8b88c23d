"""Sample sizes, and the effort that a fit spends on a small, a large or a partitioned trial.

Other modules read these settings, and never branch on a trial's size or on where its rows are.
"""

from dataclasses import dataclass, replace

import numpy as np

SMALL_ROWS = 12_000  # Up to this, five folds, sorted windows and a thorough search are quick.

# The size of the subsample that each step uses. A trial of under twice that size is used whole.
VARIANCE_ROWS = 50_000  # for variances: a standard error is then accurate to about 1%
# For the outcome model. The choice of rows then moves an estimate by about 0.03 standard errors.
BASELINE_ROWS = 2**15
# For the models of censoring and of missing outcomes. The scores are doubly robust, so these
# models' errors matter only through their product with the outcome model's.
CENSORING_ROWS = 2**14
NOISE_ROWS = 4000  # for the model of the residual variance, which only sets weights
# For trying many starting directions for an index. Unless the result is decisive, starts from the
# moments of all rows are added.
START_ROWS = 16_000
# For the variances of the specification test's terms, whose own sums are over all rows.
SPECIFICATION_ROWS = 2500
# For showing that a column has no wide gap, and so need not be sorted.
OUTLIER_SCREEN_ROWS = 2000
# For comparing two allocations by their predicted effects, which have no outcome noise.
ALLOCATION_ROWS = 10_000


@dataclass(frozen=True)
class Effort:
    """The settings that depend on a trial's size. The defaults are those of a small trial."""

    folds: int = 5  # for cross-fitting the index. The sums of terms have five or more at any size.
    layout: str = "C"  # of the covariates: sorted windows read them by row, and cells by column
    sorted_windows: bool = True  # Otherwise the rows of a cell of the index share one window.
    fine_bandwidth_grid: bool = True  # Otherwise it has half the steps, and reaches further.
    thorough_search: bool = True  # Search from many starts, and again on all rows after the folds.
    thorough_backfit: bool = True  # Backfit fully even where the CATE varies less than the noise.
    # Solve the paper's estimating equations precisely, with numerical Jacobians.
    precise_roots: bool = True
    # Keep the outcome model's design matrix between refits. It may be larger than the covariates.
    keeps_baseline_columns: bool = True

    calibrates: bool = False  # whether the learners see a sample that is calibrated to all rows
    # Predict with the mean of the outcome model's cross-fitted versions, and not with the first
    # alone. The mean has about twice as many terms.
    averages_baselines: bool = True
    # The precision of the outcome model's predictions, which each pass computes again.
    baseline_type: type = np.float64
    # Rank by sorting. Otherwise the quantiles of a priority come from narrow bins.
    sorts: bool = True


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
    """Return the effort for a trial of n rows in memory."""
    return _SMALL if n <= SMALL_ROWS else _LARGE


def thinned(n: int, size: int = VARIANCE_ROWS) -> slice:
    """Return all of n rows, or at least `size` that are spread evenly among them."""
    # The step is odd, since an even one would pick a single arm where two arms alternate.
    return slice(0, None, (n // size - 1) | 1 if n >= 2 * size else 1)
