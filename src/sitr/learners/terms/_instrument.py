"""The passes over the rows. Each gives sums at the knots, whose size does not depend on n."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.lapack import dpotrf

from sitr._arrays import ROUNDING, TINY
from sitr._typing import Array
from sitr.learners.terms._axis import Axes, Axis, basis_of
from sitr.learners.terms._bins import Binned, Binning
from sitr.learners.terms._design_effects import DesignEffects
from sitr.rows._rows import Rows
from sitr.rules._effect import Term
from sitr.smoothing._columns import Columns
from sitr.smoothing._rows import column_products
from sitr.smoothing._sum_types import Bins, KnotProducts
from sitr.smoothing._sums import curve_products, knot_sums, subtract_curves
from sitr.trial._trial import Trial

# A propensity score under this share of its arm's mean is rare. Above that, a score's observed
# variance and the design's differ only by chance.
_RARE = 0.1


@dataclass(frozen=True)
class Factor:
    """One of a product's two curves, which has a single column, and its value in each row."""

    term: Term
    values: Array  # (n,)


def _along(values: Array, axis: Axis, curve: Array) -> Array:
    """Return the (n,) products of (n, K) values with an (m, K) curve."""
    nothing = np.broadcast_to(0.0, len(values))
    return subtract_curves([axis.bins], -curve, np.zeros(curve.shape[1]), values, nothing)


def _total_and_freedom(trial: Trial, weights: Array, k: int) -> tuple[float, float]:
    if weights.strides[0]:
        total, count = weights.sum(), int(np.count_nonzero(weights))
    else:  # the equal weights of `Design.w`
        total, count = weights[0] * trial.n, trial.n
    strata = trial.design.strata
    levels = 0 if strata is None else np.count_nonzero(np.bincount(strata, weights))
    return total, total * max(1, int(count - k - levels)) / count


def _semidefinite(correlation: Array) -> Array:
    """Return a correlation matrix with no negative eigenvalue, along which a fit would diverge.

    A fold reuses the covariates' correlations from all rows, but computes its own for an index.
    Where the index is nearly a sum of the covariates' curves, the two can be inconsistent.
    """
    if not dpotrf(correlation + ROUNDING * np.eye(len(correlation)))[1]:
        return correlation
    strengths, turn = np.linalg.eigh(correlation)
    root = turn * np.sqrt(strengths.clip(0))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def randomization_factors(trial: Trial) -> Array | None:
    """Return (n,) factors for the residuals in a robust variance, or None if no arm is rare.

    They make a score's variance the mean of the observed one and the one that the randomization
    implies. Where an arm is improbable and no patient had it, D is small and constant. A misfit of
    the baseline then looks like a huge effect, and only the design's variance shows that it is no
    evidence.
    """
    each = trial.design.propensity.by_arm
    if trial.is_dose or not ((each > ROUNDING) & (each < _RARE * each.mean(axis=0))).any():
        return None
    propensity = trial.assigned_propensity()
    return np.sqrt((1 + trial.k * propensity / np.maximum(1 - propensity, ROUNDING)) / 2)


@dataclass(frozen=True)
class Instrument:
    """What the curves multiply, in one training set: D, whitened so that no arm is singled out."""

    binning: Binning
    values: Array  # (n, K)
    whiten: Array  # (K, K): converts coefficients of `values` to coefficients of D
    weights: Array  # (n,): 0 for a row that is left out
    total: float  # of the weights
    freedom: float  # residual degrees of freedom, on the scale of the weights
    spread: Array | None = None  # (n,): see `randomization_factors`

    @classmethod
    def of(cls, binning: Binning, regressor: Array, weights: Array) -> "Instrument":
        """`regressor` is D, or any (n, K) values in its place."""
        total, freedom = _total_and_freedom(binning.rows.held, weights, regressor.shape[1])
        products = column_products([Columns(regressor)], weights) / total
        if len(products) == 1:
            whiten = 1 / np.sqrt(products + TINY)
            return cls(binning, regressor * whiten[0, 0], whiten, weights, total, freedom)
        strengths, turn = np.linalg.eigh(products)
        whiten = (turn / np.sqrt(np.maximum(strengths, 1e-12 * strengths[-1]) + TINY)) @ turn.T
        return cls(binning, (whiten @ regressor.T).T, whiten, weights, total, freedom)

    def under(self, weights: Array) -> "Instrument":
        """Return the instrument for another training set of the same rows."""
        total, freedom = _total_and_freedom(self.rows.held, weights, self.k)
        return replace(self, weights=weights, total=total, freedom=freedom)

    @property
    def rows(self) -> Rows:
        return self.binning.rows

    @property
    def k(self) -> int:
        return len(self.whiten)

    @property
    def design(self) -> DesignEffects:
        return DesignEffects(self.binning, self.values, self.weights)

    def axes(self, binned: Sequence[Binned], factor: Factor | None = None) -> list[Axis]:
        bins, term = [each.bins for each in binned], None
        if factor is not None:
            bins, term = [Bins(each.at, each.knots, factor.values) for each in bins], factor.term
        information = knot_sums(bins, self.values, self.weights, None)[1]
        axes, start, design = [], 0, self.design
        for each, axis_bins in zip(binned, bins, strict=True):
            at = slice(start, start := start + len(each.shapes.knots))
            basis = basis_of(each.shapes, information[at])
            axes.append(Axis(each, basis, axis_bins, term, *design.of_line(each, basis, term)))
        return axes

    def _leverage(self) -> Columns:
        if self.rows.held.k == self.k == 1:
            return Columns(self.values, self.weights, squared=True)
        squares = np.einsum("nk,nk->n", self.values, self.values)
        return Columns(squares[:, None] / self.k, self.weights)

    def coupling(self, axes: Axes, known: Array | None = None) -> Array:
        """Return the correlation of the shared components, given any `known` leading block."""
        known = np.eye(axes.widths[0]) if known is None else known
        whole, start = np.eye(axes.widths.sum()), len(known)
        whole[:start, :start] = known
        if start < len(whole):
            given = [axis.bins for axis in axes], axes.shared, axes.widths, [self._leverage()]
            (products,) = curve_products(*given, start=start)
            whole[start:], whole[:, start:] = products, products.T
            np.fill_diagonal(whole, 1)  # It is 1 already, unless an axis has no information.
            return _semidefinite(whole)
        return whole

    def signal(self, axis: Axis, curve: Array) -> Array:
        """Return the instrument's (n,) products with an (m, K) curve."""
        return _along(self.values, axis, curve)

    def factor(self, axis: Axis, curve: Array) -> Factor:
        ones = np.broadcast_to(1.0, (len(self.values), 1))
        return Factor(axis.term(curve), _along(ones, axis, curve))

    def subtract(
        self, response: Array, axes: Sequence[Axis], curves: Array, average: Array
    ) -> Array:
        """Return an (n,) response less the effect of (M, K) curves, about a (K,) average."""
        return subtract_curves([axis.bins for axis in axes], curves, average, self.values, response)

    def within_strata(self, values: Array) -> Array:
        return self.rows.held.design.centre(values, self.weights)

    def sums(self, residual: Array, axes: Sequence[Axis]) -> tuple[Array, KnotProducts, Array]:
        """Return `knot_sums` of (n,) residuals."""
        bins = [axis.bins for axis in axes]
        scores, meats, totals = knot_sums(bins, self.values, self.weights, residual)
        if self.spread is not None and bins:
            meats = knot_sums(bins, self.values, self.weights, residual * self.spread)[1]
        return scores, meats, totals
