"""The sort-free fit: its instruction sets and threads, and its answers against the truth."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_cases import BACKENDS, PROFILE_FIELDS, assert_profiles_match, make_profile_case

from sitr.smoothing import _sitr_cpp
from sitr.smoothing._engine import Engine


def case(seed, n, k, shape="normal", level=True):
    return make_profile_case(seed, n, k, shape, level, literal=False, varying=False)


def by_cells(problem, request, threads=1):
    return Engine("cpp", threads).profile(problem, request, PROFILE_FIELDS, exact=False)


@pytest.mark.parametrize("instruction_set", _sitr_cpp.instruction_sets())
@pytest.mark.parametrize("k", [1, 2])
def test_each_instruction_set_matches_reference(monkeypatch, instruction_set, k):
    monkeypatch.setenv("SITR_SIMD", instruction_set)
    assert_profiles_match(*case(k, 20_001, k), "cpp", 2, exact=False)


def test_thread_count_changes_no_bit():
    problem, request = case(1, 70_000, 2)
    one, five = (by_cells(problem, request, threads=count) for count in (1, 5))
    for name in PROFILE_FIELDS:
        np.testing.assert_array_equal(getattr(one, name), getattr(five, name))


@pytest.mark.parametrize("backend", BACKENDS)
@given(seed=st.integers(0, 2**32), cut=st.integers(1, 199), k=st.integers(1, 3))
def test_the_moments_of_partitions_add_to_those_of_the_whole(backend, seed, cut, k):
    problem, request = case(seed, 200, k)

    def moments(rows):
        part = replace(
            problem, x=problem.x[rows], instrument=problem.instrument[rows], arm=problem.arm[rows]
        )
        arrays = {name: getattr(request, name)[:, rows].copy() for name in ("responses", "weights")}
        return Engine(backend).cell_moments(part, replace(request, **arrays), 33)

    whole, first, rest = map(moments, (slice(None), slice(cut), slice(cut, None)))
    np.testing.assert_allclose(first.products + rest.products, whole.products, atol=1e-9)
    np.testing.assert_array_equal(first.counts + rest.counts, whole.counts)
    present = (request.weights[request.weighting] > 0).sum(axis=1)
    np.testing.assert_array_equal(whole.counts.sum(axis=(1, 2)), present)


def test_a_straight_line_is_fitted_exactly_even_beside_an_outlier():
    problem, request = case(0, 5000, 2)
    problem.x[0, 0] = 300
    t = problem.x[:, 0]
    response = 2 - t + (problem.instrument * np.c_[1 + 3 * t, -t]).sum(axis=1)
    knots = np.tile(np.linspace(-2, 2, 9), (3, 1))
    curve = by_cells(problem, replace(request, responses=response[None], knots=knots)).curve
    np.testing.assert_allclose(curve[0], np.c_[1 + 3 * knots[0], -knots[0]], atol=1e-6)


def test_a_residual_is_that_of_a_fit_without_its_row():
    problem, request = case(3, 400, 2)
    row = np.argmax(np.where(request.weights[0] > 0, -np.abs(problem.x[:, 0] - 1.5), -9))
    request = replace(request, bandwidths=np.full(3, 1e9))  # one line, and wide cells
    z = np.c_[np.ones(400), problem.instrument]
    terms, root = (
        np.c_[z, z * problem.x[:, :1]],
        np.sqrt(request.weights[0]) * (np.arange(400) != row),
    )
    line = np.linalg.lstsq(terms * root[:, None], request.responses[0] * root, rcond=None)[0]
    expected = request.responses[0, row] - terms[row] @ line
    assert by_cells(problem, request).residual[0, row] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("k", [1, 2])
def test_cells_agree_with_sorted_windows_to_a_small_part_of_the_noise(k):
    problem, request = case(k, 60_000, k)
    request = replace(request, knots=np.tile(np.linspace(-1.5, 1.5, 9), (3, 1)))
    cells, exact = (
        by_cells(problem, request),
        Engine("cpp").profile(problem, request, PROFILE_FIELDS),
    )
    np.testing.assert_allclose(cells.curve, exact.curve, atol=0.01)
    # The two widen sparse windows differently, so a few rows in the tails differ by more.
    assert np.quantile(np.abs(cells.residual - exact.residual), 0.99) < 0.02
    np.testing.assert_allclose(cells.fit, exact.fit, atol=1e-3)
    size = np.einsum("bjj->bj", exact.information)
    np.testing.assert_allclose(np.einsum("bjj->bj", cells.information)[:, 1:], size[:, 1:], 0.1)
    # The first direction is the true one, so its score is noise, of this standard deviation.
    assert (np.abs(cells.score - exact.score)[0] < 0.6 * np.sqrt(2 * size[0])).all()
