"""The passes over the rows. Each gives tables of sums, of one size for any trial."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners.terms._axis import Axes, Axis, basis_of
from sitr.learners.terms._bins import Binned, Binning
from sitr.learners.terms._design_effects import DesignEffects
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.rules._effect import Term
from sitr.smoothing._rows import Columns, column_products
from sitr.smoothing._sum_types import Bins, KnotProducts
from sitr.smoothing._sums import curve_products, knot_sums, subtract_curves
from sitr.trial._trial import Trial


@dataclass(frozen=True)
class Factor:
    """One side of a product: a curve of one column."""

    term: Term
    values: ByRow[Array]  # (n,)


def _regressor_sums(block: Trial, regressor: Array, weights: Array) -> tuple[Array, float, int]:
    products = column_products([Columns(regressor)], weights)
    return products, *_weight_sums(block, weights)


def _weight_sums(block: Trial, weights: Array) -> tuple[float, int]:
    if not weights.strides[0]:  # the equal weights of `Design.w`
        return weights[0] * block.n, block.n
    return weights.sum(), int(np.count_nonzero(weights))


def _whitened(block: Trial, regressor: Array, whiten: Array) -> Array:
    return regressor * whiten[0, 0] if len(whiten) == 1 else (whiten @ regressor.T).T


def _with_factor(block: Trial, bins: Bins, factor: Array) -> Bins:
    return Bins(bins.at, bins.knots, factor)


def _subtract(
    block: Trial, response: Array, values: Array, average: Array, curves: Array, *bins: Bins
) -> Array:
    return subtract_curves(bins, curves, average, values, response)


def _along(block: Trial, values: Array | None, curve: Array, bins: Bins) -> Array:
    values = np.broadcast_to(1.0, (block.n, 1)) if values is None else values
    nothing = np.broadcast_to(0.0, block.n)
    return subtract_curves([bins], -curve, np.zeros(curve.shape[1]), values, nothing)


def _within_strata(block: Trial, values: Array, weights: Array) -> Array:
    return block.design.centre(values, weights)


def _knot_sums(
    block: Trial, values: Array, weights: Array, residual: Array | None, *bins: Bins
) -> tuple[Array, KnotProducts, Array]:
    return knot_sums(bins, values, weights, residual)


def _coupling(
    block: Trial,
    values: Array,
    weights: Array,
    shared: Array,
    widths: Array,
    start: int,
    *bins: Bins,
) -> Array:
    if block.k == values.shape[1] == 1:
        leverage = Columns(values, weights, squared=True)
    else:
        leverage = Columns(
            np.einsum("nk,nk->n", values, values)[:, None] / values.shape[1], weights
        )
    return curve_products(bins, shared, widths, [leverage], start=start)[0]


@dataclass(frozen=True)
class Instrument:
    """What the curves multiply, in one training set: D, whitened so that no arm is singled out."""

    binning: Binning
    values: ByRow[Array]  # (n, K)
    whiten: Array  # (K, K): from curves on these to curves on D
    weights: ByRow[Array]  # (n,): 0 for a row that is left out
    total: float  # of the weights
    freedom: float  # the weight of the rows that are left to tell of the noise

    @classmethod
    def of(cls, binning: Binning, regressor: ByRow[Array], weights: ByRow[Array]) -> "Instrument":
        """`regressor` is D, or any (n, K) values in its place."""
        rows = binning.rows
        products, total, count = rows.reduce(_regressor_sums, regressor, weights).result()
        if len(products) == 1:
            whiten = 1 / np.sqrt(products / total + TINY)
        else:
            strengths, turn = np.linalg.eigh(products / total)
            whiten = (turn / np.sqrt(np.maximum(strengths, 1e-12 * strengths[-1]) + TINY)) @ turn.T
        freedom = _freedom(rows.held, weights.held, len(whiten), total, count)
        return cls(
            binning, rows.by_row(_whitened, regressor, whiten), whiten, weights, total, freedom
        )

    def under(self, weights: ByRow[Array]) -> "Instrument":
        """Return it in another training set of the same rows."""
        total, count = self.rows.reduce(_weight_sums, weights).result()
        freedom = _freedom(self.rows.held, weights.held, self.k, total, count)
        return replace(self, weights=weights, total=total, freedom=freedom)

    @property
    def rows(self) -> Rows:
        return self.binning.rows

    @property
    def k(self) -> int:
        return len(self.whiten)

    @property
    def design(self) -> DesignEffects:
        return DesignEffects(self.binning, self.values.held, self.weights.held)

    def axes(self, binned: Sequence[Binned], factor: Factor | None = None) -> list[Axis]:
        rows, bins, term = self.rows, [each.bins for each in binned], None
        if factor is not None:
            term = factor.term
            bins = [rows.by_row(_with_factor, each, factor.values) for each in bins]
        information = rows.reduce(_knot_sums, self.values, self.weights, None, *bins).result()[1]
        axes, start, design = [], 0, self.design
        for each, own in zip(binned, bins, strict=True):
            at = slice(start, start := start + len(each.shapes.knots))
            basis = basis_of(each.shapes, information[at])
            axes.append(Axis(each, basis, own, term, *design.of_line(each, basis, term)))
        return axes

    def coupling(self, axes: Axes, known: Array | None = None) -> Future[Array]:
        """Return the correlation of the shared components, given any of the first of them."""
        known = np.eye(axes.widths[0]) if known is None else known
        whole, start = np.eye(axes.widths.sum()), len(known)
        whole[:start, :start] = known
        if start == len(whole):
            return Future.of(whole)

        def completed(products: Array) -> Array:
            whole[start:], whole[:, start:] = products, products.T
            np.fill_diagonal(whole, 1)  # It is so already, but for an axis that no row sees.
            return whole

        given = self.values, self.weights, axes.shared, axes.widths, start
        return self.rows.reduce(_coupling, *given, *(axis.bins for axis in axes)).then(completed)

    def signal(self, axis: Axis, curve: Array) -> ByRow[Array]:
        """Return its (n,) products with an (m, K) curve."""
        return self.rows.by_row(_along, self.values, curve, axis.bins)

    def factor(self, axis: Axis, curve: Array) -> Factor:
        return Factor(axis.term(curve), self.rows.by_row(_along, None, curve, axis.bins))

    def subtract(
        self, response: ByRow[Array], axes: Sequence[Axis], curves: Array, average: Array
    ) -> ByRow[Array]:
        """Return an (n,) response less the effect of (M, K) curves, about a (K,) average."""
        given = response, self.values, average, curves
        return self.rows.by_row(_subtract, *given, *(axis.bins for axis in axes))

    def within_strata(self, values: ByRow[Array]) -> ByRow[Array]:
        return self.rows.by_row(_within_strata, values, self.weights)

    def sums(
        self, residual: ByRow[Array], axes: Sequence[Axis]
    ) -> Future[tuple[Array, KnotProducts, Array]]:
        """Return `knot_sums` of (n,) residuals."""
        given = self.values, self.weights, residual
        return self.rows.reduce(_knot_sums, *given, *(axis.bins for axis in axes))


def _freedom(held: Trial, weights: Array, k: int, total: float, count: int) -> float:
    strata = held.design.strata
    levels = 0 if strata is None else np.count_nonzero(np.bincount(strata, weights))
    return total * max(1, count - k - levels) / count
