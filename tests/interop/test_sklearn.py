import numpy as np
import pytest
import sklearn
from fits import rms, simulate
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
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
