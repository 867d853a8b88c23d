"""One fit of the sums: baseline risk, the precision weights, the search, and their average."""

from dataclasses import replace

import numpy as np

from sitr._arrays import row_dot
from sitr._typing import Array
from sitr.learners._weights import ramp
from sitr.learners.terms._average import Average, centred
from sitr.learners.terms._covariates import Covariates
from sitr.learners.terms._precision import stabilised
from sitr.learners.terms._ratio import constant_ratios
from sitr.learners.terms._risk import fit_risk
from sitr.learners.terms._search import search
from sitr.learners.terms._tables import Tables
from sitr.nuisance._adjusted import adjust_block
from sitr.nuisance._training import Training
from sitr.rows._by_row import ByRow
from sitr.rules._effect import EffectModel

_DISTURBING = (0.05, 0.15)  # shares of the noise, at which an effect comes to disturb the baseline


def noise_left(training: Training, effect: EffectModel) -> float:
    return Tables.of(training).held.residuals(effect, ()).noise


def disturbance(training: Training, effect: EffectModel) -> float:
    """Return, from 0 to 1, how far an effect must be taken out before a nuisance is fitted."""
    explained = 1 - noise_left(training, effect) / noise_left(training, effect.shrunk(0))
    return float(ramp(explained, *_DISTURBING))


def fit_sums(
    training: Training,
    covariates: Covariates,
    known: EffectModel,
    hint: Array,
    bounds: tuple[float, float],
) -> tuple[Average, Tables]:
    """`known` is any effect that disturbs the nuisances, and `hint` is a direction to try."""
    tables, held = Tables.of(training), training.held
    known = replace(known, average=known.average + tables.residuals(known, ()).shift)
    outcome = replace(tables.held, response=ByRow(held.y)).less(known.terms, known.average).response
    risk = fit_risk(tables.held, covariates, outcome) if held.has_baseline else None
    tables = stabilised(tables, covariates, risk, known)
    models = search(tables, covariates, risk, covariates.weights_of(hint))
    ratios = [] if risk is None else constant_ratios(tables, risk, bounds)
    direction = None if risk is None else risk.mean.direction
    return Average.of(models, covariates, ratios, known.average, direction), models[0].fit.tables


def reported_effect(training: Training, average: Average) -> EffectModel:
    """Return the average's terms, about the average effect by the scores that they give."""
    trial = training.held
    terms = centred([term for term, _ in average.reported], trial)
    signal = row_dot(trial.centred, EffectModel(np.zeros(trial.k), terms)(trial.x))
    rough = adjust_block(trial, training.left().held - signal).average
    return EffectModel(training.centre(EffectModel(rough, terms)).result().average, terms)
