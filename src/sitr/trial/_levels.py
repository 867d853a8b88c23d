"""Finding each level's indicator as a direction in the encoded columns."""

from collections.abc import Callable, Iterator

import numpy as np

from sitr._arrays import ROUNDING
from sitr._typing import Array
from sitr.trial._one_hot import Levels
from sitr.trial.tables._covariates import Covariates
from sitr.trial.tables._encoding import read_as


def _codes(covariates: Covariates, source: int) -> Array:
    return read_as(covariates.whole[source], covariates.encoding.sources[source])


def level_covariance(
    covariates: Covariates, weights: Array | None, source: int, level: int
) -> Array:
    """Return the (p,) covariance of x with a level's indicator, mean-imputed as in the encoding."""
    codes = _codes(covariates, source)
    values = np.where(codes < 0, np.mean(codes[codes >= 0] == level), codes == level)
    return (values if weights is None else values * weights) @ covariates.x / len(codes)


def text_levels(
    covariates: Covariates, covariance: Callable[[int, int], Array]
) -> Iterator[Levels]:
    """Yield the levels of each text column that has any encoded column left.

    A level that was set aside as collinear equals its regression on the columns that were kept.
    `covariance(source, level)`, which is as `level_covariance`, gives that regression.
    """
    encoding, correlation = covariates.encoding, covariates.correlation
    p = len(correlation)
    for columns in encoding.levels():
        source = encoding.features[columns[0]].source
        if (count := len(encoding.sources[source].levels or ())) == 2:
            yield Levels(columns, np.empty((0, p)), np.zeros(1, int))
            continue
        kept = [encoding.features[j].level for j in columns]
        aside = [level for level in range(1, count) if level not in kept]
        added = np.empty((0, p))
        if aside:
            cross = np.array([covariance(source, level) for level in aside])
            added = np.linalg.lstsq(correlation, cross.T, None)[0].T
        # The indicators sum to 1, and so do their imputed values where the level is missing.
        reference = -covariates.scale * np.isin(np.arange(p), columns) - added.sum(axis=0)
        added = np.vstack([added, reference])
        spread = np.sqrt(np.einsum("rp,rp->r", added @ correlation, added))
        added /= spread[:, None]
        added[np.abs(added) < ROUNDING] = 0

        codes = _codes(covariates, source)
        first = np.full(count + 1, len(codes))  # The last is of missing values.
        np.minimum.at(first, codes, np.arange(len(codes)))
        # Levels are in order of first appearance. Any that a sample lacks are ordered by their
        # variance.
        order = np.lexsort([np.r_[covariates.scale[columns], spread], first[[*kept, *aside, 0]]])
        yield Levels(columns, added, order, (*aside, 0))
