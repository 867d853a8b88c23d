"""Weighted least squares, where the covariates predict how noisy a patient's outcome is."""

from dataclasses import replace

import numpy as np

from sitr._typing import Array
from sitr.learners._weights import believed
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._risk import Risk
from sitr.learners.terms._search import covariate_axes
from sitr.learners.terms._sum import fit_sum
from sitr.learners.terms._tables import Tables
from sitr.rows._by_row import ByRow
from sitr.rules._effect import EffectModel
from sitr.trial._trial import Trial

_WILD = 50.0  # times the mean square: one larger residual says no more of the variance
_FLOOR = 0.15  # of the mean variance. It is added to each, so that no weight is wild.


def _factor(block: Trial, variance: EffectModel) -> Array:
    return 1 / np.sqrt(np.maximum(variance(block.x)[:, 0], 0) + _FLOOR)


def _scaled(block: Trial, factor: Array) -> Trial:
    return replace(block, centred=block.centred * factor[:, None])


def stabilised(
    tables: Tables, covariates: Covariates, risk: Risk | None, effect: EffectModel
) -> Tables:
    """Return them with D and the response scaled to even out the noise that an effect leaves."""
    if (rows := tables.rows).held.stabiliser is not None:
        return tables
    left = tables.held.residuals(effect, ())
    main = tables.held.on(None, ByRow(np.minimum(left.values.held**2 / left.noise, _WILD)))
    axes, prior = covariate_axes(main, covariates), covariates.prior
    if risk is not None and np.count_nonzero(risk.weights) > 1:
        axes += main.axes([risk.mean.direction])
        prior = prior.with_more(np.array([risk.shown]))
    fit = fit_sum(main, axes, prior, passes=2)
    if not (share := believed(fit.log_evidence)):
        return tables
    factor = rows.by_row(_factor, fit.effect.shrunk(share))
    response = rows.apply(np.multiply, tables.response, factor)
    return Tables(rows.map(_scaled, factor), response, tables.weights)
