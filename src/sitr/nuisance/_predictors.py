"""Adding variables, such as those measured after randomization, to a nuisance model alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sitr._sizes import thinned
from sitr._typing import Array
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial, empty_covariates


def _widened(block: Trial, columns: Sequence[Array], scales: dict[int, Array]) -> Trial:
    x = empty_covariates(block.n, block.p + len(scales))
    x[:, : block.p] = block.x
    for added, (j, (centre, scale)) in zip(x.T[block.p :], scales.items(), strict=True):
        np.divide(columns[j] - centre, scale, out=added)
        added[np.isnan(added)] = 0
    return replace(block, x=x)


def with_predictors(rows: Rows, columns: ByRow[Sequence[Array]]) -> tuple[Rows, list[int]]:
    """Return the rows with some (n,) columns added as covariates, and which ones were added.

    They are standardised. A constant column is left out, and a missing value is replaced by the
    mean.
    """
    scales = {}
    for j, column in enumerate(columns.held):
        values = 1.0 * column[thinned(len(column))]
        if len(values := values[~np.isnan(values)]) and np.ptp(values) > 0:
            scales[j] = np.array([values.mean(), values.std()])
    return rows.map(_widened, columns, scales), list(scales)
