"""The posterior variance of each patient's effect, about the average, under one sum."""

from dataclasses import dataclass

import numpy as np

from sitr._arrays import index_of, row_dot
from sitr._typing import Array
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._search import Model
from sitr.rules._effect import Curve, Term

# A term whose inclusion probability is one half has a bimodal posterior. Its 95% limits are wider,
# by about this share, than those of a normal distribution with the same variance.
_TWO_MODES = 0.3


@dataclass(frozen=True)
class _OfTerm:
    direction: Array
    table: Curve  # the standard deviation; then K columns each, on D, of the values and the slope
    of_direction: Array | None  # (p, p): the direction's covariance
    factor: tuple[Term, Term] | None  # the other side of a product, and its error

    def __call__(self, x: Array, contrasts: Array, lengths: Array) -> Array:
        index = index_of(x, self.direction)
        rows = self.table(index)[:, None]
        value, slope = (row_dot(contrasts, each) for each in np.split(rows[:, :, 1:], 2, axis=2))
        # Beyond the knots only the trend is known, so the whole extrapolation counts as error.
        index_variance = (index - np.clip(index, *self.table.knots[[0, -1]])) ** 2
        if self.of_direction is not None:
            index_variance += row_dot(x @ self.of_direction, x)
        of_curve = rows[:, :, 0] ** 2 * lengths + slope**2 * index_variance[:, None]
        if self.factor is None:
            return of_curve
        square, variance = (each(x) ** 2 for each in self.factor)
        return of_curve * (square + variance) + value**2 * variance


@dataclass(frozen=True)
class SumVariance:
    terms: tuple[_OfTerm, ...]
    shared: tuple[Term, ...]  # each term's smoothest components
    between: Array  # (Q, Q): what their covariance adds to the terms' own variances
    missed: float  # see `Pairs.missed`
    whiten: Array

    @classmethod
    def of(cls, model: Model, covariates: Covariates) -> "SumVariance":
        fit, plain, terms = model.fit, len(model.weights), []
        of_weights = model.covariances
        for j, term in enumerate(fit.effect.terms):
            of_direction = factor = None
            if term.factor is not None:
                factor = term.factor, model.products[j - plain].factor_error
            elif plain - j <= len(of_weights):
                # The curve absorbs any rescaling of the index, so only error across it counts.
                weights = model.weights[j]
                across = np.eye(len(weights)) - np.outer(covariates.correlation @ weights, weights)
                across = covariates.directions.T @ across.T
                of_direction = across @ of_weights[j - plain] @ across.T
            bimodality = 4 * fit.probabilities[j] * (1 - fit.probabilities[j])
            error = fit.error_at_knots(j) * (1 + _TWO_MODES * bimodality)
            columns = np.c_[error, term.curve.values, term.curve.slope().values]
            terms.append(
                _OfTerm(term.direction, Curve(term.curve.knots, columns), of_direction, factor)
            )
        shared, posterior = tuple(axis.term(axis.basis.shared) for axis in fit.axes), fit.posterior
        owner = np.arange(len(terms)).repeat(fit.axes.widths)
        # Negatively correlated errors, such as those of a column's levels, cancel only if all terms
        # are on one scale.
        joint = posterior.covariance * np.median(fit.units) ** 2
        within = posterior.variances * fit.units[owner] ** 2
        between = joint * (owner[:, None] != owner)
        between += np.diag((1 - posterior.information) * (np.diag(joint) - within))
        return cls(tuple(terms), shared, between, model.missed, fit.tables.instrument.whiten)

    def of_term(self, j: int, x: Array, contrasts: Array) -> Array:
        return self.terms[j](x, contrasts, row_dot(whitened := contrasts @ self.whiten, whitened))

    def __call__(self, x: Array, contrasts: Array) -> Array:
        """Return the (m, J) variances of (m, J, K) contrasts."""
        lengths = row_dot(whitened := contrasts @ self.whiten, whitened)
        components = np.hstack([each(x) for each in self.shared])
        together = row_dot(components @ self.between, components)[:, None] * lengths
        apart = sum(each(x, contrasts, lengths) for each in self.terms)
        return np.maximum(apart + together, 0) + self.missed * lengths
