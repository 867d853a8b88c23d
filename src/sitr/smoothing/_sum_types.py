"""What the kernel's entries for sums of curves take and give.

Each curve is linear between its m knots, and has K columns. The J curves' knots lie end to end, M
in all. So do their smoothest components, which are *shared*, Q in all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array

SHARED = 3  # of a curve's components: through these, correlated curves compete
FRACTION_BITS = 21  # of a bin. The ten above them are its interval.
MOST_COLUMNS = 4  # of one curve, in `curve_products`


@dataclass(frozen=True)
class Bins:
    """Where some rows lie among one curve's knots."""

    at: Array  # (n,) int32: the interval, and then how far through it
    knots: int
    factor: Array | None = None  # (n,): by which the curve is multiplied


@dataclass(frozen=True)
class KnotProducts:
    """Weighted sums over the rows of the products of two curves: a tridiagonal matrix."""

    diagonal: Array  # (m,)
    next: Array  # (m,): between each knot and the one after it. A curve's last is 0.

    @classmethod
    def of(cls, moments: Array) -> "KnotProducts":
        """`moments` are (m, 3): each piece's sums of the weight times powers of the way through."""
        whole, first, second = moments.T
        diagonal = whole - 2 * first + second
        diagonal[1:] += second[:-1]
        return cls(diagonal, first - second)

    @classmethod
    def end_to_end(cls, each: Sequence["KnotProducts"]) -> "KnotProducts":
        diagonals, nexts = [one.diagonal for one in each], [one.next for one in each]
        return cls(np.concatenate(diagonals), np.concatenate(nexts))

    def __getitem__(self, knots: slice) -> "KnotProducts":
        return KnotProducts(self.diagonal[knots], self.next[knots])

    def __mul__(self, by: Array | float) -> "KnotProducts":
        return KnotProducts(self.diagonal * by, self.next * by)

    def __call__(self, curves: Array) -> Array:
        """Return the matrix times (m, J) curves."""
        product, beside = self.diagonal[:, None] * curves, self.next[:-1, None]
        product[:-1] += beside * curves[1:]
        product[1:] += beside * curves[:-1]
        return product

    def squares(self, curves: Array) -> Array:
        return self.diagonal @ (curves * curves) + 2 * self.next[:-1] @ (curves[:-1] * curves[1:])

    @cached_property
    def mass(self) -> Array:
        """(m,): each knot's weight."""
        mass = self.diagonal + self.next + TINY
        mass[1:] += self.next[:-1]
        return mass

    def centred(self, curves: Array) -> Array:
        return curves - self.mass @ curves / self.mass.sum()


@dataclass(frozen=True, eq=False)
class Basis:
    """The shapes that one curve may have: one of A *atoms*, plus a deviation in R components."""

    information: KnotProducts
    atoms: Array  # (m, A), of mean 0 and information 1. The first is the straight line.
    prior: Array  # (A,)
    components: Array  # (m, R), orthonormal: the line, and then ever rougher waves
    variances: Array  # (R,): each one's share of a deviation
    overlap: Array  # (R, A): of components with atoms
    left: Array  # (A,): the information on what the components leave of each atom

    @property
    def shared(self) -> Array:
        return self.components[:, :SHARED]


@dataclass(frozen=True)
class Hyperprior:
    """The prior on a curve's size, and a grid of H points for what the curves of a sum share."""

    sizes: Array  # (S,): standard deviations of an atom's height, in standard errors
    deviations: Array  # (T,): those of a deviation. The first is 0.
    paired: Array  # (S, P): the positions of the deviations that go with each size, from none
    log_paired: Array  # (P,): their log probabilities
    wary: float  # what a shape's log prior pays for each unit of its score's excess variance
    prior: Array  # (H,)
    counts: Array  # (H,): of the terms that are expected
    kinds: Array  # (H, 2 S): a term's probability of being a line of each size, or any curve
    any_size: Array  # (2 S,): the same, where nothing is shared


@dataclass(frozen=True)
class SharedPrior:
    shares: Array  # (J,): each curve's share of the expected count; infinite if it is surely there
    columns: Array  # (J,) codes from 0. The levels of a text column have one.

    @classmethod
    def sure(cls, count: int) -> "SharedPrior":
        return cls(np.full(count, np.inf), np.arange(count))

    def take(self, curves: Array) -> "SharedPrior":
        codes = np.unique(self.columns[curves], return_inverse=True)[1]
        return SharedPrior(self.shares[curves], codes.astype(np.int64))

    def with_more(self, shares: Array) -> "SharedPrior":
        columns = self.columns.max() + 1 + np.arange(len(shares))
        return SharedPrior(np.append(self.shares, shares), np.append(self.columns, columns))


@dataclass(frozen=True)
class SumLikelihood:
    """All is in units of the noise's standard deviation."""

    bases: Sequence[Basis]
    scores: Array  # (M, K): the sums of the residual that the current curves leave
    meats: KnotProducts  # their variances by the rows' own residuals, over the errors' squares
    current: Array  # (M, K)
    coupling: Array  # (Q, Q): the correlation of the shared components
    errors: Array  # (J,): each curve's standard error


@dataclass(frozen=True)
class SumPosterior:
    """The entry starts from the sites that it is given. The rest is in standard errors."""

    site_precision: Array  # (Q,)
    site_means: Array  # (Q, K), times the precision
    means: Array  # (M, K)
    kinds: Array  # (J, 2, S): each curve's probabilities. The rest is that it is 0.
    rough: Array  # (J,): the probability of a deviation
    covariance: Array  # (Q, Q): of the shared components
    variances: Array  # (Q,): theirs in each curve's own posterior
    cavity_scores: Array  # (Q, K)
    information: Array  # (Q,): the share of each one's that the others leave to it
    totals: Array  # (3,): the three below

    @property
    def log_evidence(self) -> float:
        """Of the curves under their cavities."""
        return float(self.totals[0])

    @property
    def count(self) -> float:
        """The posterior mean of the expected count."""
        return float(self.totals[1])

    @property
    def cost(self) -> float:
        """The log likelihood at the mean, less the sum's log evidence."""
        return float(self.totals[2])
