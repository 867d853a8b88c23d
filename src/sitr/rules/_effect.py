"""An effect as a function of the covariates: an average, plus curves in indexes, and products."""

from dataclasses import dataclass, replace

import numpy as np

from sitr._typing import Array
from sitr.smoothing._engine import one_engine
from sitr.smoothing._rows import curve_along


@dataclass(frozen=True)
class Curve:
    """Linear between knots, and flat outside them."""

    knots: Array  # (m,), not decreasing
    values: Array  # (m, K)

    def __call__(self, t: Array) -> Array:
        return self.along(np.asarray(t, float)[:, None], np.ones(1))

    @classmethod
    def side_by_side(cls, *curves: "Curve") -> "Curve":
        """Return one curve with all of their columns, which is quicker to evaluate."""
        knots = np.unique(np.concatenate([curve.knots for curve in curves]))
        return cls(knots, np.hstack([curve(knots) for curve in curves]))

    def slope(self, at: Array | None = None, chord: float = 0.2) -> "Curve":
        """Return its slope over a chord, at its own knots or at others."""
        at = self.knots if at is None else at
        return Curve(at, (self(at + chord / 2) - self(at - chord / 2)) / chord)

    def along(self, x: Array, direction: Array) -> Array:
        """Return the values at x @ direction."""
        return curve_along(self.knots, self.values, x, direction)


@dataclass(frozen=True)
class Term:
    """A curve in an index, times any factor, less an offset."""

    direction: Array  # (p,)
    curve: Curve
    factor: "Term | None" = None  # a plain curve, of one column
    offset: Array | float = 0.0  # (K,): a product's mean

    def __call__(self, x: Array) -> Array:
        values = self.curve.along(x, self.direction)
        return values if self.factor is None else values * self.factor(x) - self.offset

    @property
    def sides(self) -> tuple["Term", ...]:
        """Its one or two plain curves."""
        plain = Term(self.direction, self.curve)
        return (plain,) if self.factor is None else (plain, self.factor)

    @property
    def covariates(self) -> Array:
        """The columns that it uses, each side's by weight."""
        weights = (np.abs(side.direction) for side in self.sides)
        return np.concatenate([np.argsort(-w, kind="stable")[: np.sum(w > 0)] for w in weights])

    def times(self, by: Array | float) -> "Term":
        """Return it times a number, or a (K, J) matrix."""
        curve = Curve(self.curve.knots, np.dot(self.curve.values, by))
        offset = np.dot(self.offset + np.zeros(self.curve.values.shape[1]), by)
        return replace(self, curve=curve, offset=offset)

    def on(self, columns: Array) -> "Term":
        factor = self.factor and self.factor.on(columns)
        return replace(self, direction=self.direction[columns], factor=factor)

    def less(self, level: Array) -> "Term":
        if self.factor is None:
            return replace(self, curve=Curve(self.curve.knots, self.curve.values - level))
        return replace(self, offset=self.offset + level)


@dataclass(frozen=True)
class EffectModel:
    average: Array  # (K,)
    terms: tuple[Term, ...]  # each of mean 0 over the patients that it was fitted on

    @classmethod
    def along(cls, direction: Array, curve: Curve, index: Array, weights: Array) -> "EffectModel":
        average = weights @ curve(index) / weights.sum()
        return cls(average, (Term(direction, Curve(curve.knots, curve.values - average)),))

    @classmethod
    def none(cls, k: int) -> "EffectModel":
        return cls(np.zeros(k), ())

    def on(self, columns: Array) -> "EffectModel":
        """Return it as a function of some columns, among which are all that it uses."""
        return EffectModel(self.average, tuple(term.on(columns) for term in self.terms))

    def variation(self, x: Array) -> Array:
        """Return each patient's effect less the average, (m, K)."""
        with one_engine():
            total = self.terms[0](x) if self.terms else np.zeros((len(x), len(self.average)))
            for term in self.terms[1:]:
                total += term(x)
        return total

    def __call__(self, x: Array) -> Array:
        effect = self.variation(x)
        return np.add(effect, self.average, out=effect)

    def shrunk(self, share: float) -> "EffectModel":
        """Return the same average, with `share` of the variation."""
        return EffectModel(self.average, tuple(term.times(share) for term in self.terms))
