"""An index along which the effect may vary, with its shapes scaled to the trial's information."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners.terms._shapes import Shapes
from sitr.rules._effect import Curve, Term

SHARED = 3  # of an axis's smoothest components: through these, correlated axes compete
_LINE_SHARE = 0.5  # of a deviation's variance


@dataclass(frozen=True)
class KnotProducts:
    """Weighted sums over the rows of the products of two curves, each linear between knots."""

    diagonal: Array  # (m,)
    next: Array  # (m - 1,): between each knot and the one after it

    @classmethod
    def of(cls, moments: Array) -> "KnotProducts":
        """`moments` are (m, 3): each piece's sums of the weight times powers of the way through."""
        whole, first, second = moments.T
        diagonal = whole - 2 * first + second
        diagonal[1:] += second[:-1]
        return cls(diagonal, (first - second)[:-1])

    def __call__(self, curves: Array) -> Array:
        """Return the tridiagonal matrix times (m, J) curves."""
        product = self.diagonal[:, None] * curves
        product[:-1] += self.next[:, None] * curves[1:]
        product[1:] += self.next[:, None] * curves[:-1]
        return product

    def squares(self, curves: Array) -> Array:
        return np.einsum("mj,mj->j", curves, self(curves))

    @cached_property
    def mass(self) -> Array:
        """(m,): each knot's weight."""
        return self(np.ones((len(self.diagonal), 1)))[:, 0] + TINY

    def centred(self, curves: Array) -> Array:
        return curves - self.mass @ curves / self.mass.sum()

    def standardised(self, curves: Array) -> Array:
        """Return curves of mean 0 and information 1. One that no row sees becomes 0."""
        squares = self.squares(curves := self.centred(curves))
        seen = squares > 1e-10 * self.mass.sum() * np.ptp(curves, axis=0) ** 2 + 1e-200
        return curves * (seen / np.sqrt(np.where(seen, squares, 1)))


@dataclass(frozen=True, eq=False)
class Axis:
    direction: Array
    knots: Array  # (m,)
    information: KnotProducts
    atoms: Array  # (m, A), standardised
    prior: Array  # (A,)
    components: Array  # (m, R), orthonormal: the line, and then ever rougher waves
    variances: Array  # (R,): each one's share of a deviation
    factor: Term | None = None  # of a product: the other side, with mean 0 and variance 1

    @classmethod
    def of(
        cls, direction: Array, shapes: Shapes, information: KnotProducts, factor: Term | None = None
    ) -> "Axis":
        atoms, waves = information.standardised(shapes.atoms), information.centred(shapes.waves)
        line = atoms[:, :1]
        waves -= line @ (line.T @ information(waves))
        strengths, turn = np.linalg.eigh(waves.T @ information(waves))
        kept = np.flatnonzero(strengths > 1e-12 * information.mass.sum())[::-1]
        strengths, waves = strengths[kept], waves @ turn[:, kept] / np.sqrt(strengths[kept])
        variances = np.r_[
            _LINE_SHARE * bool(len(kept)), (1 - _LINE_SHARE) * strengths / sum(strengths)
        ]
        components = np.hstack([line, waves])
        return cls(
            direction, shapes.knots, information, atoms, shapes.prior, components, variances, factor
        )

    @property
    def shared(self) -> Array:
        """(m, at most `SHARED`)."""
        return self.components[:, :SHARED]

    def term(self, values: Array) -> Term:
        return Term(self.direction, Curve(self.knots, values), self.factor)

    def including(self, atoms: Array, prior: Array) -> "Axis":
        """Return it with (m, J) further atoms, of these probabilities."""
        atoms = np.hstack([self.atoms, self.information.standardised(atoms)])
        return replace(self, atoms=atoms, prior=np.r_[self.prior * (1 - prior.sum()), prior])
