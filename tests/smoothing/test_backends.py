"""Every entry of the kernel exists in each backend, obeys `backend=`, and matches the reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_cases import (
    BACKENDS,
    COMPILED,
    FIELDS,
    PROFILE_FIELDS,
    draw_columns,
    draw_index,
    make_case,
    make_profile_case,
)
from sum_cases import (
    draw_binning,
    draw_curve_products,
    draw_knot_sums,
    draw_subtraction,
    draw_sum,
    draw_unscaled,
    products_of,
)

import sitr
from sitr.exceptions import BackendWarning
from sitr.learners.terms._prior import HYPERPRIOR
from sitr.smoothing import (
    _backends,
    _reference,
    _rows,
    _sitr_cpp,
    _sitr_cython,
    _sums,
    available_backends,
    local_linear,
)
from sitr.smoothing._columns import column_values
from sitr.smoothing._engine import Engine, current_engine, using
from sitr.smoothing._entries import Entries

OWNERS = {"cpp": _sitr_cpp.Backend, "cython": _sitr_cython, "numpy": _reference}


REFERENCES = {f"sitr.smoothing.{name}" for name in ("_reference", "_binned", "_propagation")}


def public_functions(owner):
    """The names of the functions that a class or module defines itself, or is the face of."""
    modules = REFERENCES if owner is _reference else {getattr(owner, "__module__", owner.__name__)}
    return {
        name
        for name in dir(owner)
        if not (name.startswith("_") or isinstance(value := getattr(owner, name), type))
        and getattr(value, "__module__", None) in modules
    }


ENTRIES = sorted(public_functions(Entries))


# Each of these draws inputs for one entry, calls it as the library does, and returns its arrays.


def call_all_finite(rng):
    values = rng.choice([0, 5e-324, -1.0, 1.7e308], rng.choice([1, 7, 2**17 + 1]))
    values[rng.choice([0, -1, rng.integers(len(values))])] = rng.choice(
        [1, 1, np.nan, np.inf, -np.inf]
    )
    return [float(current_engine().kernel.all_finite(values))]


def call_local_linear(rng):
    case = make_case(rng, 200, rng.integers(1, 4), weighted=True, bandwidth=rng.uniform(3, 6))
    fit = local_linear(**case, backend=current_engine().backend)
    return [getattr(fit, name) for name in FIELDS]


def call_window_moments(rng):
    n, m = rng.choice([0, 1, 33, 700]), rng.choice([1, 128, 129, 400])
    shape = rng.choice(["normal", "ties", "offset", "heavy"])
    index, anchors = (np.sort(draw_index(rng, size, shape)) for size in (n, m))
    columns = np.c_[rng.exponential(size=n), rng.normal(size=(n, rng.choice([0, 3, 4, 12])))]
    half_widths = rng.uniform(0.3, 3, rng.choice([1, m])) * np.ones(m)
    degree, orders = int(rng.integers(1, 4)), int(rng.choice([1, 3]))
    return [current_engine().window_moments(index, columns, anchors, half_widths, degree, orders)]


def draw_problem(rng, sizes, literal=False):
    seed, n, k = rng.integers(2**32), rng.choice(sizes), int(rng.integers(1, 4))
    level, varying = (rng.random(2) < 0.5).tolist()
    return make_profile_case(seed, n, k, rng.choice(["normal", "ties"]), level, literal, varying)


def call_profile(rng):
    problem, request = draw_problem(rng, [150, 257], literal=rng.random() < 0.5)
    profile = current_engine().profile(problem, request, PROFILE_FIELDS)
    return [getattr(profile, name) for name in PROFILE_FIELDS]


def call_cell_moments(rng):
    moments = current_engine().cell_moments(
        *draw_problem(rng, [1, 257, 2100]), rng.choice([33, 201])
    )
    return [moments.products, moments.counts]


def call_cell_profile(rng):
    problem, request = draw_problem(rng, [150, 257, 2100])
    profile = current_engine().profile(problem, request, PROFILE_FIELDS, exact=False)
    return [getattr(profile, name) for name in PROFILE_FIELDS]


def draw_rows(rng):
    n = rng.choice([0, 1, 513, 33_000], p=[0.1, 0.1, 0.6, 0.2])
    return draw_columns(rng, n)[0], rng.normal(size=(n, 3))


def call_column_products(rng):
    columns, x = draw_rows(rng)
    return [_rows.column_products(columns, rng.uniform(rng.choice([-1, 0]), 1, len(x)))]


def call_slope_sums(rng):
    columns, x = draw_rows(rng)
    mixture, weights = rng.normal(size=(4, 7)), rng.exponential(size=len(x))
    sizes = 1 + (mixture[:-1] @ column_values(columns)) ** 2 @ weights
    return list(_rows.slope_sums(columns, weights, mixture, rng.normal(size=3), sizes))


def call_curve_along(rng):
    knots = np.sort(rng.normal(size=rng.choice([1, 2, 60])))
    values = rng.normal(size=(len(knots), rng.integers(1, 4)))
    return [_rows.curve_along(knots, values, draw_rows(rng)[1], rng.normal(size=3))]


def call_knot_moments(rng):
    (columns, x), knots = draw_rows(rng), np.sort(rng.normal(size=rng.choice([1, 2, 60])))
    return [_rows.knot_moments(knots, x, rng.normal(size=3), columns)]


def call_bin_rows(rng):
    return [_sums.bin_rows(*draw_binning(rng))]


def call_subtract_curves(rng):
    return [_sums.subtract_curves(*draw_subtraction(rng))]


def call_knot_sums(rng):
    scores, products, totals = _sums.knot_sums(*draw_knot_sums(rng))
    return [scores, products.diagonal, products.next, totals]


def call_curve_products(rng):
    return [_sums.curve_products(*draw_curve_products(rng))]


def call_standardise(rng):
    design, curves = draw_unscaled(rng)
    return [_sums.standardised(products_of(design), curves)]


def call_propagate(rng):
    return vars(_sums.propagate(*draw_sum(rng), HYPERPRIOR)).values()


def call(entry, backend, seed):
    with using(backend, 2):
        return globals()[f"call_{entry}"](np.random.default_rng(seed))


@pytest.fixture
def calls(monkeypatch):
    """The set of (backend, entry) that have been called."""
    seen = set()

    def record(backend, entry):
        function = getattr(OWNERS[backend], entry)

        def recorded(*arguments):
            seen.add((backend, entry))
            return function(*arguments)

        monkeypatch.setattr(OWNERS[backend], entry, recorded)

    for backend in BACKENDS:
        for entry in ENTRIES:
            record(backend, entry)
    return seen


def backends_of(calls):
    return {backend for backend, _ in calls}


def test_every_backend_was_built():
    assert available_backends() == ("cpp", "cython", "numpy")


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_backend_has_the_same_entries(backend):
    assert "window_moments" in ENTRIES
    assert sorted(public_functions(OWNERS[backend])) == ENTRIES


@pytest.mark.parametrize("entry", ENTRIES)
@given(seed=st.integers(0, 2**32))
def test_compiled_entry_matches_reference(entry, seed):
    expected = call(entry, "numpy", seed)
    # A profile's systems are near singular where the index is tied, and so may a coupling be.
    tolerance = 1e-7 if entry.endswith(("profile", "propagate")) else 1e-9
    for backend in COMPILED:
        for actual, wanted in zip(call(entry, backend, seed), expected, strict=True):
            scale = max(np.abs(wanted).max(initial=0), 1e-4)
            allowed = (
                1 if entry == "bin_rows" else tolerance * scale
            )  # A half may round either way.
            actual, wanted = np.asarray(actual), np.asarray(wanted)
            assert (actual.shape, actual.dtype) == (wanted.shape, wanted.dtype)
            np.testing.assert_allclose(actual, wanted, 0, allowed, False, backend)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("entry", ENTRIES)
def test_using_a_backend_calls_its_entry_and_no_other_backend(calls, entry, backend):
    call(entry, backend, 0)
    assert (backend, entry) in calls
    assert backends_of(calls) == {backend}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("k", [1, 2])
def test_local_linear_calls_no_other_backend_than_its_argument(calls, backend, k):
    with using("cython" if backend == "cpp" else "cpp", 2):
        local_linear(**make_case(0, 50, k), backend=backend, n_threads=2)
    assert {(backend, "all_finite"), (backend, "local_linear")} <= calls
    assert backends_of(calls) == {backend}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("rows", [10, 10**6], ids=["serial", "threaded"])
def test_work_that_an_engine_maps_runs_on_its_backend(calls, backend, rows):
    Engine(backend, 2).map(call_curve_along, map(np.random.default_rng, range(3)), rows)
    assert calls == {(backend, "curve_along")}


@pytest.mark.filterwarnings("ignore::sitr.exceptions.SitrWarning")
@pytest.mark.parametrize("estimator", [sitr.SingleIndexEffect, sitr.MultiIndexEffect])
@pytest.mark.parametrize("n", [400, 13_000])
def test_a_model_answers_every_question_on_its_own_backend(calls, estimator, n):
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(n, 3)), rng.integers(2, size=n)
    y = X[:, 2] + z * (X[:, 0] ** 2 + X[:, 1]) + rng.normal(size=n) / 2
    model = estimator(backend="cython").fit(X, y, z)
    for predict in (model.effect, model.effect_interval, model.recommend, model.expected_outcome):
        predict(X[:50])
    for ask in (sitr.average_effect, sitr.policy_value, sitr.ranking_curve, sitr.simple_rule):
        ask(model)
    model.score(X, y, z), model.summary(), sitr.validate(model, X, y, z)
    if n < 1000 and estimator is sitr.SingleIndexEffect:
        sitr.bootstrap(model, 20), sitr.permutation_test(model, 20)
    assert backends_of(calls) == {"cython"}


@pytest.mark.parametrize("backend", BACKENDS)
def test_outside_using_the_environment_chooses_the_backend(calls, monkeypatch, backend):
    call_curve_along(np.random.default_rng(0))
    calls.clear()
    monkeypatch.setenv("SITR_BACKEND", backend)
    call_curve_along(np.random.default_rng(0))
    assert calls == {(backend, "curve_along")}


@pytest.mark.parametrize("backend", BACKENDS)
def test_window_moments_of_three_rows_are_those_worked_by_hand(backend):
    # About 1, with half-width 2: the distances are -1, 0 and 2, and the biweights 9/16, 1 and 0.
    index, column = np.array([0.0, 1, 3]), np.array([[16.0], [5], [7]])
    moments = Engine(backend).window_moments(index, column, np.ones(1), np.full(1, 2.0), 2, 3)
    np.testing.assert_allclose(moments.ravel(), [14, -9, 9])


def test_forcing_a_backend_that_was_not_built_is_an_error(monkeypatch):
    monkeypatch.delitem(_backends.BUILT, "cpp")
    monkeypatch.setenv("SITR_BACKEND", "cpp")
    with pytest.raises(ValueError, match="SITR_BACKEND is 'cpp', which was not built"):
        local_linear(**make_case(0, 20))


def test_falling_back_to_numpy_warns(monkeypatch):
    monkeypatch.delenv("SITR_BACKEND", raising=False)
    for backend in COMPILED:
        monkeypatch.delitem(_backends.BUILT, backend)
    with pytest.warns(BackendWarning):
        local_linear(**make_case(0, 20))
