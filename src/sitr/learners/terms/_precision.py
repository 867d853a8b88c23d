"""Precision weights, for a residual variance that the covariates predict."""

from dataclasses import dataclass, replace

import numpy as np

from sitr._typing import Array
from sitr.learners._weights import reported_share
from sitr.learners.terms._axis import Axes
from sitr.learners.terms._bins import Binning
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._first import covariate_axes
from sitr.learners.terms._instrument import Instrument, randomization_factors
from sitr.learners.terms._risk import Risk
from sitr.learners.terms._sum import fit_sum
from sitr.learners.terms._tables import Tables
from sitr.rules._effect import EffectModel
from sitr.trial._trial import Trial

_MOST_SQUARED = 50.0  # the cap on a squared residual, as a multiple of the mean square
_SLIGHT = 0.5  # squared standard errors. The folds' variance models omit smaller terms.
_FLOOR = 0.15  # of the mean variance. It is added to each variance, so that no weight is extreme.


@dataclass(frozen=True)
class Variance:
    relative: EffectModel  # the residual variance, as a multiple of its mean
    covariates: Array  # the positions of those that a fold's variance model may use


def variance_model(
    alone: Instrument, left: Tables, covariates: Covariates, risk: Risk | None, among: Array
) -> Variance | None:
    """Regress the squared residuals of a constant effect on the covariates.

    Return None if there is no evidence of heteroscedasticity. `among` are the positions of the
    covariates to use, and `alone` is a constant instrument on the rows of `left`.
    """
    squares = np.minimum(left.residual(left.average) ** 2 / left.noise, _MOST_SQUARED)
    tables, prior = Tables.of(alone, squares), covariates.prior.take(among)
    axes = covariate_axes(tables, covariates.directions[among], covariates.can_bend[among])
    if risk is not None and np.count_nonzero(risk.weights) > 1:
        axes += alone.axes([alone.binning.along(risk.mean.direction)])
        prior = prior.with_more(np.array([risk.credibility]))
    fit = fit_sum(tables, Axes(axes), prior, passes=2)
    if not (share := reported_share(fit.log_evidence)):
        return None
    sizes = fit.sizes[: len(among)]
    return Variance(fit.effect.shrunk(share), among[sizes >= min(_SLIGHT, sizes.max())])


def precision_factor(block: Trial, variance: Variance) -> Array:
    return 1 / np.sqrt(np.maximum(variance.relative(block.x)[:, 0], 0) + _FLOOR)


def stabilised(binning: Binning, response: Array, variance: Variance | None) -> Tables:
    """Return the tables of D and a response, both scaled to make the noise homoscedastic."""
    trial = binning.rows.held
    regressor = trial.centred
    if variance is not None:
        factor = precision_factor(trial, variance)
        regressor, response = regressor * factor[:, None], response * factor
    instrument = Instrument.of(binning, regressor, trial.design.w)
    return Tables.of(replace(instrument, spread=randomization_factors(trial)), response)
