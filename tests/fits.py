"""Fits that many tests share. They are cached, so no test may change them."""

from functools import cache

import numpy as np

import sitr

simulate = cache(sitr.datasets.simulate)


def fit_to(trial, **options):
    model = sitr.SingleIndexEffect(dose_degree=trial.dose_degree, **options)
    return model.fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)


@cache
def fitted(name, n=600, seed=0, **options):
    trial = simulate(name, n, seed)
    return trial, fit_to(trial, **options)


def dose_for(trial):
    return trial.treatment if trial.dose_degree else None


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
