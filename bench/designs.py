"""Two-arm designs for the accuracy study: the package's own, and others that strain its model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from sitr.datasets import simulate


@dataclass(frozen=True)
class Draw:
    X: np.ndarray
    y: np.ndarray
    treatment: np.ndarray
    propensity: np.ndarray
    baseline: np.ndarray
    effect: np.ndarray


def _packaged(name: str, noise_columns: int = 0) -> Callable[[int, np.random.Generator], Draw]:
    def draw(n: int, rng: np.random.Generator) -> Draw:
        trial = simulate(name, n, rng)
        X = np.hstack([trial.X, rng.normal(size=(n, noise_columns))])
        truth = trial.baseline(trial.X), trial.effect(trial.X)
        return Draw(X, trial.y, trial.treatment, trial.propensity, *truth)

    return draw


def _altered(effect, baseline=None, binary=False) -> Callable[[int, np.random.Generator], Draw]:
    """The realistic designs' covariates and allocation, with another effect or baseline."""

    def draw(n: int, rng: np.random.Generator) -> Draw:
        trial = simulate("constant", n, rng)
        level, gain = (baseline or trial.baseline)(trial.X), effect(trial.X)
        mean = level + trial.treatment * gain
        y = 1.0 * (rng.random(n) < mean) if binary else mean + rng.normal(size=n)
        return Draw(trial.X, y, trial.treatment, trial.propensity, level, gain)

    return draw


DESIGNS = {
    "u_shaped": _packaged("u_shaped"),
    "monotone": _packaged("monotone"),
    "constant": _packaged("constant"),
    "sim2": _packaged("sim2"),
    "u_shaped_wide": _packaged("u_shaped", noise_columns=190),
    "weak_linear": _altered(lambda x: 0.3 + 0.25 * x[:, 5]),
    "dense_wave": _altered(lambda x: np.sin(x[:, :7] @ np.array([1, -1, 1, 1, -1, 1, -1]) / 1.5)),
    "step": _altered(
        lambda x: np.where(x[:, 5] > 0.3, 1.0, -0.5),
        lambda x: 2 * (x[:, 0] > 0) * (x[:, 1] > 0) + np.abs(x[:, 2] + x[:, 3]),
    ),
    "binary_outcome": _altered(
        lambda x: 0.25 * np.tanh(x[:, 1] - x[:, 4]),
        lambda x: 0.5 + 0.2 * np.tanh(x[:, 0]),
        binary=True,
    ),
    "two_indexes": _altered(
        lambda x: 2 * np.sign(x[:, 0]) * (x[:, 5] > 0) + 2 * (np.abs(x[:, 3]) > 0.7) - 1
    ),
}


@cache
def best_value(name):
    draws = (DESIGNS[name](50_000, np.random.default_rng(seed)) for seed in range(10))
    return np.mean([np.mean(d.baseline + np.maximum(d.effect, 0)) for d in draws])
