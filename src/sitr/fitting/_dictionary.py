"""The built-in baseline's candidate terms: lines, curves in one covariate, and products."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from sitr._typing import Array

CLIP = 4.0  # standard deviations: keeps an outlier from ruling a product
_CURVED = 16  # covariates that are offered curves
_PAIRS = 80
_BENT, _BENT_PAIRS = 6, 30  # covariates whose steps and Vs enter products, and such products
_LINEAR = 200
_RANKS = np.r_[0, ndtr(np.linspace(-2.8, 2.8, 41)), 1]  # of the knots: dense in the tails too
_BENDS = np.array([8, 14, 18, 21, 24, 28, 34])  # knots near ranks .03, .16, .34, .5 and so on


def _curves(values: Array) -> tuple[Array, Array]:
    """Return knots for one covariate, and its candidate curves at them, (knots, curves)."""
    quantiles = np.sort(values)[np.round(_RANKS * (len(values) - 1)).astype(int)]
    knots, first, repeats = np.unique(quantiles, return_index=True, return_counts=True)
    if len(knots) <= 2:
        return knots, np.empty((len(knots), 0))
    if len(knots) <= 6:
        return knots, np.eye(len(knots))
    rank = ((_RANKS[first] + _RANKS[first + repeats - 1]) / 2)[:, None]
    x, bends = knots[:, None], quantiles[_BENDS]
    return knots, np.hstack(
        [
            np.clip(x, -2 * CLIP, 2 * CLIP) ** 2,
            np.abs(x - bends),
            x > bends[2:5],
            np.cos(np.pi * rank * np.arange(1, 6)),
        ]
    )


def _strongest(strength: Array, count: int) -> Array:
    return np.argsort(-strength, kind="stable")[:count]


def _factors(x: Array, bent: Array) -> Array:
    """Return what products are made of: each covariate, and a step and a V in those `bent`."""
    clipped = np.clip(x, -CLIP, CLIP)
    return np.hstack([clipped, np.clip(4 * x[:, bent], -1, 1), np.abs(clipped[:, bent]) - 0.8])


def _product_strength(factors: Array, y: Array) -> Array:
    """Return the squared covariance of y with each standardised product of two factors."""
    means = factors.T @ factors / len(y)
    variances = (factors**2).T @ factors**2 / len(y) - means**2
    return ((factors.T * y) @ factors) ** 2 / np.maximum(variances, 1e-6)


@dataclass(frozen=True)
class Dictionary:
    """Terms in order: the linear ones, each covariate's curves, the products."""

    linear: Array  # covariates
    curves: dict[int, tuple[Array, Array]]  # covariate: knots, and curves at them
    bent: Array  # covariates
    pairs: Array  # (pairs, 2) factors
    thresholds: Array  # the z^2 that each term must pass

    @classmethod
    def screen(cls, x: Array, y: Array) -> "Dictionary":
        """Keep the terms most related to y. The bar is far below the one that admits a term."""
        p, y = x.shape[1], y - y.mean()
        clipped = np.clip(x, -CLIP, CLIP)
        slopes = (y @ clipped) ** 2
        ranked = _strongest(slopes + (y @ clipped**2) ** 2 / 2, _CURVED)
        curves = {j: _curves(x[:, j]) for j in ranked}
        bent = np.array([j for j in ranked if len(curves[j][0]) > 2][:_BENT], int)

        owner = np.r_[np.arange(p), bent, bent]
        pairs = np.column_stack(np.triu_indices(len(owner), 1))
        pairs = pairs[owner[pairs[:, 0]] != owner[pairs[:, 1]]]
        strength = _product_strength(_factors(x, bent), y)[tuple(pairs.T)]
        strength[np.isin(pairs, ranked[:6]).all(axis=1)] = np.inf
        is_plain = pairs[:, 1] < p
        plain = pairs[is_plain][_strongest(strength[is_plain], _PAIRS)]
        other = pairs[~is_plain][_strongest(strength[~is_plain], _BENT_PAIRS)]
        linear = _strongest(slopes, _LINEAR)
        # Each kind's bar grows as 2 log(its number). Lines are the likeliest, and get the lowest.
        thresholds = np.r_[
            np.full(len(linear), max(1.5, 2 * np.log(p / 5))),
            np.full(sum(c.shape[1] for _, c in curves.values()), 3 + 2 * np.log(p)),
            np.full(len(plain), max(4.0, 2 * np.log(1 + is_plain.sum()))),
            np.full(len(other), 2 + 2 * np.log(1 + len(pairs))),
        ]
        return cls(linear, curves, bent, np.vstack([plain, other]), thresholds)

    def columns(self, x: Array) -> Array:
        """Return every term's values, (n, terms)."""
        parts = [x[:, self.linear]]
        for j, (knots, curves) in self.curves.items():
            if curves.shape[1]:
                position = np.interp(x[:, j], knots, np.arange(len(knots)))
                cell = np.minimum(position.astype(int), len(knots) - 2)
                parts.append(
                    curves[cell] + np.diff(curves, axis=0)[cell] * (position - cell)[:, None]
                )
        factors = _factors(x, self.bent)
        return np.hstack([*parts, factors[:, self.pairs[:, 0]] * factors[:, self.pairs[:, 1]]])

    def predict(self, x: Array, coefficients: Array) -> Array:
        """Return columns(x) @ coefficients, without forming the columns."""
        start, x = len(self.linear), np.asfortranarray(x)  # The work goes column by column.
        total = x @ np.bincount(self.linear, coefficients[:start], x.shape[1])
        for j, (knots, curves) in self.curves.items():
            own = coefficients[start : start + curves.shape[1]]
            start += len(own)
            if own.any():
                total += np.interp(x[:, j], knots, curves @ own)
        factors, used = _factors(x, self.bent), coefficients[start:] != 0
        left, right = self.pairs[used].T
        return total + (factors[:, left] * factors[:, right]) @ coefficients[start:][used]

    def covariates_used(self, coefficients: Array, p: int) -> Array:
        owners = [np.full(curves.shape[1], j) for j, (_, curves) in self.curves.items()]
        single = np.concatenate([self.linear, *owners])
        used = coefficients != 0
        paired = np.r_[np.arange(p), self.bent, self.bent][self.pairs[used[len(single) :]]]
        return np.union1d(single[used[: len(single)]], paired)
