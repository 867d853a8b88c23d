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

SHARED = 3  # the smoothest components of a curve, whose correlations with other curves are kept
# The low bits of a bin: its place in an interval. The next ten number the interval.
FRACTION_BITS = 21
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
        """`moments` are (m, 3): each piece's weighted sums of 1, f and f^2, for fractions f."""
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
    """The prior on one curve: one of A simple shapes, or *atoms*, plus a smooth deviation.

    The deviation is a combination of R components.
    """

    information: KnotProducts
    atoms: Array  # (m, A), of mean 0 and information 1. The first is the straight line.
    prior: Array  # (A,): each atom's probability
    components: Array  # (m, R), orthonormal: the line, and then ever rougher smooth functions
    variances: Array  # (R,): each component's share of a deviation's prior variance
    overlap: Array  # (R, A): of components with atoms
    left: Array  # (A,): the information on each atom's part outside the components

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
    wary: float  # the penalty on a shape's log prior, per unit of its score's excess variance
    prior: Array  # (H,)
    counts: Array  # (H,): the expected number of terms
    kinds: Array  # (H, 2 S): a term's probability of being a line of each size, or any curve
    any_size: Array  # (2 S,): the same, for a term that does not share the hyperparameters


@dataclass(frozen=True)
class SharedPrior:
    # (J,): each curve's share of the expected number of terms; infinite if it is forced in
    shares: Array
    columns: Array  # (J,) codes from 0. The levels of a categorical column share one.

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
    """The data's sums for J curves, in units of the residual standard deviation."""

    bases: Sequence[Basis]
    scores: Array  # (M, K): the sums of the current curves' residual
    meats: KnotProducts  # the scores' robust variances, divided by `errors` squared
    current: Array  # (M, K)
    coupling: Array  # (Q, Q): the correlation of the shared components
    errors: Array  # (J,): each curve's standard error


@dataclass(frozen=True)
class SumPosterior:
    """The result of `propagate`, which starts from the sites that it finds here.

    Everything but the sites is in standard errors.
    """

    site_precision: Array  # (Q,)
    site_means: Array  # (Q, K), times the precision
    means: Array  # (M, K)
    # (J, 2, S): probabilities of a line and of any curve, by size. The remainder is that of 0.
    kinds: Array
    rough: Array  # (J,): the posterior probability of a smooth deviation
    covariance: Array  # (Q, Q): of the shared components
    variances: Array  # (Q,): their variances in each curve's exact posterior, given its cavity
    cavity_scores: Array  # (Q, K)
    information: Array  # (Q,): the cavity's share of each one's information
    totals: Array  # (3,): `log_evidence`, `count` and `cost`

    @property
    def log_evidence(self) -> float:
        """The log Bayes factor of the curves, under their cavities."""
        return float(self.totals[0])

    @property
    def count(self) -> float:
        """The posterior mean of the expected number of terms."""
        return float(self.totals[1])

    @property
    def cost(self) -> float:
        """The log likelihood at the mean, less the sum's log evidence."""
        return float(self.totals[2])
