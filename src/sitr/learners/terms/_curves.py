"""The posteriors of several axes' curves, given what the data say of each beside the others.

A curve is 0, or else f = atom b + components c, with b ~ N(0, s^2) and c ~ N(0, t^2 variances) for
each of its K columns. Given the atom, s and t all is normal, so the posterior is a finite mixture.
Everything is in standard errors. Below, J counts axes, A atoms, R components, S sizes and T
deviations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.learners.terms._axis import SHARED, Axis, KnotProducts

SIZES = 0.4 * 2.5 ** np.arange(10)  # s: from too small to be seen, to far beyond doubt
_DEVIATIONS = np.r_[0, SIZES]  # t
# Each size's three positions in those: none, a sixth of the size, and as much
_PAIRED = np.maximum(np.c_[0 * SIZES, np.arange(len(SIZES))[:, None] + [-1, 1]], 0).astype(int)
_LOG_PAIRED = np.log([0.7, 0.15, 0.15])
_BY_DEVIATION = 1.0 * (_PAIRED.ravel() == np.arange(len(_DEVIATIONS))[:, None])
# A shape that rests on a few large residuals explains more by chance than normal noise would. Its
# log prior pays for that, at two standard deviations of its score.
_WARY = 2**2 / 2


def _padded(arrays: Sequence[Array], fill: float = 0.0) -> Array:
    stack = np.full((len(arrays), *np.max([each.shape for each in arrays], axis=0)), fill, float)
    for room, each in zip(stack, arrays, strict=True):
        room[tuple(map(slice, each.shape))] = each
    return stack


@dataclass(frozen=True)
class Likelihood:
    """Of J curves, each given the others at their posterior means."""

    axes: Sequence[Axis]
    overlap: Array  # (J, A, R): of atoms with components
    variances: Array  # (J, T, R): of each deviation
    log_prior: Array  # (J, T, A): of each atom, less any allowance for large residuals
    by_component: Array  # (J, R, K): the scores
    by_atom: Array  # (J, A, K): the scores of what the components leave of each atom
    left: Array  # (J, A): the information on that

    @classmethod
    def of(
        cls, axes: Sequence[Axis], scores: Sequence[Array], meats: Sequence[KnotProducts]
    ) -> "Likelihood":
        """`scores` are (m, K). `meats` give their variances, by the rows' own residuals."""
        each, k = [], scores[0].shape[1]
        for axis, score, meat in zip(axes, scores, meats, strict=True):
            overlap = axis.atoms.T @ axis.information(axis.components)
            by_component = axis.components.T @ score
            left = axis.atoms.any(axis=0) - row_dot(overlap, overlap)
            variances = _DEVIATIONS[:, None] ** 2 * axis.variances
            of_waves = variances / (1 + variances) @ (meat.squares(axis.components) - 1)
            excess = np.maximum(meat.squares(axis.atoms) - 1, 0) + np.maximum(of_waves, 0)[:, None]
            log_prior = np.log(axis.prior + TINY) - _WARY * k * excess
            by_atom = axis.atoms.T @ score - overlap @ by_component
            each.append((overlap, variances, log_prior, by_component, by_atom, left.clip(0)))
        fills = (0, 0, -np.inf, 0, 0, 0)
        return cls(axes, *map(_padded, zip(*each, strict=True), fills))

    def posterior(self, scores: Array, information: Array) -> "Mixture":
        """The shared components have these (J, r, K) scores and (J, r) information instead."""
        shared, k = information.shape[1], scores.shape[2]
        scores = np.concatenate([scores, self.by_component[:, shared:]], axis=1)
        information = np.hstack([information, np.ones(self.by_component[:, shared:, 0].shape)])
        free = 1 / (1 + information[:, None] * self.variances)  # what a deviation leaves to atoms
        spread = self.variances * free
        of_deviation = (spread @ row_dot(scores, scores)[:, :, None])[:, :, 0]
        of_deviation += k * np.log(free).sum(axis=2)
        turned = self.overlap.swapaxes(1, 2)
        seen = self.left[:, None] + (free * information[:, None]) @ turned**2
        by_atom = (free[:, None] * scores.swapaxes(1, 2)[:, :, None]) @ turned[:, None]
        by_atom += self.by_atom.swapaxes(1, 2)[:, :, None]  # (J, K, T, A)
        squares = np.einsum("jkta,jkta->jta", by_atom, by_atom)[:, _PAIRED]

        precision = seen[:, _PAIRED] + SIZES[:, None, None] ** -2  # of b, (J, S, 3, A)
        logs = squares / precision - k * np.log(precision) - 2 * k * np.log(SIZES)[:, None, None]
        logs /= 2
        logs += (self.log_prior + of_deviation[:, :, None] / 2)[:, _PAIRED]
        of_line = logs[:, :, 0, 0] - np.log([axis.prior[0] for axis in self.axes])[:, None]
        logs += _LOG_PAIRED[:, None]
        logs -= (top := logs.max(axis=(2, 3), keepdims=True))
        odds = np.exp(np.maximum(logs, -100, out=logs), out=logs)
        total = odds.sum(axis=(2, 3), keepdims=True)
        evidence = np.stack([of_line, (top + np.log(total))[:, :, 0, 0]], axis=1)
        given = scores, information, free, spread, by_atom, squares, precision
        return Mixture(self, *given, np.divide(odds, total, out=odds), evidence)


@dataclass(frozen=True)
class Mixture:
    """The posterior for each size, before the sizes' own prior is known."""

    likelihood: Likelihood
    scores: Array  # (J, R, K)
    information: Array  # (J, R)
    free: Array  # (J, T, R)
    spread: Array  # (J, T, R): the deviation's variances, given b
    by_atom: Array  # (J, K, T, A)
    squares: Array  # (J, S, 3, A)
    precision: Array  # (J, S, 3, A)
    shares: Array  # (J, S, 3, A): within each size
    evidence: Array  # (J, 2, S): log Bayes factors of a plain line, and of any curve

    def given(self, sizes: Array) -> "Curves":
        """`sizes` are the posterior probabilities that go with `evidence`."""
        weights = self.shares * sizes[:, 1, :, None, None]
        weights[:, :, 0, 0] += sizes[:, 0]

        def by_deviation(values: Array) -> Array:
            return _BY_DEVIATION @ values.reshape(len(values), -1, values.shape[3])

        kept = weights / self.precision
        second = by_deviation(kept + kept * self.squares / self.precision / self.by_atom.shape[1])
        first = by_deviation(kept)[:, None] * self.by_atom
        given = self.likelihood, self.scores, self.information, self.free, self.spread
        return Curves(*given, by_deviation(weights), first, second)


@dataclass(frozen=True)
class Curves:
    """The posterior."""

    likelihood: Likelihood
    scores: Array
    information: Array
    free: Array
    spread: Array
    weights: Array  # (J, T, A): each member's probability
    first: Array  # (J, K, T, A): that times the mean of b
    second: Array  # (J, T, A): that times the mean square of one column of b

    @cached_property
    def _from_atoms(self) -> Array:
        """(J, K, T, R): the atoms' part in each component."""
        return self.first @ self.likelihood.overlap[:, None]

    @cached_property
    def means(self) -> Array:
        """(J, R, K): of the components."""
        deviation = np.einsum("jt,jtr->jr", self.weights.sum(axis=2), self.spread)
        return (
            np.einsum("jktr,jtr->jrk", self._from_atoms, self.free)
            + deviation[:, :, None] * self.scores
        )

    @cached_property
    def variances(self) -> Array:
        """(J, r): those of the shared components, averaged over the K columns."""
        k, r = self.scores.shape[2], slice(SHARED)
        free, spread, scores = self.free[:, :, r], self.spread[:, :, r], self.scores[:, r]
        second = free**2 * (self.second @ self.likelihood.overlap[:, :, r] ** 2)
        second += (
            2 / k * free * spread * np.einsum("jktr,jrk->jtr", self._from_atoms[..., r], scores)
        )
        squares = row_dot(scores, scores)[:, None] / k
        second += self.weights.sum(axis=2)[:, :, None] * (spread + spread**2 * squares)
        return second.sum(axis=1) - row_dot(self.means[:, r], self.means[:, r]) / k

    def at_knots(self, j: int) -> Array:
        """Return one curve's (m, K) mean."""
        axis = self.likelihood.axes[j]
        heights = self.first[j].sum(axis=1).T[: len(axis.prior)]
        deviation = (self.means[j] - self._from_atoms[j].sum(axis=1).T)[: len(axis.variances)]
        return axis.atoms @ heights + axis.components @ deviation

    def error_at_knots(self, j: int) -> Array:
        """Return its (m,) standard deviation, over the K columns. A line's is a line too."""
        axis, k = self.likelihood.axes[j], self.scores.shape[2]
        if len(axis.prior) == 1:  # Levels' variances may be huge and cancel, so must be exact.
            return axis.components[:, 0] * np.sqrt(max(self.variances[j, 0], 0))
        a, r, waves = slice(len(axis.prior)), slice(len(axis.variances)), axis.components
        overlap, second = self.likelihood.overlap[j, a, r], self.second[j, :, a]
        taken, spread = 1 - self.free[j, :, r], self.spread[j, :, r]
        weights, mean = self.weights[j].sum(axis=1), self.at_knots(j)
        # A member is b times what its deviation leaves of its atom, plus that deviation at b = 0.
        both = overlap.T * second[:, None] @ overlap * taken[:, None] * taken[:, :, None]
        once = axis.atoms @ (overlap * (second.T @ taken))
        square = axis.atoms**2 @ second.sum(axis=0) + waves**2 @ (weights @ spread)
        square += row_dot(waves @ both.sum(axis=0) - 2 * once, waves)
        atoms = self.first[j, :, :, a] @ axis.atoms.T
        atoms -= self._from_atoms[j, :, :, r] * taken @ waves.T  # (K, T, m)
        deviations = spread * self.scores[j, r].T[:, None] @ waves.T
        square += (deviations * (2 * atoms + weights[:, None] * deviations)).sum(axis=(0, 1)) / k
        return np.sqrt(np.maximum(square - row_dot(mean, mean) / k, 0))
