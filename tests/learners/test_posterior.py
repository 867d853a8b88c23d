"""One curve's posterior, against the mixture of normal regressions written out in full."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from sitr.learners.additive import _posterior
from sitr.learners.additive._posterior import SIZE_PRIOR, SIZES, CurvePrior, KnotInformation
from sitr.learners.additive._shapes import Shapes


@pytest.mark.parametrize("k", [1, 2])
def test_the_posterior_is_the_mixture_of_its_normal_priors(k, monkeypatch):
    monkeypatch.setattr(_posterior, "_DRAWS", 20_000)
    rng, n, knots = np.random.default_rng(k), 25, np.arange(5.0)
    t, d = rng.uniform(0, 4, n), rng.normal(size=(n, k))
    y = 1.5 * d[:, 0] * np.sin(t) + 0.7 * rng.normal(size=n)
    hats = np.maximum(1 - np.abs(t[:, None] - knots), 0)
    design = (hats[:, :, None] * d[:, None]).reshape(n, -1)
    gram = (design.T @ design).reshape(5, k, 5, k)
    information = KnotInformation(
        np.einsum("mkml->mkl", gram), np.einsum("mkml->mkl", gram[:-1, :, 1:])
    )
    shapes = Shapes(
        knots, rng.normal(size=(5, 3)), np.array([0.5, 0.3, 0.2]), rng.normal(size=(5, 2))
    )
    silent = KnotInformation(np.zeros((5, 1, 1)), np.zeros((4, 1, 1)))
    actual = CurvePrior(shapes, information, silent)((design.T @ y).reshape(5, k), 0.7, SIZE_PRIOR)

    def prior(values):
        """The covariance of shapes that are centred, and scaled to an information of 1."""
        values = values - np.average(hats @ values, axis=0, weights=(d**2).sum(axis=1))
        values = np.kron(values, np.eye(k))
        return 0.7**2 * values @ values.T * k / np.sum((design @ values) ** 2)

    logs, means, squares = [], [], []
    for s, w, a in np.ndindex(len(SIZES), len(_posterior._DEVIATIONS), 3):
        own = SIZES[s] ** 2 * prior(shapes.atoms[:, [a]]) + _posterior._DEVIATIONS[w] ** 2 * prior(
            shapes.waves
        )
        marginal = design @ own @ design.T + 0.7**2 * np.eye(n)
        chance = np.log(SIZE_PRIOR[s] * shapes.chances[a]) + _posterior._LOG_DEVIATION[w, s]
        logs.append(chance + multivariate_normal(cov=marginal).logpdf(y))
        gain = own @ design.T @ np.linalg.inv(marginal)
        means.append(gain @ y)
        squares.append(own - gain @ design @ own + np.outer(means[-1], means[-1]))
    weights = np.exp(logs - logsumexp(logs))
    mean = weights @ means
    covariance = (np.tensordot(weights, squares, 1) - np.outer(mean, mean)).reshape(5, k, 5, k)
    null = multivariate_normal(cov=0.7**2 * np.eye(n)).logpdf(y)
    assert actual.log_odds == pytest.approx(logsumexp(logs) - null, abs=1e-5)
    np.testing.assert_allclose(actual.mean.ravel(), mean, atol=1e-5)
    np.testing.assert_allclose(actual.covariance(), np.einsum("mkml->mkl", covariance), atol=2e-3)
