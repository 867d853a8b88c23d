"""The passes over binned rows, in each backend, against dense matrices of hat functions."""

import os
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_cases import BACKENDS
from sum_cases import (
    WHOLE,
    draw_binning,
    draw_curve_products,
    draw_knot_sums,
    draw_subtraction,
    draw_unscaled,
    hats,
    products_of,
)

from sitr.smoothing import _sitr_cpp, _sums
from sitr.smoothing._columns import Columns, column_values
from sitr.smoothing._engine import using
from sitr.smoothing._sum_types import Bins

SEEDS = st.integers(0, 2**32)
HALF = settings(max_examples=settings().max_examples // 2)  # test_backends.py draws as many again
SIMD = _sitr_cpp.instruction_sets()


def everywhere(entry, *arguments):
    """Yield its result on each backend and instruction set."""
    for backend, simd in [*(("cpp", each) for each in SIMD), ("cython", ""), ("numpy", "")]:
        with patch.dict(os.environ, SITR_SIMD=simd), using(backend, 1):
            yield entry(*arguments)


def assert_close(actual, expected):
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max(initial=0) <= 1e-11 * np.abs(expected).max(initial=1)


def split(bins, curves):
    return np.split(curves, np.cumsum([each.knots for each in bins]))[:-1]


@HALF
@given(seed=SEEDS)
def test_a_rows_bin_leads_back_to_its_index(seed):
    knots, x, direction = draw_binning(np.random.default_rng(seed))
    index, gaps = (x @ direction).clip(knots[0], knots[-1]), np.diff(knots, append=knots[-1])
    for at in everywhere(_sums.bin_rows, knots, x, direction):
        assert at.dtype == np.int32
        assert ((at >= 0) & (at <= (len(knots) - 1) * WHOLE)).all()
        found = knots[at // WHOLE] + gaps[at // WHOLE] * (at % WHOLE / WHOLE)
        widest = np.maximum(gaps[at // WHOLE], gaps[at // WHOLE - 1])
        assert (np.abs(found - index) <= 0.5 * widest / WHOLE + 1e-13).all()


@HALF
@given(seed=SEEDS)
def test_subtracting_curves_leaves_the_dense_models_residual(seed):
    given = bins, curves, average, instrument, y = draw_subtraction(np.random.default_rng(seed))
    effect = average + sum(map(np.matmul, map(hats, bins), split(bins, curves)))
    for actual in everywhere(_sums.subtract_curves, *given):
        assert_close(actual, y - (instrument * effect).sum(axis=1))


@HALF
@given(seed=SEEDS)
def test_sums_at_knots_are_the_dense_designs_products(seed):
    given = bins, instrument, w, residual = draw_knot_sums(np.random.default_rng(seed))
    pull, squared = (w, 0) if residual is None else (w * residual, w @ residual**2)
    squares = np.mean(instrument**2, axis=1) * (w if residual is None else pull**2)
    expected = [(h.T * pull @ instrument, products_of(h, squares)) for h in map(hats, bins)]
    for scores, products, totals in everywhere(_sums.knot_sums, *given):
        assert_close(totals, np.r_[pull @ instrument, squared])
        actual = (split(bins, each) for each in (scores, products.diagonal, products.next))
        for score, diagonal, beside, (of_scores, gram) in zip(*actual, expected, strict=True):
            assert_close(score, of_scores)
            assert_close(np.r_[diagonal, beside], np.r_[gram.diagonal, gram.next])


@HALF
@given(seed=SEEDS)
def test_products_of_curves_are_those_of_their_values_written_out(seed):
    given = draw_curve_products(np.random.default_rng(seed))
    bins, curves, widths, weights, squared, start = given
    each = zip(bins, split(bins, curves), widths, strict=True)
    values = np.hstack([hats(own) @ curve[:, :width] for own, curve, width in each])
    *first, last = column_values(weights)
    expected = [values.T * w @ values for w in first]
    expected.append(values.T ** (1 + squared) * last @ values ** (1 + squared))
    for actual in everywhere(_sums.curve_products, *given):
        assert_close(actual, np.array(expected)[:, start:])


@HALF
@given(seed=SEEDS)
def test_standardised_curves_have_mean_0_and_sum_of_squares_1_over_the_rows(seed):
    design, curves = draw_unscaled(np.random.default_rng(seed))
    centred = curves - (design @ curves).mean(axis=0)
    seen = np.ptp(design @ curves, axis=0) > 1e-12 * np.abs(curves).max()
    expected = centred / np.where(seen, np.linalg.norm(design @ centred, axis=0), np.inf)
    assert not seen[0]
    for actual in everywhere(_sums.standardised, products_of(design), curves):
        np.testing.assert_allclose(actual, expected, 1e-7, 1e-9)


@pytest.mark.parametrize("simd", SIMD)
@pytest.mark.parametrize("k", [1, 3])
def test_many_rows_give_the_same_bits_on_any_number_of_threads(simd, k):
    rng, n, knots = np.random.default_rng(0), 140_001, np.linspace(-2, 2, 9)
    x, z, curves = rng.normal(size=(n, 3)), rng.normal(size=(n, k)), rng.normal(size=(27, k))
    y, w = x[:, 0] ** 2, np.abs(x[:, 1])
    with using("numpy", 1):
        bins = [Bins(_sums.bin_rows(knots, x, each), 9) for each in np.eye(3)]

    def results(backend, threads):
        with patch.dict(os.environ, SITR_SIMD=simd), using(backend, threads):
            scores, products, totals = _sums.knot_sums(bins, z, w, y)
            return [
                _sums.bin_rows(knots, x, np.eye(3)[0]),
                _sums.subtract_curves(bins, curves, curves[0], z, y),
                _sums.curve_products(bins, curves, np.full(3, k), [Columns(z)]),
                *(scores, products.diagonal, products.next, totals),
            ]

    each = results("cpp", 1), results("cpp", 2), results("cpp", 5), results("numpy", 1)
    for one, two, five, expected in zip(*each, strict=True):
        assert one.tobytes() == two.tobytes() == five.tobytes()
        np.testing.assert_allclose(one, expected, 1e-8, 1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("fault", ["rows", "factor", "knots"])
def test_arrays_that_do_not_match_are_refused(backend, fault):
    at, factor = np.zeros(4 + (fault == "rows"), np.int32), np.ones(4 + (fault != "knots"))
    bins, curves = [Bins(at, 3, factor)], np.ones((1 if fault == "knots" else 3, 1))
    with using(backend, 1), pytest.raises((ValueError, IndexError)):
        _sums.subtract_curves(bins, curves, np.ones(1), np.ones((4, 1)), np.ones(4))
