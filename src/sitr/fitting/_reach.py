"""The rows at the ends of an index, which a sample mostly lacks, and curves extended to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sitr._arrays import ROUNDING, index_of
from sitr._typing import Array
from sitr.learners.index._knots import Knots
from sitr.rules._effect import EffectModel, Term
from sitr.trial._trial import Trial

_EACH_END = 8  # rows. If the index's direction changes a little, its extremes are still among them.


@dataclass(frozen=True)
class Furthest:
    """The covariates of the rows at each end of some indexes. Adding two keeps the furthest."""

    directions: Sequence[Array]
    x: Array

    @classmethod
    def among(cls, x: Array, directions: Sequence[Array]) -> "Furthest":
        if len(x) > 2 * _EACH_END:
            kth = [_EACH_END - 1, len(x) - _EACH_END]
            orders = np.array([np.argpartition(index_of(x, each), kth) for each in directions])
            x = x[np.unique([orders[:, :_EACH_END], orders[:, -_EACH_END:]])]
        return cls(directions, x)

    def __add__(self, other: "Furthest") -> "Furthest":
        return self.among(np.vstack([self.x, other.x]), self.directions)


def furthest(block: Trial, directions: Sequence[Array]) -> Furthest:
    return Furthest.among(block.x, directions)


def reaching(effect: EffectModel, held: Array, beyond: Array) -> EffectModel:
    """Return the effect with its curves extended from the `held` covariates to those `beyond`."""

    def stretched(term: Term) -> Term:
        inner, outer = (index_of(x, term.direction) for x in (held, beyond))
        ends, knots = np.array([inner.min(), inner.max()]), term.curve.knots
        span = np.array([min(ends[0], outer.min()), max(ends[1], outer.max())])
        if np.abs(span - ends).max() < ROUNDING:
            return term
        points = np.r_[ends[0], knots[(knots > ends[0]) & (knots < ends[1])], ends[1]]
        return replace(term, curve=Knots(points, span).curve(term.curve(points)))

    return replace(effect, terms=tuple(map(stretched, effect.terms)))
