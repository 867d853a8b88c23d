"""The posterior variance of each patient's effect, about the average, under one sum."""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import index_of, row_dot
from sitr._typing import Array
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._search import Model
from sitr.rules._effect import Curve, Term


@dataclass(frozen=True)
class _OfTerm:
    direction: Array
    table: Curve  # the variance; then K columns each, on D, of the values and of their slope
    turning: Array | None  # (p, p): the direction's covariance
    factor: tuple[Term, Term] | None  # the other side of a product, and its variance

    def __call__(self, x: Array, contrasts: Array, lengths: Array) -> Array:
        index = index_of(x, self.direction)
        rows = self.table(index)[:, None]
        value, slope = (row_dot(contrasts, each) for each in np.split(rows[:, :, 1:], 2, axis=2))
        # Past the data nothing is known but the trend, so all of it counts as error.
        astray = (index - np.clip(index, *self.table.knots[[0, -1]])) ** 2
        if self.turning is not None:
            astray += row_dot(x @ self.turning, x)
        of_curve = rows[:, :, 0] * lengths + slope**2 * astray[:, None]
        if self.factor is None:
            return of_curve
        factor, variance = (each(x) for each in self.factor)
        return of_curve * (factor**2 + variance) + value**2 * variance


@dataclass(frozen=True)
class SumVariance:
    terms: tuple[_OfTerm, ...]
    shared: tuple[Term, ...]  # each term's smoothest components, in its standard errors
    between: Array  # (Q, Q): the covariance of those, but 0 within a term
    missed: float
    whiten: Array

    @classmethod
    def of(cls, model: Model, covariates: Covariates) -> "SumVariance":
        fit, plain, terms = model.fit, len(model.weights), []
        turnings = [] if model.indexes is None else list(model.indexes.covariances)
        for j, term in enumerate(fit.effect.terms):
            turning = factor = None
            if term.factor is not None:
                factor = term.factor, model.products[j - plain].factor_variance
            elif plain - j <= len(turnings):
                # A turn along the index itself is taken up by its curve.
                weights = model.weights[j]
                across = np.eye(len(weights)) - np.outer(covariates.correlation @ weights, weights)
                across = covariates.directions.T @ across.T
                turning = across @ turnings[j - plain] @ across.T
            columns = (
                fit.variance_at_knots(j)[:, None],
                term.curve.values,
                term.curve.slope().values,
            )
            terms.append(
                _OfTerm(
                    term.direction, Curve(term.curve.knots, np.hstack(columns)), turning, factor
                )
            )
        shared = tuple(
            axis.term(axis.shared * unit) for axis, unit in zip(fit.axes, fit.units, strict=True)
        )
        owner = np.repeat(np.arange(len(terms)), [axis.shared.shape[1] for axis in fit.axes])
        between = fit.posterior.covariance * (owner[:, None] != owner)
        return cls(tuple(terms), shared, between, model.missed, fit.tables.whiten)

    def of_term(self, j: int, x: Array, contrasts: Array) -> Array:
        return self.terms[j](x, contrasts, row_dot(whitened := contrasts @ self.whiten, whitened))

    def __call__(self, x: Array, contrasts: Array) -> Array:
        """Return it for (m, J, K) contrasts, as (m, J)."""
        lengths = row_dot(whitened := contrasts @ self.whiten, whitened)
        components = np.hstack([each(x) for each in self.shared])
        together = row_dot(components @ self.between, components)[:, None] * lengths
        apart = sum(each(x, contrasts, lengths) for each in self.terms)
        return np.maximum(apart + together, 0) + self.missed * lengths
