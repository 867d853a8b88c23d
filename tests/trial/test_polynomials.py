import numpy as np
import pytest
from numpy.polynomial import polynomial

from sitr.trial._polynomials import Concave, highest

M = 40


def draw(rng, degree, kind):
    coefficients = rng.normal(size=(degree + 1, M))
    if kind == "flat":
        coefficients[-1] = 0
    if kind == "unlike scales":
        coefficients *= 10.0 ** rng.integers(-8, 3, coefficients.shape)
    if kind == "repeated turning points":
        slopes = [-polynomial.polyfromroots(rng.integers(-1, 2, degree - 1)) for _ in range(M)]
        coefficients = polynomial.polyint(np.transpose(slopes))
    return coefficients


def assert_highest(found, coefficients, low, high):
    for s, each in zip(found, coefficients.T, strict=True):
        turning = polynomial.polyroots(polynomial.polyder(each)).real.clip(low, high)
        most = polynomial.polyval(np.r_[low, high, turning], each).max()
        assert low <= s <= high
        assert polynomial.polyval(s, each) >= most - 1e-9 * (1 + abs(most))


@pytest.mark.parametrize("kind", ["plain", "flat", "unlike scales", "repeated turning points"])
@pytest.mark.parametrize("degree", [1, 2, 3, 6, 10])
def test_the_highest_point_is_that_among_the_companion_matrixs_roots(degree, kind):
    rng = np.random.default_rng(0)
    coefficients, slope = draw(rng, degree, kind), rng.normal(size=M) * rng.integers(2, size=M)
    tilted = coefficients - np.outer(np.arange(degree + 1) == 1, slope)
    for low, high in ((-1.7, 1.7), (3, 3.001), (-1e6, 1e6)):
        assert_highest(highest(coefficients, low, high), coefficients, low, high)
        pieces, ends = Concave.of(coefficients, low, high), np.tile([[low], [high / 1.0001]], M)
        some = np.arange(0, M, 2)
        found = pieces.take(some).highest(slope[some], ends[:, some])
        assert_highest(found, tilted[:, some], low, high / 1.0001)


def test_a_huge_range_leaves_a_peak_where_it_is():
    coefficients = draw(np.random.default_rng(0), 10, "plain")
    coefficients[-1] = -1
    assert_highest(highest(coefficients, -1e300, 1e300), coefficients, -100, 100)
