"""Indexes of several covariates: fitting their weights, and Occam's factor for having done so."""

from dataclasses import dataclass

import numpy as np

from sitr._typing import Array
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._design_effects import at_correlation
from sitr.learners.terms._prior import known_shape_evidence
from sitr.learners.terms._slopes import Slopes
from sitr.learners.terms._sum import Sum, fit_alone
from sitr.learners.terms._tables import Tables
from sitr.rules._effect import Curve
from sitr.smoothing._columns import Columns
from sitr.smoothing._sum_types import SharedPrior
from sitr.trial._trial import Trial
from sitr.trial.design._centring import products_within_strata

_CHORD = 0.6  # standard deviations over which a slope is measured, since a posterior mean is jagged
_TURNS, _LEAST_GAIN = (  # the most steps, and the least gain in log evidence that earns another
    8,
    0.2,
)  # the most steps, and a rise in the log evidence too small to go on for


@dataclass(frozen=True)
class Indexes:
    weights: Array  # (I, L)
    fit: Sum  # of their curves alone
    covariances: Array  # (I, L, L): of the weights
    cost: float  # minus the log of Occam's factor for the weights

    @property
    def log_evidence(self) -> float:
        return self.fit.log_evidence - self.cost


def _linearised(trial: Trial, weights: Array, residual: Array, pulls: list[Array]) -> Array:
    """Return the cross products of a Gauss-Newton step.

    Each index has a column for its shift. Then each has one for every encoded column, and the last
    is the residual.
    """
    columns = [Columns(pull[:, None]) for pull in pulls]
    columns += [*(Columns(trial.x, pull) for pull in pulls), Columns(residual[:, None])]
    return products_within_strata(trial.design, columns, weights)


def _design_factors(fit: Sum, pulls: list[Array], directions: Array) -> Array:
    """Return the square root of each weight's design effect, relative to the curves' mean."""
    instrument = fit.tables.instrument
    x, some = instrument.binning.sample.x @ directions.T, instrument.binning.some
    each = [instrument.design.of_columns(x * pull[some, None])[1] for pull in pulls]
    of_weights = at_correlation(np.concatenate(each), fit.correlation)
    return np.sqrt(of_weights / fit.axes.design_effects(fit.correlation).mean())


def _turn(fit: Sum, covariates: Covariates, weights: Array) -> tuple[Array, Array, float]:
    """Take one Gauss-Newton step. Return the weights, their covariances and `Indexes.cost`.

    No weight is held fixed: it would escape shrinkage, and grow against the others at each step.
    """
    instrument, (count, size), each = fit.tables.instrument, weights.shape, np.arange(len(weights))
    pulls = [
        instrument.signal(axis, Curve(axis.knots, fit.curve(j)).slope(chord=_CHORD).values)
        for j, axis in enumerate(fit.axes)
    ]
    gram = _linearised(instrument.rows.held, instrument.weights, fit.residual(), pulls)
    gram = gram / (fit.noise * fit.inflation.mean())
    shifts = np.linalg.lstsq(gram[:count, :count], gram[:count, count:], 1e-10)[0]
    gram = gram[count:, count:] - gram[count:, :count] @ shifts
    gram, score = gram[:-1, :-1], gram[-1, :-1]
    if not covariates.one_hot.is_encoded:
        expand = np.kron(np.eye(count), covariates.directions)
        gram, score = expand @ gram @ expand.T, expand @ score
    if fit.correlation:
        errors = _design_factors(fit, pulls, covariates.directions)
        gram, score = gram / np.outer(errors, errors), score / errors**2
    cross = score + gram @ weights.ravel()

    one = covariates.prior
    columns = ((one.columns.max() + 1) * each[:, None] + one.columns).ravel()
    found = Slopes.of(gram, cross, SharedPrior(np.concatenate([one.shares] * count), columns))
    new = found.means.reshape(count, size)
    new = np.where(new.any(axis=1, keepdims=True), new, weights)
    covariances = found.covariance.reshape(count, size, count, size)[each, :, each]
    lengths = np.einsum(
        "ilm,lm->i", new[:, None] * new[:, :, None] + covariances, covariates.correlation
    )

    # Refitting the curves undoes any shrinkage of an index's length, and their evidence has its own
    # penalty for that scale. So the cost counts only the direction.
    along = (np.eye(count)[:, :, None] * new).reshape(count, -1)
    sums = along @ gram @ along.T
    scales = np.linalg.lstsq(sums, along @ cross, 1e-10)[0]
    squares = scales**2 * sums.diagonal()
    cost = scales @ along @ cross / 2 - np.sum(squares / 2 - known_shape_evidence(squares, 1))
    cost = max(0.0, float(cost) - found.log_evidence)
    return covariates.normalised(new), covariances / lengths[:, None, None], cost


def _curves(tables: Tables, directions: Array, old: Sum | None = None) -> Sum:
    """Fit a curve along each direction, starting from those of any `old` fit."""
    instrument = tables.instrument
    axes = instrument.axes(list(map(instrument.binning.along, directions)))
    if old is None:
        return fit_alone(tables, axes)
    were = (Curve(axis.knots, old.curve(j)) for j, axis in enumerate(old.axes))
    start = [new.information.centred(was(new.knots)) for new, was in zip(axes, were, strict=True)]
    return fit_alone(tables, axes, np.concatenate(start))


def fit_indexes(
    tables: Tables, covariates: Covariates, weights: Array, turns: int = _TURNS
) -> Indexes:
    """Improve (I, L) weights and their curves in turn."""
    fit, best = _curves(tables, weights @ covariates.directions).as_standard(), None
    for _ in range(turns):
        weights, covariances, cost = _turn(fit, covariates, weights)
        fit = _curves(fit.tables, weights @ covariates.directions, fit)
        found = Indexes(weights, fit, covariances, cost)
        gain = np.inf if best is None else found.log_evidence - best.log_evidence
        best = found if gain > 0 else best
        if gain < _LEAST_GAIN:
            break
    assert best is not None
    return best
