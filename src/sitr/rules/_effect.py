"""An effect as a function of the covariates: an average, plus curves in indexes."""

from dataclasses import dataclass

from sitr._typing import Array
from sitr.smoothing._rows import interpolate


@dataclass(frozen=True)
class Curve:
    """Linear between knots, and flat outside them."""

    knots: Array  # (m,), not decreasing
    values: Array  # (m, K)

    def __call__(self, t: Array) -> Array:
        return interpolate(self.knots, self.values, t)


@dataclass(frozen=True)
class Term:
    direction: Array  # (p,), on the standardised covariates
    curve: Curve


@dataclass(frozen=True)
class EffectModel:
    average: Array  # (K,)
    terms: tuple[Term, ...]  # each of mean 0 over the patients that it was fitted on

    @classmethod
    def along(cls, direction: Array, curve: Curve, index: Array, weights: Array) -> "EffectModel":
        average = weights @ curve(index) / weights.sum()
        return cls(average, (Term(direction, Curve(curve.knots, curve.values - average)),))

    def variation(self, x: Array) -> Array:
        """Return each patient's effect less the average, (m, K)."""
        first, *rest = [term.curve(x @ term.direction) for term in self.terms]
        return sum(rest, first)

    def __call__(self, x: Array) -> Array:
        return self.average + self.variation(x)

    def shrunk(self, share: float) -> "EffectModel":
        """Return the same average, with `share` of the variation."""
        terms = [
            Term(t.direction, Curve(t.curve.knots, share * t.curve.values)) for t in self.terms
        ]
        return EffectModel(self.average, tuple(terms))
