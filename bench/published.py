"""Other authors' simulated trials, none of which was made for a single index.

aw: Wager and Athey (2018). ai: Athey and Imbens (2016). nw: Nie and Wager (2021), setups A to D.
kunzel: Künzel, Sekhon, Bickel and Yu (2019). simple: the first example of the grf package. As in
that package, the mean outcome and the noise are scaled to a standard deviation of 1, and the effect
to one of `spread`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from designs import Draw
from scipy.linalg import toeplitz
from scipy.special import expit

P = 10
Formula = Callable[[np.ndarray], np.ndarray | float]  # of the covariates, as (P, n)


def normal(rng, n):
    return rng.normal(size=(P, n))


def uniform(rng, n):
    return rng.random((P, n))


def correlated(rng, n):
    return np.linalg.cholesky(toeplitz(0.5 ** np.arange(P))) @ normal(rng, n)


@dataclass(frozen=True)
class Published:
    covariates: Callable[[np.random.Generator, int], np.ndarray]
    effect: Formula
    control: Formula = lambda x: 0.0  # the untreated mean
    chance: Formula = lambda x: 0.5

    def parts(self, x):
        """Return the effect, the chance of treatment and the mean outcome, each (n,)."""
        effect, chance, control = (
            f(x) + 0 * x[0] for f in (self.effect, self.chance, self.control)
        )
        return effect, chance, control + chance * effect


def positive(t):
    return np.maximum(t, 0)


def softplus(t):
    return np.logaddexp(0, t)


def two_ramps(steepness):
    return lambda x: (1 + expit(steepness * (x[:2] - 1 / 3))).prod(axis=0)


CONFOUNDED = {
    "control": lambda x: 2 * x[0] - 1,
    "chance": lambda x: 0.25 + 5 * x[0] * (1 - x[0]) ** 3,
}
SLOPES = np.random.default_rng(2019).uniform(-5, 5, P)
PUBLISHED = {
    "simple": Published(
        normal,
        effect=lambda x: positive(x[0]),
        control=lambda x: x[1] + np.minimum(x[2], 0),
        chance=lambda x: np.where(x[0] > 0, 0.6, 0.4),
    ),
    "aw1": Published(uniform, lambda x: 0.0, **CONFOUNDED),
    "aw2": Published(uniform, two_ramps(20)),
    "aw3": Published(uniform, two_ramps(20), **CONFOUNDED),
    "aw3reverse": Published(uniform, two_ramps(-20), **CONFOUNDED),
    "ai1": Published(normal, effect=lambda x: x[0] / 4, control=lambda x: x[0] / 2 + x[1]),
    "ai2": Published(
        normal,
        effect=lambda x: positive(x[:2]).mean(axis=0),
        control=lambda x: x[:2].mean(axis=0) + x[2:6].sum(axis=0),
    ),
    # The paper treats 1%, which would be 16 patients of 1,600.
    "kunzel": Published(
        correlated,
        effect=lambda x: np.where(x[1] > 0.1, 8.0, 0.0),
        control=lambda x: SLOPES @ x + 5 * (x[0] > 0.5),
        chance=lambda x: 0.1,
    ),
    "nw1": Published(
        uniform,
        effect=lambda x: x[:2].mean(axis=0),
        control=lambda x: np.sin(np.pi * x[0] * x[1]) + 2 * (x[2] - 0.5) ** 2 + x[3] + x[4] / 2,
        chance=lambda x: np.sin(np.pi * x[0] * x[1]).clip(0.1, 0.9),
    ),
    "nw2": Published(
        normal,
        effect=lambda x: x[0] + softplus(x[1]),
        control=lambda x: positive(np.maximum(x[0] + x[1], x[2])) + positive(x[3] + x[4]),
    ),
    "nw3": Published(
        normal,
        effect=lambda x: 1.0,
        control=lambda x: 2 * softplus(x[:3].sum(axis=0)),
        chance=lambda x: expit(-x[1] - x[2]),
    ),
    "nw4": Published(
        normal,
        effect=lambda x: positive(x[:3].sum(axis=0)) - positive(x[3] + x[4]),
        control=lambda x: (positive(x[:3].sum(axis=0)) + positive(x[3] + x[4])) / 2,
        chance=lambda x: 1 / (1 + np.exp(-x[:2]).sum(axis=0)),
    ),
}
# Each design and spread that is studied. A constant effect has no spread to shrink.
CELLS = [(name, 1.0) for name in PUBLISHED]
CELLS += [(name, 0.2) for name in PUBLISHED if name not in ("aw1", "nw3")]


@cache
def _deviations(name):
    design = PUBLISHED[name]
    effect, _, mean = design.parts(design.covariates(np.random.default_rng(0), 200_000))
    return effect.std(), mean.std()


def draw(rng, name, n=1600, spread=1.0):
    x = PUBLISHED[name].covariates(rng, n)
    (effect, chance, mean), (of_effect, of_mean) = PUBLISHED[name].parts(x), _deviations(name)
    effect = effect * spread / of_effect if of_effect else effect
    baseline, treatment = mean / of_mean - chance * effect, 1 * (rng.random(n) < chance)
    y = baseline + treatment * effect + rng.normal(size=n)
    return Draw(x.T, y, treatment, chance, baseline, effect)
