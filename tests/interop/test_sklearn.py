import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import sklearn
from fits import rms, simulate
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from sitr import MultiIndexEffect, SingleIndexEffect, SingleIndexRegressor
from sitr.exceptions import SitrWarning

pytestmark = pytest.mark.filterwarnings("ignore::sitr.exceptions.ExtrapolationWarning")
TRIAL = simulate("sim4", 600, 0)
DESIGN = {"treatment": TRIAL.treatment, "propensity": TRIAL.propensity}


@parametrize_with_checks([SingleIndexRegressor()])
def test_the_regressor_passes_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.by_chance
def test_the_regressor_recovers_a_curve_with_honest_errors(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1500, 5))
    truth = 100 + np.cos(X[:, 0] - X[:, 3])
    model = SingleIndexRegressor().fit(X, truth + rng.normal(size=1500) / 2)
    error = model.predict(X) - truth
    assert rms(error) < 0.09
    assert 0.4 < rms(error / model.prediction_stderr(X)) < 1.5


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def test_clone_keeps_the_settings():
    model = SingleIndexEffect("g_only", anchor=1, dose_range=(0, 1), u_star=np.sin)
    assert clone(model).get_params() == model.get_params()


@pytest.mark.usefixtures("routing")
def test_a_pipeline_routes_the_design():
    pipeline = make_pipeline(StandardScaler(), SingleIndexEffect()).fit(TRIAL.X, TRIAL.y, **DESIGN)
    alone = SingleIndexEffect().fit(TRIAL.X, TRIAL.y, **DESIGN)
    np.testing.assert_array_equal(pipeline.predict(TRIAL.X), alone.predict(TRIAL.X))
    assert pipeline.score(TRIAL.X, TRIAL.y, **DESIGN) == pytest.approx(
        alone.score(TRIAL.X, TRIAL.y, **DESIGN)
    )


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize("estimator", [SingleIndexEffect, MultiIndexEffect])
def test_cross_validation_scores_the_rules_value(estimator):
    scores = cross_val_score(estimator(), TRIAL.X, TRIAL.y, params=DESIGN, error_score="raise")
    assert scores.mean() == pytest.approx(
        TRIAL.value(TRIAL.X, TRIAL.best_treatment(TRIAL.X)), abs=0.15
    )


@pytest.mark.usefixtures("routing")
def test_a_grid_search_prefers_the_better_rule():
    trial = simulate("sim2", 600, 0)
    search = GridSearchCV(
        SingleIndexEffect(), {"bandwidth": [50.0, 0.5]}, cv=3, error_score="raise"
    )
    search.fit(trial.X, trial.y, treatment=trial.treatment, propensity=trial.propensity)
    assert search.best_params_ == {"bandwidth": 0.5}


def test_a_search_without_routing_still_chooses_and_says_what_to_do():
    trial = simulate("sim2", 600, 0)
    search = GridSearchCV(SingleIndexEffect(), {"bandwidth": [50.0, 0.5]}, cv=3)
    with pytest.warns(SitrWarning, match="enable_metadata_routing=True"):
        search.fit(trial.X, trial.y, treatment=trial.treatment)
    assert search.best_params_ == {"bandwidth": 0.5}
    with pytest.raises(TypeError, match="score needs treatment"):
        search.score(trial.X, trial.y)


@pytest.mark.usefixtures("routing")
def test_a_search_over_a_pipeline_has_scores():
    pipeline = make_pipeline(StandardScaler(), SingleIndexEffect())
    search = GridSearchCV(pipeline, {"singleindexeffect__bandwidth": [0.5, 1.0]}, cv=2)
    is_old = sklearn.__version__.startswith(("1.6.", "1.7."))  # Their scorer asks for no metadata.
    with pytest.warns(UserWarning, match="1.8 or later") if is_old else nullcontext():
        scores = search.fit(TRIAL.X, TRIAL.y, **DESIGN).cv_results_["mean_test_score"]
    assert scores == pytest.approx(TRIAL.best_value, abs=1)


@pytest.mark.parametrize("estimator", [SingleIndexEffect, MultiIndexEffect])
def test_the_tags_allow_what_is_accepted(estimator):
    X = np.where(np.arange(600)[:, None] % 9, TRIAL.X, np.nan)
    assert np.isfinite(estimator().fit(X, TRIAL.y, **DESIGN).effect(X)).all()
    assert get_tags(estimator()).input_tags.allow_nan


def test_frozen_models_serve_as_they_were_fitted_elsewhere():
    rng = np.random.default_rng(0)
    old, X = (pd.DataFrame(rng.normal(size=(500, 2)), columns=["a", "b"]) for _ in range(2))
    outcome = LinearRegression().fit(old, 3 * old.a)
    chosen = LogisticRegression().fit(old, old.b + rng.logistic(size=500) > 0)
    z = rng.random(500) < (chances := chosen.predict_proba(X)[:, 1])
    y = 3 * X.a + z * X.b + rng.normal(size=500)
    frozen = clone(SingleIndexEffect(baseline=FrozenEstimator(outcome)))
    frozen.fit(X, y, z, propensity=FrozenEstimator(chosen))
    plain = SingleIndexEffect(baseline=outcome.predict).fit(X, y, z, propensity=chances)
    np.testing.assert_allclose(frozen.effect(X), plain.effect(X), atol=1e-6)


@pytest.mark.parametrize("regularize", [True, False])
def test_the_regressors_pickle_holds_no_trial(regularize):
    X = np.random.default_rng(0).normal(size=(50_000, 10))
    model = SingleIndexRegressor(regularize).fit(X, np.sin(X[:, 0]) + X[:, 1] * X[:, 2])
    assert len(pickle.dumps(model)) < X.nbytes / 5
