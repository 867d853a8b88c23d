"""The designs: the paper's six simulations, and three that look like real trials."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from sitr._typing import Array


@dataclass(frozen=True)
class Design:
    """Y = baseline(X) + T'link(X @ coef) + noise * N(0, 1)."""

    covariates: Callable[[np.random.Generator, int, int], Array]  # (rng, n, p)
    coef: tuple[float, ...]
    baseline: Callable[[Array], Array]
    link: Callable[[Array], list[Array]]
    propensity: Callable[[Array], Array] | None  # (n, arms); None for a dose, uniform on (0, 1)
    noise: float = 0.3


def _uniform(rng: np.random.Generator, n: int, p: int) -> Array:
    return rng.random((n, p))


def _normal(rng: np.random.Generator, n: int, p: int) -> Array:
    return rng.standard_normal((n, p))


def _mixed(rng: np.random.Generator, n: int, p: int) -> Array:
    """Normal with correlation 0.4^|i - j|, with the last three dichotomised at 0."""
    x = rng.standard_normal((n, p))
    for j in range(1, p):
        x[:, j] = 0.4 * x[:, j - 1] + np.sqrt(1 - 0.4**2) * x[:, j]
    x[:, -3:] = x[:, -3:] > 0
    return x


def _sum_times(factor: float, x: Array) -> Array:
    return factor * x.sum(axis=1)


def _curved(x: Array) -> Array:
    return 5 + x[:, 0] + np.sin(2 * x[:, 1]) + x[:, 2] * x[:, 3] + x[:, 4] ** 2 / 2


def _two_arms(treated: Array) -> Array:
    return np.column_stack([1 - treated, treated])


def _even(x: Array) -> Array:
    return np.full((len(x), 2), 0.5)


_small, _large = partial(_sum_times, 0.05), partial(_sum_times, 0.5)
_realistic = partial(
    Design,
    _mixed,
    tuple(weight / 1.4 for weight in (0, 1, -1, 0.5, 0, 0, 0, 1, 0, 0)),
    _curved,
    propensity=lambda x: _two_arms(0.25 + 0.5 * x[:, 9]),
    noise=1.0,
)

DESIGNS = {
    "sim1": Design(_uniform, (1, -1), _small, lambda t: [np.expm1(1.5 * t)], _even),
    "sim2": Design(_uniform, (1, -1, 2), _small, lambda t: [np.sin(np.pi * t)], _even),
    "sim3": Design(_normal, (1, -1), _small, lambda t: [2 * t], _even),
    "sim4": Design(
        _normal,
        (1, -1),
        _small,
        lambda t: [2 * t + np.sin(2 * t)],
        lambda x: _two_arms(expit(0.3 * x[:, 0] - 0.2 * x[:, 1])),
    ),
    "sim5": Design(
        _normal,
        (1, -1, 1),
        _large,
        lambda t: [t**2 / 2 - 1, t * np.sin(t) - 1],
        lambda x: np.tile([0.4, 0.4, 0.2], (len(x), 1)),
    ),
    "sim6": Design(_normal, (1, -1), _large, lambda t: [t**3 / 2, 2 - t**2], None),
    "u_shaped": _realistic(lambda t: [(t - 0.35) ** 2 - 1]),
    "monotone": _realistic(lambda t: [np.tanh(2 * t - 0.7)]),
    "constant": _realistic(lambda t: [np.full_like(t, 0.5)]),
}
