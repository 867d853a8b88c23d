"""Properties of `local_linear`, and what it refuses."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_cases import BACKENDS, COMPILED, FIELDS, make_case
from threadpoolctl import threadpool_limits

from sitr.smoothing import local_linear
from sitr.smoothing._threads import resolve_threads

seeds = st.integers(0, 2**32)


def assert_same_fit(first, second, rows=slice(None)):
    solid = np.linalg.svd(first.v0[rows], compute_uv=False)[:, -1] > 0.02
    assert solid.any()
    for name in FIELDS:
        expected, actual = getattr(first, name)[rows][solid], getattr(second, name)[solid]
        np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("backend", COMPILED)
@given(seed=seeds, k=st.integers(1, 2))
def test_row_order_changes_nothing(backend, seed, k):
    case = make_case(seed, 200, k, "ties", weighted=True, bandwidth=3.05)
    order = np.random.default_rng(seed).permutation(200)
    shuffled = {key: v[order] if isinstance(v, np.ndarray) else v for key, v in case.items()}
    fits = (local_linear(**inputs, backend=backend) for inputs in (case, shuffled))
    assert_same_fit(*fits, order)


@pytest.mark.parametrize("backend", COMPILED)
@given(seed=seeds, shift=st.sampled_from([-7.0, 2.0**30]))
def test_a_shift_of_the_index_changes_nothing(backend, seed, shift):
    case = make_case(seed, 200, bandwidth=2.0)
    case["index"] = (case["index"] * 1024).round() / 1024
    shifted = {**case, "index": case["index"] + shift}
    assert_same_fit(local_linear(**case, backend=backend), local_linear(**shifted, backend=backend))


@pytest.mark.parametrize("backend", BACKENDS)
@given(seed=seeds, k=st.integers(1, 3))
def test_a_noiseless_linear_effect_is_recovered(backend, seed, k):
    case = make_case(seed, 200, k, bandwidth=1.5, at=np.linspace(-1, 1, 9))
    level, slope = np.random.default_rng(seed).normal(size=(2, k))
    case["y"] = (case["z"] * (level + slope * case["index"][:, None])).sum(axis=1)
    fit = local_linear(**case, backend=backend)
    np.testing.assert_allclose(fit.alpha_c, level + slope * case["at"][:, None], atol=1e-9)
    np.testing.assert_allclose(fit.alpha_1, np.tile(slope, (9, 1)), atol=1e-9)


@pytest.mark.parametrize("backend", COMPILED)
def test_a_huge_outcome_leaves_no_trace_outside_its_windows(backend):
    case = make_case(0, 3000)
    before = local_linear(**case, backend=backend)
    case["y"][0] = 1e200
    far = np.abs(case["index"] - case["index"][0]) > case["bandwidth"]
    after = local_linear(**case, backend=backend)
    np.testing.assert_array_equal(after.alpha_c[far], before.alpha_c[far])


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_units_of_a_basis_column_do_not_make_it_singular(backend):
    case, units = make_case(0, 500, 2, bandwidth=9.0), np.array([1.0, 1e9])
    scaled = {**case, "z": case["z"] * units, "mean": case["mean"] * units}
    scaled["variance"] = case["variance"] * np.outer(units, units)
    plain, fit = local_linear(**case, backend=backend), local_linear(**scaled, backend=backend)
    assert fit.ok.all()
    np.testing.assert_allclose(fit.alpha_c * units, plain.alpha_c, atol=1e-9)
    np.testing.assert_allclose(fit.u_hat * units[:, None] / units, plain.u_hat, atol=1e-9)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("n", [0, 1, 50])
def test_an_empty_window_is_nan_throughout(backend, n):
    fit = local_linear(**make_case(0, n, at=[-40.0, 40.0]), backend=backend)
    assert not fit.ok.any()
    for name in FIELDS:
        assert np.isnan(getattr(fit, name)).all(), name


def test_a_flat_treatment_gives_flat_results():
    case = make_case(0, 50)
    case.update({name: case[name].ravel() for name in ("z", "mean", "variance")})
    fit = local_linear(**case)
    assert {fit.v0.shape, fit.v2.shape, fit.alpha_1.shape, fit.ok.shape} == {(50,)}
    assert fit.u_hat.shape == (50, 3)
    assert local_linear(**{**case, "covariates": None}).u_hat is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.zeros(19)}, r"y must have shape \(20,\); got \(19,\)"),
        ({"index": np.zeros((20, 1))}, "index must have shape"),
        ({"z": np.zeros((20, 0))}, "z must have shape"),
        ({"variance": np.ones((20, 1))}, r"variance must have shape \(20, 1, 1\)"),
        ({"covariates": np.zeros(20)}, r"covariates must have shape \(20, q\)"),
        ({"y": np.r_[0, np.nan, np.zeros(18)]}, "y must be finite.*row 1"),
        ({"at": [0, np.inf]}, "at must be finite"),
        ({"weights": -np.ones(20)}, "weights must be 0 or more; 20 rows"),
        ({"variance": -np.ones((20, 1, 1))}, "variance must be 0 or more"),
        ({"index": ["a"] * 20}, "index must hold real numbers"),
        ({"y": np.ones(20) * 1j}, "y must hold real numbers"),
        *(({"bandwidth": h}, "bandwidth must be") for h in (0, -1, np.nan, np.inf, "cv")),
        ({"kernel": "gaussian"}, "kernel must be one of"),
        ({"backend": "fortran"}, "backend must be one of"),
        ({"n_threads": 0}, "n_threads must be"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        local_linear(**{**make_case(0, 20), **change})


@pytest.mark.parametrize("backend", COMPILED)
@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_bad_last_value_of_a_large_input_is_found(backend, threads, value):
    case = make_case(0, 50_000)
    case["covariates"][-1, -1] = value
    with pytest.raises(ValueError, match=r"covariates must be finite.*row 49999"):
        local_linear(**case, backend=backend, n_threads=threads)


def test_smoothing_runs_with_numpy_alone():
    blocked = ["scipy", "sklearn", "pandas", "joblib", "narwhals", "threadpoolctl", "tqdm"]
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({blocked})); import sitr.smoothing as s;"
        "print(s.local_linear([0, 1], [1, 3], [1, 1], [0, 0], [1, 1], 9).alpha_1.round(6))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[2. 2.]\n"


def effect_of(seed):
    return local_linear(**make_case(seed, 30_000), backend="cpp", n_threads=2).alpha_c


def test_python_threads_may_call_at_once():
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(effect_of, range(8)))
    np.testing.assert_array_equal(together, [effect_of(seed) for seed in range(8)])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_kernel_works_after_fork():
    expected = effect_of(0)
    context = multiprocessing.get_context("fork")
    child = context.Process(target=lambda: np.testing.assert_array_equal(effect_of(0), expected))
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_threads_obey_threadpoolctl_and_the_environment(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(6), raising=False)
    with threadpool_limits(2):
        assert resolve_threads(None) == resolve_threads(4) == 2
    assert (resolve_threads(None), resolve_threads(8)) == (6, 8)
    monkeypatch.setenv("OMP_NUM_THREADS", "3,1")
    assert resolve_threads(None) == 3
