"""The baseline takes noise out of the outcome, and never sees the row that it predicts."""

import numpy as np
import pytest
from fits import fit_to, fitted, rms, simulate
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import sitr
from sitr.nuisance._sparse import Grams, sparse_regression


def test_the_baseline_follows_curves_and_products():
    trial, model = fitted("constant", 1000)
    mean = trial.baseline(trial.X) + 0.5 * trial.propensity
    assert rms(trial.y - model._fitted.held_out.residual.held - mean) < 0.35


@pytest.mark.parametrize(
    ("n", "noise_columns", "baseline"),
    [
        (500, 0, "auto"),
        (500, 30, "auto"),
        (500, 0, LinearRegression()),
        (13000, 0, "auto"),
        (70000, 0, "auto"),
    ],
)
def test_a_rows_outcome_moves_neither_its_own_baseline_nor_its_own_effect(
    n, noise_columns, baseline
):
    # There might be a leak through the screen, the starts or the shrinkage.
    trial, row = simulate("u_shaped", n, 0), 17
    X = np.hstack([trial.X, np.random.default_rng(0).normal(size=(n, noise_columns))])
    model, predictions = sitr.SingleIndexEffect(baseline=baseline), []
    for y in (trial.y, trial.y + 40 * (np.arange(n) == row)):
        folds = model.fit(X, y, trial.treatment, propensity=trial.propensity)._fitted._folds
        predictions.append(np.c_[y - folds.residual.held, folds.predictions().held])
    moved = np.abs(predictions[1] - predictions[0])
    assert moved[row].max() < 1e-4  # The solver leaves 1e-5.
    assert np.median(moved.sum(axis=1)) > 1e-3


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), LogisticRegression()),
        PoissonRegressor(alpha=0),
        HistGradientBoostingRegressor(loss="poisson", max_iter=30, max_depth=2),
    ],
    ids=["classifier", "poisson", "boosted poisson"],
)
def test_a_model_of_chances_or_counts_takes_noise_out_of_events(learner):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(5000, 2)), rng.integers(2, size=5000)
    gain = 0.1 + 0.15 * np.tanh(2 * x[:, 1])
    y = 1 * (rng.random(5000) < 0.06 + 0.65 * (x[:, 0] > 0.3) + z * gain)
    model = sitr.SingleIndexEffect(baseline=learner).fit(x, y, z)
    unadjusted = np.sqrt(sum(y[z == arm].var() / np.sum(z == arm) for arm in (0, 1)))
    assert sitr.average_effect(model).se < 0.93 * unadjusted
    assert rms(model.effect(x) - gain) < 0.08


def test_a_classifier_that_cannot_give_a_mean_is_refused():
    trial = simulate("sim3", 600, 0)
    with pytest.raises(ValueError, match="classifier, but y has 600 values"):
        fit_to(trial, baseline=LogisticRegression())
    with pytest.raises(ValueError, match="without predict_proba"):
        sitr.SingleIndexEffect(baseline=LinearSVC()).fit(trial.X, trial.y > 0, trial.treatment)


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
    grams = Grams((x**2).sum(axis=0)[None], lambda terms: x.T[terms] @ x)
    (coef,) = sparse_regression(grams, (y @ x)[None], np.ones(1), np.full(30, 12.0), 30)
    np.testing.assert_allclose(coef[:2], np.linalg.lstsq(x[:, :2], y, rcond=None)[0], atol=0.01)
    assert not coef[2:].any()
