"""The built-in baseline's candidate terms: lines, curves in one covariate, and products.

A *factor* is a shape of one covariate, numbered shape * p + covariate, where p counts every
level of a text column. A *term* is the product of two factors, numbered
first * (all factors) + second. Factor 0 is the constant 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.special import ndtr

from sitr._typing import Array
from sitr.rules._effect import Curve, Term
from sitr.trial._one_hot import OneHot

CLIP = 4.0  # standard deviations: keeps an outlier from dominating a product
# The quantiles at which a shape may bend or step. They reach into the tails.
_RANKS = ndtr(np.array([-1.96, -1, -0.42, 0, 0.42, 1, 1.96]))
# The most that the screen keeps of each kind of term. These bound the time, and matter only with
# more than about ten covariates.
_LINES, _CURVED, _PRODUCTS, _BENT, _BENT_PRODUCTS = 200, 16, 80, 6, 30
_HALF_WAVE = -1.35  # tanh of this times x is within 0.03 of cos(pi Phi(x)), and far quicker
_KNOTS = 33  # evenly spaced, at which a saved curve follows its shapes
_EXPECTED = 3  # the prior expected number of true terms of each kind


class _Covariate:
    def __init__(self, x: Array, quantiles: Array):
        self.x = np.ascontiguousarray(x)
        self.quantiles = quantiles
        self._waves = [np.ones(1, x.dtype)]

    def wave(self, j: int) -> Array:
        """Return about cos(pi j rank) for a normal covariate, by Chebyshev's recurrence."""
        while len(known := self._waves) <= j:
            known.append(2 * known[1] * known[-1] - known[-2] if len(known) > 1 else self._half())
        return known[j]

    def _half(self) -> Array:
        """Return the tanh by way of exp, which numpy has in vector form on more processors."""
        return 1 - 2 / (1 + np.exp((2 * _HALF_WAVE * self.x).clip(None, 80)))


_SHAPES: list[Callable[[_Covariate], Array]] = [
    lambda c: np.ones(len(c.x)),
    lambda c: c.x,
    # This and the next two have variance near 1, and form products.
    lambda c: c.x.clip(-CLIP, CLIP),
    lambda c: (4 * c.x).clip(-1, 1),
    lambda c: (np.minimum(np.abs(c.x), CLIP) - 0.8) / 0.6,
    lambda c: np.minimum(c.x**2, 4 * CLIP**2),
    *(partial(lambda j, c: np.abs(c.x - c.quantiles[j]), j) for j in range(len(_RANKS))),
    *(partial(lambda j, c: c.x > c.quantiles[j], j) for j in (2, 3, 4)),
    *(partial(_Covariate.wave, j=j) for j in range(2, 6)),
]
_LINE, _CLIPPED, _STEP, _VEE, _FIRST_CURVE = 1, 2, 3, 4, 5


def _strongest(strength: Array, count: int) -> Array:
    size = np.abs(strength)
    near = np.flatnonzero(size >= (np.partition(size, -count)[-count] if count < len(size) else 0))
    return near[np.argsort(-size[near], kind="stable")[:count]]


@dataclass(frozen=True)
class Dictionary:
    """The shapes of each covariate. It is made from the covariates alone, without the outcome."""

    one_hot: OneHot
    quantiles: Array  # (ranks, p)
    can_bend: Array  # (p,): whether a covariate is a number with more than two values
    ends: Array  # (2, p): each covariate's minimum and maximum

    @classmethod
    def of(cls, x: Array, one_hot: OneHot) -> "Dictionary":
        ordered, ranks = np.sort(one_hot.expand(x), axis=0), (_RANKS * len(x)).astype(int)
        distinct = 1 + np.count_nonzero(np.diff(ordered, axis=0), axis=0)
        quantiles = (ordered[ranks] + ordered[-1 - ranks[::-1]]) / 2
        return cls(one_hot, quantiles, (distinct > 2) & ~one_hot.is_level, ordered[[0, -1]])

    def columns(
        self, x: Array, terms: Array, less: Array | float = 0, out: Array | None = None
    ) -> Array:
        """Return the terms' values, (terms, n), less a number for each."""
        p, column = len(self.can_bend), partial(self.one_hot.column, x)
        values = np.empty((len(terms), len(x)), x.dtype) if out is None else out
        covariate = cache(lambda j: _Covariate(column(j), self.quantiles[:, j].astype(x.dtype)))
        paired = cache(factor := lambda f: _SHAPES[f // p](covariate(f % p)))
        centres = np.broadcast_to(less, len(terms)).tolist()
        for row, term, centre in zip(values, terms.tolist(), centres, strict=True):
            first, second = divmod(term, len(_SHAPES) * p)
            np.subtract(paired(first) * paired(second) if first else factor(second), centre, row)
        return values

    def _curve(self, factors: Array, coefficients: Array) -> Term:
        """Return a sum of one covariate's shapes."""
        p = len(self.can_bend)
        j = factors[0] % p
        knots, turns = self.ends[:, j], self.quantiles[:, j]
        if self.can_bend[j]:
            # Rounded, so that neither end is a patient's own value.
            low, high = (knots + np.array([-0.1, 0.1])).round(1).clip(-2 * CLIP, 2 * CLIP)
            turns = np.r_[turns + 1e-9, turns + 2e-9, -0.25, 0, 0.25].clip(low, high)
            knots = np.union1d(np.linspace(low, high, _KNOTS), turns)
        covariate = _Covariate(knots, self.quantiles[:, j])
        values = coefficients @ np.array(
            [_SHAPES[shape](covariate) for shape in factors // p], float
        )
        return Term(self.one_hot.directions(j), Curve(knots, values[:, None]))

    def as_curves(self, terms: Array, coefficients: Array) -> tuple[Term, ...]:
        """Return a sum of terms as one line, a curve in each covariate, and products of two."""
        p, curves = len(self.can_bend), []
        first, second = np.divmod(terms, len(_SHAPES) * p)
        if (lines := (first == 0) & (second // p == _LINE)).any():
            slopes = np.bincount(second[lines] % p, coefficients[lines], p)
            reach = np.abs(slopes) @ (np.abs(self.ends).max(axis=0) + 1) * np.array([-1, 1])
            curves.append(Term(self.one_hot.direction(slopes), Curve(reach, reach[:, None])))
        groups = np.where(lines, -1, first * p + second % p)
        for group in np.unique(groups[~lines]):
            curve = self._curve(second[groups == group], coefficients[groups == group])
            factor = self._curve(np.array([group // p]), np.ones(1)) if group >= p else None
            curves.append(replace(curve, factor=factor))
        return tuple(curves)

    def lines(self, covariates: Array) -> Array:
        """Return the numbers of the linear terms of some covariates."""
        return _LINE * len(self.can_bend) + covariates

    def uses(self, terms: Array) -> Array:
        """Mark the covariates that are in any of the terms."""
        p = len(self.can_bend)
        factors = np.concatenate(np.divmod(terms, len(_SHAPES) * p))
        return np.isin(np.arange(p), factors[factors > 0] % p)

    def screen(self, x: Array, signal: Array) -> tuple[Array, Array]:
        """Return the terms most related to an (n,) centred signal, and the z^2 that each must pass.

        That threshold is twice the prior log odds against the term, so it is higher for a kind of
        term that has many members.
        """
        p, clipped = len(self.can_bend), np.clip(self.one_hot.expand(x), -CLIP, CLIP)
        slopes = signal @ clipped
        ranked = _strongest((slopes**2 + (signal @ clipped**2) ** 2 / 2) * self.can_bend, _CURVED)
        ranked = ranked[self.can_bend[ranked]]
        curves = p * np.arange(_FIRST_CURVE, len(_SHAPES))[:, None] + ranked
        bent = ranked[:_BENT]
        factors = np.r_[_CLIPPED * p + np.arange(p), _STEP * p + bent, _VEE * p + bent]
        values = self.columns(x, factors, out=np.empty((len(factors), len(x)), np.float32))
        products = (values * (signal / (np.abs(signal).max() or 1)).astype(np.float32)) @ values.T
        source = self.one_hot.source[factors % p]
        left, right = np.nonzero(np.triu(source[:, None] != source))
        # A product of prognostic covariates may show only once their own terms are in.
        likely = np.isin(factors, _CLIPPED * p + bent)
        strength = np.where(likely[left] & likely[right], np.inf, products[left, right])
        pairs, plain = factors[left] * len(_SHAPES) * p + factors[right], right < p
        kinds = [
            (_LINE * p + _strongest(slopes, _LINES), p),
            (curves.ravel(), len(curves) * self.can_bend.sum()),
            (pairs[plain][_strongest(strength[plain], _PRODUCTS)], plain.sum()),
            (pairs[~plain][_strongest(strength[~plain], _BENT_PRODUCTS)], len(pairs)),
        ]
        thresholds = [
            np.full(len(terms), 2 * np.log(1 + size / _EXPECTED)) for terms, size in kinds
        ]
        return np.concatenate([terms for terms, _ in kinds]), np.concatenate(thresholds)
