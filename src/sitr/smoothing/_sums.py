"""The entries for sums of curves, on the current engine's backend. They hold no state."""

from collections.abc import Sequence

import numpy as np

from sitr._typing import Array
from sitr.smoothing import _propagation
from sitr.smoothing._columns import Columns, aligned, contiguous
from sitr.smoothing._engine import current_engine
from sitr.smoothing._mixture import Likelihood
from sitr.smoothing._sum_types import (
    Bins,
    Hyperprior,
    KnotProducts,
    SharedPrior,
    SumLikelihood,
    SumPosterior,
)

_FIRST = 0.1  # a site's initial precision
_MOST_INVERTED = 400  # shared components. With more, numpy's LAPACK is faster than any backend.


def bin_rows(knots: Array, x: Array, direction: Array) -> Array:
    """Return the `Bins.at` of x @ direction, among rising knots."""
    knots, direction = contiguous(knots), contiguous(direction)
    return current_engine().kernel.bin_rows(knots, aligned(x), direction)


def subtract_curves(
    bins: Sequence[Bins], curves: Array, average: Array, instrument: Array, response: Array
) -> Array:
    """Return the (n,) response, less the (n, K) instrument times an average plus (M, K) curves."""
    given = map(aligned, (curves, average, instrument, response))
    return current_engine().kernel.subtract_curves(bins, *given)


def knot_sums(
    bins: Sequence[Bins], instrument: Array, weights: Array, residual: Array | None
) -> tuple[Array, KnotProducts, Array]:
    """Return `_binned.knot_sums`. They add over blocks of rows."""
    given = aligned(instrument), aligned(weights), None if residual is None else aligned(residual)
    scores, diagonal, beside, totals = current_engine().kernel.knot_sums(bins, *given)
    return scores, KnotProducts(diagonal, beside), totals


def curve_products(
    bins: Sequence[Bins],
    curves: Array,
    widths: Array,
    weights: Sequence[Columns],
    squared: bool = False,
    start: int = 0,
) -> Array:
    """Return `_binned.curve_products`. They add over blocks of rows."""
    given = aligned(curves), aligned(widths), weights, squared, start
    return current_engine().kernel.curve_products(bins, *given)


def standardised(information: KnotProducts, curves: Array) -> Array:
    """Return (m, J) curves with mean 0 and information 1, or 0 if constant over the rows."""
    given = information.diagonal, information.next, np.ascontiguousarray(curves)
    return current_engine().kernel.standardise(*given)


def propagate(
    data: SumLikelihood, prior: SharedPrior, grid: Hyperprior, last: SumPosterior | None = None
) -> SumPosterior:
    """Return the posterior of a sum, starting from the sites that any `last` had for its curves."""
    count, (knots, k), shared = len(data.bases), data.scores.shape, len(data.coupling)
    out = SumPosterior(
        site_precision=np.full(shared, _FIRST),
        site_means=np.zeros((shared, k)),
        means=np.empty((knots, k)),
        kinds=np.empty((count, 2, len(grid.sizes))),
        rough=np.empty(count),
        covariance=np.empty((shared, shared)),
        variances=np.empty(shared),
        cavity_scores=np.empty((shared, k)),
        information=np.empty(shared),
        totals=np.empty(3),
    )
    if last is not None:
        known = slice(len(last.site_precision))
        out.site_precision[known], out.site_means[known] = last.site_precision, last.site_means
    entry = _propagation.propagate if shared > _MOST_INVERTED else current_engine().kernel.propagate
    entry(data, prior, grid, out)
    return out


def error_at_knots(data: SumLikelihood, grid: Hyperprior, found: SumPosterior, j: int) -> Array:
    """Return one curve's (m,) posterior standard deviation, up to its sign, in standard errors."""
    basis, before = data.bases[j], data.bases[:j]
    knot, first = sum(len(each.atoms) for each in before), sum(len(b.shared.T) for b in before)
    at, shared = slice(knot, knot + len(basis.atoms)), slice(first, first + len(basis.shared.T))
    scores = (data.scores[at] + basis.information(data.current[at])) / data.errors[j]
    likelihood = Likelihood.of(grid, [(basis, scores, data.meats[at])])
    mixture = likelihood.posterior(
        found.cavity_scores[None, shared], found.information[None, shared]
    )
    return mixture.given(found.kinds[[j]]).error_at_knots(0)
