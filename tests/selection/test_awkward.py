"""Effects and designs that are ordinary in trials, and awkward for a smoother."""

import numpy as np
import pytest
from fits import rms

import sitr


def fit(X, effect, rng, noise=1.0, **design):
    z = rng.integers(2, size=len(X))
    y = X[:, 2] + z * effect + noise * rng.normal(size=len(X))
    return sitr.SingleIndexEffect().fit(X, y, z, **design)


@pytest.mark.parametrize(("n", "bound"), [(2000, 0.2), (20_000, 0.08)])
@pytest.mark.parametrize("seed", range(3))
def test_an_index_of_binary_covariates_survives_the_final_equation(n, bound, seed):
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((n, 6)) < 0.4)
    effect = 1.0 * (X[:, 0] != X[:, 1])
    assert rms(fit(X, effect, rng).effect(X) - effect) < bound


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_modifier_is_kept(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[np.arange(30_000) < 45, rng.normal(size=(30_000, 4))]
    assert fit(X, 0.2 + 2.5 * X[:, 0], rng).effect(X[:45]).mean() > 1.5


def test_dropped_covariates_do_not_widen_a_wide_trials_intervals():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 150))
    low, high = fit(X, effect := 2 * (X[:, 0] - X[:, 1]), rng).effect_interval(X)
    assert np.median(high - low) < 1.5  # Least squares on the two would give 0.7.
    assert np.mean((low < effect) & (effect < high)) > 0.8


def test_a_steep_curves_tail_does_not_spoil_the_rest_of_a_large_trial():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 5))
    model = fit(X, effect := np.exp(X[:, 0] - X[:, 1]), rng, noise=0.05)
    assert np.median(np.abs(model.effect(X) - effect)) < 0.005


def test_a_few_large_sites_do_not_flatten_a_curve_in_their_patients_covariates():
    rng = np.random.default_rng(0)
    X, site = rng.normal(size=(4000, 4)), np.arange(4000) % 8
    model = fit(X, effect := np.cos(2 * X[:, 0]), rng, groups=site)
    assert rms(model.effect(X) - effect) < 0.25


@pytest.mark.filterwarnings("ignore::sitr.exceptions.SitrWarning")
def test_a_redraw_may_leave_an_arm_empty():
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(120, 3)), np.arange(120) >= 5
    chance = 0.97 + 0.01 * np.tanh(X[:, 0])
    model = sitr.SingleIndexEffect().fit(X, rng.normal(size=120), z, propensity=chance)
    assert 0.02 < sitr.permutation_test(model, 199, progress=False).pvalue <= 1


@pytest.mark.parametrize("seed", [1148, 810])
def test_one_patient_in_a_steep_tail_does_not_hide_a_curve(seed):
    trial = sitr.datasets.simulate("sim6", 600, np.random.default_rng([77, seed]))
    squares = (trial.y - trial.baseline(trial.X)) ** 2
    assert squares.max() > 0.6 * squares.sum()
    model = sitr.SingleIndexEffect(dose_degree=2, anchor=0)
    model.fit(trial.X, trial.y, trial.treatment, propensity=trial.propensity)
    assert model.form_ == "flexible"
    assert model.coef_[1] == pytest.approx(-1, abs=0.05)


def test_an_outcome_that_hides_everything_else_is_named():
    rng = np.random.default_rng(0)
    X, z = rng.normal(size=(600, 2)), rng.integers(2, size=600)
    y = z * X[:, 0] + rng.normal(size=600)
    y[17] = 9999
    with pytest.warns(sitr.exceptions.DataWarning, match=r"one outcome, 9999, .*row 17"):
        sitr.SingleIndexEffect().fit(X, y, z)


@pytest.mark.parametrize("n", [2000, 13_000])
def test_a_line_that_dwarfs_the_noise_is_fitted_to_within_the_noise(n):
    rng = np.random.default_rng(100)
    X = rng.normal(size=(n, 4))
    assert rms(fit(X, 1e4 * X[:, 0], rng).effect(X) - 1e4 * X[:, 0]) < 8 / np.sqrt(n)


@pytest.mark.parametrize(("average", "unit"), [(1e7, 1), (0, 1e55)])
def test_neither_a_huge_average_nor_a_huge_unit_hides_a_curve(average, unit):
    rng = np.random.default_rng(1)
    X, z = rng.normal(size=(13_000, 4)), rng.integers(2, size=13_000)
    effect = average + np.tanh(2 * X[:, 0] - 2 * X[:, 1])
    model = sitr.SingleIndexEffect().fit(X, unit * (z * effect + rng.normal(size=len(z))), z)
    assert rms(model.effect(X) / unit - effect) < 0.12
