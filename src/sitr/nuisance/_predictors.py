"""Things that were measured after randomization, as covariates of a nuisance model alone."""

from dataclasses import replace

import numpy as np

from sitr._typing import Array
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.trial._trial import Trial


def _widened(block: Trial, values: Array, varies: Array, centre: Array, scale: Array) -> Trial:
    added = np.nan_to_num((values[:, varies] - centre) / scale, copy=False)
    return replace(block, x=np.hstack([block.x, added]))


def with_predictors(rows: Rows, values: ByRow[Array]) -> Rows:
    """Return the rows with (n, J) more covariates. A value that is missing is given the mean."""
    varies = np.fmax.reduce(values.held) > np.fmin.reduce(values.held)
    held = values.held[:, varies]
    return rows.map(_widened, values, varies, np.nanmean(held, axis=0), np.nanstd(held, axis=0))
