"""The passes over the rows. Each gives tables of sums, of one size for any trial."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import TINY, index_of, row_dot
from sitr._blocks import row_blocks, totals
from sitr._sizes import VARIANCE_ROWS
from sitr._typing import Array
from sitr.learners.terms._axis import Axis, KnotProducts
from sitr.learners.terms._shapes import Shapes
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rows._rows import Rows
from sitr.rules._effect import EffectModel, Term
from sitr.smoothing._rows import Columns, at_knots, column_products, knot_moments
from sitr.trial._trial import Trial

_PIECES = (64, 512)  # the fewest and most. Between, they grow as a step's place becomes sure.
_FEW_ROWS = 1600  # up to which the fewest will do
_QUIET = 1e-6  # of the response's variance
Place = tuple[Array, Array, Term | None]  # a direction, knots along it, and any factor


def _treatment_sums(block: Trial, weights: Array) -> tuple[Array, float, int]:
    products = column_products([Columns(block.centred)], weights)
    return products, weights.sum(), int(np.count_nonzero(weights))


def _instrument(block: Trial, whiten: Array) -> Array:
    return np.asfortranarray(block.centred @ whiten.T)


def _leverage(block: Trial, instrument: Array, weights: Array) -> Array:
    return weights * row_dot(instrument, instrument) / block.k


def _knot_sums(block: Trial, places: Sequence[Place], values: Array) -> list[Array]:
    """The last column of `values` is a square, so takes a factor twice."""
    values, sums = values.reshape(block.n, -1), []
    for direction, knots, factor in places:
        columns = [Columns(values)]
        if factor is not None:
            by = factor(block.x)[:, 0]
            columns = [Columns(np.c_[values[:, :-1], values[:, -1] * by], by)]
        sums.append(knot_moments(knots, block.x, direction, columns))
    return sums


def _curve_products(block: Trial, curves: Sequence[Term], leverage: Array) -> Array:
    def products(at: slice) -> tuple[Array]:
        values = np.hstack([curve(block.x[at]) for curve in curves])
        values *= np.sqrt(leverage[at, None])
        return (values.T @ values,)

    return totals(map(products, row_blocks(block.n, len(curves))))[0]


def _residual(block: Trial, response: Array, weights: Array, effect: EffectModel) -> Array:
    return block.design.centre(response - row_dot(block.centred, effect(block.x)), weights)


def _less(block: Trial, response: Array, effect: EffectModel) -> Array:
    return response - row_dot(block.centred, effect(block.x))


def _regressor(block: Trial, values: Array | None) -> Trial:
    return replace(block, centred=np.ones((block.n, 1)) if values is None else values[:, None])


def _signals(block: Trial, instrument: Array, weights: Array, residual: Array) -> Array:
    """Return each row's K scores, and then their mean square."""
    scores = instrument * (weights * residual)[:, None]
    return np.c_[scores, row_dot(scores, scores) / block.k]


def _totals(block: Trial, weights: Array, residual: Array, signals: Array) -> tuple[float, Array]:
    return (weights * residual) @ residual, signals[:, :-1].sum(axis=0)


@dataclass(frozen=True)
class Residuals:
    """What an effect leaves."""

    values: ByRow[Array]  # (n,), within strata
    signals: ByRow[Array]  # (n, K + 1)
    noise: float  # their variance
    shift: Array  # (K,): the least-squares change in the average effect
    scores: list[Array]  # (m, K) at each axis's knots
    meats: list[Array]  # (m, 3): the moments of those scores' variances


@dataclass(frozen=True)
class Tables:
    """One training set. Its curves multiply the *instrument*: D, whitened."""

    rows: Rows
    response: ByRow[Array]  # (n,): the outcome less the baseline
    weights: ByRow[Array]  # (n,): 0 for a row that is left out
    inflation: float | None = None  # of variances, by which every large gain is divided alike

    @classmethod
    def of(cls, training: Training) -> "Tables":
        return cls(training.rows, training.left(), training.rows.weights)

    @cached_property
    def _sums(self) -> tuple[Array, float, int]:
        return self.rows.reduce(_treatment_sums, self.weights).result()

    @property
    def total(self) -> float:
        return self._sums[1]

    @cached_property
    def freedom(self) -> float:
        """The weight of the rows that are left to tell of the noise."""
        strata, count = self.rows.held.design.strata, self._sums[2]
        levels = 0 if strata is None else len(np.unique(strata[self.weights.held > 0]))
        return self.total * max(1, count - self.rows.held.k - levels) / count

    @cached_property
    def noise_floor(self) -> float:
        """Under it, an effect would be more standard errors than its prior allows."""
        return _QUIET * float(self.response.held.var()) + self.rows.held.noise_floor

    @cached_property
    def whiten(self) -> Array:
        """(K, K): from curves on the instrument to curves on D. No arm is then singled out."""
        strengths, turn = np.linalg.eigh(self._sums[0] / self.total)
        return (turn / np.sqrt(np.maximum(strengths, 1e-12 * strengths[-1]) + TINY)) @ turn.T

    @cached_property
    def instrument(self) -> ByRow[Array]:
        return self.rows.by_row(_instrument, self.whiten)

    @cached_property
    def leverage(self) -> ByRow[Array]:
        """(n,): each row's information on one column of a curve."""
        return self.rows.by_row(_leverage, self.instrument, self.weights)

    @property
    def some(self) -> Array | slice:
        """Enough of the held rows for knots and design effects."""
        return self.rows.sampled(VARIANCE_ROWS)

    @property
    def sample(self) -> Trial:
        return self.rows.sample(VARIANCE_ROWS).held

    @cached_property
    def held(self) -> "Tables":
        """That of the rows in memory, which are enough for a model of risk or of the noise."""
        if not self.rows.effort.pilot:
            return self
        rows = Rows(self.rows.held, self.rows.seed)
        return Tables(rows, ByRow(self.response.held), ByRow(self.weights.held))

    def inflated(self, inflation: float) -> "Tables":
        """Return it with an `inflation`, and all that it has summed so far."""
        object.__setattr__(new := copy(self), "inflation", inflation)
        return new

    def less(self, terms: Sequence[Term], average: Array | float = 0.0) -> "Tables":
        """Return it with some terms and an average effect, all on D, out of the response."""
        effect = EffectModel(np.zeros(self.rows.held.k) + average, tuple(terms))
        return replace(self, response=self.rows.by_row(_less, self.response, effect))

    def on(self, regressor: ByRow[Array] | None, response: ByRow[Array]) -> "Tables":
        """Return it for curves that multiply (n,) values in place of D, or that stand alone."""
        return Tables(self.rows.map(_regressor, regressor), response, self.weights)

    @cached_property
    def constant(self) -> tuple[Array, Residuals]:
        """The (K,) least-squares constant effect, and what it leaves."""
        average = self.residuals(EffectModel(np.zeros(self.rows.held.k), ()), ()).shift
        return average, self.residuals(EffectModel(average, ()), ())

    @property
    def constant_effect(self) -> EffectModel:
        return EffectModel(self.constant[0], ())

    def shapes(self, direction: Array) -> Shapes:
        pieces = int(np.clip(_PIECES[0] * np.sqrt(self.rows.size / _FEW_ROWS), *_PIECES))
        index = index_of(self.rows.held.x, direction)
        return Shapes.on(np.r_[index[self.some], index.min(), index.max()], pieces)

    def axes(
        self,
        directions: Sequence[Array],
        shapes: Sequence[Shapes] | None = None,
        factor: Term | None = None,
    ) -> list[Axis]:
        shapes = shapes or list(map(self.shapes, directions))
        places = [
            (direction, each.knots, factor)
            for direction, each in zip(directions, shapes, strict=True)
        ]
        moments = self.rows.reduce(_knot_sums, places, self.leverage).result()
        information = (KnotProducts.of(each[0]) for each in moments)
        return [
            Axis.of(*each, factor) for each in zip(directions, shapes, information, strict=True)
        ]

    def coupling(self, axes: Sequence[Axis]) -> Array:
        """Return the correlation of the axes' shared components."""
        if len(axes) == 1:
            return np.eye(axes[0].shared.shape[1])
        curves = [axis.term(axis.shared) for axis in axes]
        products = self.rows.reduce(_curve_products, curves, self.leverage).result()
        np.fill_diagonal(products, 1)  # It is so already, but for an axis that no row sees.
        return products

    def residuals(self, effect: EffectModel, axes: Sequence[Axis]) -> Residuals:
        """The effect is on D, and the scores are on the instrument."""
        rows, places = self.rows, [(axis.direction, axis.knots, axis.factor) for axis in axes]
        values = rows.by_row(_residual, self.response, self.weights, effect)
        signals = rows.by_row(_signals, self.instrument, self.weights, values)
        moments = rows.reduce(_knot_sums, places, signals)
        squares, level = rows.reduce(_totals, self.weights, values, signals).result()
        noise = max(squares - level @ level / self.total, 0) / self.freedom + self.noise_floor
        scores = [at_knots(each[:-1]).T for each in moments.result()]
        meats = [each[-1] for each in moments.result()]
        return Residuals(values, signals, noise, level @ self.whiten / self.total, scores, meats)
