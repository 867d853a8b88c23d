"""Products of two curves: how likely each pair is, and what shape its second side has."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from sitr._arrays import TINY, row_dot, sums_by
from sitr._blocks import row_blocks, totals
from sitr._typing import Array
from sitr.learners.terms._axis import Axis
from sitr.learners.terms._design_effects import of_pairs
from sitr.learners.terms._prior import known_shape_evidence
from sitr.learners.terms._shapes import Shapes
from sitr.learners.terms._sum import Sum, fit_alone, main_shape, standardised
from sitr.learners.terms._tables import Tables
from sitr.nuisance._dictionary import CLIP
from sitr.rules._effect import Curve, Term
from sitr.trial._trial import Trial

_EXPECTED = 0.5  # products, for each covariate that is expected to have a term of its own
_MOST = 3  # pairs that are shaped at a time
_PROMISING = -3.0  # log odds. With less, a product would have next to no weight.
_STEP = 0.25  # standard deviations either side of the mean, over which a guessed step rises
_OWN_SHAPE = 0.5  # the probability that a side which matters alone keeps its shape


@dataclass(frozen=True)
class Product:
    sides: tuple[int, int]  # among the sum's axes
    axis: Axis
    share: float  # of the prior, less what the factor's shape costs
    factor_error: Term


def _guesses(fit: Sum, j: int) -> Term:
    knots = (axis := fit.axes[j]).knots
    shapes = [line := np.clip(knots, -CLIP, CLIP)]
    if len(axis.prior) > 1:
        shapes += [np.clip(knots, -_STEP, _STEP), np.abs(line), main_shape(fit.curves[j])]
    return standardised(fit.tables, axis.term(np.column_stack(shapes)))


def _pair_sums(block: Trial, guesses: Sequence[Term], signals: Array) -> list[Array]:
    """Return the (K, G, G) scores of each two guesses' product, and their (G, G) variances."""

    def sums(at: slice) -> tuple[Array, Array]:
        values = np.concatenate([guess(block.x[at]).T for guess in guesses], dtype=np.float32)
        *scores, squares = signals[at].T.astype(np.float32)
        products = np.array([values * each @ values.T for each in scores])
        return products, (values := values**2) * squares @ values.T

    return totals(map(sums, row_blocks(block.n)))


@dataclass(frozen=True)
class Pairs:
    """What a sum's residual says of each product of its plain terms, at a few guessed shapes."""

    fit: Sum
    guesses: list[Term]
    shares: Array  # (J, J): of the prior
    log_odds: Array  # (G, G), by pair of guesses. Each pair is there once.
    squares: Array  # (G, G): chi^2

    @classmethod
    def of(cls, fit: Sum, columns: Array) -> "Pairs":
        """`columns` are (J, C): those of the user's that each plain term uses."""
        rows, count = fit.tables.rows, len(columns)
        guesses = [_guesses(fit, j) for j in range(count)]
        signals = rows.apply(_in_errors, fit.left.signals, np.sqrt(fit.left.noise))
        scores, variances = rows.reduce(_pair_sums, guesses, signals).result()
        owner, plain = _owners(guesses), fit.tables.freedom / 2
        # Robust to uneven noise, and yet never far below what even noise would give.
        squares = (scores**2).sum(axis=0) / np.maximum(variances, plain * fit.inflation.min())
        squares /= of_pairs(fit.tables, fit.axes, fit.left)[np.ix_(owner, owner)]

        # Sides with large terms of their own are likelier to matter together.
        chances = fit.sizes[:count] / (fit.sizes[:count] + 1) + 1 / count
        chances /= chances.sum()
        shares = 2 * _EXPECTED * np.outer(chances, chances) * (columns @ columns.T == 0)
        each = np.triu(shares / np.outer(*[np.bincount(owner)] * 2))[np.ix_(owner, owner)]
        log_odds = np.log(each * fit.posterior.weighed.count + TINY)
        log_odds += known_shape_evidence(squares, len(scores))
        return cls(fit, guesses, shares, log_odds, squares)

    def missed(self) -> float:
        """Return the posterior mean square, on the instrument, of the products in the residual.

        One that was fitted, but doubted and so mostly left there, counts too.
        """
        # They are mostly guesses at one thing, so they are rivals.
        fit, chances = self.fit, softmax(np.r_[0, self.log_odds.ravel()])[1:]
        inflation = np.minimum.outer(*[fit.inflation[_owners(self.guesses)]] * 2)
        squares = chances @ (self.squares * inflation).ravel()
        return float(squares / fit.curves[0].shape[1] * fit.left.noise / fit.tables.freedom)

    def against(self) -> float:
        """Return the log odds against there being products in the residual."""
        expected = np.triu(self.shares).sum() * self.fit.posterior.weighed.count
        return float(expected - np.exp(self.log_odds.clip(max=0)).sum())

    def likeliest(self, fitted: Sequence[Product]) -> list[Product]:
        owner, top = _owners(self.guesses), self.log_odds.max()
        odds = sums_by(sums_by(np.exp(self.log_odds - top), owner).T, owner).T
        for product in fitted:
            odds[tuple(sorted(product.sides))] = 0
        found, likeliest = [], np.argsort(-odds, axis=None, kind="stable")[:_MOST]
        for left, right in zip(*np.unravel_index(likeliest, odds.shape), strict=True):
            if np.log(odds[left, right] + TINY) + top > _PROMISING:
                block = self.log_odds[np.ix_(owner == left, owner == right)]
                if self.fit.sizes[right] > self.fit.sizes[left]:  # not by the columns' order
                    left, right, block = right, left, block.T
                best = block.max(axis=0)
                guess = self.guesses[right].times(np.eye(len(best))[:, [best.argmax()]])
                found.append(_shaped(self.fit, (left, right), guess, self.shares[left, right]))
        return found


def _in_errors(signals: Array, error: float) -> Array:
    return signals / np.r_[np.full(signals.shape[1] - 1, error), error**2]


def _owners(guesses: Sequence[Term]) -> Array:
    return np.repeat(np.arange(len(guesses)), [guess.curve.values.shape[1] for guess in guesses])


def _signal(block: Trial, term: Term) -> Array:
    return row_dot(block.centred, term(block.x))


def _side(fit: Sum, j: int, tables: Tables, factor: Term | None) -> Axis:
    old = fit.axes[j]
    shapes = tables.shapes(old.direction) if len(old.knots) > 2 else Shapes.line(old.knots)
    (axis,) = tables.axes([old.direction], [shapes], factor)
    if len(axis.prior) == 1:
        return axis
    own = Curve(old.knots, main_shape(fit.curves[j]))(axis.knots)
    return axis.including(own, np.array([_OWN_SHAPE * fit.probabilities[j]]))


def _shaped(fit: Sum, sides: tuple[int, int], guess: Term, share: float) -> Product:
    """Fit each side given the other. Having chosen the second's shape counts against the term."""
    tables = Tables(fit.tables.rows, fit.left.values, fit.tables.weights)
    first = fit_alone(tables, [_side(fit, sides[0], tables, guess)], passes=1)
    left = first.effect.terms[0].sides[0]
    other = tables.on(tables.rows.by_row(_signal, left), tables.response)
    second = fit_alone(other, [_side(fit, sides[1], other, None)], passes=1)
    curve, (axis,) = second.curves[0], second.axes
    score = second.left.scores[0] + axis.information(curve)
    variance = axis.information.squares(curve)[0] * second.units[0] ** 2 + TINY
    squares = np.vdot(curve, score) ** 2 / variance
    cost = max(0.0, float(known_shape_evidence(squares, 1)) - second.posterior.weighed.log_evidence)
    factor = standardised(tables, axis.term(curve))
    # As a share of its mean square: a factor's size is the other side's to say.
    error = second.error_at_knots(0)[:, None] * (len(axis.prior) > 1)
    squares = axis.information.squares(np.c_[curve, error]).sum() / axis.information.mass.sum()
    doubt = axis.term(error / np.sqrt(squares + TINY))
    share *= np.exp(-min(cost, 300))
    return Product(sides, _side(fit, sides[0], tables, factor), share, doubt)
