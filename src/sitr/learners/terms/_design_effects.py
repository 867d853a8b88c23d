"""Design effects: how clusters and strata change the variance of each term."""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners._weights import ramp
from sitr.learners.terms._bins import Binned, Binning
from sitr.rules._effect import Curve, Term
from sitr.smoothing._sum_types import Basis
from sitr.trial.design._design import Design

_BY_CHANCE = 15  # degrees of freedom: about the chi^2 of the best among thousands of shapes
_NONE = np.array([[1.0, 0.0]])


def at_correlation(design_effects: Array, correlation: float) -> Array:
    """Evaluate (..., 2) intercepts and slopes at an intracluster correlation. The least is 1."""
    return np.maximum(design_effects[..., 0] + correlation * design_effects[..., 1], 1)


@dataclass(frozen=True)
class DesignEffects:
    """The design effects for one instrument, estimated in the binning's sample."""

    binning: Binning
    instrument: Array  # (n, K), of the held rows
    weights: Array

    @property
    def _design(self) -> Design:
        return self.binning.sample.design

    @property
    def has_units(self) -> bool:
        return self._design.units is not None

    @property
    def _between_clusters(self) -> float:
        """The degrees of freedom between clusters."""
        return self._design.by_cluster.n_units * self._design.left_by_centring

    @property
    def searchable(self) -> float:
        """From 0 to 1: how far there are enough clusters to search for products and indexes.

        The baseline has a different error in each cluster. If clusters are few, some product or
        index will fit those errors by chance.
        """
        if self._design.clusters is None:
            return 1.0
        return float(ramp(self._between_clusters, _BY_CHANCE, 2 * _BY_CHANCE))

    def intracluster(self, before: Array, after: Array) -> float:
        """Estimate the intracluster correlation from the residuals before and after a fit.

        The between-cluster variation that the fit may have removed by chance is added back.
        Otherwise a curve that overfits a few clusters would lower its own standard error, and so
        overfit them further. The result is relative to the fit's residual variance, so it may
        exceed 1.
        """
        design, freedom = self._design, self._between_clusters
        weights, before, after = (each[self.binning.some] for each in (self.weights, before, after))
        least, unfitted = (design.by_cluster.correlation(each, weights) for each in (after, before))
        unfitted *= weights @ before**2 / (weights @ after**2 + TINY)
        most = least * freedom / max(freedom - _BY_CHANCE, 1)
        return min(most, max(least, unfitted)) / design.left_by_centring

    def of_columns(self, columns: Array) -> tuple[Array, Array]:
        """Return each column's sum of squares within strata, and its design effect, in the sample.

        A design effect is an intercept and a slope, as `at_correlation` takes them.
        """
        design, weights = self._design, self.weights[self.binning.some]
        within = design.centre(columns, weights)
        sizes, loadings = weights @ within**2 + TINY, within * weights[:, None]
        apart = np.einsum("nj,nj->j", loadings, loadings) + TINY
        together = np.sum(design.by_cluster.unit_sums(loadings) ** 2, axis=0)
        return sizes, np.transpose([apart, together - apart] / sizes)

    def of_line(self, binned: Binned, basis: Basis, factor: Term | None) -> tuple[float, Array]:
        """Return an `Axis`'s `kept` and `design_effects`, which are those of its straight line."""
        design, some = self._design, self.binning.some
        if design.units is None and design.strata is None:
            return 1.0, _NONE

        def of(term: Term) -> tuple[float, Array]:
            columns = self.instrument[some] * term(self.binning.sample.x)
            sizes, each = self.of_columns(columns)
            whole = np.sum(self.weights[some] @ columns**2) + TINY
            return float(np.clip(sizes.sum() / whole, 0.5, 1)), sizes @ each / sizes.sum()

        line = Term(binned.direction, Curve(binned.shapes.knots, basis.components[:, :1]), factor)
        kept, of_whole_term = of(line)
        # A slope may vary between clusters, as an intercept does. So a product also has the design
        # effects of its two factors.
        sides = line.sides if factor is not None and design.clusters is not None else ()
        return kept, np.array([of_whole_term, *(of(side)[1] for side in sides)])
