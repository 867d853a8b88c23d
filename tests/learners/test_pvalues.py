import numpy as np
import pytest

from sitr.learners._pvalues import join_pvalues


@pytest.mark.parametrize("count", [1, 2, 4])
def test_joined_independent_tests_have_their_size(count):
    parts = np.random.default_rng(0).random((60_000, count))
    size = np.mean([join_pvalues(pvalues) <= 0.05 for pvalues in parts])
    assert size == pytest.approx(0.05, abs=4.5 * np.sqrt(0.05 * 0.95 / len(parts)))


def test_one_test_repeated_is_no_stronger():
    assert 0.05 <= join_pvalues([0.05] * 4) < 0.06
