"""The plain loops over rows, in each compiled backend, against numpy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_cases import COMPILED

from sitr.smoothing import _reference, _sitr_cpp, _sitr_cython
from sitr.smoothing._backends import BUILT

SEEDS = st.integers(0, 2**32)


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
    actual = BUILT[backend].interpolate(knots, values, t)
    np.testing.assert_allclose(actual[:-1], expected[:-1], atol=1e-12)
    assert np.isnan(actual[-1]).all()


@pytest.mark.parametrize("backend", COMPILED)
def test_interpolation_passes_over_repeated_knots(backend):
    knots, values = np.array([0.0, 1, 1, 2, 2]), np.array([[0.0], [1], [1], [3], [3]])
    t = np.array([0.5, 1, 1.5, 2, 5])
    np.testing.assert_allclose(
        BUILT[backend].interpolate(knots, values, t).ravel(), [0.5, 1, 2, 3, 3]
    )


@given(seed=SEEDS, n=st.sampled_from([1, 7, 8, 9, 1001]), unused=st.booleans())
def test_slope_sums_match_the_reference(seed, n, unused):
    rng = np.random.default_rng(seed)
    columns = np.array([rng.normal(size=n), np.zeros(n), np.arange(n) == 0], float)
    arrays = columns, rng.normal(size=n), rng.exponential(size=n) * (rng.random(n) > unused / 2)
    compiled = [_sitr_cpp.slope_sums(*arrays, name) for name in _sitr_cpp.instruction_sets()]
    for actual in (*compiled, _sitr_cython.slope_sums(*arrays)):
        np.testing.assert_allclose(actual, _reference.slope_sums(*arrays), 1e-9, 1e-12)
