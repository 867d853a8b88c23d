"""Residualising columns on the centred treatment D within strata, and regressions among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.rows._by_row import ByRow
from sitr.rows._future import Future
from sitr.rows._rows import Rows
from sitr.smoothing._columns import Columns, column_values, mixed_values
from sitr.trial._trial import Trial
from sitr.trial.design._centring import products_within_strata
from sitr.trial.design._variance import Regressions, Slopes

_ROUNDING = 1e-14  # of a sum of squares: what rounding leaves of a column that D explains
_CANCELLED = 1e-4  # of a sum of squares: with less left, its last digits are rounding error


@dataclass(frozen=True)
class Adjusted:
    """J residualised columns, of which the last is the response.

    They are never stored. They are `mixture` times `columns`, centred within strata.
    """

    rows: Rows
    columns: ByRow[list[Columns]]  # D, and then the J
    weights: ByRow[Array]
    coefficients: Array  # (K, J): of the columns on D
    mixture: Array  # (J, K + J)
    gram: Array  # (J, J): the adjusted columns' weighted cross products
    explained: float  # the part of the response's sum of squares that D explains

    @classmethod
    def of(
        cls, rows: Rows, columns: ByRow[list[Columns]], weights: ByRow[Array], products: Array
    ) -> "Adjusted":
        k = rows.held.k
        ridge = (_ROUNDING * np.trace(products[:k, :k]) + TINY) * np.eye(k)
        coefficients = np.linalg.solve(products[:k, :k] + ridge, products[:k, k:])
        gram = products[k:, k:] - products[k:, :k] @ coefficients
        left = np.diag(gram) > 10 * _ROUNDING * np.diag(products)[k:]
        mixture = np.hstack([-coefficients.T, np.eye(len(gram))]) * left[:, None]
        explained = products[-1, -1] - gram[-1, -1]
        gram *= left * left[:, None]
        return cls(rows, columns, weights, coefficients, mixture, gram, explained)

    @property
    def average(self) -> Array:
        """(K,): the coefficients of the last column, which is the response."""
        return self.coefficients[:, -1]

    def residual(self) -> ByRow[Array]:
        """Return the response's residuals."""
        return self.rows.by_row(_mixed, self.columns, self.mixture[-1], self.weights)

    def values(self, rows: Array) -> Array:
        """Return the (J, rows) values of some held rows."""
        trial, columns = self.rows.held, self.columns.held
        if trial.design.strata is None:
            return self.mixture @ column_values(columns, rows)
        return np.array([_mixed(trial, columns, m, self.weights.held)[rows] for m in self.mixture])

    def slopes(self, combinations: Array | None = None) -> Future[Slopes]:
        """Regress the response on each other column, one at a time.

        Given (M, J) `combinations` of the columns, regress the last of them on each of the others.
        """
        mixture, gram = self.mixture, self.gram
        if combinations is not None:
            mixture, gram = combinations @ mixture, combinations @ gram @ combinations.T
        each = Regressions(mixture, gram[-1, :-1], np.abs(np.diag(gram)[:-1]) + TINY)
        held = (design := self.rows.held.design), self.columns.held, self.weights.held
        if design.units is not None or design.strata is not None:
            return Future.of(each.by_units(*held, centre=design.strata is not None))
        sums = self.rows.reduce(_slope_sums, each, self.columns, self.weights)
        return sums.then(partial(each.by_rows, *held))


def _with_treatment(
    block: Trial, columns: Sequence[Columns], response: Array, less: Array | None
) -> list[Columns]:
    response = response if less is None else response - block.centred @ less
    return [Columns(block.centred), *columns, Columns(response[:, None])]


def _products(block: Trial, columns: Sequence[Columns], weights: Array) -> Array:
    return products_within_strata(block.design, columns, weights)


def _slope_sums(
    block: Trial, each: Regressions, columns: Sequence[Columns], weights: Array
) -> tuple[Array, Array]:
    return each.sums(block.design, columns, weights)


def _mixed(block: Trial, columns: Sequence[Columns], mixture: Array, weights: Array) -> Array:
    return block.design.centre(mixed_values(columns, mixture), weights)


def adjust(
    rows: Rows, columns: ByRow[list[Columns]] | None, response: ByRow[Array], weights: ByRow[Array]
) -> Future[Adjusted]:
    """Return any columns, and then a response, residualised on D within strata."""

    def once(less: Array | None) -> Future[Adjusted]:
        every = rows.by_row(_with_treatment, columns or (), response, less)
        return rows.reduce(_products, every, weights).then(
            partial(Adjusted.of, rows, every, weights)
        )

    def checked(first: Adjusted) -> Future[Adjusted]:
        if first.gram[-1, -1] >= _CANCELLED * first.explained:
            return Future.of(first)

        # A very large average effect has cancelled the digits of the residual sum of squares. So
        # subtract it from the response, and compute the sums again.
        def restored(second: Adjusted) -> Adjusted:
            second.coefficients[:, -1] += first.average
            return second

        return once(first.average).then(restored)

    return once(None).then(checked)


def adjust_block(
    trial: Trial, response: Array, weights: Array | None = None, columns: Sequence[Columns] = ()
) -> Adjusted:
    """As `adjust`, for plain arrays. The weights are the design's, unless they are given."""
    weights = trial.design.w if weights is None else weights
    return adjust(Rows(trial), ByRow(list(columns)), ByRow(response), ByRow(weights)).result()
