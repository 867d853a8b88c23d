"""The four simulated trials of Cui, Kosorok, Sverdrup, Wager and Zhu (2023)."""

from functools import cache

import numpy as np

# Each design's horizon, and 100 times the mean squared error that the paper gives for its forest.
HORIZONS = {1: 1.5, 2: 2.0, 3: 15.0, 4: 3.0}
FOREST = {1: 0.22, 2: 0.91, 3: 12.2, 4: 2.0}


def event_times(rng, design, x, z):
    low, root = x[0] < 0.5, np.sqrt(x[1])
    if design == 1:
        shift = -1.85 - 0.8 * low + 0.7 * root + 0.2 * x[2] + z * (0.7 - 0.4 * low - 0.4 * root)
        return rng.lognormal(shift)
    if design == 2:
        return rng.weibull(0.5, len(root)) * np.exp(-2 * (x[0] + z * (x[1] - 0.5)))
    if design == 3:
        return rng.poisson(x[1] ** 2 + x[2] + 6 + 2 * z * (np.sqrt(x[0]) - 0.3))
    return rng.poisson(x[1] + x[2] + z * np.maximum(x[0] - 0.3, 0))


def censoring_times(rng, design, x, z):
    if design == 1:
        root = np.sqrt(x[1])
        risk = -1.75 - 0.5 * root + 0.2 * x[2] + z * (1.15 + 0.5 * (x[0] < 0.5) - 0.3 * root)
        return rng.weibull(2, len(z)) * np.exp(-risk / 2)
    if design == 2:
        return rng.uniform(0, 3, len(z))
    return rng.poisson(np.logaddexp(0, x[2]) + (12 if design == 3 else 1))


@cache
def new_patients(design, count=500, draws=8000):
    """Return covariates, and their gains in mean time by simulation under common random numbers."""
    x = np.random.default_rng(design).random((5, count))
    times = [event_times(np.random.default_rng(0), design, x.repeat(draws, 1), z) for z in (0, 1)]
    control, treated = np.minimum(times, HORIZONS[design]).reshape(2, count, draws).mean(axis=2)
    return x.T, treated - control
