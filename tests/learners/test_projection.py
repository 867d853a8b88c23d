"""The function of one index that is closest to an effect, where that can be worked out by hand."""

import numpy as np
import pytest

import sitr
from sitr.learners._projection import closest_index
from sitr.rules._effect import Curve, EffectModel, Term

KNOTS = np.linspace(-6, 6, 601)


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(6000, 4)), rng.integers(2, size=6000)
    return sitr.SingleIndexEffect(regularize=False).fit(X, X[:, 0] * z + X[:, 1], z)._fitted.held


def sum_of(*terms):
    curves = (Term(np.array(d, float), Curve(KNOTS, g(KNOTS)[:, None])) for d, g in terms)
    return EffectModel(np.zeros(1), tuple(curves))


def test_a_sum_of_lines_is_one_line(trial):
    effect = sum_of(([1, 0, 0, 0], lambda t: 2 * t), ([0, 0, 1, 0], np.negative))
    found, linear = closest_index(effect, trial, 1e-4)
    assert linear
    assert list(found.terms[0].covariates) == [0, 2]
    np.testing.assert_allclose(found(trial.x), effect(trial.x), atol=0.01)


def test_a_curve_that_two_terms_make_together_is_found(trial):
    """Two covariates' squares, less that of their difference, are the square of their sum."""
    half = 0.5**0.5
    squares = ([1, 0, 0, 0], np.square), ([0, 1, 0, 0], np.square)
    effect = sum_of(*squares, ([half, -half, 0, 0], lambda t: -(t**2)), ([1, 0, 0, 0], np.array))
    found, linear = closest_index(effect, trial, 1e-4)
    weights = np.abs(found.terms[0].direction)
    assert not linear
    assert weights[:2].min() > 0.55
    assert not weights[2:].any()


def test_a_step_stays_sharp_beside_a_small_term(trial):
    effect = sum_of(([0, 1, 0, 0], lambda t: 1.0 * (t > 0)), ([1, 0, 0, 0], lambda t: t / 100))
    found, _ = closest_index(effect, trial, 1e-4)
    assert np.std(found(trial.x) - effect(trial.x)) < 0.011


@pytest.mark.parametrize(("resolution", "kept"), [(1e-2, False), (1e-5, True)])
def test_a_slight_bend_is_kept_only_if_the_trial_can_see_it(trial, resolution, kept):
    effect = sum_of(([1, 0, 0, 0], lambda t: t + 0.05 * t**2))
    assert closest_index(effect, trial, resolution)[1] is not kept
