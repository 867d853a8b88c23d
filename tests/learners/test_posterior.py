"""The terms' posterior, against mixtures of normal regressions that are written out in full."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from sitr.learners.terms._axis import basis_of
from sitr.learners.terms._prior import HYPERPRIOR as GRID
from sitr.learners.terms._shapes import Shapes
from sitr.learners.terms._slopes import Slopes
from sitr.smoothing._engine import using
from sitr.smoothing._sum_types import KnotProducts, SharedPrior, SumLikelihood
from sitr.smoothing._sums import error_at_knots, propagate


@pytest.fixture(autouse=True, params=["cpp", "cython", "numpy"])
def on_each_backend(request):
    with using(request.param, 1):
        yield


def mixture(design, y, members):
    """Return the log Bayes factor, mean and variances, given each member's prior and covariance."""
    logs, means, squares = [], [], []
    for prior, covariance in members:
        marginal = design @ covariance @ design.T + np.eye(len(y))
        logs.append(
            np.log(prior) + multivariate_normal(cov=marginal, allow_singular=True).logpdf(y)
        )
        gain = covariance @ design.T @ np.linalg.inv(marginal)
        means.append(gain @ y)
        squares.append(np.diag(covariance - gain @ design @ covariance) + means[-1] ** 2)
    weights = np.exp(logs - logsumexp(logs))
    mean, null = weights @ means, multivariate_normal(cov=np.eye(len(y))).logpdf(y)
    return logsumexp(logs) - null, mean, weights @ squares - mean**2


def test_one_curves_posterior_is_the_mixture_of_its_normal_priors():
    rng, n, knots = np.random.default_rng(0), 25, np.arange(7.0)
    t, d = np.linspace(0, 6, n), rng.normal(size=n)
    y = 2 * d * np.sin(t) + rng.normal(size=n)
    design = np.maximum(1 - np.abs(t[:, None] - knots), 0) * d[:, None]
    gram = design.T @ design
    information = KnotProducts(np.diag(gram).copy(), np.r_[np.diag(gram, 1), 0])
    atoms, chances = np.c_[knots, rng.normal(size=(7, 2))], np.array([0.5, 0.3, 0.2])
    basis = basis_of(Shapes(knots, atoms, chances, rng.normal(size=(7, 4))), information)
    scores = design.T @ y[:, None]
    data = SumLikelihood([basis], scores, information, 0 * scores, np.eye(3), np.ones(1))
    found = propagate(data, SharedPrior.sure(1), GRID)

    deviation = basis.components * basis.variances @ basis.components.T
    expected = mixture(
        design,
        y,
        (
            (of_size * chance * of_pair, size**2 * np.outer(atom, atom) + rough**2 * deviation)
            for size, of_size, pairs in zip(
                GRID.sizes, GRID.any_size[len(GRID.sizes) :], GRID.paired, strict=True
            )
            for rough, of_pair in zip(GRID.deviations[pairs], np.exp(GRID.log_paired), strict=True)
            for atom, chance in zip(basis.atoms.T, chances, strict=True)
        ),
    )
    assert found.log_evidence == pytest.approx(expected[0], abs=1e-3)
    np.testing.assert_allclose(found.means[:, 0], expected[1], atol=1e-3)
    np.testing.assert_allclose(error_at_knots(data, GRID, found, 0) ** 2, expected[2], rtol=2e-3)


@pytest.mark.parametrize("correlation", [0, 0.6, 0.99])
@pytest.mark.parametrize("size", [2.5, 5, 12])
def test_two_slopes_have_nearly_the_evidence_and_fit_of_full_enumeration(correlation, size):
    """Near copies are each 0 or large, which can look like no evidence for either."""
    gram = np.array([[1, correlation], [correlation, 1]])
    design = np.linalg.cholesky(gram).T
    y, shares = design @ [size, 0], np.array([0.5, 0.5])
    present = 1 - np.exp(-GRID.counts[:, None] / 2)
    each = np.c_[1 - present, present * GRID.kinds.reshape(len(present), 2, -1).sum(axis=1)]
    chances, sizes = each.T * GRID.prior @ each, np.r_[0, GRID.sizes]
    pairs = itertools.product(range(len(sizes)), repeat=2)
    evidence, mean, _ = mixture(
        design, y, ((chances[p], np.diag(sizes[list(p)] ** 2)) for p in pairs)
    )
    found = Slopes.of(gram, design.T @ y, SharedPrior(shares, np.arange(2)))
    assert found.log_evidence == pytest.approx(evidence, abs=1)
    assert np.linalg.norm(design @ (found.means - mean)) < 0.5
