"""Products of two curves: screening the pairs, and fitting the shapes of the likeliest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners.terms._axis import Axes, Axis
from sitr.learners.terms._instrument import Factor, Instrument
from sitr.learners.terms._prior import known_shape_evidence
from sitr.learners.terms._sum import Sum, fit_alone, main_shape
from sitr.learners.terms._tables import Tables
from sitr.nuisance._dictionary import CLIP
from sitr.rules._effect import Term
from sitr.smoothing._columns import Columns
from sitr.smoothing._sum_types import MOST_COLUMNS
from sitr.smoothing._sums import curve_products, standardised

_EXPECTED = 0.5  # the prior's expected number of products, for each expected plain term
_PROMISING = -3.0  # log odds. With less, a product would have almost no posterior weight.
_STEP = 0.25  # standard deviations either side of the mean, over which a guessed step rises
# The prior probability that a covariate has the same shape in a product as in its own term.
_OWN_SHAPE = 0.5


@dataclass(frozen=True)
class Product:
    sides: tuple[int, int]  # among the sum's axes
    axis: Axis
    share: float  # of the prior, after a penalty for having estimated the factor's shape
    second: Sum  # the fit of the factor's shape, given the other side

    @property
    def factor_error(self) -> Term:
        """The factor's posterior standard deviation, relative to its root mean square.

        It is relative because the other side sets the product's scale.
        """
        (axis,), fit = self.second.axes, self.second
        error = fit.error_at_knots(0)[:, None] * axis.bends
        squares = axis.information.squares(np.c_[fit.curves, error]).sum()
        return axis.term(error / np.sqrt(squares / axis.information.mass.sum() + TINY))


def _guesses(fit: Sum, axes: Axes) -> Array:
    """Return (M, 4) shapes of mean 0 and variance 1: a line, a step, a V, and the fitted curve."""
    knots, guesses = np.concatenate([axis.knots for axis in axes]), np.empty((axes.n_knots, 4))
    guesses[:, 0], guesses[:, 1] = knots.clip(-CLIP, CLIP), knots.clip(-_STEP, _STEP)
    guesses[:, 2] = np.abs(guesses[:, 0])
    for at in axes.spans:
        guesses[at, 3:] = main_shape(fit.curves[at])
    mass = axes.information.mass[:, None]
    total = axes.sums(mass)
    guesses -= (axes.sums(mass * guesses) / total)[axes.owner]
    variances = axes.sums(guesses * axes.information(guesses)) / total
    return guesses / np.sqrt(np.abs(variances) + TINY)[axes.owner]


def _pair_sums(
    instrument: Instrument, residual: Array, axes: Axes, guesses: Array, widths: Array
) -> Array:
    """Return the (K, G, G) scores of each two guesses' product, and then their variances."""
    scores = instrument.values * (instrument.weights * residual)[:, None]
    bins = [axis.bins for axis in axes]
    if scores.shape[1] == 1:
        squares = Columns(scores, squared=True)
    else:
        squares = Columns(np.einsum("nk,nk->n", scores, scores)[:, None] / scores.shape[1])
    return curve_products(bins, guesses, widths, [Columns(scores), squares], squared=True)


@dataclass(frozen=True)
class Pairs:
    """Score tests of a sum's residual for products of its plain terms, at a few fixed shapes."""

    fit: Sum
    residual: Array
    guesses: Array  # (M, 4)
    owner: Array  # (G,): the axis of each guess. A line has only the first.
    shares: Array  # (J, J): of the prior
    log_odds: Array  # (G, G), by pair of guesses. Each pair is there once.
    squares: Array  # (G, G): chi^2

    @classmethod
    def of(cls, fit: Sum, columns: Array) -> "Pairs":
        """`columns` is (J, C), and marks the user's columns that each plain term uses."""
        instrument, count, residual = fit.tables.instrument, len(columns), fit.residual()
        axes = fit.axes if count == len(fit.axes) else Axes(fit.axes.each[:count])
        widths = np.array([MOST_COLUMNS if axis.bends else 1 for axis in axes], np.int64)
        guesses, owner = _guesses(fit, axes), np.arange(count).repeat(widths)
        sums = _pair_sums(instrument, residual, axes, guesses, widths)
        # The variance is robust to heteroscedasticity, but at least half of the model-based one.
        even = instrument.freedom * fit.noise * fit.inflation.min()
        squares = np.einsum("kab,kab->ab", sums[:-1], sums[:-1]) / np.maximum(sums[-1], even / 2)
        if fit.correlation:
            effects = fit.axes.design_effects
            clustering = (effects(fit.correlation) / effects(0))[owner]
            squares /= np.maximum.outer(clustering, clustering).clip(1)

        # A pair has a higher prior probability if its members have large terms of their own.
        heredity = fit.sizes[:count] / (fit.sizes[:count] + 1) + 1 / count
        heredity /= heredity.sum()
        shares = np.triu(2 * _EXPECTED * heredity[:, None] * heredity * (columns @ columns.T == 0))
        each = (shares * fit.posterior.count / (widths[:, None] * widths))[owner][:, owner]
        log_odds, possible = np.full(each.shape, np.log(TINY)), each > 0
        evidence = known_shape_evidence(squares[possible], instrument.k)
        log_odds[possible] = np.log(each[possible]) + evidence
        return cls(fit, residual, guesses, owner, shares, log_odds, squares)

    def _odds(self, top: float) -> Array:
        return np.exp(np.maximum(self.log_odds - top, -200))

    def missed(self) -> float:
        """Return the posterior mean square, on the instrument, of products left in the residual.

        That includes a product that was fitted, but was improbable and so was mostly shrunk away.
        """
        # The guesses mostly approximate the same product, so they are averaged, and not added.
        fit, odds = self.fit, self._odds(top := max(0, self.log_odds.max()))
        inflation, instrument = fit.inflation[self.owner], fit.tables.instrument
        squares = np.vdot(odds, self.squares * np.minimum(inflation[:, None], inflation))
        squares /= odds.sum() + np.exp(-top)
        return float(squares / instrument.k * fit.noise / instrument.freedom)

    def against(self) -> float:
        """Return the log odds against there being products in the residual."""
        expected = self.shares.sum() * self.fit.posterior.count
        return float(expected - np.exp(self.log_odds.clip(-200, 0)).sum())

    def likeliest(self, fitted: Sequence[Product], most: int) -> list[Product]:
        """Fit up to `most` of the likeliest products, other than those already `fitted`."""
        fit, owner, top = self.fit, self.owner, self.log_odds.max()
        firsts = owner.searchsorted(np.arange(len(self.shares)))
        odds = np.add.reduceat(np.add.reduceat(self._odds(top), firsts), firsts, axis=1)
        odds *= (self.shares > 0) & (odds > np.exp(-150))
        for product in fitted:
            odds[tuple(sorted(product.sides))] = 0
        found, likeliest = [], np.argsort(-odds, axis=None, kind="stable")[:most]
        for left, right in (divmod(at, len(odds)) for at in likeliest.tolist()):
            if odds[left, right] and np.log(odds[left, right]) + top > _PROMISING:
                block = self.log_odds[owner == left][:, owner == right]
                share = self.shares[left, right]
                # The larger term goes first, so that the order of the columns does not matter.
                if fit.sizes[right] > fit.sizes[left]:
                    left, right, block = right, left, block.T
                guess = self.guesses[fit.axes.spans[right], block.max(axis=0).argmax(), None]
                factor = fit.tables.instrument.factor(fit.axes[right], guess)
                found.append(_shaped(fit, self.residual, (left, right), factor, share))
        return found


def _side(fit: Sum, j: int, instrument: Instrument, factor: Factor | None) -> Axis:
    (axis,) = instrument.axes([fit.axes[j].binned], factor)
    if not axis.bends:
        return axis
    return axis.including(main_shape(fit.curve(j)), _OWN_SHAPE * fit.probabilities[[j]])


def _shaped(
    fit: Sum, residual: Array, sides: tuple[int, int], guess: Factor, share: float
) -> Product:
    """Fit each side given the other. Estimating the second's shape lowers the product's prior."""
    instrument = fit.tables.instrument
    tables = Tables(instrument, residual, fit.tables.floor, 0 * fit.average, fit.noise)
    first = fit_alone(tables, [_side(fit, sides[0], instrument, guess)], passes=1)
    signal = instrument.signal(fit.axes[sides[0]], first.curves)[:, None]
    other = Instrument.of(instrument.binning, signal, instrument.weights)
    other = replace(other, spread=instrument.spread)
    second = fit_alone(Tables.of(other, residual), [_side(fit, sides[1], other, None)], passes=1)
    squares = np.vdot(second.curves, second.own_scores(0)) ** 2
    squares /= second.sizes[0] * second.units[0] ** 4 + TINY
    cost = max(0.0, float(known_shape_evidence(squares, 1)) - second.posterior.log_evidence)
    plain = fit.axes[sides[1]]
    curve = standardised(plain.information, second.curves) * np.sqrt(instrument.total)
    axis = _side(fit, sides[0], instrument, instrument.factor(plain, curve))
    return Product(sides, axis, share * np.exp(-min(cost, 300)), second)
