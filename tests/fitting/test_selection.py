"""The default fit finds what is there, and nothing else."""

import numpy as np
import pytest
from fits import fit_to, fitted, rms, simulate
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import sitr
from sitr.fitting._baseline import Baseline
from sitr.fitting._sampling import assign_folds
from sitr.fitting._sparse import sparse_regression

pytestmark = pytest.mark.filterwarnings("ignore::sitr.exceptions.ExtrapolationWarning")


@pytest.mark.parametrize(
    ("name", "form", "bound"),
    [("constant", "constant", 0.15), ("sim3", "linear", 0.06), ("u_shaped", "flexible", 0.42)],
)
def test_the_right_form_wins(name, form, bound):
    fits = [fitted(name, 1000, seed) for seed in range(5)]
    assert [model.form_ for _, model in fits].count(form) >= 4
    assert np.median([rms(m.effect(t.X) - t.effect(t.X)) for t, m in fits]) < bound


def test_the_plain_fit_finds_variation_in_noise_and_the_default_does_not():
    trial, model = fitted("constant", 1000)
    assert np.ptp(model.effect(trial.X)) == 0
    assert np.linalg.norm(model.coef_ * trial.X.std(axis=0)) == pytest.approx(1)
    assert fitted("constant", 1000, regularize=False)[1].effect(trial.X).std() > 0.2


def test_the_index_is_found_among_many_noise_covariates():
    trial = simulate("monotone", 1000, 1)
    X = np.hstack([trial.X, np.random.default_rng(0).normal(size=(1000, 190))])
    model = sitr.SingleIndexEffect().fit(X, trial.y, trial.treatment, propensity=trial.propensity)
    assert model.coef_[1] > 0 > model.coef_[2]
    assert np.count_nonzero(model.coef_[10:]) <= 5
    assert (model.coef_se_ > 0).all()


@pytest.mark.parametrize(
    ("name", "bound"), [("u_shaped", 0.07), ("monotone", 0.08), ("constant", 0.03)]
)
def test_a_large_trial_is_finished_on_all_its_rows(name, bound):
    trial, model = fitted(name, 70_000, n_jobs=2)
    assert rms(model.effect(trial.X) - trial.effect(trial.X)) < bound
    assert abs(sitr.policy_value(model).estimate - trial.best_value) < 0.04


def test_the_baseline_follows_curves_and_products():
    trial, model = fitted("constant", 1000)
    mean = trial.baseline(trial.X) + 0.5 * trial.propensity
    assert rms(trial.y - model._fitted.fit.estimator.response - mean) < 0.35


def test_a_rows_outcome_does_not_move_its_own_baseline():
    state = fitted("constant", 1000)[1]._fitted
    baseline = Baseline(state.trial, state.settings)._built_in
    target, extra = state.trial.y.copy(), np.zeros(1000)
    before = baseline.predict(target, extra, None)
    target[17] += 1
    after = baseline.predict(target, extra, None)
    assert after[17] == pytest.approx(before[17], abs=1e-6)
    assert np.abs(after - before).max() > 1e-3


@pytest.mark.parametrize(
    "learner", [LinearRegression(), RandomForestRegressor(10, min_samples_leaf=5)]
)
def test_any_regressor_may_be_the_baseline(learner):
    trial = simulate("sim5", 600, 0)
    model, again = (fit_to(trial, baseline=learner, anchor=0) for _ in range(2))
    np.testing.assert_allclose(model.coef_, trial.coef, atol=0.2)
    np.testing.assert_array_equal(model.coef_, again.coef_)
    assert not hasattr(learner, "n_features_in_")


def test_sparse_regression_keeps_strong_terms_whole_and_drops_the_rest():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 30))
    x[:, 1] += x[:, 0]
    y = 2 * x[:, 0] - x[:, 1] + rng.normal(size=500)
    (coef,) = sparse_regression((x.T @ x)[None], (y @ x)[None], np.ones(1), np.full(30, 12.0), 30)
    np.testing.assert_allclose(coef[:2], np.linalg.lstsq(x[:, :2], y, rcond=None)[0], atol=0.01)
    assert not coef[2:].any()


def clustered(seed=0):
    rng = np.random.default_rng(seed)
    groups = np.arange(1200) % 40
    x, z = rng.normal(size=(1200, 3)), (rng.permutation(40) % 2)[groups]
    return x, z + rng.normal(size=40)[groups] + rng.normal(size=1200), z, groups


def test_clusters_are_never_split_and_widen_the_errors():
    x, y, z, groups = clustered()
    model = sitr.SingleIndexEffect().fit(x, y, z, groups=groups)
    fold = assign_folds(model._fitted.trial, 5, np.random.default_rng(0))
    assert len(set(zip(groups, fold, strict=True))) == 40
    naive = sitr.SingleIndexEffect().fit(x, y, z)
    assert sitr.policy_value(model).se > 2.5 * sitr.policy_value(naive).se
    wide, narrow = (np.ptp(sitr.bootstrap(m, 99).band([0.0])) for m in (model, naive))
    assert wide > 2.5 * narrow


def test_sampling_weights_set_the_population_and_only_their_ratios_matter():
    trial = simulate("sim3", 1000, 0)
    weights = np.where(trial.X @ trial.coef > 0, 4.0, 1.0)
    model, scaled = (
        sitr.SingleIndexEffect().fit(trial.X, trial.y, trial.treatment, sample_weight=w)
        for w in (weights, weights * 1e-8)
    )
    expected = np.average(trial.effect(trial.X), weights=weights)
    assert model._fitted.fit.average.estimate == pytest.approx(expected, abs=0.1)
    np.testing.assert_allclose(scaled.coef_se_, model.coef_se_, rtol=1e-6)


def test_a_row_of_weight_zero_is_absent():
    trial = simulate("sim4", 600, 0)
    kept = np.arange(600) % 5 > 0
    columns = trial.X, np.where(kept, trial.y, 1e6), trial.treatment
    weighted = sitr.SingleIndexEffect().fit(
        *columns, propensity=trial.propensity, sample_weight=kept
    )
    dropped = sitr.SingleIndexEffect().fit(
        *(c[kept] for c in columns), propensity=trial.propensity[kept]
    )
    np.testing.assert_allclose(weighted.coef_, dropped.coef_, rtol=1e-8)


def test_a_binary_outcome_gives_risk_differences():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(3000, 3)), rng.integers(0, 2, 3000)
    gain = 0.45 * np.tanh(x[:, 0])
    model = sitr.SingleIndexEffect().fit(x, rng.random(3000) < 0.5 + z * gain, z)
    assert rms(model.effect(x) - gain) < 0.1
    assert "risk differences" in str(model.summary())
