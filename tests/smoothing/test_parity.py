"""Sorted windows on awkward and large inputs, against the numpy reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_cases import (
    COMPILED,
    FIELDS,
    PROFILE_FIELDS,
    SHAPES,
    assert_profiles_match,
    cases,
    make_case,
    make_profile_case,
)

from sitr.smoothing import _sitr_cpp, local_linear
from sitr.smoothing._engine import Engine


def well_conditioned(case, reference):
    """Windows with weight away from the kernel's edge, and a system far from singular."""
    anchors = case["index"] if case["at"] is None else case["at"]
    weights = np.ones(len(case["index"])) if case["weights"] is None else case["weights"]
    d = case["index"] - anchors[:, None]
    inside = (np.abs(d) < case["bandwidth"]) * weights
    central = (np.abs(d) < 0.9 * case["bandwidth"]) * weights
    weighty = central.sum(axis=1) > 0.01 * inside.sum(axis=1)
    solvable = weighty & reference.ok
    spread = np.sqrt((inside * d**2).sum(axis=1)[solvable] / inside.sum(axis=1)[solvable])
    v0, v1, v2 = (
        getattr(reference, f"v{k}")[solvable] / spread[:, None, None] ** k for k in range(3)
    )
    least = np.linalg.svd(np.block([[v0, v1], [v1, v2]]), compute_uv=False)[:, -1]
    solvable[solvable] = least > 1e-4
    return weighty, solvable


def assert_matches_reference(case, **how):
    reference, fit = local_linear(**case, backend="numpy"), local_linear(**case, **how)
    weighty, solvable = well_conditioned(case, reference)
    assert fit.ok[solvable].all()
    assert np.isnan(fit.alpha_c[~fit.ok]).all()
    assert np.isnan(fit.v0[np.isnan(reference.v0)]).all()
    for name in FIELDS:
        rows = solvable if name.startswith("alpha") else weighty
        expected, actual = getattr(reference, name), getattr(fit, name)
        assert actual.shape == expected.shape
        scale = np.abs(expected[rows]).max(initial=0)
        if name == "v1":  # Its terms cancel, so its size is that of v0 and v2 between them.
            scale = np.sqrt(np.abs(reference.v0[rows] * reference.v2[rows]).max(initial=0))
        np.testing.assert_allclose(actual[rows], expected[rows], 0, 1e-8 * scale, err_msg=name)


@pytest.mark.parametrize("backend", COMPILED)
@given(case=cases, threads=st.integers(1, 3))
def test_compiled_backend_matches_reference(backend, case, threads):
    assert_matches_reference(case, backend=backend, n_threads=threads)


@pytest.mark.parametrize("backend", COMPILED)
@pytest.mark.parametrize("shape", SHAPES)
def test_large_input_matches_reference(backend, shape):
    case = make_case(1, 40_000, 2, shape, weighted=shape == "ties", elsewhere=True)
    assert_matches_reference(case, backend=backend)


@pytest.mark.parametrize("backend", COMPILED)
def test_singular_windows_are_the_references(backend):
    # On a grid, the only neighbours lie at the kernel's very edge, where its value is rounding.
    case = make_case(2, 600, shape="ties", bandwidth=0.1)
    assert not local_linear(**case, backend="numpy").ok.any()
    assert not local_linear(**case, backend=backend).ok.any()


@pytest.mark.parametrize("instruction_set", _sitr_cpp.instruction_sets())
@pytest.mark.parametrize("k", [1, 2, 3])
def test_each_instruction_set_matches_reference(monkeypatch, instruction_set, k):
    monkeypatch.setenv("SITR_SIMD", instruction_set)
    for kernel in ["epanechnikov", "biweight", "triweight"]:
        assert_matches_reference(make_case(k, 900, k, kernel=kernel), backend="cpp")
    assert_profiles_match(*make_profile_case(k, 500, k, "normal", True, False, True), "cpp")


@pytest.mark.parametrize("shape", SHAPES)
def test_thread_count_changes_no_bit(shape):
    case = make_case(3, 70_000, 1 + len(shape) % 2, shape)
    one, *others = (local_linear(**case, backend="cpp", n_threads=count) for count in (1, 2, 5))
    for other in others:
        for name in [*FIELDS, "ok"]:
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


@pytest.mark.parametrize("shape", [*SHAPES, "mostly tied", "two runs", "overflowing"])
@pytest.mark.parametrize(("n", "weighted"), [(3_002, True), (40_003, False), (40_004, True)])
def test_sorting_the_rows_beforehand_changes_no_bit(shape, n, weighted):
    case = make_case(4, n, 1, shape, weighted)
    index = case["index"]
    if shape == "mostly tied":
        index[n // 50 :] = 0
    if shape == "two runs":
        index[:] = np.roll(np.sort(index), n // 3)
    if shape == "overflowing":
        index[:2] = 1e308, -1e308
    order = np.argsort(index, kind="stable")
    ordered = {key: v[order] if isinstance(v, np.ndarray) else v for key, v in case.items()}
    fit, expected = (local_linear(**each, backend="cpp", n_threads=2) for each in (case, ordered))
    for name in [*FIELDS, "ok"]:
        np.testing.assert_array_equal(getattr(fit, name)[order], getattr(expected, name))


@pytest.mark.parametrize("n", [5_000, 80_000])
def test_profile_is_unchanged_by_threads_and_by_a_used_workspace(n):
    problem, request = make_profile_case(0, n, 2, "normal", True, False, True)
    expected = Engine("cpp", 1).profile(problem, request, PROFILE_FIELDS)
    engine = Engine("cpp", 2)
    for _ in range(2):
        actual = engine.profile(problem, request, PROFILE_FIELDS)
        for name in PROFILE_FIELDS:
            np.testing.assert_array_equal(getattr(actual, name), getattr(expected, name))


@pytest.mark.parametrize("backend", COMPILED)
def test_the_information_counts_every_row_of_a_large_problem(backend):
    problem, request = make_profile_case(0, 70_001, 1, "normal", True, False, False)
    profile = Engine(backend).profile(problem, request, ["information", "slope"])
    factor = request.weights[1] * (problem.instrument * profile.slope[2])[:, 0] ** 2
    extended = np.column_stack([problem.x, np.ones(70_001)])
    np.testing.assert_allclose(profile.information[2], (extended.T * factor) @ extended, 1e-9)
