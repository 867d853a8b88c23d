"""The numpy reference for the posterior of each of several curves, given the others.

A curve is 0, or else f = atom b + components c, with b ~ N(0, s^2) and c ~ N(0, t^2 variances) for
each of its K columns. Given the atom, s and t everything is normal, so the posterior is a finite
mixture. The unit is the standard error. Below, J counts curves, A atoms, R components, S sizes s, T
deviations t, and P the deviations that are paired with one size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._arrays import TINY, row_dot
from sitr._typing import Array
from sitr.smoothing._sum_types import SHARED, Basis, Hyperprior, KnotProducts


def _padded(arrays: Sequence[Array], fill: float = 0.0) -> Array:
    stack = np.full((len(arrays), *np.max([each.shape for each in arrays], axis=0)), fill, float)
    for room, each in zip(stack, arrays, strict=True):
        room[tuple(map(slice, each.shape))] = each
    return stack


class Members:
    """The members of J mixtures: each atom, at each size, with each deviation paired with that.

    The arguments are (J, T, A): the information on b, its squared score, and the log prior times
    the deviation's own Bayes factor. The Cython backend has a twin of this class.
    """

    def __init__(
        self, grid: Hyperprior, on_height: Array, squares: Array, log_prior: Array, k: int
    ):
        sizes, self.grid, self.k = grid.sizes[:, None, None], grid, k
        self.squares = squares[:, grid.paired]  # (J, S, P, A)
        self.precision = on_height[:, grid.paired] + sizes**-2
        logs = self.squares / self.precision - k * np.log(self.precision) - 2 * k * np.log(sizes)
        logs /= 2
        logs += log_prior[:, grid.paired]
        of_line = logs[:, :, 0, 0].copy()
        logs += grid.log_paired[:, None]
        logs -= (top := logs.max(axis=(2, 3), keepdims=True))
        odds = np.exp(np.maximum(logs, -100, out=logs), out=logs)
        total = odds.sum(axis=(2, 3), keepdims=True)
        self.shares = np.divide(odds, total, out=odds)  # within each size
        # (J, 2, S): of a plain line, times its prior; and of any curve
        self.log_evidence = np.stack([of_line, (top + np.log(total))[:, :, 0, 0]], axis=1)

    def by_deviation(self, sizes: Array) -> Array:
        """Take the (J, 2, S) posterior probabilities, and return (3, J, T, A) sums over sizes.

        They are of the probability, of that over b's precision, and of that times b's mean square.
        """
        weights = self.shares * sizes[:, 1, :, None, None]
        weights[:, :, 0, 0] += sizes[:, 0]
        kept = weights / self.precision
        each = weights, kept, kept + kept * self.squares / self.precision / self.k
        members = 1.0 * (self.grid.paired.ravel() == np.arange(len(self.grid.deviations))[:, None])
        return np.array([members @ one.reshape(len(one), -1, one.shape[3]) for one in each])


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of each of J curves, given the others at their posterior means."""

    grid: Hyperprior
    bases: Sequence[Basis]
    overlap: Array  # (J, A, R): of atoms with components
    variances: Array  # (J, T, R): of each deviation
    log_prior: Array  # (J, T, A): of each atom, less any penalty for outlying residuals
    by_component: Array  # (J, R, K): the scores
    by_atom: Array  # (J, A, K): the scores of each atom's part outside the components
    left: Array  # (J, A): the information on that part

    @classmethod
    def of(
        cls, grid: Hyperprior, curves: Sequence[tuple[Basis, Array, KnotProducts]]
    ) -> "Likelihood":
        """Each curve is given by its basis, its (m, K) scores, and their robust variances."""
        each = []
        for basis, score, meat in curves:
            overlap, by_component = basis.overlap.T, basis.components.T @ score
            variances = grid.deviations[:, None] ** 2 * basis.variances
            of_waves = variances / (1 + variances) @ (meat.squares(basis.components) - 1)
            of_atoms = np.maximum(meat.squares(basis.atoms) - 1, 0)
            excess = of_atoms + np.maximum(of_waves, 0)[:, None]
            # Excess variance inflates an atom's log likelihood, so its log prior is scaled to
            # match.
            log_prior = np.log(basis.prior + TINY) * np.maximum(of_atoms, 1)
            log_prior = log_prior - grid.wary * score.shape[1] * excess
            by_atom = basis.atoms.T @ score - overlap @ by_component
            each.append((overlap, variances, log_prior, by_component, by_atom, basis.left))
        fills, bases = (0, 0, -np.inf, 0, 0, 0), [basis for basis, _, _ in curves]
        return cls(grid, bases, *map(_padded, zip(*each, strict=True), fills))

    def posterior(
        self, scores: Array, information: Array, members: type[Members] = Members
    ) -> "Mixture":
        """Return the posterior, given the shared components' cavities.

        Their (J, r, K) scores and (J, r) information replace those of the first r components.
        """
        shared, k = information.shape[1], scores.shape[2]
        scores = np.concatenate([scores, self.by_component[:, shared:]], axis=1)
        information = np.hstack([information, np.ones(self.by_component[:, shared:, 0].shape)])
        free = 1 / (1 + information[:, None] * self.variances)  # what a deviation leaves to atoms
        spread = self.variances * free
        of_deviation = (spread @ row_dot(scores, scores)[:, :, None])[:, :, 0]
        of_deviation += k * np.log(free).sum(axis=2)
        turned = self.overlap.swapaxes(1, 2)
        on_height = self.left[:, None] + (free * information[:, None]) @ turned**2
        by_atom = (free[:, None] * scores.swapaxes(1, 2)[:, :, None]) @ turned[:, None]
        by_atom += self.by_atom.swapaxes(1, 2)[:, :, None]  # (J, K, T, A)
        squares = np.einsum("jkta,jkta->jta", by_atom, by_atom)
        each = members(
            self.grid, on_height, squares, self.log_prior + of_deviation[:, :, None] / 2, k
        )
        evidence = each.log_evidence.copy()
        evidence[:, 0] -= np.log([basis.prior[0] for basis in self.bases])[:, None]
        return Mixture(self, scores, free, spread, by_atom, each, evidence)


@dataclass(frozen=True)
class Mixture:
    """The posterior for each size, before the sizes' own prior is known."""

    likelihood: Likelihood
    scores: Array  # (J, R, K)
    free: Array  # (J, T, R)
    spread: Array  # (J, T, R): the deviation's variances, given b
    by_atom: Array  # (J, K, T, A)
    members: Members
    evidence: Array  # (J, 2, S): log Bayes factors of a plain line, and of any curve

    def given(self, sizes: Array) -> "Curves":
        """`sizes` are the posterior probabilities that go with `evidence`."""
        weights, kept, second = self.members.by_deviation(sizes)
        given = self.likelihood, self.scores, self.free, self.spread
        return Curves(*given, weights, kept[:, None] * self.by_atom, second)


@dataclass(frozen=True)
class Curves:
    """The posterior of J curves, averaged over their sizes."""

    likelihood: Likelihood
    scores: Array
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
        basis = self.likelihood.bases[j]
        heights = self.first[j].sum(axis=1).T[: len(basis.prior)]
        deviation = (self.means[j] - self._from_atoms[j].sum(axis=1).T)[: len(basis.variances)]
        return basis.atoms @ heights + basis.components @ deviation

    def error_at_knots(self, j: int) -> Array:
        """Return one curve's (m,) posterior standard deviation, pooled over the K columns.

        For a straight line it is signed, so that it is linear between the knots too.
        """
        basis, k = self.likelihood.bases[j], self.scores.shape[2]
        if len(basis.prior) == 1:  # Levels' variances may be huge and cancel, so must be exact.
            return basis.components[:, 0] * np.sqrt(max(self.variances[j, 0], 0))
        a, r, waves = slice(len(basis.prior)), slice(len(basis.variances)), basis.components
        overlap, second = self.likelihood.overlap[j, a, r], self.second[j, :, a]
        taken, spread = 1 - self.free[j, :, r], self.spread[j, :, r]
        weights, mean = self.weights[j].sum(axis=1), self.at_knots(j)
        # A member is b times what its deviation leaves of its atom, plus that deviation at b = 0.
        both = overlap.T * second[:, None] @ overlap * taken[:, None] * taken[:, :, None]
        once = basis.atoms @ (overlap * (second.T @ taken))
        square = basis.atoms**2 @ second.sum(axis=0) + waves**2 @ (weights @ spread)
        square += row_dot(waves @ both.sum(axis=0) - 2 * once, waves)
        atoms = self.first[j, :, :, a] @ basis.atoms.T
        atoms -= self._from_atoms[j, :, :, r] * taken @ waves.T  # (K, T, m)
        deviations = spread * self.scores[j, r].T[:, None] @ waves.T
        square += (deviations * (2 * atoms + weights[:, None] * deviations)).sum(axis=(0, 1)) / k
        return np.sqrt(np.maximum(square - row_dot(mean, mean) / k, 0))
