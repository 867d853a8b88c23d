"""What clusters and strata do to the variance of each term."""

from collections.abc import Sequence

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.learners._weights import ramp
from sitr.learners.terms._axis import Axis
from sitr.learners.terms._tables import Residuals, Tables
from sitr.rules._effect import Term
from sitr.trial.design._design import Design

_BY_CHANCE = 15  # degrees of freedom: about the chi^2 of the best among thousands of shapes


def _between_clusters(design: Design) -> float:
    """Return the degrees of freedom."""
    return design.by_cluster.n_units * design.left_by_centring


def searchable(tables: Tables) -> float:
    """Return, from 0 to 1, whether there are enough clusters to look for products and indexes.

    Each cluster has its own baseline's errors, and among a few those can fit any such shape.
    """
    if (design := tables.sample.design).clusters is None:
        return 1.0
    return float(ramp(_between_clusters(design), _BY_CHANCE, 2 * _BY_CHANCE))


def intracluster(tables: Tables, left: Residuals) -> float:
    """Return that correlation, with as much put back as a fit may take from it by chance.

    Otherwise a curve that fits a few clusters shrinks its own error, and so fits them further. It
    is a multiple of the variance that the fit leaves, so may be over 1.
    """
    if (design := tables.sample.design).units is None:
        return 0.0
    weights, freedom = tables.weights.held[tables.some], _between_clusters(design)
    after, before = (each.values.held[tables.some] for each in (left, tables.constant[1]))
    least, unfitted = (design.by_cluster.correlation(each, weights) for each in (after, before))
    unfitted *= weights @ before**2 / (weights @ after**2 + TINY)
    most = least * freedom / max(freedom - _BY_CHANCE, 1)
    return min(most, max(least, unfitted)) / design.left_by_centring


def _of_columns(tables: Tables, columns: Array, correlation: float) -> tuple[Array, Array]:
    """Return each one's sum of squares within strata, and its design effect."""
    design, weights = tables.sample.design, tables.weights.held[tables.some]
    within = design.centre(columns, weights)
    inflation = design.by_cluster.inflation_at(within, correlation, weights)
    return weights @ within**2 + TINY, inflation.clip(1)


def of_axes(tables: Tables, axes: Sequence[Axis], correlation: float) -> tuple[Array, Array]:
    """Return the share of each axis's information that strata leave, and its design effect."""
    design, some = tables.sample.design, tables.some
    kept, inflation = np.ones((2, len(axes)))
    if design.units is None and design.strata is None:
        return kept, inflation

    def of(line: Term) -> tuple[float, float]:
        columns = tables.instrument.held[some] * line(tables.sample.x)
        sizes, each = _of_columns(tables, columns, correlation)
        whole = np.sum(tables.weights.held[some] @ columns**2) + TINY
        return sizes.sum() / whole, float(np.average(each, weights=sizes))

    for j, axis in enumerate(axes):
        kept[j], inflation[j] = of(line := axis.term(axis.components[:, :1]))
        # A slope may differ between clusters as a level does, so a product has its sides' too.
        if axis.factor is not None and design.clusters is not None:
            inflation[j] = max(inflation[j], *(of(side)[1] for side in line.sides))
    return kept.clip(0.5, 1), inflation


def of_pairs(tables: Tables, axes: Sequence[Axis], left: Residuals) -> Array:
    """Return the (J, J) part of each product's design effect that is due to clusters."""
    clustering = np.ones(len(axes))
    if correlation := intracluster(tables, left):
        clustering = np.divide(*(of_axes(tables, axes, each)[1] for each in (correlation, 0)))
    return np.maximum.outer(clustering, clustering).clip(1)


def of_weights(
    tables: Tables, axes: Sequence[Axis], left: Residuals, slopes: Sequence[Term], directions: Array
) -> Array:
    """Return that of each index's weight on each of (L, p) directions, over that of the curves."""
    if not (correlation := intracluster(tables, left)):
        return np.ones(len(slopes) * len(directions))
    x, centred = tables.sample.x, tables.sample.centred
    columns = (x @ directions.T * row_dot(centred, slope(x))[:, None] for slope in slopes)
    each = np.concatenate([_of_columns(tables, some, correlation)[1] for some in columns])
    return each / of_axes(tables, axes, correlation)[1].mean()
