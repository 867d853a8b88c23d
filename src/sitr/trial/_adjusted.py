"""Columns less their least squares on the treatment, within strata, and regressions among them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sitr._arrays import TINY
from sitr._blocks import row_blocks
from sitr._typing import Array
from sitr.smoothing._rows import Columns, column_products, column_values
from sitr.trial._design import Design, Slopes

_ROUNDING = 1e-14  # of a sum of squares: what is left of a column that D explains
_CANCELLED = 1e-4  # of a sum of squares: with less left, its last digits are rounding error


@dataclass(frozen=True)
class Adjusted:
    """J adjusted columns, held as a recipe: `mixture` times the values of `columns`."""

    design: Design
    columns: Sequence[Columns]  # D, and then the J, within strata
    weights: Array  # (n,)
    coefficients: Array  # (K, J): of the columns on D
    mixture: Array  # (J, K + J)
    gram: Array  # (J, J): the adjusted columns' weighted cross products
    explained: float  # the sum of squares that D takes from the last

    @classmethod
    def of(
        cls,
        design: Design,
        centred: Array,
        columns: Sequence[Columns],
        response: Array,
        weights: Array,
    ) -> "Adjusted":
        """The (n,) response is the last of the J."""
        last = design.partitions.each(lambda: Columns(response[:, None]))
        first = cls._once(design, centred, [*columns, last], weights)
        average = first.coefficients[:, -1]
        if first.gram[-1, -1] >= _CANCELLED * first.explained:
            return first
        # An average effect that dwarfs the rest has taken the digits of a sum of squares.
        rest = design.partitions.each(lambda: Columns((response - centred @ average)[:, None]))
        second = cls._once(design, centred, [*columns, rest], weights)
        second.coefficients[:, -1] += average
        return second

    @classmethod
    def _once(
        cls, design: Design, centred: Array, columns: Sequence[Columns], weights: Array
    ) -> "Adjusted":
        columns, k = [Columns(centred), *columns], centred.shape[1]
        if design.strata is not None:
            columns = [Columns(design.centre(column_values(columns).T, weights))]
        raw = design.partitions.total(lambda: column_products(columns, weights))
        ridge = (_ROUNDING * np.trace(raw[:k, :k]) + TINY) * np.eye(k)
        coefficients = np.linalg.solve(raw[:k, :k] + ridge, raw[:k, k:])
        gram = raw[k:, k:] - raw[k:, :k] @ coefficients
        left = np.diag(gram) > 10 * _ROUNDING * np.diag(raw)[k:]
        mixture = np.hstack([-coefficients.T, np.eye(len(gram))]) * left[:, None]
        explained = raw[-1, -1] - gram[-1, -1]
        gram *= left * left[:, None]
        return cls(design, columns, weights, coefficients, mixture, gram, explained)

    def last(self) -> Array:
        """Return the last column's (n,) values."""
        return self.design.partitions.each(self._last)

    def _last(self) -> Array:
        values = np.empty(self.design.n)
        for rows in row_blocks(len(values), len(self.mixture.T)):
            np.dot(self.mixture[-1], column_values(self.columns, rows), out=values[rows])
        return values

    def products(self, rows: Array, weights: Array) -> Array:
        """Return the cross products over a few rows, under their own weights."""
        values = self.mixture @ column_values(self.columns, rows)
        return values * weights @ values.T

    def slopes(self, combinations: Array | None = None) -> Slopes:
        """Regress the last column on each other alone; or the last of some (M, J) combinations."""
        mixture, gram = self.mixture, self.gram
        if combinations is not None:
            mixture, gram = combinations @ mixture, combinations @ gram @ combinations.T
        sizes = np.abs(np.diag(gram)[:-1]) + TINY
        return self.design.slopes(self.columns, self.weights, mixture, gram[-1, :-1], sizes)
