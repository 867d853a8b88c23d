"""The terms from which the built-in baseline is chosen: lines, curves in one covariate, products."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from sitr._typing import Array

CLIP = 4.0  # standard deviations: keeps an outlier from ruling a product
_CURVED = 16  # covariates that are offered curves
_PAIRS = 80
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


@dataclass(frozen=True)
class Dictionary:
    """Terms in order: the linear ones, each covariate's curves, the products."""

    linear: Array  # covariates
    curves: dict[int, tuple[Array, Array]]  # covariate: knots, and curves at them
    pairs: Array  # (pairs, 2) covariates
    thresholds: Array  # the z^2 that each term must pass

    @classmethod
    def screen(cls, x: Array, y: Array) -> "Dictionary":
        """Keep the terms most related to y. The bar is far below the one that admits a term."""
        p, clipped = x.shape[1], np.clip(x, -CLIP, CLIP)
        y = y - y.mean()
        slopes = (y @ clipped) ** 2
        spread = (clipped**2).T @ clipped**2
        second = ((clipped.T * y) @ clipped) ** 2 * len(y) / np.maximum(spread, 1e-12)
        curves = {j: _curves(x[:, j]) for j in _strongest(slopes + np.diag(second), _CURVED)}
        pairs = np.column_stack(np.triu_indices(p, 1))
        main = np.isin(pairs, _strongest(slopes, 6)).all(axis=1)
        chosen = pairs[_strongest(np.where(main, np.inf, second[tuple(pairs.T)]), _PAIRS)]
        linear = _strongest(slopes, _LINEAR)
        # Each kind's bar grows as 2 log(its number): lines, which are the likeliest, get the lowest.
        thresholds = np.r_[
            np.full(len(linear), max(1.5, 2 * np.log(p / 5))),
            np.full(sum(c.shape[1] for _, c in curves.values()), 3 + 2 * np.log(p)),
            np.full(len(chosen), max(4.0, 2 * np.log(1 + len(pairs)))),
        ]
        return cls(linear, curves, chosen, thresholds)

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
        clipped = np.clip(x, -CLIP, CLIP)
        return np.hstack([*parts, clipped[:, self.pairs[:, 0]] * clipped[:, self.pairs[:, 1]]])

    def predict(self, x: Array, coefficients: Array) -> Array:
        """Return columns(x) @ coefficients, without forming the columns."""
        start = len(self.linear)
        total = x @ np.bincount(self.linear, coefficients[:start], x.shape[1])
        for j, (knots, curves) in self.curves.items():
            own = coefficients[start : start + curves.shape[1]]
            start += len(own)
            if own.any():
                total += np.interp(x[:, j], knots, curves @ own)
        products = np.zeros((x.shape[1],) * 2)
        products[tuple(self.pairs.T)] = coefficients[start:]
        clipped = np.clip(x, -CLIP, CLIP)
        return total + np.einsum("ij,ij->i", clipped @ products, clipped)

    def covariates_used(self, coefficients: Array) -> Array:
        owners = [np.full(curves.shape[1], j) for j, (_, curves) in self.curves.items()]
        single = np.concatenate([self.linear, *owners])
        used = coefficients != 0
        return np.union1d(single[used[: len(single)]], self.pairs[used[len(single) :]])
