"""An effect as a function of the covariates: an average, plus curves in indexes."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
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

    def along(self, x: Array, direction: Array) -> Array:
        """Return the values at x @ direction."""
        return curve_along(self.knots, self.values, x, direction)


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
        first, *rest = [term.curve.along(x, term.direction) for term in self.terms]
        return sum(rest, first)

    def __call__(self, x: Array) -> Array:
        effect = self.variation(x)
        return np.add(effect, self.average, out=effect)

    def shrunk(self, share: float) -> "EffectModel":
        """Return the same average, with `share` of the variation."""
        terms = [
            Term(t.direction, Curve(t.curve.knots, share * t.curve.values)) for t in self.terms
        ]
        return EffectModel(self.average, tuple(terms))
