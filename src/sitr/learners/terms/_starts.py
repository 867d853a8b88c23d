"""Starting directions for an index: those along which the residual shows a nonlinear effect."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._blocks import totals
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._sum import Sum
from sitr.nuisance._dictionary import CLIP

_MEMBERS = 7  # covariates whose subsets are tried
_SAME = 0.95  # a correlation between two starts, above which they lead to one fit
_CLOSE = 0.7  # A start must explain this share of what the best one does.
_PROMISING = 8.0  # chi^2 above its null mean. With less, an index would have almost no weight.
_RUN = 2048  # rows whose indexes are made at once


def is_new(weights: Array, tried: Sequence[Array], covariates: Covariates) -> Array:
    """Mark the indexes that have several covariates, and are unlike any that was tried."""
    others = np.reshape(tried, (-1, len(covariates.columns)))
    alike = np.abs(weights @ covariates.correlation @ others.T) > _SAME
    return (covariates.distinct(weights) > 0) & ~alike.any(axis=-1)


@cache
def _subsets(count: int) -> Array:
    """Return (J, count) indicators of the subsets of two or more, the smaller sets first."""
    each = range(count)
    sets = [some for size in each for some in combinations(each, size + 2)]
    return np.reshape([[j in some for j in each] for some in sets], (-1, count))


def _proposals(x: Array, slopes: Array, signals: Array) -> Array:
    """Return (J, members) weights to try: subsets of the slopes, and principal Hessian directions.

    The latter are the extreme eigenvectors of sum s x x', for (K, n) `signals` s.
    """
    size, curvatures = len(slopes), np.array([(x * signal) @ x.T for signal in signals], float)
    leading = np.tri(size)[1:, None]  # the first two members, the first three, and so on
    strengths, axes = np.linalg.eigh(curvatures * leading[..., None] * leading[:, :, None])
    strongest = np.arange(size - 1), np.abs(strengths).max(axis=2).argmax(axis=1)
    ends = axes[strongest][:, :, [0, -1]].swapaxes(1, 2) * leading
    return np.concatenate([slopes * _subsets(size), ends.reshape(-1, size)])


def _unalike(weights: Array, correlation: Array) -> list[int]:
    """Return the positions of the indexes that are not near copies of an earlier one."""
    alike, kept = np.abs(weights @ correlation @ weights.T) > (1 + _SAME) / 2, []
    left = np.ones(len(weights), bool)
    while left[first := int(left.argmax())]:
        kept.append(first)
        left &= ~alike[first]
        left[first] = False
    return kept


def _explained(weights: Array, x: Array, leverage: Array, targets: Array) -> Array:
    """Return the (J, T) sums of squares of each target that a parabola and a sigmoid explain."""
    both = np.vstack([targets, leverage]).T.astype(np.float32)

    def sums(start: int) -> tuple[Array, ...]:
        at = slice(start, start + _RUN)
        index = (weights.astype(np.float32) @ x[:, at]).clip(-CLIP, CLIP)
        even, odd = index * index - 1, np.tanh(2 * index)
        squares = (a * b @ both[at, -1] for a, b in ((even, even), (odd, odd), (odd, index)))
        return even @ both[at], odd @ both[at], index @ both[at], *squares

    even, odd, line, of_even, of_odd, shared = totals(map(sums, range(0, x.shape[1], _RUN)))
    slope = shared / (np.abs(even[:, -1] + leverage.sum()) + TINY)
    odd, of_odd = odd - slope[:, None] * line, np.maximum(of_odd - slope * shared, 1e-3 * of_odd)
    return even[:, :-1] ** 2 / (of_even[:, None] + TINY) + odd[:, :-1] ** 2 / (
        of_odd[:, None] + TINY
    )


def likeliest_start(
    fit: Sum, covariates: Covariates, merit: Array, tried: Sequence[Array]
) -> Array | None:
    """Return the weights of a new index along which a sum's residual is nonlinear, or None.

    Linear effects are left out, because a search for the whole effect gets stuck between two true
    indexes. `merit` ranks the covariates.
    """
    tables, rows, instrument = fit.tables, fit.tables.rows, fit.tables.instrument
    members, some = np.argsort(-merit, kind="stable")[:_MEMBERS], rows.sampled(VARIANCE_ROWS)
    if len(members) < 2:
        return None
    x = covariates.directions[members] @ rows.sample(VARIANCE_ROWS).held.x.T
    x, error = x.astype(np.float32).clip(-CLIP, CLIP), np.sqrt(fit.noise * fit.inflation.mean())
    d, w = instrument.values[some].T, instrument.weights[some]
    variation = tables.residual(tables.average)[some] / error
    signals, correlation = d * (w * fit.residual()[some] / error), covariates.correlation
    correlation = correlation[members][:, members]
    slopes = np.linalg.pinv(correlation, 1e-6, True) @ (x @ (d * (w * variation)).T) / w.sum()
    main = np.linalg.svd(slopes, full_matrices=False)[0][:, 0]
    proposed = _proposals(x, main, signals.astype(np.float32))
    weights = np.zeros((len(proposed), len(merit)))
    weights[:, members] = proposed
    weights = covariates.normalised(weights)
    if not len(weights := weights[is_new(weights, tried, covariates)]):
        return None
    weights = weights[_unalike(weights[:, members], correlation)]

    curved = variation - row_dot(d.T, x.T @ slopes)
    leverage, targets = w * row_dot(d.T, d.T) / len(d), np.vstack([signals, d * (w * curved)])
    squares = _explained(weights[:, members], x, leverage, targets)
    new, in_all = squares.reshape(len(weights), 2, -1).sum(axis=2).T
    if new.max() < _PROMISING + 2 * len(d):
        return None
    # The sum and the difference of two covariates fit their product equally well. The curvature in
    # each covariate alone tells them apart.
    return weights[np.argmax(in_all * (new >= _CLOSE * new.max()))]
