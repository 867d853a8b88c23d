"""The variance of anything that is estimated from a trial: a cluster-robust sandwich.

Every statistic here is, to first order, a sum over rows of a known *loading* times a residual.
Errors are summed by independent unit, with Bell and McCaffrey's correction for leverage.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.special import ndtri, stdtr

from sitr._arrays import TINY
from sitr._sums import add
from sitr._typing import Array
from sitr.smoothing._columns import Columns, column_values
from sitr.smoothing._rows import slope_sums
from sitr.trial.design._design import ALL, Design, Positions, leverage_factor
from sitr.trial.design._estimate import Estimate, critical_value

_OVERLAP_UNITS = 10_000  # give a correlation between two slopes' errors to about 0.01
_UNSEEN_EVENTS = 2  # as in Agresti and Caffo's interval for a difference of proportions


def _column_squares(values: Array) -> Array:
    return np.einsum("nj,nj->j", values, values)


def tail_sums(weights: Array, residual: Array) -> Array:
    """Return the sums over rows that tell how heavy a residual's tails are."""
    sizes = weights * np.abs(residual)
    return np.array([sizes @ sizes, sizes.sum()])


def _spread(design: Design, loading: Array, correlation: float, rows: Positions = ALL) -> Array:
    """Return (2, 2, J) sums of parts in the variance, and of their squares: by row, by unit."""
    parts = [loading**2]
    parts += [] if design.units is None else [design.expected_variance(loading, correlation, rows)]
    return np.array([(part.sum(axis=0), _column_squares(part)) for part in parts])[[0, -1]]


def _allowances(counts: Array, tails: Array, spread: Array) -> tuple[Array, Array]:
    """Return the variance of events that were not seen, and the degrees of freedom, each (J,).

    An arm that has had few of a rare or skewed outcome's large values looks least variable just
    when its mean is furthest out, so a couple more are counted. Their size is 1 for a rare 0/1
    outcome, and 0 for a normal one. The freedom is Satterthwaite's, as in Imbens and Kolesar.
    """
    n, squared_weights, n_units = counts
    variance, mean = tails[0] / squared_weights, tails[1] / n
    jump = max(0, (2 * variance / (mean + TINY)) ** 2 - 2 * np.pi * variance)
    (by_row, fourth_by_row), (total, fourth) = spread
    unseen = _UNSEEN_EVENTS * jump * (fourth_by_row / (by_row + TINY))
    freedom = np.where(total > 0, total**2 / (fourth + TINY), n_units)
    return unseen, np.maximum(freedom - 1, 1)


@dataclass(frozen=True)
class UnitSums:
    """All that J weighted means, and their covariance, need of some units. Those of blocks add."""

    value: Array  # (J,): these rows' part of each mean
    centre: Array  # (J,): a guess at the means, which keeps the digits of the products
    products: Array  # over units, of their J errors about the guess and their 1 or J shares
    tails: Array
    spread: Array
    least: Array  # (J,): the variance of one event, where the rows' weights make that large
    counts: Array

    @classmethod
    def of(
        cls,
        design: Design,
        terms: Callable[[slice], tuple[Array, Array, Array]],
        residual: Array,
        restoring: Array | None = None,
        least_variance: Array | None = None,
    ) -> "UnitSums":
        """Sum share * fitted + residual * loading, for shares that sum to 1 over the whole trial.

        `terms` gives some rows' (rows, 1 or J) shares, and new arrays of (rows, J) fitted values
        and loadings, which are overwritten. `restoring` makes up for the residual's leverage.
        """
        correlation, centre, parts = design.correlation(residual, design.w), None, []
        for rows in design.blocks(4):
            share, fitted, loading = terms(rows)
            value = np.einsum("nj,nj->j", share, fitted) + residual[rows] @ loading
            if centre is None:
                centre = value / np.where(share.any(axis=0), share.sum(axis=0), 1)
            spread = _spread(design, loading, correlation)
            least = 0 * value if least_variance is None else least_variance[rows] @ loading**2
            fitted -= centre
            fitted *= share
            left = residual[rows] if restoring is None else residual[rows] * restoring[rows]
            errors = design.unit_terms(np.multiply(loading, left[:, None], out=loading))
            errors += design.unit_sums(fitted)
            factor = leverage_factor(shares := design.unit_sums(share))
            errors *= factor
            shares = shares * factor
            cross = errors.T @ shares
            products = np.block([[errors.T @ errors, cross], [cross.T, shares.T @ shares]])
            parts.append(
                (value, products, tail_sums(design.w[rows], residual[rows]), spread, least)
            )
        assert centre is not None
        value, products, tails, spread, least = reduce(add, parts)
        return cls(value, centre, products, tails, spread, least, design.counts)

    def _about(self, centre: Array) -> Array:
        """Return the products of the errors about another centre."""
        count, move, shift = len(centre), np.eye(len(self.products)), self.centre - centre
        move[:count, count:] = shift[:, None] if len(move) == count + 1 else np.diag(shift)
        return move @ self.products @ move.T

    def __add__(self, other: "UnitSums") -> "UnitSums":
        return replace(
            self,
            value=self.value + other.value,
            products=self.products + other._about(self.centre),
            tails=self.tails + other.tails,
            spread=self.spread + other.spread,
            least=self.least + other.least,
            counts=self.counts + other.counts,
        )

    def estimate(self) -> Estimate:
        """Return the means, given the sums of the whole trial."""
        means = slice(len(self.value))
        unseen, freedom = _allowances(self.counts, self.tails, self.spread)
        sandwich = self._about(self.value)[means, means]
        # The standard error counts half of one such event, as Haldane and Anscombe's does, and only
        # if the trial had less than that.
        seen = np.diag(sandwich)
        honest = np.maximum(seen, np.maximum(unseen / _UNSEEN_EVENTS / 2, self.least))
        cautious = np.maximum(seen + unseen, _UNSEEN_EVENTS * self.least)
        covariance = sandwich + np.diag(cautious - seen)
        return Estimate(self.value, covariance, freedom, surplus=cautious - honest)


def window_errors(
    design: Design, loadings: Iterable[tuple[Positions, Array]], residual: Array, least: float
) -> list[Estimate]:
    """Sum some rows' (rows, J) loadings times the (n,) held-out residual, for each such set.

    The residual's variance is taken to be at `least` this, wherever they are.
    """
    tails, correlation = tail_sums(design.w, residual), design.correlation(residual, design.w)
    sums = []
    for rows, loading in loadings:
        spread = _spread(design, loading, correlation, rows)
        unseen, freedom = _allowances(design.counts, tails, spread)
        covariance = design.covariance(loading * residual[rows, None], rows)
        unseen = np.maximum(unseen, least * _column_squares(loading) - np.diag(covariance))
        sums.append(Estimate(residual[rows] @ loading, covariance + np.diag(unseen), freedom))
    return sums


def sandwich_errors(
    sandwiches: Array, effective_rows: Array, counts: Array, tails: Array, least: float
) -> list[Estimate]:
    """Return the errors of m fits to independent rows, each with so many effective rows.

    `sandwiches` are their (2, m, J, J) covariances: by the residuals, and for a variance of 1.
    """
    fits, rows = [], effective_rows * counts[0] / counts[1]
    for covariance, plain, count in zip(*sandwiches, rows, strict=True):
        spread = np.array([[np.diag(plain), np.diag(plain) ** 2 / count]] * 2)
        unseen, freedom = _allowances(counts, tails, spread)
        unseen = np.maximum(unseen, np.diag(least * plain - covariance))
        fits.append(Estimate(0 * unseen, covariance + np.diag(unseen), freedom))
    return fits


@dataclass(frozen=True)
class Slopes:
    """Regressions of one response on each of J columns alone."""

    z: Array  # (J,): standard normal where the true slope is 0
    dispersion: Array  # (J,): the sum of squares that a column is expected to explain by chance
    freedom: Array  # (J,): of that
    terms: Callable[[], Array]  # gives an even sample of units' parts in each error, (units, J)


@dataclass(frozen=True)
class Regressions:
    """Of the last of J + 1 centred mixtures of some columns, on each of the others alone."""

    mixture: Array  # (J + 1, columns)
    score: Array  # (J,): their weighted products with the last
    size: Array  # (J,): and with themselves

    def sums(
        self, design: Design, columns: Sequence[Columns], weights: Array
    ) -> tuple[Array, Array]:
        slope = self.score / self.size
        return slope_sums(columns, weights, self.mixture, slope, self.size), design.counts

    def slopes(
        self,
        design: Design,
        columns: Sequence[Columns],
        weights: Array,
        sums: tuple[Array, Array] | None = None,
    ) -> Slopes:
        """Give the `sums` of all rows, if these are only some of them."""
        score, size, (parts, counts) = (
            self.score,
            self.size,
            sums or self.sums(design, columns, weights),
        )
        slope, best = score / size, np.argmax(score**2 / size)
        some = slice(0, None, design.n_units // _OVERLAP_UNITS or 1)

        def terms(rows: slice) -> tuple[Array, Array]:
            """Return the mixtures' values, and each unit's part in each slope's error."""
            values = self.mixture @ column_values(columns, rows)
            regressors, loading = values[:-1].T, (values[:-1] * weights[rows]).T
            errors = design.unit_terms(loading * (values[-1][:, None] - regressors * slope))
            return values, errors * leverage_factor(design.unit_sums(loading * regressors / size))

        if design.units is None and design.strata is None:
            squares, spread, sample = parts[2], np.array([parts[:2]] * 2), lambda: terms(some)[1]
        else:
            values, errors = terms(ALL)
            misfit = values[-1] - values[best] * slope[best]
            correlation = design.correlation(misfit * weights / design.w, design.w)
            spread = _spread(design, (values[:-1] * weights).T, correlation)
            kept = errors[some].copy()
            squares, sample = _column_squares(errors), lambda: kept
        unseen, freedom = _allowances(counts, parts[3:, best], spread)
        # A level of one or two rows fits them exactly, so only other rows can tell their variance.
        least = parts[3, best] / counts[1] * spread[1, 0] / freedom
        variance = np.maximum(squares + unseen, least)
        t = score / np.sqrt(variance + TINY)
        z = -np.sign(t) * ndtri(np.maximum(stdtr(freedom, -np.abs(t)), TINY))
        # Few units raise the bar as they widen an interval.
        stretch = critical_value(freedom, 0.95) / critical_value(np.inf, 0.95)
        return Slopes(z, variance * stretch**2 / size, freedom, sample)


def simple_slopes(design: Design, columns: Array, response: Array, sizes: Array) -> Slopes:
    """Regress an (n,) response on each of (n, J) centred columns, of these sums of squares."""
    each = Regressions(np.eye(len(sizes) + 1), design.w * response @ columns, sizes)
    return each.slopes(design, [Columns(columns), Columns(response[:, None])], design.w)
