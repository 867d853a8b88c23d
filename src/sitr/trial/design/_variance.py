"""The variance of anything that is estimated from a trial: a cluster-robust sandwich.

Every statistic here is, to first order, a sum over rows of a known *loading* times a residual.
Those terms of the influence function are summed by independent unit, with Bell and McCaffrey's
correction for leverage.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.special import ndtri, stdtr

from sitr._arrays import TINY
from sitr._blocks import rows_at_once, totals
from sitr._typing import Array
from sitr.smoothing._columns import Columns, column_values, mixed_values
from sitr.smoothing._rows import slope_sums
from sitr.trial.design._centring import WithinStrata
from sitr.trial.design._design import Design, leverage_factor
from sitr.trial.design._estimate import Estimate, critical_value
from sitr.trial.design._units import Positions, UnitBlock

_OVERLAP_UNITS = 10_000  # give a correlation between two slopes' errors to about 0.01
_ADDED_EVENTS = 2  # as in Agresti and Caffo's interval for a difference of proportions


def _column_squares(values: Array) -> Array:
    return np.einsum("nj,nj->j", values, values)


def _add_upper_products(total: Array, values: Array) -> None:
    """Add the upper triangle of values'values, in place if `total` is stored by column."""
    by_column = values.flags.f_contiguous
    summed = dsyrk(1, values if by_column else values.T, 1, total, by_column, overwrite_c=True)
    if summed is not total:
        total[:] = summed


def tail_sums(weights: Array, residual: Array) -> Array:
    """Return the sums over rows that tell how heavy a residual's tails are."""
    sizes = weights * np.abs(residual)
    return np.array([sizes @ sizes, sizes.sum()])


def _spread(block: UnitBlock, loading: Array, correlation: float) -> Array:
    """Return the (2, 2, J) sums that `_allowances` needs, for residuals of variance 1.

    The first axis is by row, and then by unit. The second is the sum of their expected
    contributions to the variance, and then the sum of the squares of those.
    """
    squares = loading**2
    fourth = _column_squares(squares) if block.groups is None else block.totals(squares**2)
    by_row = by_unit = block.totals(squares), fourth
    if block.units is not None:
        parts = block.expected_variance(loading, correlation)
        by_unit = parts.sum(axis=0), _column_squares(parts)
    return np.array([by_row, by_unit])


def _allowances(counts: Array, tails: Array, spread: Array) -> tuple[Array, Array]:
    """Return the variance to add for rare events, and the degrees of freedom, each (J,).

    With a rare or skewed outcome, an arm that happens to have few large values has too small a
    variance just when its mean is most in error. So the variance of two more events is added. An
    event's size is estimated from the residuals' tails: it is 1 for a rare binary outcome, and 0
    for a normal one. The degrees of freedom are Satterthwaite's, as in Imbens and Kolesar.
    """
    n, squared_weights, n_units = counts
    variance, mean = tails[0] / squared_weights, tails[1] / n
    squared_event = max(0, (2 * variance / (mean + TINY)) ** 2 - 2 * np.pi * variance)
    (by_row, fourth_by_row), (total, fourth) = spread
    allowance = _ADDED_EVENTS * squared_event * (fourth_by_row / (by_row + TINY))
    freedom = np.where(total > 0, total**2 / (fourth + TINY), n_units)
    return allowance, np.maximum(freedom - 1, 1)


@dataclass(frozen=True)
class MeanTerms:
    """A block's terms in J means for each of its groups: share * fitted + residual * loading."""

    block: UnitBlock
    share: Array  # (rows,): sums to 1 over all of a group's rows in the trial
    fitted: Array  # (rows, J), which is overwritten
    # (rows, J) for the row's own group, or (rows, groups * J) for every group. Also overwritten.
    loading: Array
    first: int = 0  # the block's first group, among the trial's


@dataclass(frozen=True)
class UnitSums:
    """The sums over some units that give J weighted means and their covariance. They add."""

    value: Array  # (J,): these rows' part of each mean
    centre: Array  # (J,): a provisional estimate of the means, to avoid cancellation in `products`
    products: Array  # (J, J): the cross products of the units' influence terms, about `centre`
    cross: Array  # (J, groups): of those terms with the units' shares of each group's weight
    shares: Array  # (groups, groups): of those shares with each other
    tails: Array  # from `tail_sums`
    spread: Array  # from `_spread`
    least: Array  # (J,): a floor for the variance, that of one event. See `Trial.least_variance`.
    counts: Array  # `Design.counts`

    @classmethod
    def of(
        cls,
        design: Design,
        terms: Iterable[MeanTerms],
        shape: tuple[int, int],
        residual: Array,
        restoring: Array | None = None,
        least_variance: Array | None = None,
    ) -> "UnitSums":
        """Sum the blocks' terms. `shape` is the number of groups, and of means in each.

        `restoring` is an (n,) factor that corrects each residual for leverage.
        """
        correlation, (count, width) = design.correlation(residual, design.w), shape
        value, centre, least = np.zeros((3, count, width))
        spread, tails, guessed = np.zeros((2, 2, *shape)), np.zeros(2), np.zeros(count, bool)
        products = np.zeros((value.size, value.size), order="F")
        cross, squares = np.zeros((value.size, count)), np.zeros((count, count))
        for each in terms:
            block, share, fitted, loading = each.block, each.share, each.fitted, each.loading
            rows, at = block.rows, slice(each.first, each.first + block.n_groups)
            loaded = block if loading.shape[1] == width else UnitBlock(rows, block.units)
            left, shares = residual[rows], block.unit_sums(share[:, None])
            tails += tail_sums(design.w[rows], left)
            part = (block.totals(fitted, share) + loaded.totals(loading, left)).reshape(-1, width)
            value[at] += part
            if not guessed[at].all():
                new = ~guessed[at] & ((mass := shares.sum(axis=0)) > 0)
                centre[at][new], guessed[at][new] = part[new] / mass[new, None], True
            spread[:, :, at] += _spread(loaded, loading, correlation).reshape(2, 2, -1, width)
            if least_variance is not None:
                least[at] += loaded.totals(loading**2, least_variance[rows]).reshape(-1, width)
            fitted -= centre[each.first if block.groups is None else block.groups]
            fitted *= share[:, None]
            left = left[:, None] if restoring is None else (left * restoring[rows])[:, None]
            loading *= design.restored(left, rows)
            errors = loaded.unit_sums(loading)
            errors += block.unit_sums(fitted)
            factor = leverage_factor(shares)
            errors *= factor if block.n_groups == 1 else factor.repeat(width, axis=1)
            shares, means = shares * factor, slice(at.start * width, at.stop * width)
            _add_upper_products(products[means, means], errors)
            cross[means, at] += errors.T @ shares
            squares[at, at] += shares.T @ shares
        products += np.triu(products, 1).T
        sums = tails, spread.reshape(2, 2, -1), least.ravel(), design.counts
        return cls(value.ravel(), centre.ravel(), products.T, cross, squares, *sums)

    def _about(self, centre: Array) -> tuple[Array, Array]:
        """Return new `products` and `cross`, of the errors about another centre."""
        count = len(self.shares)
        move = np.eye(count).repeat(len(centre) // count, axis=0) * (self.centre - centre)[:, None]
        step = move @ self.shares
        halfway = self.cross + step / 2
        products = np.hstack([halfway, move]) @ np.hstack([move, halfway]).T
        products += self.products
        return products, self.cross + step

    def __add__(self, other: "UnitSums") -> "UnitSums":
        products, cross = other._about(self.centre)
        return replace(
            self,
            value=self.value + other.value,
            products=np.add(self.products, products, out=products),
            cross=self.cross + cross,
            shares=self.shares + other.shares,
            tails=self.tails + other.tails,
            spread=self.spread + other.spread,
            least=self.least + other.least,
            counts=self.counts + other.counts,
        )

    def estimate(self) -> Estimate:
        """Return the means, given the sums of the whole trial."""
        allowance, freedom = _allowances(self.counts, self.tails, self.spread)
        covariance = self._about(self.value)[0]
        # The squared standard error is at least the variance of half an event, as in Haldane and
        # Anscombe's correction. Confidence intervals and tests add the whole allowance.
        observed = np.diag(covariance).copy()
        reported = np.maximum(observed, np.maximum(allowance / _ADDED_EVENTS / 2, self.least))
        cautious = np.maximum(observed + allowance, _ADDED_EVENTS * self.least)
        np.fill_diagonal(covariance, cautious)
        return Estimate(self.value, covariance, freedom, surplus=cautious - reported)


def window_errors(
    design: Design, loadings: Iterable[tuple[Positions, Array]], residual: Array, least: float
) -> list[Estimate]:
    """Return the sum of loading * residual, with its covariance, for each window of rows.

    `loadings` gives each window's rows and their (rows, J) loadings. The (n,) residual is out of
    fold, and its variance is taken to be at least `least` in every window.
    """
    tails, correlation = tail_sums(design.w, residual), design.correlation(residual, design.w)
    sums = []
    for rows, loading in loadings:
        spread = _spread(design.among(rows), loading, correlation)
        allowance, freedom = _allowances(design.counts, tails, spread)
        covariance = design.covariance(loading * residual[rows, None], rows)
        allowance = np.maximum(allowance, least * _column_squares(loading) - np.diag(covariance))
        sums.append(Estimate(residual[rows] @ loading, covariance + np.diag(allowance), freedom))
    return sums


def sandwich_errors(
    sandwiches: Array, effective_rows: Array, counts: Array, tails: Array, least: float
) -> list[Estimate]:
    """Return the covariances and degrees of freedom of m local fits to independent rows.

    `sandwiches` are their (2, m, J, J) covariances: from the residuals, and for a residual variance
    of 1. `effective_rows` are their effective sample sizes, and `least` is as in `window_errors`.
    """
    fits, rows = [], effective_rows * counts[0] / counts[1]
    for covariance, plain, count in zip(*sandwiches, rows, strict=True):
        spread = np.array([[np.diag(plain), np.diag(plain) ** 2 / count]] * 2)
        allowance, freedom = _allowances(counts, tails, spread)
        allowance = np.maximum(allowance, np.diag(least * plain - covariance))
        fits.append(Estimate(0 * allowance, covariance + np.diag(allowance), freedom))
    return fits


@dataclass(frozen=True)
class Slopes:
    """Regressions of one response on each of J columns alone."""

    z: Array  # (J,): standard normal where the true slope is 0
    dispersion: Array  # (J,): the sum of squares that a column is expected to explain by chance
    freedom: Array  # (J,): the degrees of freedom of `dispersion`
    # gives the (units, J) influence terms of an evenly spaced sample of units
    terms: Callable[[], Array]


@dataclass(frozen=True)
class Regressions:
    """Simple regressions among J + 1 centred linear combinations of some columns.

    The last combination is the response, and each of the others in turn is the regressor.
    """

    mixture: Array  # (J + 1, columns)
    score: Array  # (J,): each regressor's weighted product with the response
    size: Array  # (J,): each regressor's weighted sum of squares

    def sums(
        self, design: Design, columns: Sequence[Columns], weights: Array
    ) -> tuple[Array, Array]:
        slope = self.score / self.size
        return slope_sums(columns, weights, self.mixture, slope, self.size), design.counts

    def _terms(
        self, design: Design, block: UnitBlock, values: Array, w: Array
    ) -> tuple[Array, Array]:
        """Return the loadings and the units' influence terms, given (rows, J + 1) combinations."""
        regressors = values[:, :-1]
        loading = regressors * w[block.rows, None]
        errors = loading * (values[:, -1:] - regressors * (self.score / self.size))
        errors = block.unit_sums(design.restored(errors, block.rows))
        return loading, errors * leverage_factor(block.unit_sums(loading * regressors / self.size))

    @property
    def _best(self) -> int:
        return int(np.argmax(self.score**2 / self.size))

    def by_rows(
        self, design: Design, columns: Sequence[Columns], weights: Array, sums: tuple[Array, Array]
    ) -> Slopes:
        """Test the slopes, for independent rows.

        `sums` are over all rows, whereas `columns` may be only a sample.
        """
        (parts, counts), some = sums, slice(0, None, design.n // _OVERLAP_UNITS or 1)

        def sample() -> Array:
            values = self.mixture @ column_values(columns, some)
            return self._terms(design, UnitBlock(some, None), values.T, weights)[1]

        spread = np.array([parts[:2]] * 2)
        return self._slopes(parts[2], spread, parts[3:, self._best], counts, sample)

    def by_units(
        self, design: Design, columns: Sequence[Columns], weights: Array, centre: bool = False
    ) -> Slopes:
        """Test the slopes, for a trial with clusters or strata.

        With `centre`, the columns are first centred within strata.
        """
        best, width, kept = self._best, max(self.mixture.shape), []
        misfit = self.mixture[-1] - self.score[best] / self.size[best] * self.mixture[best]
        misfit = mixed_values(columns, misfit)
        misfit = design.centre(misfit, weights) if centre else misfit
        tails = tail_sums(weights, misfit)
        np.divide(np.multiply(misfit, weights, out=misfit), design.w, out=misfit)
        correlation = design.correlation(misfit, design.w)
        sampled = design.to_rows(
            np.arange(design.n_units) % (design.n_units // _OVERLAP_UNITS or 1) == 0
        )

        def mixtures(rows: Positions) -> Array:
            return (self.mixture @ column_values(columns, rows)).T

        def sums(block: UnitBlock, values: Array) -> tuple[Array, Array]:
            loading, errors = self._terms(design, block, np.asfortranarray(values), weights)
            kept.append(errors[block.unit_sums(sampled[block.rows, None])[:, 0] > 0])
            return _column_squares(errors), _spread(block, loading, correlation)

        if centre:
            within = WithinStrata(design, mixtures, width, weights)
            squares, spread = totals(sums(block, values) for block, _, values in within)
        else:
            blocks = design.unit_blocks(rows_at_once(width))
            squares, spread = totals(sums(block, mixtures(block.rows)) for block in blocks)
        return self._slopes(squares, spread, tails, design.counts, partial(np.vstack, kept))

    def _slopes(
        self,
        squares: Array,
        spread: Array,
        tails: Array,
        counts: Array,
        sample: Callable[[], Array],
    ) -> Slopes:
        allowance, freedom = _allowances(counts, tails, spread)
        # An indicator of one or two rows fits them exactly, so its sandwich variance is near 0. The
        # pooled residual variance gives a floor.
        least = tails[0] / counts[1] * spread[1, 0] / freedom
        variance = np.maximum(squares + allowance, least)
        t = self.score / np.sqrt(variance + TINY)
        z = -np.sign(t) * ndtri(np.maximum(stdtr(freedom, -np.abs(t)), TINY))
        # Few degrees of freedom raise the dispersion, by the factor that widens a 95% t interval.
        stretch = critical_value(freedom, 0.95) / critical_value(np.inf, 0.95)
        return Slopes(z, variance * stretch**2 / self.size, freedom, sample)


def simple_slopes(design: Design, columns: Array, response: Array, sizes: Array) -> Slopes:
    """Regress an (n,) response on each of (n, J) centred columns, with sums of squares `sizes`."""
    each = Regressions(np.eye(len(sizes) + 1), design.w * response @ columns, sizes)
    given = design, [Columns(columns), Columns(response[:, None])], design.w
    if design.units is not None or design.strata is not None:
        return each.by_units(*given)
    return each.by_rows(*given, each.sums(*given))
