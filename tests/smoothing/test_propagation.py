"""Expectation propagation: exact where curves are uncorrelated, and alike in every backend."""

import os
from dataclasses import fields, replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import BACKENDS
from scipy.special import logsumexp
from sum_cases import draw_sum

from sitr.learners.terms._prior import HYPERPRIOR as GRID
from sitr.smoothing import _propagation, _sitr_cpp, _sums
from sitr.smoothing._engine import using
from sitr.smoothing._sum_types import KnotProducts, SumPosterior

SEEDS = st.integers(0, 2**32)
FEW = settings(max_examples=settings().max_examples // 8)
COMPILED = [*(("cpp", each) for each in _sitr_cpp.instruction_sets()), ("cython", "")]


def propagate(backend, simd, data, prior, last=None, threads=1):
    with patch.dict(os.environ, SITR_SIMD=simd), using(backend, threads):
        return _sums.propagate(data, prior, GRID, last)


def assert_alike(actual, expected, tolerance, names=None):
    for name in names or [field.name for field in fields(SumPosterior)]:
        wanted = getattr(expected, name)
        scale = np.abs(wanted).max(initial=1)
        np.testing.assert_allclose(getattr(actual, name), wanted, 0, tolerance * scale, False, name)


def by_kind(basis, scores):
    """Return a curve's (2 S,) log Bayes factors and (2 S, m, K) means, by dense algebra."""
    (m, k), atoms = scores.shape, np.einsum("ia,ja->aij", basis.atoms, basis.atoms)
    deviation = basis.components * basis.variances @ basis.components.T
    priors = GRID.sizes[:, None, None, None, None] ** 2 * atoms
    priors = priors + GRID.deviations[GRID.paired][:, :, None, None, None] ** 2 * deviation
    system = np.eye(m) + priors @ basis.information(np.eye(m))
    means = np.linalg.solve(system, priors @ scores)
    logs = ((means * scores).sum(axis=(3, 4)) - k * np.linalg.slogdet(system)[1]) / 2
    joint = logs + GRID.log_paired[:, None] + np.log(basis.prior)
    of_any = logsumexp(joint, axis=(1, 2))
    mean = np.einsum("spa,spamk->smk", np.exp(joint - of_any[:, None, None]), means)
    return np.r_[logs[:, 0, 0], of_any], np.concatenate([means[:, 0, 0], mean])


def marginal(prior, factors):
    """Return the sum's Bayes factor at each point of the grid. Column 0 is for a term's absence."""
    whole = GRID.prior
    for column in np.unique(prior.columns):
        levels, apart = np.flatnonzero(prior.columns == column), 1
        for j in levels:
            absent = np.exp(-GRID.counts * prior.shares[j])
            kinds = GRID.any_size if np.isinf(prior.shares[j]) else GRID.kinds
            apart *= absent * factors[j, 0] + (1 - absent) * (kinds @ factors[j, 1:])
        pooled = (len(levels) > 1) * (1 - np.exp(-GRID.counts * prior.shares[levels].sum())) / 2
        together = GRID.any_size @ factors[levels, 1:].prod(axis=0)
        whole = whole * ((1 - pooled) * apart + pooled * together)
    return whole


@FEW
@given(seed=SEEDS)
def test_uncorrelated_curves_have_the_posterior_of_full_enumeration(seed):
    data, prior = draw_sum(np.random.default_rng(seed), apart=1, signal=3)
    meats = KnotProducts.end_to_end([basis.information for basis in data.bases])
    data = replace(data, coupling=np.eye(len(data.coupling)), meats=meats)
    ends = np.cumsum([len(basis.atoms) for basis in data.bases])[:-1]
    errors = data.errors.repeat([len(basis.atoms) for basis in data.bases])[:, None]
    scores = (data.scores + meats(data.current)) / errors
    logs, means = zip(*map(by_kind, data.bases, np.split(scores, ends)), strict=True)
    factors = np.exp(np.c_[np.zeros(len(logs)), logs])
    whole, kinds = marginal(prior, factors), np.empty(np.shape(logs))
    for j, s in np.ndindex(kinds.shape):
        only = factors.copy()
        only[j] *= np.arange(-1, kinds.shape[1]) == s
        kinds[j, s] = marginal(prior, only).sum() / whole.sum()
    mean = np.vstack([np.tensordot(*each, 1) for each in zip(kinds, means, strict=True)])
    likelihood = np.vdot(mean, scores - meats(mean) / 2)

    for backend, simd in [*COMPILED, ("numpy", "")]:
        found = propagate(backend, simd, data, prior)
        np.testing.assert_allclose(found.kinds.reshape(kinds.shape), kinds, atol=1e-6)
        np.testing.assert_allclose(found.means, mean, atol=1e-6)
        assert found.log_evidence == pytest.approx(np.log(whole.sum()), abs=1e-6)
        assert found.count == pytest.approx(whole @ GRID.counts / whole.sum())
        assert found.cost == pytest.approx(likelihood - np.log(whole.sum()), abs=1e-6)


@pytest.mark.parametrize(
    ("apart", "signal", "tolerance"),
    [(None, None, 1e-8), (1e-3, 6, 1e-8), (1, 1e3, 1e-5)],
    ids=["ordinary", "near copies", "huge evidence"],
)
@FEW
@given(seed=SEEDS)
def test_every_instruction_set_finds_the_references_posterior(apart, signal, tolerance, seed):
    data, prior = draw_sum(np.random.default_rng(seed), apart, signal)
    first = propagate("numpy", "", data, prior)
    moved = replace(data, scores=data.scores * 0.9)
    second = propagate("numpy", "", moved, prior, first)
    for backend, simd in COMPILED:
        assert_alike(found := propagate(backend, simd, data, prior), first, tolerance)
        assert_alike(propagate(backend, simd, moved, prior, first), second, tolerance)
        if backend == "cpp":
            assert_alike(propagate(backend, simd, data, prior, threads=3), found, 0)


def test_a_sum_that_is_large_enough_for_threads_has_the_references_posterior():
    data, prior = draw_sum(np.random.default_rng(0), apart=0.5, count=120)
    found = propagate("cpp", "", data, prior, threads=3)
    assert_alike(found, propagate("numpy", "", data, prior), 1e-7)
    assert_alike(found, propagate("cpp", "", data, prior), 0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_past_a_number_of_components_the_reference_takes_over(monkeypatch, backend):
    data, prior = draw_sum(np.random.default_rng(0))
    with patch.object(_sums, "_propagation", wraps=_propagation) as reference:
        monkeypatch.setattr(_sums, "_MOST_INVERTED", len(data.coupling))
        expected = propagate(backend, "", data, prior)
        assert reference.propagate.call_count == 0
        monkeypatch.setattr(_sums, "_MOST_INVERTED", len(data.coupling) - 1)
        assert_alike(propagate(backend, "", data, prior), expected, 1e-8)
        assert reference.propagate.call_count == 1
