import numpy as np
import pytest
from econml.cate_interpreter import SingleTreeCateInterpreter, SingleTreePolicyInterpreter
from econml.dml import LinearDML, NonParamDML
from econml.dr import DRLearner
from econml.score import RScorer
from econml.validate import DRTester
from fits import rms, simulate
from sklearn.linear_model import LinearRegression, LogisticRegression

from sitr import SingleIndexEffect, SingleIndexRegressor
from sitr.interop.econml import SingleIndexCate

pytestmark = pytest.mark.filterwarnings("ignore::sitr.exceptions.ExtrapolationWarning")


def nuisances():
    return {
        "model_y": LinearRegression(),
        "model_t": LogisticRegression(),
        "discrete_treatment": True,
    }


@pytest.mark.parametrize("column", [False, True])
@pytest.mark.parametrize("learner", ["dml", "dr"])
def test_the_regressor_is_a_final_model_with_intervals(learner, column):
    trial, final = (
        simulate("sim2", 3000, 0),
        {"model_final": SingleIndexRegressor(), "random_state": 0},
    )
    if learner == "dml":
        model = NonParamDML(**nuisances(), **final)
    else:
        model = DRLearner(
            model_regression=LinearRegression(), model_propensity=LogisticRegression(), **final
        )
    model.fit(trial.y[:, None] if column else trial.y, trial.treatment, X=trial.X, inference="auto")
    truth = trial.effect(trial.X)
    low, high = (limit.ravel() for limit in model.effect_interval(trial.X))
    assert rms(model.effect(trial.X).ravel() - truth) < 0.15
    assert ((low <= truth) & (truth <= high)).mean() > 0.8


def test_huge_targets_with_tiny_weights_do_no_harm():
    # A continuous treatment's residual is sometimes near 0, and EconML divides by it.
    rng = np.random.default_rng(0)
    X, residual = rng.normal(size=(3000, 4)), rng.normal(size=3000)
    residual[:20], truth = 1e-5, np.sin(X[:, 0] + X[:, 1])
    model = SingleIndexRegressor().fit(X, truth + rng.normal(size=3000) / residual, residual**2)
    assert rms(model.predict(X) - truth) < 0.15
    assert np.median(model.prediction_stderr(X)) < 0.15


def cate_for(name):
    trial = simulate(name, 1000, 0)
    cate = SingleIndexCate(SingleIndexEffect(dose_degree=trial.dose_degree))
    return trial, cate.fit(trial.y, trial.treatment, X=trial.X, propensity=trial.propensity)


@pytest.mark.parametrize("column", [False, True])
@pytest.mark.parametrize("name", ["sim3", "sim5"])
def test_shapes_are_econmls(name, column):
    trial = simulate(name, 600, 0)
    y, X = trial.y[:, None] if column else trial.y, trial.X[:7]
    ours, theirs = (
        m.fit(y, trial.treatment, X=trial.X) for m in (SingleIndexCate(), LinearDML(**nuisances()))
    )
    for method in (
        "effect",
        "const_marginal_effect",
        "ate",
        "const_marginal_ate",
        "effect_interval",
        "const_marginal_effect_interval",
        "ate_interval",
    ):
        assert np.shape(getattr(ours, method)(X)) == np.shape(getattr(theirs, method)(X)), method
    for method in ("effect_inference", "const_marginal_effect_inference"):
        assert (
            getattr(ours, method)(X).summary_frame().shape
            == getattr(theirs, method)(X).summary_frame().shape
        )
    assert ours.cate_treatment_names() == theirs.cate_treatment_names()


def test_any_two_treatments_can_be_compared():
    trial, cate = cate_for("sim5")
    against_control = cate.model_.effect(trial.X)
    np.testing.assert_allclose(cate.effect(trial.X, T0=1, T1=2), np.diff(against_control)[:, 0])
    assert not cate.effect(trial.X, T0=trial.treatment, T1=trial.treatment).any()
    trial, cate = cate_for("sim6")
    slope = cate.effect(trial.X, T0=0.4, T1=0.6) / 0.2
    np.testing.assert_allclose(cate.marginal_effect(0.5, trial.X), slope, atol=1e-9)


@pytest.mark.parametrize("name", ["sim2", "sim5"])
def test_econmls_tools_accept_it(name):
    (train, cate), new = cate_for(name), simulate(name, 1000, 1)
    tester = DRTester(
        model_regression=LinearRegression(), model_propensity=LogisticRegression(), cate=cate
    )
    tester.fit_nuisance(new.X, new.treatment, new.y, train.X, train.treatment, train.y)
    slopes = tester.evaluate_all(new.X, train.X, n_bootstrap=20).blp.params
    np.testing.assert_allclose(slopes, 1, atol=0.35)

    assert (
        RScorer(**nuisances(), random_state=0).fit(new.y, new.treatment, X=new.X).score(cate) > 0.25
    )

    for risk in (None, 0.05):
        tree = SingleTreePolicyInterpreter(max_depth=4, risk_level=risk, random_state=0).interpret(
            cate, new.X
        )
        assert tree.policy_value_ > max(tree.always_treat_value_)
    explainer = SingleTreeCateInterpreter(include_model_uncertainty=True, max_depth=1)
    assert "ci" in explainer.interpret(cate, new.X).node_dict_[1]
