"""From a fitted sum to the few terms that are reported, and their posterior variances."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sitr._arrays import TINY, index_of, row_dot
from sitr._typing import Array
from sitr.learners.additive._backfit import Part, Sum
from sitr.learners.index._knots import FAR
from sitr.rules._effect import Curve, Term

_NOTICEABLE = 0.05  # of the variation: what a term must hold if it is probably not real


@dataclass(frozen=True)
class TermVariance:
    """The posterior mean square of a part's error. It counts the whole of one that is left out."""

    direction: Array
    table: Curve  # K columns each: the covariance's K rows, the values and their slope
    turning: Array | None  # the covariance of the direction's weights that are not 0
    factor: Term | None  # of two columns: the other side of a product, and its variance

    def __call__(self, x: Array, contrasts: Array) -> Array:
        """Return it for (m, J, K) contrasts, as (m, J)."""
        index, k = index_of(x, self.direction), contrasts.shape[2]
        rows = self.table(index).reshape(len(x), 1, k + 2, k)
        *covariance, value, slope = np.moveaxis(row_dot(contrasts[:, :, None], rows), 2, 0)
        # Past the data nothing is known but the trend, so all of it counts as error.
        astray = (index - np.clip(index, *self.table.knots[[0, -1]])) ** 2
        if self.turning is not None:
            used = x[:, self.direction != 0]
            astray += row_dot(used @ self.turning, used)
        of_curve = row_dot(np.stack(covariance, axis=2), contrasts) + slope**2 * astray[:, None]
        if self.factor is None:
            return of_curve
        factor, variance = self.factor(x).T[:, :, None]
        return of_curve * (factor**2 + variance) + value**2 * variance


def _variance(part: Part, whiten: Array, listed: bool) -> TermVariance:
    assert part.posterior is not None
    knots, chance, mean = part.axis.shapes.knots, part.probability, part.posterior.mean @ whiten
    covariance = whiten.T @ part.posterior.covariance() @ whiten
    covariance += (1 - chance * listed) * mean[:, :, None] * mean[:, None]
    values = Curve(knots, chance * listed * mean)
    columns = chance * covariance.reshape(len(knots), -1), values.values, values.slope().values
    factor = None
    if part.factor is not None and part.factor_variance is not None:
        both = np.hstack([part.factor.curve.values, part.factor_variance[:, 0]])
        factor = Term(part.factor.direction, Curve(part.factor.curve.knots, both))
    table = Curve(knots, np.hstack(columns))
    return TermVariance(part.axis.direction, table, part.direction_covariance, factor)


def _with_margins(term: Term) -> Term:
    """A prediction is warned of beyond the last knot, which is therefore well past the data."""
    knots, values = term.curve.knots, term.curve.values
    curve = Curve(
        np.r_[knots[0] - FAR, knots, knots[-1] + FAR], np.pad(values, [(1, 1), (0, 0)], "edge")
    )
    return replace(term, curve=curve, factor=term.factor and _with_margins(term.factor))


def _sizes(fit: Sum, with_whole: bool = False) -> Array:
    """Return each term's variance, or its covariance with their sum."""
    x, w = fit.data.sample.x, fit.data.sample.design.w
    terms = [values - w @ values / len(x) for values in (part.term()(x) for part in fit.active)]
    whole = sum(terms, np.zeros((len(x), 1)))
    return np.array([w @ row_dot(term, whole if with_whole else term) for term in terms])


@dataclass(frozen=True)
class Pruned:
    """A sum, less the terms that are both small and doubtful. The rest take up what those held."""

    fit: Sum
    left_out: list[Part]

    @classmethod
    def of(cls, whole: Sum) -> "Pruned":
        fit, sizes = whole.copy(), _sizes(whole)
        shares = zip(whole.active, sizes / (sizes.sum() + TINY), strict=True)
        listed = [part for part, share in shares if share > _NOTICEABLE * (1 - part.probability)]
        left_out = [part for part in whole.parts if part not in listed]
        fit.leave_out(left_out)
        fit.sweep(listed)
        return cls(fit, left_out + [part for part in fit.parts if part.values is None])

    @cached_property
    def parts(self) -> list[Part]:
        """The largest first."""
        return [self.fit.active[j] for j in np.argsort(-_sizes(self.fit, True), kind="stable")]

    def terms(self) -> tuple[Term, ...]:
        """Return them on D, each with a mean of 0 over the rows."""
        data = self.fit.data
        terms = [_with_margins(part.term().times(data.whiten)) for part in self.parts]
        w, x = data.trial.design.w, data.trial.x
        return tuple(term.less(w @ term(x) / len(x)) for term in terms)

    def variances(self) -> tuple[TermVariance, ...]:
        """Return each term's, in order, and then those of the parts that are left out."""
        parts = [*self.parts, *self.left_out]
        return tuple(
            _variance(part, self.fit.data.whiten, part not in self.left_out) for part in parts
        )
