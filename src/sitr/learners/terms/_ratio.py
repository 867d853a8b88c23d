"""A constant ratio or odds ratio: the effect follows baseline risk, with no extra parameter."""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import TINY
from sitr._typing import Array
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._first import First
from sitr.learners.terms._risk import Risk
from sitr.learners.terms._search import Model
from sitr.learners.terms._sum import Sum, fit_alone
from sitr.learners.terms._variance import SumVariance
from sitr.rules._effect import Term

_LEAST = 0.05  # the floor on a risk, relative to the mean. A lower estimate is mostly error.


@dataclass(frozen=True)
class Ratio:
    relative: Term  # of one column: each patient's effect over the average, less 1
    average: Array  # (K,), on D
    log_odds: float  # against a constant difference
    risk: Risk


@dataclass(frozen=True)
class RatioVariance:
    """The variance that a constant ratio adds: from the ratio, and from each patient's risk."""

    relative: Term
    of_risk: SumVariance
    slope: float  # of `relative` on the risk

    @classmethod
    def of(cls, ratio: Ratio, covariates: Covariates) -> "RatioVariance":
        of_risk = SumVariance.of(Model.of_indexes(ratio.risk.index), covariates)
        spans = (np.ptp(term.curve.values) for term in (ratio.relative, ratio.risk.mean))
        return cls(ratio.relative, of_risk, float(next(spans) / (next(spans) + TINY)))

    def __call__(self, x: Array, average: Array, of_average: Array) -> Array:
        """All but x are (m, J). The average effect's error scales with risk, as the effect does."""
        of_risk = self.of_risk(x, np.ones((len(x), 1, 1)))
        more = np.maximum((1 + self.relative(x)) ** 2 - 1, 0)
        return more * of_average + (self.slope * average) ** 2 * of_risk


def _shapes(mean: Array, usual: float, bounds: tuple[float, float]) -> list[Array]:
    """Return the effect's relative size at each mean outcome, under each kind of constant ratio.

    A ratio may be of the distance from either bound. Under a constant odds ratio, the effect is
    proportional to the product of the two distances.
    """
    each = [
        np.maximum((mean - bound) / (usual - bound), _LEAST)
        for bound in bounds
        if np.isfinite(bound) and usual != bound
    ]
    return [*each, each[0] * each[1]] if len(each) == 2 else each


def _weighed(fit: Sum, shape: Array, risk: Risk) -> Ratio:
    """Fit an effect that is proportional to `shape`, and find its odds against a constant one."""
    instrument, (axis,), unit = fit.tables.instrument, fit.axes, fit.units[0]
    sample, root = instrument.binning.sample, np.sqrt(instrument.total)
    shape = shape / np.average(axis.term(shape)(sample.x)[:, 0], weights=sample.design.w)
    # In standard errors: the effect that is common to all, and that of the shape's variation.
    common, varying = fit.tables.average * root / unit, axis.information.centred(shape)
    level = float(np.mean(shape - varying))
    score = level * common + (varying.T @ fit.own_scores(0))[0] / unit / root
    information = level**2 + axis.information.squares(varying)[0] / instrument.total + TINY
    twice = score @ score / information - common @ common - len(score) * np.log(information)
    average = (score / information * unit / root) @ instrument.whiten
    return Ratio(axis.term(shape - 1), average, float(twice / 2), risk)


def constant_ratios(first: First, bounds: tuple[float, float]) -> list[Ratio]:
    """`bounds` are those of a mean outcome. Each is infinite unless it is a natural zero."""
    risk, axis, tables = first.risk, first.of_risk, first.tables
    if risk is None or axis is None or not np.isfinite(bounds).any():
        return []
    fit = fit_alone(tables, [axis], passes=1)
    mean, usual = risk.mean.curve(axis.knots), risk.mean(tables.instrument.binning.sample.x).mean()
    return [_weighed(fit, shape, risk) for shape in _shapes(mean, usual, bounds)]
