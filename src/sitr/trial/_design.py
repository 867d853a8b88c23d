"""How a trial was sampled and randomized, and so the variance of anything estimated from it.

Every statistic here is, to first order, a sum over rows of a known *loading* times a residual.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtr

from sitr._arrays import TINY, sums_by
from sitr._blocks import row_blocks, totals
from sitr._typing import Array
from sitr.smoothing._rows import Columns, column_values, slope_sums
from sitr.trial._estimate import Estimate, critical_value
from sitr.trial._partitions import IN_MEMORY, Partitions
from sitr.trial._randomization import Randomization

LEAST_UNITS = 3  # so that a fit without one of them still has a variance
_OVERLAP_UNITS = 10_000  # give a correlation between two slopes' errors to about 0.01
_UNSEEN_EVENTS = 2  # as in Agresti and Caffo's interval for a difference of proportions

Positions = Array | slice  # of some rows
_ALL = slice(None)


@dataclass(frozen=True)
class Slopes:
    """Regressions of one response on each of J columns alone."""

    z: Array  # (J,): standard normal where the true slope is 0
    dispersion: Array  # (J,): the sum of squares that a column is expected to explain by chance
    freedom: Array  # (J,): of that
    terms: Callable[[], Array]  # gives an even sample of units' parts in each error, (units, J)


@dataclass(frozen=True)
class Design:
    n: int  # rows in memory
    chances: Randomization
    weights: Array | None = None  # (n,), positive, with mean 1
    clusters: Array | None = None  # (n,) codes from 0
    strata: Array | None = None  # (n,) codes from 0
    partitions: Partitions = IN_MEMORY
    # In place of `strata`, where they span partitions. See `Trial.levelled`.
    wide_strata: Array | None = None

    @property
    def size(self) -> int:
        """The rows in all partitions, which is also the sum of their weights."""
        return self.n + self.partitions.rows

    @property
    def w(self) -> Array:
        """The weights. Equal ones are a read-only array that takes no memory."""
        if self.weights is not None:
            return self.weights
        return self.partitions.each(lambda: np.broadcast_to(1.0, self.n))

    @cached_property
    def whole(self) -> Array:
        return _in_small_stratum(self.n, self.strata, self.clusters, self.chances.mean.shape[1] + 1)

    @cached_property
    def units(self) -> Array | None:
        """Each row's independent unit: its cluster, or its stratum if small. None: the row."""
        if self.strata is None or not self.whole.any():
            return self.clusters
        member = np.arange(self.n) if self.clusters is None else self.clusters
        stratum = self.strata[np.unique(member, return_index=True)[1]][member]
        return _recode(np.where(self.whole, -1 - stratum, member))

    @cached_property
    def n_units(self) -> int:
        return self.n if self.units is None else int(self.units.max()) + 1

    def take(self, rows: Array) -> "Design":
        weights = None if self.weights is None else self.weights[rows] / self.weights[rows].mean()
        clusters, strata, wide = (
            None if codes is None else _recode(codes[rows])
            for codes in (self.clusters, self.strata, self.wide_strata)
        )
        return Design(
            len(rows), self.chances.take(rows), weights, clusters, strata, IN_MEMORY, wide
        )

    def before_levelling(self) -> "Design":
        """Return a sample's design for outcomes that still hold the levels of any wide strata."""
        wide = self.wide_strata
        return self if wide is None else replace(self, strata=wide, wide_strata=None)

    def blocks(self, width: int) -> list[slice]:
        """Return runs of rows that can be worked on apart, since no unit or stratum spans two."""
        return row_blocks(self.n, width) if self.units is None and self.strata is None else [_ALL]

    def block(self, rows: slice) -> "Design":
        """Return the design of one of `blocks`, without copying it or rescaling its weights."""
        if rows == _ALL:
            return self
        return Design(
            len(self.w[rows]),
            self.chances.block(rows),
            None if self.weights is None else self.w[rows],
        )

    def to_rows(self, by_unit: Array) -> Array:
        """Give each row its unit's value, along the last axis."""
        return by_unit if self.units is None else by_unit[..., self.units]

    def unit_sums(self, values: Array, rows: Positions = _ALL) -> Array:
        return values if self.units is None else sums_by(values, self.units[rows])

    def centre(self, values: Array, weights: Array | None = None) -> Array:
        """Take each stratum's mean out of (n, ...) values. Its level is no part of any effect."""
        if self.strata is None:
            return values
        weights = self.w if weights is None else weights
        share = weights / (np.bincount(self.strata, weights) + TINY)[self.strata]
        return values - sums_by(values, self.strata, share)[self.strata]

    def attenuation(self, values: Array, centred: Array | None = None) -> Array:
        """Return the share of each column's sum of squares that lies within strata.

        It is a half for pairs that are unalike. Less is rare, and too little to scale back up.
        """
        centred = self.centre(values) if centred is None else centred
        return np.maximum(0.4, (self.w @ centred**2 + TINY) / (self.w @ values**2 + TINY))

    @cached_property
    def _restoring(self) -> Array:
        """(n,): makes up for what centring took from a unit that is a part of its stratum."""
        assert self.strata is not None
        cell = _recode(self.to_rows(np.arange(self.n_units)) * self.n + self.strata)
        sizes = np.bincount(self.strata, self.w)
        return _undo(np.bincount(cell, self.w)[cell] / sizes[self.strata])

    def _correlation(self, residual: Array, weights: Array) -> float:
        """Return the correlation of residuals within a unit, from 0 to 1."""
        if self.units is None:
            return 0.0

        def over_pairs(values: Array) -> float:
            return float((self.unit_sums(values) ** 2).sum() - values @ values)

        variance = np.average(residual**2, weights=weights) + TINY
        return min(1, max(0, over_pairs(weights * residual) / (over_pairs(weights) + 1) / variance))

    def _expected(self, loading: Array, correlation: float, rows: Positions) -> Array:
        """Return each unit's part in the variance, (units, J), for residuals of variance 1."""
        own = self.unit_sums(loading**2, rows)
        return own + correlation * (self.unit_sums(loading, rows) ** 2 - own)

    def inflation(self, columns: Array, residual: Array, weights: Array) -> Array:
        """Return the factor by which weights and units raise each column's slope's variance."""
        if self.units is None and self.weights is None:
            return np.ones(columns.shape[1])
        correlation = self._correlation(residual, weights)
        expected = self._expected(columns * weights[:, None], correlation, _ALL)
        return (expected.sum(axis=0) + TINY) / (weights @ columns**2 + TINY) + 1e-9

    @cached_property
    def _squared_weights(self) -> float:
        return float(self.w @ self.w) + self.partitions.squared_weights

    def _tails(self, residual: Array, rows: Positions = _ALL) -> Array:
        """Return the sums over rows that tell how heavy a residual's tails are."""
        sizes = self.w[rows] * np.abs(residual)
        return np.array([sizes @ sizes, sizes.sum()])

    def _spread(self, loading: Array, correlation: float, rows: Positions = _ALL) -> Array:
        """Return (2, 2, J) sums of parts in the variance, and of their squares: by row, by unit."""
        parts = [loading**2]
        parts += [] if self.units is None else [self._expected(loading, correlation, rows)]
        return np.array([(own.sum(axis=0), _column_squares(own)) for own in parts])[[0, -1]]

    def _allowances(self, tails: Array, spread: Array) -> tuple[Array, Array]:
        """Return the variance of events that were not seen, and the degrees of freedom, each (J,).

        An arm that has had few of a rare or skewed outcome's large values looks least variable just
        when its mean is furthest out, so a couple more are counted. Their size is 1 for a rare 0/1
        outcome, and 0 for a normal one. The freedom is Satterthwaite's, as in Imbens and Kolesar.
        """
        variance, mean = tails[0] / self._squared_weights, tails[1] / self.size
        jump = max(0, (2 * variance / (mean + TINY)) ** 2 - 2 * np.pi * variance)
        (by_row, fourth_by_row), (total, fourth) = spread
        unseen = _UNSEEN_EVENTS * jump * (fourth_by_row / (by_row + TINY))
        freedom = np.where(
            total > 0, total**2 / (fourth + TINY), self.n_units + self.partitions.rows
        )
        return unseen, np.maximum(freedom - 1, 1)

    def _unit_terms(self, terms: Array, rows: Positions = _ALL) -> Array:
        restored = terms if self.strata is None else terms * self._restoring[rows, None]
        return self.unit_sums(restored, rows)

    def covariance(self, terms: Array, rows: Positions = _ALL) -> Array:
        """Return the covariance of the sum of (rows, J) terms made from centred residuals."""
        sums = self._unit_terms(terms, rows)
        return sums.T @ sums

    def errors(
        self, loadings: Iterable[tuple[Positions, Array]], residual: Array, least: float
    ) -> list[Estimate]:
        """Sum some rows' (rows, J) loadings times the (n,) held-out residual, for each such set.

        The residual's variance is taken to be at `least` this, wherever they are.
        """
        tails, correlation, sums = self._tails(residual), self._correlation(residual, self.w), []
        for rows, loading in loadings:
            unseen, freedom = self._allowances(tails, self._spread(loading, correlation, rows))
            covariance = self.covariance(loading * residual[rows, None], rows)
            unseen = np.maximum(unseen, least * _column_squares(loading) - np.diag(covariance))
            covariance += np.diag(unseen)
            sums.append(Estimate(residual[rows] @ loading, covariance, freedom))
        return sums

    def local_errors(
        self,
        moments: Callable[[Array], Any],
        sandwich: Callable[[Any], Array],
        rows: Array,
        residual: Array,
        least: float,
    ) -> list[Estimate]:
        """Return the errors of m fits to independent rows, each with so many effective `rows`.

        `moments` sums over rows whose terms have some (2, n) variances, and `sandwich` takes those
        sums to the fits' (2, m, J, J) covariances.
        """

        def sums() -> tuple[Any, Array]:
            terms = self._unit_terms((self.w * residual)[:, None])[:, 0]
            return moments(np.array([terms, self.w]) ** 2), self._tails(residual)

        meats, tails = self.partitions.total(sums)
        rows, fits = rows * self.size / self._squared_weights, []
        for covariance, plain, count in zip(*sandwich(meats), rows, strict=True):
            spread = np.array([[np.diag(plain), np.diag(plain) ** 2 / count]] * 2)
            unseen, freedom = self._allowances(tails, spread)
            unseen = np.maximum(unseen, np.diag(least * plain - covariance))
            fits.append(Estimate(0 * unseen, covariance + np.diag(unseen), freedom))
        return fits

    def mean(
        self, terms: Callable[[slice], tuple[Array, Array, Array]], residual: Array
    ) -> Estimate:
        """Return the sums of share * fitted + residual * loading, for shares that sum to 1.

        `terms` gives some rows' (rows, 1 or J) shares, and (rows, J) fitted values and loadings.
        """
        guess, own = self._mean_sums(terms, residual, None)
        value, products, tails, spread = self.partitions.add_others(
            own, lambda: self._mean_sums(terms, residual, guess)[1]
        )
        each, off = np.eye(len(value)), (guess - value)[:, None]
        about = np.hstack([each, off if len(products) == len(value) + 1 else each * off])
        unseen, freedom = self._allowances(tails, spread)
        return Estimate(value, about @ products @ about.T + np.diag(unseen), freedom)

    def _mean_sums(
        self, terms: Callable[[slice], tuple[Array, Array, Array]], residual: Array, guess: Any
    ) -> tuple[Array, list[Array]]:
        """Errors are about a guess until the value is known. The first rows can give one."""
        correlation, parts = self._correlation(residual, self.w), []
        for rows in self.blocks(2):
            share, fitted, loading = terms(rows)
            value = np.einsum("nj,nj->j", share, fitted) + residual[rows] @ loading
            if guess is None:
                guess = value / np.where(share.any(axis=0), share.sum(axis=0), 1)
            sums = self._unit_terms(loading * residual[rows, None])
            sums += self.unit_sums(share * (fitted - guess))
            undone = _undo(shares := self.unit_sums(share))
            sums = np.vstack([np.multiply(sums, undone, out=sums).T, (shares * undone).T])
            spread = self._spread(loading, correlation)
            parts.append((value, sums @ sums.T, self._tails(residual[rows], rows), spread))
        return guess, totals(parts)

    def _slope_terms(self, values: Array, weights: Array, slope: Array, size: Array) -> Array:
        """Return each unit's part in each slope's error, (units, J)."""
        columns, loading = values[:-1].T, (values[:-1] * weights).T
        terms = self._unit_terms(loading * (values[-1][:, None] - columns * slope))
        return terms * _undo(self.unit_sums(loading * columns / size))

    def slopes(
        self, columns: Sequence[Columns], weights: Array, mixture: Array, score: Array, size: Array
    ) -> Slopes:
        """Regress the last of J + 1 centred mixtures of the columns on each of the others alone.

        `score` and `size` are their weighted products with the last, and with themselves.
        """
        slope, best, step = score / size, np.argmax(score**2 / size), self.n_units // _OVERLAP_UNITS
        parts = self.partitions.total(lambda: slope_sums(columns, weights, mixture, slope, size))
        some = slice(0, None, step or 1)

        def terms(rows: slice) -> tuple[Array, Array]:
            values = mixture @ column_values(columns, rows)
            return values, self._slope_terms(values, weights[rows], slope, size)

        if self.units is None and self.strata is None:
            squares, spread, sample = parts[2], np.array([parts[:2]] * 2), lambda: terms(some)[1]
        else:
            values, own = terms(_ALL)
            misfit = values[-1] - values[best] * slope[best]
            correlation = self._correlation(misfit * weights / self.w, self.w)
            spread = self._spread((values[:-1] * weights).T, correlation)
            kept = own[some].copy()
            squares, sample = _column_squares(own), lambda: kept
        unseen, freedom = self._allowances(parts[3:, best], spread)
        # A level of one or two rows fits them exactly, so only other rows can tell their variance.
        least = parts[3, best] / self._squared_weights * spread[1, 0] / freedom
        variance = np.maximum(squares + unseen, least)
        t = score / np.sqrt(variance + TINY)
        z = -np.sign(t) * ndtri(np.maximum(stdtr(freedom, -np.abs(t)), TINY))
        # Few units raise the bar as they widen an interval.
        stretch = critical_value(freedom, 0.95) / critical_value(np.inf, 0.95)
        return Slopes(z, variance * stretch**2 / size, freedom, sample)


def share_weights(w: Array | None, strata: Array | None, clusters: Array | None, t: Array) -> Array:
    """Return each row's weight in observed shares of t. In a small stratum, all lots are alike."""
    small = _in_small_stratum(len(t), strata, clusters, t.shape[1] + 1)
    alike = 1 if clusters is None else 1 / np.bincount(clusters)[clusters]
    return np.where(small, alike, 1.0 if w is None else w)


def is_small(members: Array, arms: int) -> Array:
    """Mark the strata, such as pairs, that have at most two patients or clusters an arm."""
    return members <= 2 * arms


def _in_small_stratum(n: int, strata: Array | None, clusters: Array | None, arms: int) -> Array:
    """Mark the rows of strata that are each one unit, provided that leaves units to compare."""
    if strata is None:
        return np.zeros(n, bool)
    member = np.arange(n) if clusters is None else clusters
    stratum = strata[np.unique(member, return_index=True)[1]]
    sizes = np.bincount(stratum)
    small = is_small(sizes, arms)
    return small[stratum][member] & (np.where(small, sizes > 0, sizes).sum() >= LEAST_UNITS)


def _recode(codes: Array) -> Array:
    return np.unique(codes, return_inverse=True)[1]


def _column_squares(values: Array) -> Array:
    return np.einsum("nj,nj->j", values, values)


def _undo(leverage: Array) -> Array:
    """Return Bell and McCaffrey's factor for a residual. One of leverage 1 has nothing to undo."""
    left = 1 - leverage
    left[left < 1e-9] = 1
    return np.reciprocal(np.sqrt(left, out=left), out=left)
