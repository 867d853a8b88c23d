"""What large or wide trials do for speed gives the answers of the plain computation."""

import numpy as np
import pytest
from fits import fit_to, rms, simulate

import sitr
from sitr import _sizes
from sitr.learners.index import _profiler
from sitr.learners.index._information import Formed, OnDemand


def rare(n, seed):
    rng = np.random.default_rng(seed)
    X, z = rng.uniform(-1, 1, (n, 3)), rng.random(n) < 0.8
    return X, 1.0 * (rng.random(n) < 0.01 + z * 0.15 * (X[:, 0] + X[:, 1]) ** 2), z


def three_arms(n, seed):
    rng = np.random.default_rng(seed)
    X, z = rng.normal(size=(n, 3)), rng.integers(3, size=n)
    return X, X[:, 2] + z * np.sin(X[:, 0] + X[:, 1]) + (1 + z) * rng.normal(size=n), z


@pytest.mark.by_chance
@pytest.mark.parametrize(
    ("draw", "design"),
    [(rare, None), (three_arms, None), (three_arms, "strata"), (three_arms, "sample_weight")],
)
def test_cells_give_the_effects_and_intervals_of_sorted_windows(monkeypatch, draw, design, seed):
    X, y, z = draw(13_000, seed)
    told = {design: 1 + np.arange(len(y)) % 7 / 3} if design else {}

    def answers():
        model = sitr.SingleIndexEffect(bandwidth=0.7).fit(X, y, z, **told)
        low, high = model.effect_interval(X)
        return model.effect(X), high - low

    effect, width = answers()
    with monkeypatch.context() as patch:
        patch.setattr(_sizes, "SMALL_ROWS", len(y))
        exact_effect, exact_width = answers()
    assert rms((effect - exact_effect) / exact_width) < 0.1
    assert np.quantile(np.abs(width / exact_width - 1), 0.9) < 0.1


def test_the_thread_count_changes_no_bit_of_a_large_fit():
    trial = simulate("sim5", 70_000, 0)
    one, three = (fit_to(trial, n_jobs=count) for count in (1, 3))
    np.testing.assert_array_equal(one.effect_interval(trial.X), three.effect_interval(trial.X))
    np.testing.assert_array_equal(sitr.effect_scores(one), sitr.effect_scores(three))


def test_the_summary_and_the_tests_fit_nothing_again(monkeypatch):
    model = fit_to(simulate("u_shaped", 30_000, 0))
    monkeypatch.delattr(_profiler.Profiler, "__call__")
    assert "strong evidence" in str(model.summary())
    assert sitr.policy_value(model).gain > 0


def test_information_on_demand_is_the_weighted_covariance():
    rng = np.random.default_rng(0)
    x, factors, vectors = 1 + rng.normal(size=(50, 4)), rng.random((3, 50)), rng.normal(size=(3, 4))
    expected = Formed(np.array([np.cov(x.T, aweights=f, bias=True) * f.sum() for f in factors]))
    actual, covariates = OnDemand(x, x**2, factors), np.array([2, 0, 2])
    np.testing.assert_allclose(actual.whole(), expected.whole())
    np.testing.assert_allclose(actual.rows(covariates), expected.rows(covariates))
    np.testing.assert_allclose(actual.times(vectors), expected.times(vectors))


@pytest.mark.parametrize("regularize", [True, False])
def test_a_wide_trials_fit_is_that_of_the_whole_information(monkeypatch, regularize):
    trial = simulate("u_shaped", 800, 0)
    expected = fit_to(trial, regularize=regularize).coef_
    monkeypatch.setattr(_profiler, "_WIDEST", 0)
    np.testing.assert_allclose(fit_to(trial, regularize=regularize).coef_, expected, atol=1e-5)


def test_a_level_that_a_sample_lacks_leaves_the_other_errors_alone():
    rng, n = np.random.default_rng(0), 120_000
    X, z = rng.normal(size=(n, 2)), rng.integers(2, size=n)
    y = 0.2 * z * (X[:, 0] - X[:, 1]) + rng.normal(size=n)
    rare = np.arange(n)[:, None] // 2 == np.arange(6)  # six levels, of two rows each
    plain, wider = (sitr.SingleIndexEffect().fit(own, y, z) for own in (X, np.c_[X, rare]))
    np.testing.assert_allclose(wider.coef_se_[:2], plain.coef_se_, rtol=0.3)


@pytest.mark.by_chance
def test_a_faint_curve_in_many_rows_gets_the_windows_of_a_plain_one_in_few(seed):
    rng = np.random.default_rng(seed)

    def fit(n):  # The evidence is the same, whatever n is.
        X, z = rng.normal(size=(n, 3)), rng.integers(2, size=n)
        effect = np.sqrt(400 / n) * ((X[:, 0] + X[:, 1]) ** 2 / 2 - 1)
        model = sitr.SingleIndexEffect().fit(X, z * effect + rng.normal(size=n), z)
        return model.bandwidth_, rms(model.effect(X) - effect) / effect.std()

    few, (many, error) = np.median([fit(2000)[0] for _ in range(5)]), fit(400_000)
    assert many > 0.7 * few
    assert error < 0.35
