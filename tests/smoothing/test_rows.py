"""The plain loops over rows, in each backend, against their formulas written out."""

import os
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_cases import BACKENDS, COMPILED, draw_columns

from sitr.smoothing import _reference, _sitr_cpp
from sitr.smoothing._columns import Columns
from sitr.smoothing._engine import using
from sitr.smoothing._rows import (
    FUSED_COLUMNS,
    column_products,
    curve_along,
    knot_moments,
    slope_sums,
)

SEEDS = st.integers(0, 2**32)
SIZES = st.sampled_from([1, 7, 512, 513, 20_000])
SIMD = st.sampled_from(_sitr_cpp.instruction_sets())


@pytest.mark.parametrize("backend", COMPILED)
@given(
    seed=SEEDS,
    m=st.sampled_from([1, 2, 7, 400]),
    n=st.sampled_from([0, 1, 50, 9000]),
    k=st.integers(1, 3),
    scale=st.sampled_from([1e-200, 1, 1e200]),
)
def test_interpolation_is_numpys(backend, seed, m, n, k, scale):
    rng = np.random.default_rng(seed)
    knots, values = scale * np.sort(rng.standard_cauchy(m)), rng.normal(size=(m, k))
    t = np.r_[scale * rng.standard_cauchy(n), knots, -np.inf, np.inf, np.nan]
    expected = np.column_stack([np.interp(t, knots, column) for column in values.T])
    with using(backend, 1):
        actual = curve_along(knots, values, t[:, None], np.ones(1))
    np.testing.assert_allclose(actual[:-1], expected[:-1], atol=1e-12)
    assert np.isnan(actual[-1]).all()


@pytest.mark.parametrize("backend", COMPILED)
def test_interpolation_passes_over_repeated_knots(backend):
    knots, values = np.array([0.0, 1, 1, 2, 2]), np.array([[0.0], [1], [1], [3], [3]])
    t = np.array([[0.5, 1, 1.5, 2, 5]]).T
    with using(backend, 1):
        actual = curve_along(knots, values, t, np.ones(1))
    np.testing.assert_allclose(actual.ravel(), [0.5, 1, 2, 3, 3])


@given(seed=SEEDS, n=SIZES, order=st.sampled_from("CF"), step=st.sampled_from([1, -2]))
def test_a_curve_follows_the_index_in_any_layout(seed, n, order, step):
    x = np.asarray(np.random.default_rng(seed).normal(size=(n, 3)), order=order)[::step]
    with using(None, 3):
        actual = curve_along(np.array([-1, 1]), np.array([[-1], [1]]), x, np.array([2, 0, -1]))
    np.testing.assert_allclose(actual[:, 0], np.clip(2 * x[:, 0] - x[:, 2], -1, 1), atol=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
@given(seed=SEEDS, m=st.sampled_from([1, 2, 9]), n=SIZES, order=st.sampled_from("CF"))
def test_moments_at_knots_are_sums_over_each_piece(backend, seed, m, n, order):
    rng = np.random.default_rng(seed)
    knots, x = np.sort(rng.normal(size=m)), np.asarray(rng.normal(size=(n, 2)), order=order)
    (columns, values), direction = draw_columns(rng, n), np.array([0.5, -1])
    t, expected = (x @ direction).clip(knots[0], knots[-1]), []
    for low, high in zip(knots, [*knots[1:], np.inf], strict=True):
        inside = (low <= t) & (t < high)
        expected.append(values[:, inside] @ np.vander((t[inside] - low) / (high - low), 3, True))
    with using(backend, 1):
        actual = knot_moments(knots, x, direction, columns)
    np.testing.assert_allclose(actual, np.swapaxes(expected, 0, 1), atol=1e-8)
    with using(backend, 3):
        np.testing.assert_array_equal(knot_moments(knots, x, direction, columns), actual)


@pytest.mark.parametrize("backend", BACKENDS)
@given(seed=SEEDS, n=SIZES, simd=SIMD, least=st.sampled_from([-1, 0]))
def test_products_are_those_of_the_columns_written_out(backend, seed, n, simd, least):
    columns, values = draw_columns(rng := np.random.default_rng(seed), n)
    weights = rng.uniform(least, 1, n)
    with patch.dict(os.environ, SITR_SIMD=simd), using(backend, 1):
        actual = column_products(columns, weights)
        with using(backend, 3):
            np.testing.assert_array_equal(actual, column_products(columns, weights))
    np.testing.assert_allclose(actual, values * weights @ values.T, 1e-9, 1e-10)


@pytest.mark.parametrize("backend", COMPILED)
@given(seed=SEEDS, n=SIZES, simd=SIMD, unused=st.booleans())
def test_slope_sums_match_the_reference(backend, seed, n, simd, unused):
    columns, values = draw_columns(rng := np.random.default_rng(seed), n)
    mixture = np.vstack([np.eye(7)[0], np.zeros(7), rng.normal(size=(2, 7))])
    weights, mixed = rng.exponential(size=n) * (rng.random(n) > unused / 2), mixture @ values
    sizes = mixed[:-1] ** 2 @ weights + 1e-300
    slopes = mixed[:-1] @ (weights * mixed[-1]) / sizes
    with patch.dict(os.environ, SITR_SIMD=simd), using(backend, 2):
        actual = slope_sums(columns, weights, mixture, slopes, sizes)
    expected = _reference.slope_sums(columns, weights, mixture, slopes, sizes)
    np.testing.assert_allclose(actual.T, expected, 1e-9, 1e-10)


@pytest.mark.parametrize("least", [-1, 0])
def test_products_of_many_columns_are_those_written_out(least):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(9000, FUSED_COLUMNS + 1)), rng.uniform(least, 1, 9000)
    actual = column_products([Columns(x)], weights)
    np.testing.assert_allclose(actual, x.T * weights @ x, 1e-9, 1e-10)


def test_arrays_may_start_at_any_byte():
    values = np.frombuffer(b"x" + np.arange(4.0).tobytes(), offset=1)
    assert column_products([Columns(values[:, None], values)], values) == 1 + 2**5 + 3**5
    assert curve_along(values, values[:, None], values[:, None], np.ones(1))[2] == 2
