"""Where an index is started: a direction along which the effect bends."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._sum import Sum
from sitr.nuisance._dictionary import CLIP

_MEMBERS = 7  # covariates whose subsets are tried
_SAME = 0.95  # a correlation between two starts, above which they lead to one fit
_CLOSE = 0.7  # of what the best start explains
_PROMISING = 8.0  # chi^2 beyond its mean. With less, an index would have next to no weight.


def is_new(weights: Array, tried: Sequence[Array], covariates: Covariates) -> Array:
    """Mark the indexes that have several covariates, and are unlike any that was tried."""
    others = np.reshape(tried, (-1, len(covariates.columns)))
    alike = np.abs(weights @ covariates.correlation @ others.T) > _SAME
    return (covariates.distinct(weights) > 0) & ~alike.any(axis=-1)


def _proposals(x: Array, slopes: Array, signals: Array) -> Array:
    """Return (J, members) weights: subsets of the slopes, and axes of (K, n) signals' curvature."""
    each = range(len(slopes))
    found = [slopes * np.isin(each, some) for size in each for some in combinations(each, size + 2)]
    curvatures = np.array([(x.T * signal) @ x for signal in signals])
    for count in each[1:]:
        strengths, axes = np.linalg.eigh(curvatures[:, : count + 1, : count + 1])
        ends = axes[np.abs(strengths).max(axis=1).argmax()][:, [0, -1]].T
        found += list(np.pad(ends, ((0, 0), (0, len(slopes) - count - 1))))
    return np.reshape(found, (-1, len(slopes)))


def likeliest_start(
    fit: Sum, covariates: Covariates, merit: Array, tried: Sequence[Array]
) -> Array | None:
    """Return the weights of a new index along which a sum's residual bends, if it is worth a fit.

    The residual holds no line, since a search for the whole effect sticks between two true indexes.
    `merit` ranks the covariates.
    """
    tables, some = fit.tables, fit.tables.some
    members = np.argsort(-merit, kind="stable")[:_MEMBERS]
    x = (tables.sample.x @ covariates.directions[members].T).clip(-CLIP, CLIP)
    d, w = tables.instrument.held[some], tables.weights.held[some]
    variation, residual = tables.constant[1].values.held[some], fit.left.values.held[some]
    inverse = np.linalg.pinv(covariates.correlation[np.ix_(members, members)], 1e-6)
    slopes = inverse @ (x.T * (w * variation)) @ d / w.sum()
    main = np.linalg.svd(slopes, full_matrices=False)[0][:, 0]
    proposed = _proposals(x, main, d.T * (w * residual))
    weights = np.zeros((len(proposed), len(merit)))
    weights[:, members] = proposed
    weights = covariates.normalised(weights)
    if not len(weights := weights[is_new(weights, tried, covariates)]):
        return None

    def explained(each: Array) -> Array:
        """Return the sums of squares that two bends explain, of the residual and of all bends."""
        index = (x @ each[members]).clip(-CLIP, CLIP)
        odd = np.tanh(2 * index)
        bends = np.array([index**2 - 1, odd - index * (odd @ index) / (index @ index + TINY)])
        squares = 1 / (bends**2 @ leverage + TINY) @ (bends @ targets) ** 2
        return squares.reshape(2, -1).sum(axis=1)

    leverage, curved = tables.leverage.held[some], variation - row_dot(d, x @ slopes)
    targets = np.hstack([d * (w * each)[:, None] for each in (residual, curved)])
    new, in_all = np.transpose(list(map(explained, weights)))
    if new.max() < (_PROMISING + 2 * d.shape[1]) * fit.left.noise * fit.inflation.mean():
        return None
    # A product fits a sum and a difference alike. The covariates' own bends tell them apart.
    return weights[np.argmax(in_all * (new >= _CLOSE * new.max()))]
