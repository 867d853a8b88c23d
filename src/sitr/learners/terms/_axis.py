"""A covariate or index that may modify the effect, with its shapes scaled to unit information."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from sitr._typing import Array
from sitr.learners.terms._bins import Binned
from sitr.learners.terms._design_effects import at_correlation
from sitr.learners.terms._shapes import Shapes
from sitr.rules._effect import Curve, Term
from sitr.smoothing._sum_types import SHARED, Basis, Bins, KnotProducts
from sitr.smoothing._sums import standardised

_LINE_SHARE = 0.5  # the straight line's share of a smooth deviation's prior variance


def _overlap(information: KnotProducts, components: Array, atoms: Array) -> tuple[Array, Array]:
    """Return the atoms' coordinates on the components, and their information outside those."""
    overlap = information(components).T @ atoms
    return overlap, np.maximum(atoms.any(axis=0) - np.add.reduce(overlap * overlap), 0)


def basis_of(shapes: Shapes, information: KnotProducts) -> Basis:
    """Standardise the atoms, and find the orthonormal components of the smooth deviation."""
    atoms = standardised(information, shapes.atoms)
    components, variances = np.ascontiguousarray(atoms[:, :1]), np.zeros(1)
    if shapes.waves.size:
        waves = information.centred(shapes.waves)
        waves -= components * (information(components).T @ waves)
        strengths, turn = np.linalg.eigh(waves.T @ information(waves))
        if count := np.count_nonzero(strengths > 1e-12 * information.mass.sum()):
            strengths, turn = strengths[::-1][:count], turn[:, ::-1][:, :count]
            components = np.concatenate([components, waves @ (turn / np.sqrt(strengths))], axis=1)
            variances = np.append(_LINE_SHARE, strengths * ((1 - _LINE_SHARE) / strengths.sum()))
    overlap = _overlap(information, components, atoms)
    return Basis(information, atoms, shapes.prior, components, variances, *overlap)


@dataclass(frozen=True, eq=False)
class Axis:
    binned: Binned
    basis: Basis
    bins: Bins  # with any factor
    factor: Term | None  # in a product, the other curve, with mean 0 and variance 1
    kept: float  # the share of its information that lies within strata
    # (sides, 2): the value at an intracluster correlation of 0, and the slope in that correlation
    design_effects: Array

    @property
    def direction(self) -> Array:
        return self.binned.direction

    @property
    def knots(self) -> Array:
        return self.binned.shapes.knots

    @property
    def information(self) -> KnotProducts:
        return self.basis.information

    @property
    def bends(self) -> bool:
        return len(self.basis.prior) > 1

    def term(self, values: Array) -> Term:
        return Term(self.direction, Curve(self.knots, values), self.factor)

    def including(self, atoms: Array, prior: Array) -> "Axis":
        """Return the axis with (m, J) more atoms, which have these prior probabilities."""
        old, atoms = self.basis, standardised(self.information, atoms)
        overlap, left = _overlap(old.information, old.components, atoms)
        basis = replace(
            old,
            atoms=np.ascontiguousarray(np.concatenate([old.atoms, atoms], axis=1)),
            prior=np.concatenate([old.prior * (1 - prior.sum()), prior]),
            overlap=np.ascontiguousarray(np.concatenate([old.overlap, overlap], axis=1)),
            left=np.concatenate([old.left, left]),
        )
        return replace(self, basis=basis)

    def smooth(self) -> "Axis":
        """Return the axis without any atom but the line, so that its curve must be smooth."""
        old = self.basis
        atoms, overlap = old.atoms[:, :1].copy(), old.overlap[:, :1].copy()
        basis = replace(old, atoms=atoms, prior=np.ones(1), overlap=overlap, left=old.left[:1])
        return replace(self, basis=basis)

    def in_part(self, share: float) -> "Axis":
        """Return the axis with the information that is expected in a random `share` of the rows."""
        old, by = self.basis, share**-0.5
        atoms, components = old.atoms * by, old.components * by
        basis = replace(
            old, information=old.information * share, atoms=atoms, components=components
        )
        return replace(self, basis=basis)


class Axes:
    """Several axes, whose curves are stacked in one (M, K) array."""

    def __init__(self, each: Sequence[Axis]):
        self.each, self.bases = tuple(each), [axis.basis for axis in each]
        self.sizes = [len(basis.atoms) for basis in self.bases]
        self.widths = np.array(
            [min(SHARED, len(basis.variances)) for basis in self.bases], np.int64
        )
        edges = list(accumulate(self.sizes, initial=0))
        self.spans, self._starts = [slice(*ends) for ends in pairwise(edges)], np.array(edges[:-1])
        self.n_knots = edges[-1]

    def __len__(self) -> int:
        return len(self.each)

    def __iter__(self) -> Iterator[Axis]:
        return iter(self.each)

    def __getitem__(self, j: int) -> Axis:
        return self.each[j]

    @cached_property
    def information(self) -> KnotProducts:
        return KnotProducts.end_to_end([basis.information for basis in self.bases])

    @cached_property
    def owner(self) -> Array:
        """(M,): each knot's axis."""
        return np.arange(len(self)).repeat(self.sizes)

    @cached_property
    def shared(self) -> Array:
        """(M, `SHARED`): the shared components, and 0 for those that an axis lacks."""
        shared = np.zeros((self.n_knots, SHARED))
        for basis, at, width in zip(self.bases, self.spans, self.widths.tolist(), strict=True):
            shared[at, :width] = basis.shared
        return shared

    def design_effects(self, correlation: float) -> Array:
        """Return each axis's design effect at an intracluster correlation."""
        return np.array([at_correlation(axis.design_effects, correlation).max() for axis in self])

    def sums(self, values: Array) -> Array:
        """Return the sums of (M, ...) values over each axis's knots."""
        return np.add.reduceat(values, self._starts)

    def dots(self, first: Array, second: Array) -> Array:
        """Return the inner product of two (M, K) arrays over each axis's knots."""
        return self.sums(first * second).sum(axis=1)

    def squares(self, curves: Array) -> Array:
        """Return each curve's sum of squares."""
        return self.dots(curves, self.information(curves))

    def projected(self, sums: Array) -> Array:
        """Return the (Q, K) products of the shared components with (M, K) sums."""
        every = self.sums(self.shared[:, :, None] * sums[:, None])
        return every[np.arange(SHARED) < self.widths[:, None]]
